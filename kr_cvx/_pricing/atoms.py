"""The elementary changes to the reference: the extremal points of the norm's ball."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kr_cvx._geometry.cost import Cost
from kr_cvx._geometry.measure import Dipoles, Measure
from kr_cvx._util.arrays import (
    EPS,
    Array,
    Indices,
    Mask,
    cached_property,
    frozen,
    lengths,
    spans,
    sums,
    widest,
)

HEAD, TAIL = 0, 1
FREE = -1  # The line of an atom that no reference point holds.
KINDS_APART = 10.0
OPPOSITE = np.array([1.0, -1.0])  # The signs of the head and the tail.
COUPLING = np.outer(OPPOSITE, OPPOSITE)[:, None, :, None, None]  # Of a move's ends, by its cost.
OF_KIND = {"_places", "_sides", "owner", "sign", "slots", "is_dipole", "stays", "movable"}


@dataclass(frozen=True)
class Atoms:
    """Atoms δ_head − δ_tail of unit mass, in which either end may be absent.

    A dipole has both ends, an appearance only a head, and a vanishing only a tail. In the
    non-negative model every tail is pinned to a reference point, its `line`; an atom of a line
    with neither end is the mass that stays. An absent end repeats the other's position.
    """

    ends: Array  # (n, 2, d)
    present: Mask  # (n, 2)
    line: Indices  # (n,), or FREE

    @staticmethod
    def of(heads: Array, tails: Array, present: tuple[bool, bool], line: Indices | None) -> Atoms:
        """Atoms of one kind."""
        ends = np.empty((len(heads), 2, heads.shape[1]))
        ends[:, HEAD], ends[:, TAIL] = heads, tails
        has = np.full((len(heads), 2), present)
        return Atoms(ends, has, np.full(len(heads), FREE) if line is None else line)

    @staticmethod
    def diracs(points: Array, sign: int, line: Indices | None = None) -> Atoms:
        """Appearances for sign +1, vanishings for −1, and mass that stays for 0."""
        return Atoms.of(points, points, (sign > 0, sign < 0), line)

    @staticmethod
    def dipoles(heads: Array, tails: Array, line: Indices | None = None) -> Atoms:
        """Moves from tails to heads."""
        return Atoms.of(heads, tails, (True, True), line)

    @staticmethod
    def from_change(diracs: Measure, dipoles: Dipoles, d: int) -> tuple[Atoms, Array]:
        """Free atoms in d dimensions, and their masses; the inverse of `change`."""
        points, gained = diracs.points.reshape(-1, d), diracs.weights > 0
        moves = Atoms.dipoles(dipoles.target.reshape(-1, d), dipoles.source.reshape(-1, d))
        atoms = Atoms.join(
            Atoms.diracs(points[gained], 1), Atoms.diracs(points[~gained], -1), moves
        )
        return atoms, np.concatenate(
            [diracs.weights[gained], -diracs.weights[~gained], dipoles.mass]
        )

    @staticmethod
    def join(*parts: Atoms) -> Atoms:
        """The atoms of all parts, in order."""
        return Atoms(
            np.concatenate([part.ends for part in parts]),
            np.concatenate([part.present for part in parts]),
            np.concatenate([part.line for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.line)

    def __getitem__(self, which: Indices | Mask | slice) -> Atoms:
        if not isinstance(which, np.ndarray):
            return Atoms(self.ends[which], self.present[which], self.line[which])
        rows = which.nonzero()[0] if which.dtype == bool else which
        return Atoms(self.ends.take(rows, 0), self.present.take(rows, 0), self.line[which])

    def moved_to(self, ends: Array) -> Atoms:
        """The same kinds of atom at other positions. They keep all that is known OF_KIND."""
        points = ends.reshape(2 * len(ends), ends.shape[2]).take(self._sides, 0)
        moved, known = Atoms(points.reshape(ends.shape), self.present, self.line), vars(self)
        vars(moved).update({name: known[name] for name in OF_KIND.intersection(known)})
        return moved

    @cached_property
    def _places(self) -> Indices:
        """The ends that are present, by their numbers 2·atom + side."""
        return self.present.ravel().nonzero()[0]

    @cached_property
    def _sides(self) -> Indices:
        """For each end its own number, or if it is absent that of the other."""
        return np.arange(self.present.size) ^ ~self.present.ravel()

    @cached_property
    def points(self) -> Array:
        """The ends that are present, shape (N, d)."""
        return self.ends.reshape(self.present.size, self.ends.shape[2]).take(self._places, 0)

    @cached_property
    def owner(self) -> Indices:
        """The atom of each of `points`."""
        return self._places >> 1

    @cached_property
    def sign(self) -> Array:
        """+1 for each of `points` that is a head, −1 for a tail."""
        return OPPOSITE[self._places & 1]

    @cached_property
    def is_dipole(self) -> Mask:
        return self.present[:, HEAD] & self.present[:, TAIL]

    @cached_property
    def stays(self) -> Mask:
        return ~(self.present[:, HEAD] | self.present[:, TAIL])

    @cached_property
    def movable(self) -> Mask:
        """The ends that are present and not pinned, shape (n, 2)."""
        movable = self.present.copy()
        movable[:, TAIL] &= self.line == FREE
        return movable

    @cached_property
    def shift(self) -> Array:
        """Head less tail, shape (n, d)."""
        return np.subtract(self.ends[:, HEAD], self.ends[:, TAIL], order="F")

    @cached_property
    def length(self) -> Array:
        return lengths(self.shift)

    @cached_property
    def _costs(self) -> dict[Cost, Array]:
        return {}

    def costs(self, cost: Cost) -> Array:
        """The price of each atom."""
        if (costs := self._costs.get(cost)) is None:
            costs = np.where(self.is_dipole, cost(self.length), cost.alpha)
            costs[self.stays] = 0
            self._costs[cost] = frozen(costs)
        return costs

    def units(self, cost: Cost) -> Array:
        """What each atom's violation is relative to: its cost, or α if it belongs to a line."""
        return np.where(self.movable[:, TAIL], self.costs(cost), cost.alpha)

    def change(self, mass: Array) -> tuple[Measure, Dipoles]:
        """What appears and vanishes, and what moves, if the atoms have these masses."""
        single, moves = ~self.is_dipole & ~self.stays, self.is_dipole
        diracs = Measure(
            self.ends[single, HEAD], np.where(self.present[:, HEAD], mass, -mass)[single]
        )
        return diracs, Dipoles(self.ends[moves, TAIL], self.ends[moves, HEAD], mass[moves])

    def in_order(self) -> Indices:
        """The order of the atoms by their coordinates."""
        return np.lexsort(self.ends.reshape(len(self), 2 * self.ends.shape[2]).T[::-1])

    def pair(self, values: Array) -> Array:
        """⟨q, atom⟩ for each atom, from the values of q at `points`."""
        return sums(self.owner, self.sign * values, len(self))

    def derivatives(
        self, cost: Cost, jets: tuple[Array, ...], multiplier: Array | float = 1.0
    ) -> tuple[Array, Array]:
        """Gradient (n, 2d) and Hessian (n, 2d, 2d) of ⟨q, atom⟩ − multiplier·cost in the ends.

        `jets` holds q with two derivatives at `points`. In memory the atoms' axis comes last, since
        NumPy is many times faster along a long axis.
        """
        count, _, d = self.ends.shape
        own = np.zeros((d + d * d, len(self.sign) + 1))  # The last column serves the absent ends.
        own[:d, :-1], own[d:, :-1] = jets[1].T, jets[2].reshape(-1, d * d).T
        own[:, :-1] *= self.sign
        own = own.take(self.slots.T, axis=1).swapaxes(0, 1)
        slope, bend = cost.derivatives(self.shift)  # They are zero for all but dipoles.
        gradient = own[:, :d] - OPPOSITE[:, None, None] * (multiplier * slope.T)
        hessian = np.multiply(COUPLING, (-multiplier * bend.T)[:, None], order="C")
        np.einsum("aiajn->aijn", hessian)[...] += own[:, d:].reshape(2, d, d, count)
        return gradient.reshape(2 * d, count).T, hessian.reshape(2 * d, 2 * d, count).T

    @cached_property
    def slots(self) -> Indices:
        """The number among `points` of each head and tail, or −1; shape (n, 2)."""
        slots = np.full(self.present.size, -1)
        slots[self._places] = np.arange(len(self._places))
        return slots.reshape(-1, 2)

    def combination(self, owner: Indices, steps: Array) -> sparse.csr_array:
        """The matrix that turns `Responses.matrix` at `points` into the responses of the atoms.

        Further rows give the derivatives of the atoms `owner` along steps of shape (k, 2, d).
        """
        count, d = len(self.points), self.ends.shape[2]
        k, side, axis = np.nonzero(steps * self.present[owner, :, None])
        rows = np.append(self.owner, len(self) + k)
        columns = np.append(np.arange(count), (1 + axis) * count + self.slots[owner[k], side])
        values = np.append(self.sign, OPPOSITE[side] * steps[k, side, axis])
        shape = len(self) + len(owner), count * (1 + d * bool(len(owner)))
        return sparse.csr_array(
            (values, columns, np.searchsorted(rows, np.arange(shape[0] + 1))), shape
        )

    @cached_property
    def kinds(self) -> Indices:
        """A number that atoms share if they have the same line and the same ends present."""
        return 4 * (self.line - FREE) + 2 * self.present[:, HEAD] + self.present[:, TAIL]

    def keys(self, spacing: Array) -> Array:
        """Coordinates in units of `spacing`, in which atoms of different kinds lie far apart."""
        scaled = (self.ends / spacing).reshape(len(self), 2 * len(spacing))
        return np.column_stack([scaled, KINDS_APART * self.kinds])

    def first_of_neighbours(self, spacing: Array) -> Mask:
        """Which atoms have no earlier one of their kind within `spacing` at both ends."""
        first = np.ones(len(self), dtype=bool)
        # Most kinds of atom that belong to a line come once.
        shared = (np.bincount(self.kinds)[self.kinds] > 1).nonzero()[0]
        if not len(shared):
            return first
        scaled = np.divide(self.ends.take(shared, 0).T, spacing[:, None, None], order="C")
        # Neighbours lie close in the order of their kinds and of one coordinate.
        along = scaled[widest(scaled[:, HEAD]), HEAD]
        along = along - along.min()
        along += (2 * along.max() + KINDS_APART) * self.kinds[shared]
        order = along.argsort()
        along, shared = along[order], shared[order]
        rows = scaled.reshape(-1, len(order)).take(order, axis=1)
        stops = along.searchsorted(along + (1 + 4 * EPS * along[-1]), "right")
        for i, j in spans(np.arange(1, len(order) + 1), stops):
            near = (np.abs(rows.take(i, axis=1) - rows.take(j, axis=1)).max(axis=0) <= 1).nonzero()
            first[np.maximum(shared[i[near]], shared[j[near]])] = False
        return first


def best_of_each(group: Indices, score: Array, most: int) -> Indices:
    """The positions of the `most` highest scores in each group."""
    order = np.lexsort((-score, group))
    ranked = group[order]
    return order[np.arange(len(order)) - ranked.searchsorted(ranked) < most]
