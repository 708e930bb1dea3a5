"""The vocabulary of models, and their translation into parts. Importing it loads CVXPY."""
