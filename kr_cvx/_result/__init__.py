"""What a solve returns, as plain data. `core.py` has what problems and models share."""
