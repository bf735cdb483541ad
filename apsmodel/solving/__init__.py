"""From what the user gave to a result: the declaration, the options, one run, and several starts."""
