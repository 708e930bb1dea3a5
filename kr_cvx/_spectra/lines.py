"""The lines that a spectrum is compared with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kr_cvx._util.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Lines:
    """Lines in ascending order. What is not known of them is NaN, or an empty label."""

    position: Array
    intensity: Array
    label: np.ndarray
    error: Array  # Of the position. That of a listed line is 0.
    fwhm: Array

    @classmethod
    def measured(cls, rows: Sequence[Any]) -> Lines:
        """From measured peaks, in ascending order."""
        position, mass, error, fwhm = (
            np.array([getattr(row, name) for row in rows], float)
            for name in ("position", "mass", "position_error", "fwhm")
        )
        return cls(
            position, mass, np.array([getattr(row, "label", "") for row in rows], str), error, fwhm
        )

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, chosen: Indices | Mask) -> Lines:
        return Lines(*(field[chosen] for field in vars(self).values()))


def listing(positions: Array, most: int = 8, digits: int = 8) -> str:
    """A few positions, for a notice."""
    rest = f" and {len(positions) - most} more" if len(positions) > most else ""
    return ", ".join(f"{position:.{digits}g}" for position in positions[:most]) + rest
