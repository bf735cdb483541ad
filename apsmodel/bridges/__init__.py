"""Read problems that were written for CVXPY."""
