"""Problems that were written for other libraries: CVXPY, and SciPy's `minimize`."""
