"""Equations that leave non-negative measures no choice of their points.

Where mass both moves to such a point and appears there, the dual has no solution, and the gap
closes only along a ray of duals. See docs/method/solving-models.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import least_squares, linprog
from scipy.spatial import KDTree

from kr_cvx._geometry.domain import lattice, walls_of
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.conic.finite import FiniteModel
from kr_cvx._gridless.conic.link import Link, Reading
from kr_cvx._gridless.joining import centres
from kr_cvx._pricing.ascent import climb
from kr_cvx._pricing.atoms import HEAD, Atoms
from kr_cvx._pricing.dual import DualFunction
from kr_cvx._util.arrays import EPS, Array, Mask, pairs_within, sums
from kr_cvx._util.limits import check_time


@dataclass(frozen=True)
class Equations:
    """What a model's equations say of its non-negative measures on one domain, and of nothing else.

    For every feasible point, Σ matrices[k] @ z[k] = b, over the `links` k. The columns of `duals`
    say which combination of the outline's rows each of these equations is.
    """

    links: list[Link]
    matrices: list[Array]
    b: Array
    duals: Array

    most_rows = 400  # Dense algebra on more would outlast the solve.

    @classmethod
    def of(cls, model: FiniteModel) -> Equations | None:
        """Those of a model, if it has any."""
        links = [link for link in model.links if link.frame.unknown.nonneg]
        links = [link for link in links if link.exact.domain == links[0].exact.domain]
        system = model.scaled.conic.system
        rows = np.flatnonzero(system.is_equation)
        if not links or not 0 < len(rows) <= cls.most_rows:
            return None
        a = system.A[rows].toarray()
        others = np.delete(a, np.concatenate([link.z for link in links]), axis=1)
        others = others[:, others.any(axis=0)]
        combinations = null_space(others.T) if others.size else np.eye(len(rows))
        if not combinations.size:
            return None
        duals = np.zeros((len(system.b), combinations.shape[1]))
        duals[rows] = combinations
        matrices = [combinations.T @ a[:, link.z] for link in links]
        return Equations(links, matrices, combinations.T @ system.b[rows], duals)

    @property
    def lengths(self) -> Array:
        return np.min([link.frame.lengths for link in self.links], axis=0)

    def responses(self, points: Array, order: int) -> Array:
        """What unit masses add, and their slopes, by (link, derivative, point, equation)."""
        found = []
        for link, matrix in zip(self.links, self.matrices, strict=True):
            rows = sparse.csr_array(link.exact.operator.respond(points, order).matrix(order))
            found.append((rows @ (matrix / link.heights).T).reshape(-1, len(points), len(self.b)))
        factors = np.append(1, self.lengths)[: len(found[0])]
        return np.array(found) * factors[:, None, None]


@dataclass(frozen=True)
class Pinning:
    """Finds the points that the equations force, and the ray of duals that shows it.

    Lengths are in those of the measures' frames.
    """

    equations: Equations
    joined: tuple[float, ...] = (0.5, 0.15, 0.03)  # Points this close are tried as one, in turn.
    faint: float = 1e-3  # A point with less than this share of the largest mass is left out.
    exact: float = 1e-12  # The miss of the equations, beside their terms, at which they hold.
    same: float = 1e-7  # A point this close to one of a reference is that point.
    density: tuple[float, ...] = (8.0, 3.0, 2.0)  # Nodes to a length, in 1D, 2D and beyond.
    most_entries: int = 10**6  # Of the linear program for the ray.
    nearest: float = 0.01  # The least distance from the points at which that q is looked at.
    level: float = 0.2  # Beyond this distance from the points the ray's q need not fall further.
    slight: float = 0.01  # The share of that fall that is enough where nothing pulls.
    rounds: int = 12  # In which that program gains the points where its q is too high.

    def points(self, measures: list[Measure]) -> Array | None:
        """Few points near those of the measures, on which the equations hold to rounding."""
        points = np.vstack([each.points for each in measures])
        pairs = zip(measures, self.equations.links, strict=True)
        masses = np.concatenate([each.weights / link.unit for each, link in pairs])
        owner = np.repeat(np.arange(len(measures)), [len(each) for each in measures])
        tried = set()
        for within in self.joined if len(points) else ():
            near = KDTree(points / self.equations.lengths).query_pairs(
                within, output_type="ndarray"
            )
            merged, group = centres(points, masses, near)
            weights = sums(owner * len(merged) + group, masses, len(measures) * len(merged))
            weights = weights.reshape(len(measures), -1)
            kept = weights.sum(axis=0) > self.faint * weights.max()
            if kept.sum() not in tried:
                tried.add(kept.sum())
                found = self._fitted(merged[kept], weights[:, kept])
                if found is not None:
                    return found
        return None

    def _fitted(self, points: Array, weights: Array) -> Array | None:
        """The points after Gauss-Newton steps, which need no duals; None unless they fit."""
        equations = self.equations
        if len(points) * (1 + points.shape[1]) > len(equations.b):
            return None
        points, weights, miss = self._least_squares(points, weights)
        if miss > self.exact:
            return None
        points = points[np.abs(weights).sum(axis=0) > self.same * np.abs(weights).max()]
        known = np.vstack([link.exact.reference.points for link in equations.links])
        if len(known):
            distance, nearest = KDTree(known / equations.lengths).query(points / equations.lengths)
            points = np.where(distance[:, None] < self.same, known[nearest], points)
        return points

    def _least_squares(self, points: Array, weights: Array) -> tuple[Array, Array, float]:
        equations = self.equations
        domain = equations.links[0].exact.domain

        def parts(x: Array) -> tuple[Array, Array]:
            steps = x[weights.size :].reshape(points.shape[::-1]).T
            return points + steps * equations.lengths, x[: weights.size].reshape(weights.shape)

        def misses(x: Array) -> Array:
            check_time()
            at, own = parts(x)
            return np.einsum("kn,kne->e", own, equations.responses(at, 0)[:, 0]) - equations.b

        def slopes(x: Array) -> Array:
            at, own = parts(x)
            jets = equations.responses(at, 1)
            moving = np.einsum("kn,kane->ane", own, jets[:, 1:])
            return np.vstack(
                [jets[:, 0].reshape(weights.size, -1), moving.reshape(points.size, -1)]
            ).T

        # A table ends with the domain's box, and a point on that must be free to come from outside.
        margin = 1e-3
        low = np.append(
            np.full(weights.size, -np.inf), ((domain.lower - points) / equations.lengths - margin).T
        )
        high = np.append(
            np.full(weights.size, np.inf), ((domain.upper - points) / equations.lengths + margin).T
        )
        start = np.append(weights, np.zeros(points.size))
        found = least_squares(
            misses, start, slopes, (low, high), ftol=1e-6, xtol=EPS, gtol=None, max_nfev=200
        )
        at, own = parts(found.x)
        at = domain.project(at)
        fit = equations.responses(at, 0)[:, 0]
        miss = np.abs(np.einsum("kn,kne->e", own, fit) - equations.b).max()
        return at, own, float(miss / np.einsum("kn,kne->e", np.abs(own), np.abs(fit)).max())

    def options(self, link: Link, points: Array) -> Atoms:
        """All that mass can do on the way to these points."""
        stays = link.stays
        sources = stays.ends[:, 0]
        parts = [stays, Atoms.diracs(sources, -1, stays.line), Atoms.diracs(points, 1)]
        for line, target, _ in pairs_within(sources, points, link.exact.reach):
            parts.append(Atoms.dipoles(points[target], sources[line], stays.line[line]))
        return Atoms.join(*parts)

    def ray(self, points: Array, readings: list[Reading]) -> Array | None:
        """Duals of the outline's rows whose q is zero at the points, and falls around them.

        It falls like distance² where the atoms of the `readings` pull apart most.
        """
        equations = self.equations
        jets = equations.responses(points, 1)
        along_walls = self._along_walls(points)
        along = np.einsum("nab,kbne->kane", along_walls, jets[:, 1:])
        conditions = np.concatenate([jets[:, :1], along], axis=1).reshape(-1, len(equations.b))
        basis = null_space(conditions, rcond=1e-11)
        nodes = self._nodes(points)
        if not basis.size or len(nodes) * len(equations.b) > self.most_entries:
            return None
        masses, strains = self._strains(points, readings)
        sizes = masses @ np.abs(jets[:, 0]).sum(axis=0)  # Those of the terms that a proof rounds.
        terms = (sizes / sizes.max() + self.slight**2)[:, None] * basis
        tree = KDTree(points / equations.lengths)

        def demands(at: Array) -> tuple[Array, Array]:
            """Those of these nodes that are apart from the points, and q over its depth there."""
            distances, nearest = tree.query(at / equations.lengths)
            apart = distances > self.nearest / 3
            falls = np.where(distances < self.level, strains[nearest], self.slight)
            depths = falls * np.minimum(distances, self.level) ** 2
            return at[apart], equations.responses(at, 0)[:, 0, apart] @ basis / depths[apart, None]

        nodes, rows = demands(nodes)
        slopes = self._inward_slopes(points, along_walls, jets) @ basis
        for _ in range(self.rounds):
            found = self._least(np.vstack([*rows, *slopes]), terms)
            if found is None:
                return None
            peaks, more = demands(
                self._peaks(basis @ found, nodes[(rows @ found > -2).any(axis=0)])
            )
            high = (more @ found > -0.5).any(axis=0)
            if not high.any():
                return -equations.duals @ (basis @ found)
            nodes = np.vstack([nodes, peaks[high]])
            rows = np.concatenate([rows, more[:, high]], axis=1)
        return None

    def _inward_slopes(self, points: Array, along_walls: Array, jets: Array) -> Array:
        """The slopes of q on the ways from points on walls inwards, over the least that will do."""
        lengths = self.equations.lengths
        ways = (self._ring(points, self.nearest) - points[:, None]) / lengths
        ways -= np.einsum("nab,nwb->nwa", along_walls, ways)
        sizes = np.linalg.norm(ways, axis=2)
        point, way = np.nonzero(sizes > self.nearest / 10)
        inward = ways[point, way] / sizes[point, way, None]
        return np.einsum("na,kane->kne", inward, jets[:, 1:, point]) / (self.slight * self.nearest)

    def _peaks(self, weights: Array, starts: Array) -> Array:
        """The local maxima above some points of the q that a sum of the equations gives."""
        found = [starts]
        for link, matrix in zip(self.equations.links, self.equations.matrices, strict=True):
            u = weights @ matrix / link.heights * link.exact.cost.alpha
            seeds = Atoms.diracs(starts, 1)
            found.append(climb(DualFunction(link.exact, u, seeds[:0]), seeds, self.exact)[0].points)
        return np.vstack(found)

    def _strains(self, points: Array, readings: list[Reading]) -> tuple[Array, Array]:
        """The mass at each point, and how much the cost's slopes differ among the atoms there."""
        lengths = self.equations.lengths
        heads, masses, slopes = [], [], []
        for link, reading in zip(self.equations.links, readings, strict=True):
            there = reading.used & (reading.atoms.present[:, HEAD] | reading.atoms.stays)
            atoms = reading.atoms[there]
            rates = link.exact.cost.derivatives(atoms.shift)[0] * atoms.is_dipole[:, None]
            heads.append(atoms.ends[:, HEAD])
            masses.append(reading.mass[there])
            slopes.append(reading.duals.tau * rates * lengths)
        at = KDTree(points / lengths).query(np.vstack(heads) / lengths)[1]
        mass, slope = np.concatenate(masses), np.vstack(slopes)
        total = sums(at, mass, len(points)) + 1e-300
        mean = np.transpose([sums(at, mass * each, len(points)) / total for each in slope.T])
        spread = sums(at, mass * np.sum((slope - mean[at]) ** 2, axis=1), len(points))
        return total, np.maximum(np.sqrt(spread / (spread.max() or 1)), self.slight)

    def _least(self, rows: Array, terms: Array) -> Array | None:
        """The x with rows @ x ≤ −1 that has the least sum of |terms @ x|."""
        check_time()
        if rows.size > self.most_entries:
            return None
        count, free = terms.shape
        sizes = np.abs(rows).max(axis=1) + 1e-300
        a = sparse.block_array(
            [
                [rows / sizes[:, None], None],
                [terms, -sparse.eye_array(count)],
                [-terms, -sparse.eye_array(count)],
            ]
        )
        # The solver's tolerance is absolute, and the least demands are the smallest.
        unit = np.median(sizes) * 1e3
        b = np.append(-unit / sizes, np.zeros(2 * count))
        found = linprog(np.append(np.zeros(free), np.ones(count)), a, b, bounds=(None, None))
        return found.x[:free] / unit if found.success else None

    def _along_walls(self, points: Array) -> Array:
        """For each point, the projection onto the directions in which it can go both ways."""
        lengths = self.equations.lengths
        depths, normals, _ = walls_of(self.equations.links[0].exact.domain, points)
        touching: Mask = depths < self.same * (np.abs(normals) @ lengths)
        found = []
        for own, on in zip(normals, touching, strict=True):
            held = own[on] * lengths
            found.append(np.eye(len(lengths)) - np.linalg.pinv(held) @ held)
        return np.array(found)

    def _nodes(self, points: Array) -> Array:
        """Where the ray's q is held down at first: all over the domain, and around the points."""
        domain = self.equations.links[0].exact.domain
        d = domain.dimension
        density = self.density[min(d, len(self.density)) - 1]
        counts = np.ceil((domain.upper - domain.lower) / self.equations.lengths * density) + 1
        counts = np.minimum(counts, self.most_entries ** (1 / d)).astype(int)
        regular = domain.project(
            lattice(list(map(np.linspace, domain.lower, domain.upper, counts)))
        )
        radii = self.nearest, self.level / 4, self.level / 2, self.level
        return np.vstack([regular, *(self._ring(points, each).reshape(-1, d) for each in radii)])

    def _ring(self, points: Array, radius: float) -> Array:
        """Points of the domain on a square around each of these, shape (n, k, d)."""
        ways = lattice([np.linspace(-1, 1, 5)] * points.shape[1])
        ways = ways[np.abs(ways).max(axis=1) == 1] * radius * self.equations.lengths
        return self.equations.links[0].exact.domain.project(points[:, None] + ways)
