"""Gaussian spots, each with a width of its own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from kr_cvx._util.arrays import Array, Indices, Mask, lengths

# A halo is this many times as wide as its core, and centred within this many σ of it.
HALO_WIDTH, HALO_RADIUS = 1.3, 0.8


def totals(group: Indices, values: Array, count: int = 0) -> Array:
    """The sum of the values in each group 0, 1, ..., for at least `count` groups."""
    return np.bincount(group, values, count).astype(float, copy=False)


@dataclass(frozen=True)
class Spots:
    """Positions (n, d) in pixels, masses (n,), and widths (n,) as multiples of the kernel's."""

    position: Array
    mass: Array
    width: Array

    @classmethod
    def none(cls, dimension: int) -> Spots:
        return cls(np.empty((0, dimension)), np.empty(0), np.empty(0))

    @classmethod
    def joined(cls, parts: list[Spots]) -> Spots:
        return cls(
            np.concatenate([part.position for part in parts]),
            np.concatenate([part.mass for part in parts]),
            np.concatenate([part.width for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.mass)

    def __getitem__(self, which: Indices | Mask) -> Spots:
        return Spots(self.position[which], self.mass[which], self.width[which])

    def __add__(self, others: Spots) -> Spots:
        """These spots, followed by the others."""
        return Spots.joined([self, others])

    def replaced(self, which: Indices, others: Spots) -> Spots:
        """A copy in which `others` take the places `which`."""
        order = np.arange(len(self))
        order[which] = len(self) + np.arange(len(others))
        return (self + others)[order]

    def rescaled(self, factor: float) -> Spots:
        """The same spots, in another unit of mass."""
        return Spots(self.position, factor * self.mass, self.width)

    def close_pairs(self, blur: Array, radius: float) -> tuple[Indices, Indices]:
        """The pairs i < j within `radius` times their mean σ; `blur` is the kernel's σ."""
        points = self.position / blur
        reach = radius * self.width.max(initial=0)
        i, j = KDTree(points).query_pairs(reach, output_type="ndarray").T
        close = 2 * lengths(points[i] - points[j]) <= radius * (self.width[i] + self.width[j])
        return i[close], j[close]

    def without_halos(self, blur: Array) -> Spots:
        """The spots, where a wider one around the same centre has given its mass to the core.

        A bright spot with heavier tails than a Gaussian's is fitted as such a pair.
        """
        i, j = self.close_pairs(blur, HALO_RADIUS)
        core, halo = np.where(self.width[i] < self.width[j], [i, j], [j, i])
        wider = self.width[halo] > HALO_WIDTH * self.width[core]
        owner = np.arange(len(self))
        owner[halo[wider]] = core[wider]
        while (owner[owner] != owner).any():
            owner = owner[owner]
        mass = totals(owner, self.mass, len(self))
        return Spots(self.position, mass, self.width)[np.unique(owner)]

    def pooled(self, group: Indices, blur: Array) -> Spots:
        """One spot for each group 0, 1, ..., with the group's mass, centre and spread."""
        mass = totals(group, self.mass)
        share = self.mass / mass[group]
        centre = np.column_stack([totals(group, share * x) for x in self.position.T])
        scatter = np.mean(((self.position - centre[group]) / blur) ** 2, axis=1)
        return Spots(centre, mass, np.sqrt(totals(group, share * (self.width**2 + scatter))))
