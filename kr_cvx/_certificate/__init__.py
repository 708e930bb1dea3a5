"""The dual function q: where it violates optimality, and bounds on the optimum."""
