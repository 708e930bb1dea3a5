"""The master that fits masses and slides atoms by Newton's method. It needs no CVXPY."""
