"""Measurement operators: linear maps K from measures to data."""
