"""A NumPy function of one point, traced into a graph that gives derivatives and enclosures."""
