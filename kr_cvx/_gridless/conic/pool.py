"""The atoms that a finite program may use: the first ones, the next ones, and the few last."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import KDTree

from kr_cvx._geometry.domain import lattice
from kr_cvx._gridless.conic.link import Link, PricedDual, Reading
from kr_cvx._gridless.joining import centres, close_ends, joined
from kr_cvx._pricing.atoms import FREE, Atoms
from kr_cvx._util.arrays import Array, lengths, sums


@dataclass(frozen=True)
class Pool:
    """Chooses atoms for one measure. Distances are in the lengths of its frame."""

    link: Link
    first_spacing: float = 0.5  # Of the first Diracs, in the operator's resolutions.
    first_entries: int = 20_000  # If they would have more responses, there are none.
    near: float = 0.75  # Two atoms within this distance may straddle one maximum.
    same: float = 1e-3  # Within this one two ends are one point, since any dip there is rounding.
    equal: float = 1e-6
    spare: int = 40  # Unused atoms keep the duals in check. So many stay, and one for each in use.

    def first_points(self) -> Array:
        """Points all over the domain, if it is small."""
        pricing = self.link.exact
        domain = pricing.domain
        operator = pricing.operator
        counts = (
            np.ceil((domain.upper - domain.lower) / (self.first_spacing * operator.resolution)) + 1
        )
        if counts.prod() * operator.footprint * len(pricing.signs) > self.first_entries:
            return np.empty((0, domain.dimension))
        regular = lattice(list(map(np.linspace, domain.lower, domain.upper, counts.astype(int))))
        return domain.project(np.vstack([regular, operator.landmarks()[: len(regular)]]))

    def first(self, start: Atoms | None) -> Atoms:
        """Each line's staying and vanishing, Diracs at the first points, and a start's atoms."""
        stays = self.link.stays
        points = self.first_points()
        parts = [stays, Atoms.diracs(stays.ends[:, 0], -1, stays.line)]
        parts += [Atoms.diracs(points, sign) for sign in self.link.exact.signs]
        if start is not None:
            parts.append(start)
        return self._distinct(Atoms.join(*parts))

    def renewed(self, new: list[Atoms], reading: Reading) -> Atoms:
        """New atoms, and those of a reading that are worth keeping."""
        return self._distinct(Atoms.join(*new, self._survivors(reading)))

    def beside(self, movers: Atoms, reading: Reading) -> Atoms:
        """The survivors that are not the same as a mover. Near twins cost a solver its accuracy."""
        atoms = Atoms.join(movers, self._survivors(reading))
        apart = self.link.exact.unfolded(atoms).first_of_neighbours(
            self.same * self.link.frame.lengths
        )
        return atoms[len(movers) :][apart[len(movers) :]]

    def movers(self, reading: Reading) -> tuple[Atoms, Array]:
        """One atom, with its mass, for each maximum of the violation that used atoms surround."""
        chosen = reading.used & reading.atoms.movable.any(axis=1)
        atoms = reading.atoms[chosen]
        mass = reading.mass[chosen]
        if not len(atoms):
            return atoms, mass
        dual = self.link.dual(reading)
        unit = self.link.frame.lengths
        keys = self.link.exact.unfolded(atoms).keys(unit)
        pairs = KDTree(keys).query_pairs(self.near, p=np.inf, output_type="ndarray")
        if len(pairs):
            first, second = pairs.T
            own = dual.violations(atoms)
            middle = (atoms.ends[first] + atoms.ends[second]) / 2
            half = lengths((atoms.ends[first] - middle) / unit)
            between = self._pressed(dual, atoms[first].moved_to(middle), half)
            twins = dual.violations(between) >= np.minimum(own[first], own[second])
            pairs = pairs[twins | (np.abs(keys[first] - keys[second]).max(axis=1) <= self.same)]
        ends, group = centres(atoms.ends.reshape(len(atoms), -1), mass, pairs)
        ends = ends.reshape(-1, *atoms.ends.shape[1:])
        spread = np.zeros(ends.shape[:2])
        np.maximum.at(spread, group, lengths((atoms.ends - ends[group]) / unit))
        merged = atoms[np.unique(group, return_index=True)[1]].moved_to(
            dual.space.domain.project(ends)
        )
        return self._pressed(dual, merged, spread + self.same), sums(group, mass)

    def cleaned(self, reading: Reading, faint: float, within: float) -> Atoms:
        """The used atoms but the `faint`, with close ends joined, and no more than rows need."""
        link = self.link
        is_clear = reading.amount >= faint * reading.amount.max(initial=0)
        chosen = (reading.used & is_clear) | reading.atoms.stays
        atoms = reading.atoms[chosen]
        pairs = close_ends(link.exact.unfolded(atoms), link.frame.lengths, within)[0]
        atoms, mass, _ = joined(atoms, reading.mass[chosen], pairs, link.exact.domain)
        if np.count_nonzero(~atoms.stays) <= len(link.z) + len(link.held):
            return atoms
        # Many mixtures give the same z and cost. Active-set least squares finds one with few atoms.
        nothing = np.arange(0), np.empty((0, *atoms.ends.shape[1:]))
        costs = atoms.costs(link.exact.cost) / link.exact.cost.alpha
        lines = (atoms.line == link.stays.line[:, None]) & (atoms.line != FREE)
        rows = np.vstack([link.columns(atoms, *nothing).toarray().T, costs, lines])
        return atoms[(nnls(rows, rows @ mass, maxiter=50 * len(mass))[0] > 0) | atoms.stays]

    def _distinct(self, atoms: Atoms) -> Atoms:
        apart = self.link.exact.unfolded(atoms)
        return atoms[apart.first_of_neighbours(self.equal * self.link.frame.lengths)]

    def _survivors(self, reading: Reading) -> Atoms:
        """The atoms in use, those that stay, and the unused ones that come nearest to paying."""
        kept = reading.used | reading.atoms.stays
        unused = np.flatnonzero(~kept)
        kept[unused[np.argsort(reading.loss[unused])[: self.spare + reading.used.sum()]]] = True
        return reading.atoms[kept]

    def _pressed(self, dual: PricedDual, atoms: Atoms, distance: Array) -> Atoms:
        """The atoms, with each end on any wall or kink that lies uphill within its distance."""
        space = dual.space
        unit = space.operator.resolution
        forces = atoms.derivatives(space.cost, dual(atoms.points, 2))[0].reshape(atoms.ends.shape)
        forces *= atoms.movable[..., None] * unit
        pushed = atoms.ends + forces * (distance / (lengths(forces) + 1e-300))[..., None] * unit
        stopped = space.boundary.moved(atoms.ends, pushed)
        # An end that is on a wall already keeps its place along it.
        nudged = atoms.ends + self.equal * (pushed - atoms.ends)
        is_inside = (space.boundary.moved(atoms.ends, nudged) == nudged).all(axis=2)
        met = is_inside & (stopped != pushed).any(axis=2)
        return dual.across_kinks(atoms.moved_to(np.where(met[..., None], stopped, atoms.ends)))
