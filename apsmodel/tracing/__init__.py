"""From the user's code to the graph: blocks, stand-ins, SymPy, and the rules for each library."""

from apsmodel.tracing import rules  # noqa: F401  (they register the builders)
