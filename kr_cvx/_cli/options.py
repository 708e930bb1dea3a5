"""Options that several commands share."""

import argparse

from kr_cvx._peaks.noise import COUNTS


def sigma_option(text: str) -> float | str:
    """The value of --sigma."""
    try:
        return text if text == COUNTS else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a number or {COUNTS!r}, not {text!r}") from None
