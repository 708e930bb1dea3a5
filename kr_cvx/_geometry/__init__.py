"""Measures, domains, and the cost of a move."""
