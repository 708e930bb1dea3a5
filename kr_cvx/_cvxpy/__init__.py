"""The norm and the losses as CVXPY expressions. Importing a module here loads CVXPY."""
