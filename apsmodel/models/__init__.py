"""From a structure and a point to a subproblem."""
