"""Losses and backgrounds."""
