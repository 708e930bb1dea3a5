"""Solving without a grid. `loop.py` is the method; `newton` and `conic` are its two masters."""
