"""Boxes around known maxima on which a claim holds at once. See docs/method/proof.md."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kr_cvx._pricing.atoms import HEAD, OPPOSITE, TAIL, Atoms
from kr_cvx._pricing.cells import Cells
from kr_cvx._pricing.dual import Space
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, chunks, lengths, quick_tree, sums

# In resolutions: the half-width of the first box that is tried. Beyond 3D it would take too many
# terms, and is NARROW.
WIDEST, NARROW = 0.25, 0.125
SHARES = 0.5 ** np.append(np.arange(0, 2, 0.5), np.arange(2, 10))  # Those of it that are tried.
AT_ONCE = 2**16  # Entries of the matrices that are factorised together.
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
        half = (WIDEST if d <= 3 else NARROW) * space.operator.resolution
        cells = expand(atoms.ends[owner, side], half)
        monomials, terms = cells.monomials, cells.coefficients * OPPOSITE[side]
        # On the share s of a box the function is at most value + slope·t − tᵀ·bend·t/2. The cubic
        # terms add s times a mean of the matrices `tilted`, of which each corner has one.
        value = sums(owner, terms[0] + cells.allowance + cells.remainder, count) - allowed
        slope, tilted = np.zeros((2, d, count)), np.zeros((2, d, d, 2**d, count))
        bend = np.zeros((2, d, 2, d, len(SHARES), count))
        slope[side, :, owner] = terms[1 : 1 + d].T
        second, third = (-2 * form @ terms[: form.shape[-1]] for form in monomials.forms)
        tilted[side, ..., owner] = third.transpose(3, 0, 1, 2)
        # By the inequality of the means, |t^j| ≤ s^(|j| − 2)·Σ tᵢ²·jᵢ/|j|.
        higher = slice(monomials.forms[1].shape[-1], None)
        degrees = monomials.degrees[higher]
        shares = SHARES[:, None] ** (degrees - 2) / degrees
        rest = 2 * (monomials.powers[higher].T[:, None] * shares) @ np.abs(terms[higher])
        rest += DEFINITE * np.abs(third).sum(axis=(1, 2))[:, None] * SHARES[:, None]
        own = second[:, :, None] - np.eye(d)[..., None, None] * rest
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
        room = np.where(possible, -value, -np.inf)
        share = _largest_shares(pull * (movable & ~held), bend, tilted, room)
        kept = np.flatnonzero(share)
        return Maxima(atoms[kept], share[kept, None] * half * (1 - 1e-9))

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


def _largest_shares(slope: Array, bend: Array, tilted: Array, room: Array) -> Array:
    """For each atom the first of SHARES that keeps within its room at all corners, or else 0."""
    (_, d, _, corners, count), found = tilted.shape, np.zeros(room.shape[1])
    entries = (2 * d * corners) ** 2
    for part in chunks(count, entries, 4 * AT_ONCE):
        left, done = np.arange(count)[part], 0
        while len(left) and done < len(SHARES):
            tried = slice(done, done := done + max(1, AT_ONCE // (entries * len(left))))
            head, tail = tilted.take(left, axis=-1)[..., None, :] * SHARES[tried, None]
            matrices = np.empty((2 * d, 2 * d, corners, *head.shape[2:]))
            matrices[...] = bend[:, :, None, None, tried].take(left, axis=-1)
            matrices[:d, :d] += head[:, :, :, None]
            matrices[d:, d:] += tail[:, :, None]
            holds = _highest(slope[:, left], matrices).max(axis=(0, 1)) <= room[tried, left]
            found[left] = (holds * SHARES[tried, None]).max(axis=0)
            left = left[found[left] == 0]
    return found


def _highest(slope: Array, bend: Array) -> Array:
    """A little more than the maximum of slope·t − tᵀ·bend·t/2, by elimination; else infinity."""
    slope, total = slope[:, None, None, None] * np.ones(bend.shape[2:]), np.zeros(bend.shape[2:])
    with np.errstate(all="ignore"):
        for k in range(len(slope)):
            pivot, ratios = bend[k, k], bend[k + 1 :, k] / bend[k, k]
            total += np.where(pivot > 0, slope[k] ** 2 / pivot, np.inf)
            slope[k + 1 :] -= ratios * slope[k]
            bend[k + 1 :, k + 1 :] -= ratios[:, None] * bend[k, k + 1 :]
    return 0.51 * total
