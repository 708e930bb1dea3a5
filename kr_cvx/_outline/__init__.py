"""A model as its solvers see it: a conic program, and the measures that belong in it."""
