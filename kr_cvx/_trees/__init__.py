"""Pricing for non-negative measures that norms tie into a tree. See docs/method/trees.md."""
