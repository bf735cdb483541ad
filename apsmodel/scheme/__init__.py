"""The loop, its step rules, its result and the paper's bounds. It knows only arrays and two oracles."""
