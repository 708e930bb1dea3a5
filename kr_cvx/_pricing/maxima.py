"""Boxes around known maxima on which a claim holds at once. See docs/method/proof.md."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kr_cvx._pricing.atoms import HEAD, OPPOSITE, TAIL, Atoms
from kr_cvx._pricing.cells import Cells
from kr_cvx._pricing.dual import Space
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, lengths, quick_tree, sums

WIDEST = 0.125  # In resolutions: the half-width of the first box that is tried.
SHARES = 0.5 ** np.arange(8)  # Those of it that are tried.
DEFINITE = 1e-9  # Relative to its entries: what a matrix must keep beyond being definite.


@dataclass(frozen=True)
class Maxima:
    """Atoms, each with the half-widths of the boxes around its movable ends."""

    atoms: Atoms
    half: Array  # (n, d)

    @staticmethod
    def around(
        space: Space,
        atoms: Atoms,
        multiplier: Array,
        allowed: Array,
        expand: Callable[[Array, Array], Cells],
    ) -> Maxima:
        """Boxes on which Σ sign·q − multiplier·cost ≤ allowed, with the sum over the movable ends.

        `expand` encloses q on the cells with given centres and half-widths.
        """
        (count, _, d), (owner, side) = atoms.ends.shape, atoms.movable.nonzero()
        half = WIDEST * space.operator.resolution
        cells = expand(atoms.ends[owner, side], half)
        powers, degrees, sign = cells.monomials.powers, cells.monomials.degrees, OPPOSITE[side]
        # On the share s of a box the function is at most value + slope·t − tᵀ·bend·t/2.
        value, slope = -allowed, np.zeros((2, d, count))
        bend = np.zeros((2, d, 2, d, len(SHARES), count))
        value += sums(owner, sign * cells.value + cells.allowance + cells.remainder, count)
        slope[side, :, owner] = sign[:, None] * cells.linear
        second = powers[degrees == 2].T
        table = second[:, None] * second - np.eye(d)[..., None] * second
        own = (table @ (cells.coefficients[degrees == 2] * -sign))[:, :, None]
        # By the inequality of the means, |t^j| ≤ s^(|j| − 2)·Σ tᵢ²·jᵢ/|j|.
        higher = degrees > 2
        shares = SHARES[:, None] ** (degrees[higher] - 2) / degrees[higher]
        rest = (powers[higher].T[:, None] * shares) @ cells.sizes[higher]
        own = own - 2 * np.eye(d)[..., None, None] * rest
        bend[side, :, side, :, :, owner] = own.transpose(3, 0, 1, 2)

        value -= multiplier * atoms.costs(space.cost) * (1 - 16 * EPS)
        possible = np.ones((len(SHARES), count), dtype=bool)
        if len(moves := np.flatnonzero(atoms.is_dipole)):
            spread = SHARES[:, None] * lengths(half) * atoms.movable[moves].sum(axis=1)
            rise, curve, possible[:, moves] = space.cost.minorant(atoms.shift[moves], spread)
            rise, curve = multiplier[moves] * rise * half[:, None], multiplier[moves] * curve
            slope[..., moves] -= OPPOSITE[:, None, None] * rise
            units = np.outer(OPPOSITE, half)
            bend[..., moves] += np.multiply.outer(units, units)[..., None, None] * curve[:, None]
            value[moves] += 32 * EPS * np.abs(rise).sum(axis=0)

        # Away from a wall that holds an end, the slope alone gives |slope|·t²/s.
        ends, lower, upper = atoms.ends.transpose(1, 2, 0), space.domain.lower, space.domain.upper
        held = np.where(slope < 0, ends <= lower[:, None], ends >= upper[:, None])
        held, pull = held.reshape(2 * d, -1), slope.reshape(2 * d, -1)
        movable = atoms.movable.T.repeat(d, axis=0)
        bend = bend.reshape(2 * d, 2 * d, -1, count) * (movable[:, None] & movable)[:, :, None]
        diagonal = np.einsum("iisn->isn", bend)
        diagonal += 2 * (held * np.abs(pull))[:, None] / SHARES[:, None]
        diagonal -= DEFINITE * np.abs(bend).sum(axis=1)
        diagonal[...] = np.where(movable[:, None], diagonal, 1)
        holds = possible & (value + _highest(pull * (movable & ~held), bend) <= 0)
        kept = np.flatnonzero(holds.any(axis=0))
        return Maxima(atoms[kept], SHARES[holds.argmax(axis=0)[kept], None] * half * (1 - 1e-9))

    def of_kind(self, head: bool, tail: bool) -> Maxima:
        """Those with these ends."""
        kept = (self.atoms.present[:, HEAD] == head) & (self.atoms.present[:, TAIL] == tail)
        return Maxima(self.atoms[kept], self.half[kept])

    def nearest(self, ends: Array, line: Indices, unit: Array) -> Indices:
        """For items with movable ends (n, k, d), the nearest maximum, of their line if possible."""

        def keys(ends: Array, line: Indices) -> Array:
            return np.column_stack([(ends / unit).reshape(len(ends), -1), 10.0 * line])

        return quick_tree(keys(self._ends, self.atoms.line)).query(keys(ends, line))[1]

    def cover(self, which: Indices, cells: Cells, items: Indices, line: Indices) -> Mask:
        """Whether each maximum's boxes hold the cells of its item, and it has the item's line."""
        shifts = cells.anchor.take(items, axis=0) - self._ends.take(which, axis=0)
        shifts += cells.offset.take(items, axis=0)
        outside = np.abs(shifts) > (self.half - cells.half).take(which, axis=0)[:, None]
        return ~outside.any(axis=(1, 2)) & (self.atoms.line[which] == line)

    @property
    def _ends(self) -> Array:
        return self.atoms.ends[self.atoms.movable].reshape(len(self.half), -1, self.half.shape[1])


def _highest(slope: Array, bend: Array) -> Array:
    """A little more than the maximum of slope·t − tᵀ·bend·t/2, by elimination; else infinity."""
    slope, total = slope[:, None] * np.ones(bend.shape[2:]), np.zeros(bend.shape[2:])
    with np.errstate(all="ignore"):
        for k in range(len(slope)):
            pivot, ratios = bend[k, k], bend[k + 1 :, k] / bend[k, k]
            total += np.where(pivot > 0, slope[k] ** 2 / pivot, np.inf)
            slope[k + 1 :] -= ratios * slope[k]
            bend[k + 1 :, k + 1 :] -= ratios[:, None] * bend[k, k + 1 :]
    return 0.51 * total
