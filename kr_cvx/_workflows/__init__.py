"""Whole jobs, built from the two methods."""
