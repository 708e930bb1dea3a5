"""A tree of non-negative measures in the conic master: points, and flows between them."""
