"""From a subproblem to a step and its accuracy."""
