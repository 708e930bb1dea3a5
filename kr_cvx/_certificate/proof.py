"""Bound the dual function over the whole domain, by branch and bound. See docs/proof.md."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from kr_cvx._arrays import EPS, Array, Indices, Mask, chunks, lengths
from kr_cvx._certificate.atoms import Atoms, cost_slope
from kr_cvx._certificate.bounds import Suprema, background_slack
from kr_cvx._certificate.cells import Cells
from kr_cvx._certificate.claims import CLEARANCE, Claim, Moves, Pairs, Peaks, Slopes
from kr_cvx._domain import Domain
from kr_cvx._limits import check_time, current_limits
from kr_cvx._operators.base import expander, footprint, resolutions
from kr_cvx._operators.patches import Patches
from kr_cvx._problem import Problem

# Most cells close at once under a rough expansion. The rest are expanded again, to rounding, when
# their half-width is below REFINED resolutions; so is all of a problem with few products.
ROUGH, EXACT, REFINED, FEW_PRODUCTS = 1e-4, 1e-15, 0.13, 2e4
TILE_CELLS, TILE_PAIRS = 2**12, 2**17  # A tile's share of the first cells and of their pairs.
BUDGET_CELLS = 2e4  # The limit "proof_cells" holds for each this many first cells.
OPEN_SHARE = 0.25  # At most this share of that limit is open at once, which bounds the memory.
FINEST = 1e-13  # In resolutions. Cells this small cannot be told apart.
WIDEST = 0.505  # In resolutions. The series' bounds hold up to this half-width.


class NoProof(Exception):
    """Why the proof was given up."""


@dataclass(frozen=True)
class Proof:
    """Bounds that hold for every vector within `slack` of u, and atoms that may violate."""

    suprema: Suprema
    slack: Array
    witnesses: Atoms


def prove(
    problem: Problem,
    u: Array,
    found: Suprema,
    margins: tuple[float, float],
) -> Proof:
    """Prove bounds on K*u that lie above those `found` by the margins, or by more if they must.

    The first margin is for the scale, the second for the gains. Raises NoProof.
    """
    prover = _Prover(problem, u)
    scale = found.scale + margins[0]
    gains = prover.staying_gains(found.gains) + margins[1] * problem.nonnegative
    levels, witnesses = [scale], [Atoms.diracs(np.empty((0, problem.domain.dimension)), 1)]
    roots, accurate = prover.first_cells(scale)
    for claims in prover.tiles(roots, scale, gains, margins):
        prover.settle(roots, claims, accurate)
        levels += [claim.level for claim in claims]
        witnesses += [atoms for claim in claims for atoms in claim.witnesses]
    seeds = Atoms.join(*witnesses)
    seeds = seeds.moved_to(problem.domain.project(seeds.ends))
    return Proof(Suprema(max(levels), gains), prover.slack, seeds)


class _Prover:
    def __init__(self, problem: Problem, u: Array) -> None:
        expand = expander(problem.operator)
        if expand is None:
            raise NoProof("the operator gives no bounds on its derivatives")
        if problem.background is not None and u[problem._curvature == 0].any():
            raise NoProof("the loss has a slope where it had no curvature")
        self.expand, self.problem, self.u = expand, problem, u
        self.norm, self.slack = problem.norm, background_slack(problem, u)
        lower, upper = problem.domain.lower, problem.domain.upper
        self.resolution = resolutions(problem.operator)
        counts = np.maximum(np.ceil((upper - lower) / self.resolution), 2)
        if counts.prod() > current_limits()["scan_nodes"]:
            raise NoProof("the domain has more cells than the limit scan_nodes")
        self.counts = counts.astype(np.intp)
        self.width = (upper - lower) / self.counts
        self.reach = min(self.norm.reach, float(lengths(upper - lower))) * (1 + 1e-9)
        self.limit = current_limits()["proof_cells"]
        self.budget = self.limit * max(1.0, np.prod(self.counts) / BUDGET_CELLS)

    def cells(self, centres: Array, walls: Mask, half: Array, precision: float) -> Cells:
        check_time()
        centres, half = _covering(self.problem.domain, centres, walls, half)
        if (half > WIDEST * self.resolution).any():
            raise NoProof("so far from the origin, coordinates are too coarse for the kernel")
        return Cells.of(centres, walls, self.patches(centres, half, precision), half)

    def patches(self, centres: Array, half: Array, precision: float) -> Patches:
        patches = self.expand(self.u, self.slack, centres, half, precision)
        if not (np.isfinite(patches.error).all() and np.isfinite(patches.coefficients).all()):
            raise NoProof("the dual function overflows")  # A NaN would pass every comparison.
        return patches

    def staying_gains(self, found: Array) -> Array:
        """The gains that were found, raised where needed to bound q at the lines themselves."""
        sources = self.problem.reference.points
        if not len(sources):
            return found
        patches = self.patches(sources, self.resolution * 1e-6, EXACT)
        values = patches.coefficients.reshape(len(sources), -1)[:, 0]
        values = np.where(self.problem.reference.weights < 0, -values, values)
        clearance = CLEARANCE if self.problem.nonnegative else 1
        return np.maximum(found, values + clearance * patches.error)

    def first_cells(self, scale: float) -> tuple[Cells, bool]:
        """The resolution-wide cells on which q may be high or steep, and if they are accurate."""
        total, d = int(np.prod(self.counts)), len(self.counts)
        accurate = total * footprint(self.problem.operator) * 4 ** (d - 1) <= FEW_PRODUCTS
        precision, kept = EXACT if accurate else ROUGH, []
        for part in chunks(total, 8**d, 2**19):
            numbers = np.arange(*part.indices(total))
            index = np.stack(np.unravel_index(numbers, tuple(self.counts)), axis=-1)
            centres = self.problem.domain.lower + (index + 0.5) * self.width
            walls = np.stack([index == 0, index == self.counts - 1], axis=1)
            cells = self.cells(centres, walls, self.width / 2, precision)
            # Where large terms cancel, a rough expansion decides nothing.
            while precision > EXACT and cells.error.max() > 0.02 * scale * self.norm.alpha:
                precision /= 1e3
                cells = self.cells(centres, walls, self.width / 2, precision)
            every = np.arange(len(cells))
            size = np.maximum(cells.highest(every, 1), cells.highest(every, -1))
            kept.append(cells[(size > scale * self.norm.alpha) | self.steep(cells)])
        return Cells.join(kept), accurate

    def steep(self, cells: Cells) -> Mask:
        """The cells that can hold an end of a best move, where q is as steep as the cost."""
        if not self.reach:
            return np.zeros(len(cells), dtype=bool)
        return cells.steepest >= cost_slope(self.norm, self.reach) * (1 - 1e-9)

    def tiles(
        self, roots: Cells, scale: float, gains: Array, margins: tuple[float, float]
    ) -> Iterator[list[Claim]]:
        """All claims, a few cells at a time. Each tile starts from the same levels."""
        if not len(roots):
            return
        norm, is_steep = self.norm, self.steep(roots)
        signed = not self.problem.nonnegative
        partners = np.flatnonzero(is_steep if signed else self.problem.reference.weights)
        ends = (roots.anchor if signed else self.problem.reference.points)[partners]
        tree, radius = KDTree(ends), self.reach + (2 if signed else 1) * 1.001 * lengths(roots.half)
        only_slopes = signed and norm.beta == 0 and norm.p == 1
        each = 1 if only_slopes else min(len(ends), float(np.prod(2 * radius / self.width + 1)))
        order = KDTree(roots.anchor).indices  # Compact tiles share few partners.
        for part in chunks(len(roots), max(each, TILE_PAIRS / TILE_CELLS), TILE_PAIRS):
            tile = order[part]
            claims: list[Claim] = [
                Peaks(norm, tile[:, None], margins[0], scale, sign=sign)
                for sign in ((1, -1) if signed else (1,))
            ]
            heads = tile[is_steep[tile]]
            if only_slopes:
                claims.append(Slopes(norm, heads[:, None], margins[0], scale))
            elif len(heads) and len(ends):
                near = KDTree(roots.anchor[heads]).sparse_distance_matrix(
                    tree, radius, output_type="ndarray"
                )
                a, b = heads[near["i"]], partners[near["j"]]
                if signed:
                    claims.append(Pairs(norm, np.column_stack([a, b]), margins[0], scale))
                else:
                    sources = self.problem.reference.points
                    claims.append(
                        Moves(
                            norm, a[:, None], margins[1], 1, sources=sources, gains=gains, lines=b
                        )
                    )
            yield claims

    def settle(self, cells: Cells, claims: list[Claim], accurate: bool) -> None:
        """Prune and subdivide until no claim is open anywhere."""
        d = len(self.counts)
        ways = 8 if d == 1 else 2
        cells = _restrict(cells, claims)
        while True:
            check_time()
            for claim in claims:
                claim.prune(cells, accurate)
            claims = [claim for claim in claims if len(claim.open)]
            if not claims:
                return
            cells = _restrict(cells, claims)
            width = float(np.max(cells.half / self.resolution))
            if not accurate and width < REFINED:
                cells, accurate = self.cells(cells.centres, cells.walls, cells.half, EXACT), True
            work = sum(len(claim.open) * ways ** (d * claim.open.shape[1]) for claim in claims)
            work += len(cells) * ways**d * cells.coefficients[0].size / 16
            self.budget -= work
            if self.budget < 0 or work > OPEN_SHARE * self.limit or width < FINEST:
                raise NoProof("the proof would pass its budget, the limit proof_cells")
            cells = cells.split(ways)
            for claim in claims:
                claim.subdivide(ways**d)


def _covering(domain: Domain, centres: Array, walls: Mask, half: Array) -> tuple[Array, Array]:
    """Cells widened by the rounding of their centres, so that they leave no gaps.

    Those on a wall grow inward. Beyond the wall q may go on rising, which would loosen the bound.
    """
    lower, upper = domain.lower, domain.upper
    extent = np.maximum(np.abs(lower), np.abs(upper))
    step = np.spacing(extent)
    half = np.ceil((half + 2 * EPS * (extent + (upper - lower))) / step) * step
    first, last = lower + half, upper - half
    first = np.where(first - lower > half, np.nextafter(first, lower), first)
    last = np.where(upper - last > half, np.nextafter(last, upper), last)
    return np.where(walls[:, 0], first, np.where(walls[:, 1], last, centres)), half * (1 + 4 * EPS)


def _restrict(cells: Cells, claims: list[Claim]) -> Cells:
    """Keep the cells that some claim still needs."""
    needed = np.zeros(len(cells), dtype=bool)
    for claim in claims:
        needed[claim.open.ravel()] = True
    numbers: Indices = np.cumsum(needed) - 1
    for claim in claims:
        claim.renumber(numbers)
    return cells[needed]
