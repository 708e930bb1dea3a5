"""The parameters of a sum of peaks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kr_cvx._util.arrays import Array, Indices, Mask

NARROWEST, WIDEST = 0.5, 4.0  # The widths that a peak may take, as multiples of the kernel's.


@dataclass(frozen=True)
class Peaks:
    """Positions, areas, and widths as multiples of the kernel's. Only `free` widths are fitted."""

    position: Array
    mass: Array
    width: Array
    free: Mask

    @classmethod
    def at(cls, position: Array, mass: Array, width: float | Array = 1.0) -> Peaks:
        """Peaks whose widths are held."""
        widths = np.clip(np.full(len(position), width), NARROWEST, WIDEST)
        return cls(position, mass, widths, np.zeros(len(position), bool))

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, chosen: Indices | Mask | slice) -> Peaks:
        return Peaks(*(field[chosen] for field in vars(self).values()))

    def __add__(self, other: Peaks) -> Peaks:
        return Peaks(*map(np.append, vars(self).values(), vars(other).values()))

    def without(self, indices: Indices) -> Peaks:
        return self[np.delete(np.arange(len(self)), indices)]

    def in_order(self) -> Peaks:
        return self[np.argsort(self.position, kind="stable")]
