"""Uniqueness, and the paper's assumptions. Start at diagnose.py."""
