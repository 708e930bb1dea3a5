"""One measure of a model, with its operators and norms, apart from any CVXPY."""
