"""Bound the dual function over the whole domain, by branch and bound. See docs/method/proof.md."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import numpy as np

from kr_cvx._geometry.boundary import meets
from kr_cvx._geometry.domain import Domain, rounding_of
from kr_cvx._operators.base import Bounded
from kr_cvx._operators.series import Patches
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._pricing.cells import Cells
from kr_cvx._pricing.claims import Claim
from kr_cvx._pricing.cuts import CutCells, KinkedCells
from kr_cvx._pricing.dual import Space
from kr_cvx._pricing.maxima import Maxima
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, chunks, lengths, quick_tree
from kr_cvx._util.limits import check_memory, check_time, current_limits
from kr_cvx._util.threads import in_threads

# Most cells close under a rough expansion. The rest are expanded again, to rounding, once its error
# is CLOUDED times α·width², the margin of a cell beside a peak, or their half-width is below
# REFINED resolutions. So is all of a problem with few products.
ROUGH, EXACT, CLOUDED, REFINED, FEW_PRODUCTS = 1e-4, 1e-15, 0.15, 0.02, 2e4
UTMOST = 1e-19  # Beside a far sensor's own small term, a tail of EXACT is more than rounding.
TILE_CELLS, TILE_PAIRS = 2**14, 2**20  # A tile's share of the first cells and of their pairs.
FEW_PAIRS = 2**18  # Tiles are joined up to so many pairs, since threads need long arrays.
# So many coefficients are made at once: for a block of the first cells, and for other cells.
IN_BLOCK, AT_ONCE = 2**21, 2**19
POINTS_AT_ONCE = 2**15
ROOT_TERMS, MAXIMUM_TERMS, REFINED_TERMS = 6, 15, 10  # About so many are made along each axis.
SPARE = 1 / 256  # The share of a margin that one expansion or split may leave out.
ON_MAXIMA = 0.13  # In resolutions. Cells this small may fit into the boxes of maxima.
BUDGET_CELLS = 2e4  # The limit "proof_cells" holds for each this many first cells.
OPEN_SHARE = 0.25  # At most this share of that limit is open at once, which bounds the memory.
# What an open pair takes with all that is derived from it, and a cell for each term and each axis.
PAIR_BYTES, TERM_BYTES, AXIS_BYTES = 200, 12, 440
# Claims are halved before they take the memory of CROWDED pairs, if each item leaves GROWTH.
CROWDED, GROWTH = 2**20, 8
FINEST = 1e-13  # In resolutions. Cells this small cannot be told apart.
WIDEST = 0.505  # In resolutions. The series' bounds hold up to this half-width.
POINT = 1e-18  # In resolutions. Across a cell this small, even a kink is below rounding.
CLEAR = 64  # In roundings of a position. Wider cells know whether they touch a wall.
GENEROUS = 1 + 1e-9  # Widens what only selects cells, far beyond its rounding.

OVER_BUDGET = "the proof would pass its budget, the limit proof_cells; proof=False skips it"


class NoProof(Exception):
    """Why the proof was given up."""


class Prover:
    """Settles claims about K*v, for every v within `slack` of u. Every method may raise NoProof.

    Attributes
    ----------
    roots : Cells
        The resolution-wide cells on which q may be steep, or larger than `scale`·α.
    is_steep : ndarray of bool
        The roots that can hold an end of a best move, since q may be as steep as the cost there.
    smooth_above : ndarray
        The half-widths above which neither a wall nor a kink meets an `interior` cell.
    """

    has_conceded = False  # Whether levels were raised to keep within the budget.

    def __init__(self, space: Space, u: Array, slack: Array, scale: float, margin: float) -> None:
        """`margin` is how far above the values of q that were found its bounds may lie."""
        assert isinstance(space.operator, Bounded)
        self._space, self._operator, self._u, self._slack = space, space.operator, u, slack
        sides = space.domain.upper - space.domain.lower
        counts = self._first_counts(sides)
        if counts.prod() > current_limits()["scan_nodes"]:
            raise NoProof("the domain has more cells than the limit scan_nodes")
        self._width, self._reach = sides / counts, space.reach * GENEROUS
        self._limit = current_limits()["proof_cells"]
        self._budget = self._limit * max(1.0, counts.prod() / BUDGET_CELLS)
        self._exact = space.operator.piecewise or (
            counts.prod() * space.operator.footprint * 4 ** (len(sides) - 1) <= FEW_PRODUCTS
        )
        roundings = np.inf if space.operator.piecewise else CLEAR
        self.smooth_above = roundings * rounding_of(space.domain)
        self._spare, self._fine = SPARE * margin, EXACT
        self.roots = self._first_cells(counts.astype(np.intp), scale * space.cost.alpha)
        self.is_steep = self._steep(self.roots)
        if not space.operator.piecewise and self.roots.error.max(initial=0) > margin:
            self._exact = False  # Smaller cells are expanded with less rounding.

    def _first_counts(self, sides: Array) -> Array:
        """The number of the first cells along each axis."""
        return np.maximum(np.ceil(sides / self._operator.resolution), 2)

    def at(self, points: Array) -> tuple[Array, Array]:
        """q at some points, and bounds on its error. Each point is charged to the budget."""
        if not len(points):
            return np.empty(0), np.empty(0)
        self._afford(len(points))
        self._budget -= len(points)
        values, errors = np.empty((2, len(points)))
        for part in chunks(len(points), 1, POINTS_AT_ONCE):
            patches = self._patches(points[part], self._operator.resolution * POINT, EXACT)
            values[part] = patches.coefficients.reshape(len(patches.error), -1)[:, 0]
            errors[part] = patches.error + patches.rough + patches.kinked
        return values, errors

    def maxima(self, atoms: Atoms, multiplier: Array, allowed: Array) -> Maxima:
        """`Maxima.around` for these atoms, if there are any and q is no spline."""
        if self._operator.piecewise or not len(atoms):
            return Maxima(atoms[:0], np.empty((0, self._operator.dimension)))

        def expand(centres: Array, half: Array) -> Cells:
            def around(x: Array) -> Cells:
                walls = np.zeros((len(x), 2, len(half)), dtype=bool)
                return Cells.of(x, walls, self._patches(x, half, self._fine), half, self._spare)

            return _in_strips(lambda own: around(centres[own]), centres, MAXIMUM_TERMS)

        return Maxima.around(self._space, atoms, multiplier, allowed, expand)

    def look_closer(self) -> None:
        """Keep in `is_steep` only the roots with a steep child. It pays where there are pairs."""
        roots, steep = self.roots, np.flatnonzero(self.is_steep)
        if self._operator.piecewise or len(roots.half) == 1 or not len(steep):
            return

        def has_steep_child(part: slice) -> Mask:
            parents = roots[steep[part]]
            children = parents.split(2, parents.slope_error.max() * roots.half.min())
            return np.logical_or.reduce(self._steep(children).reshape(-1, len(parents)))

        parts = chunks(len(steep), len(roots.coefficients) * 2 ** len(roots.half), AT_ONCE)
        self.is_steep[steep] = np.concatenate(in_threads(has_steep_child, parts))

    def tiles(self, ends: Array, cells_across: int) -> Iterator[tuple[Indices, Indices, Indices]]:
        """Groups of roots, shape (n, 1), each with its pairs of a steep root and one of `ends`.

        A pair is listed if it is within the reach, give or take so many half-diagonals of a cell.
        """
        roots, tree = self.roots, quick_tree(ends)
        radius = self._reach + cells_across * 1.001 * lengths(roots.half)
        each = min(len(ends), float(np.prod(2 * radius / self._width + 1)))
        order = quick_tree(roots.anchor).indices  # Compact tiles share few partners.
        start = 0
        pairs: list[Indices] = []
        for part in chunks(len(roots), max(each, TILE_PAIRS / TILE_CELLS), TILE_PAIRS):
            heads = order[part][self.is_steep[order[part]]]
            near = quick_tree(roots.anchor[heads]).sparse_distance_matrix(
                tree, radius, output_type="ndarray"
            )
            held = sum(own.shape[1] for own in pairs) + len(near)
            if pairs and (held > FEW_PAIRS or part.stop - start > TILE_CELLS):
                yield order[start : part.start, None], *np.hstack(pairs)
                start, pairs = part.start, []
            pairs.append(np.array([heads[near["i"]], near["j"]]))
        yield order[start:, None], *np.hstack(pairs)

    def settle(self, claims: list[Claim]) -> float:
        """Prune and subdivide until no claim is open on any cell, and return the highest level.

        Claims that grow crowded are divided, and their halves settled one after the other.
        """
        waiting = self._pruned(claims, _restrict(self.roots, claims), self._exact)
        highest = max(claim.level for claim in claims)
        while waiting:
            claims, cells, exact = waiting.pop()
            items = max(len(claim.open) for claim in claims)
            if self._is_crowded(cells, items):
                for half in map(_open, zip(*(c.halves(cells) for c in claims), strict=True)):
                    waiting.append((half, _restrict(cells, half), exact))
            else:
                left = self._pruned(claims, *self._subdivided(claims, cells, exact))
                highest = max(highest, *(claim.level for claim in claims))
                for claim in chain.from_iterable(later for later, _, _ in waiting):
                    claim.level = highest  # Or else each half would find violators of its own.
                waiting += left
        return highest

    def _is_crowded(self, cells: Cells, items: int) -> bool:
        return items > 1 and max(_held(cells), GROWTH * items) > CROWDED

    def _pruned(
        self, claims: list[Claim], cells: Cells, exact: bool
    ) -> list[tuple[list[Claim], Cells, bool]]:
        """The claims that pruning leaves open, if any, with their cells."""
        if not (claims := _open(claims)):
            return []
        check_time()
        parts, resolution = self._parts_of(cells), self._operator.resolution
        for claim in claims:
            claim.prune(parts, exact)
            if np.max(cells.half / resolution) < ON_MAXIMA:
                claim.leave_maxima(cells, resolution)
        self._thin_out(claims, parts)
        return [(left, _restrict(cells, left), exact)] if (left := _open(claims)) else []

    def _thin_out(self, claims: list[Claim], cells: Cells) -> None:
        """Raise the levels until what is open can be afforded. This prover gives up instead."""

    def _subdivided(self, claims: list[Claim], parents: Cells, exact: bool) -> tuple[Cells, bool]:
        """The children, to which the claims move on, and whether they are expanded to rounding."""
        d, width = len(parents.half), float(np.max(parents.half / self._operator.resolution))
        clouded = parents.error.max() > CLOUDED * self._space.cost.alpha * width**2
        if not exact and (clouded or width < REFINED):
            exact, parents = True, self._refined(parents)
        each = _ways(d) ** d
        work = each * parents.coefficients.size / 16
        self._afford(np.inf if width < FINEST else work, _held(parents))
        cells = parents.split(_ways(d), self._spare)
        if self._operator.piecewise:
            cells = self._cells(cells.centres, cells.walls, cells.half, EXACT)
        self._budget -= work
        self._hand_down(claims, parents, cells)
        return cells, exact

    def _hand_down(self, claims: list[Claim], parents: Cells, children: Cells) -> None:
        for claim in claims:
            work = len(claim.open) * (len(children) // len(parents)) / 2
            claim.subdivide(parents, children, self._afford)
            self._budget -= work + len(claim.open)

    def _refined(self, cells: Cells) -> Cells:
        centres = cells.centres

        def expand(own: Indices) -> Cells:
            return self._cells(centres[own], cells.walls[own], cells.half, self._fine)

        return _in_strips(expand, centres, REFINED_TERMS)

    def _afford(self, work: float, held: float = 0.0) -> None:
        """Give up before so much work, or before taking the memory of `held` pairs."""
        held = max(work, held)
        if work > self._budget or held > OPEN_SHARE * self._limit:
            raise NoProof(OVER_BUDGET)
        check_memory(PAIR_BYTES * held, "the proof", "proof=False skips it")

    def _parts_of(self, cells: Cells) -> Cells:
        """The cells, with the kinks and the walls that pass through them."""
        if self._operator.kinks and len(cells):
            cells = KinkedCells.across(cells, self._operator.kinks, self.at)
        return self._within_walls(cells)

    def _within_walls(self, cells: Cells) -> Cells:
        boundary = self._space.boundary
        return cells if boundary.fills_box or not len(cells) else CutCells.within(cells, boundary)

    @property
    def _terms(self) -> int:
        """About how many coefficients one of the first cells takes."""
        return ROOT_TERMS**self._operator.dimension

    def _first_cells(self, counts: Indices, height: float) -> Cells:
        blocks = _blocks(counts, self._terms)
        precision = EXACT if self._exact else ROUGH
        boundary = self._space.boundary

        def expand(block: tuple[Indices, Indices]) -> list[tuple[Cells, float, float]]:
            """Any roots of a block, with their precision and the error that a unit of it leaves."""
            check_time()
            index = np.indices((block[1] - block[0]).tolist()).reshape(len(counts), -1).T + block[0]
            centres, own = self._space.domain.lower + (index + 0.5) * self._width, precision
            walls = np.array([index.T == 0, counts[:, None] - 1 == index.T]).transpose(2, 0, 1)
            if not boundary.fills_box:
                inside = meets(boundary, centres, self._width / 2 * GENEROUS)
                if not inside.any():
                    return []
                centres, walls = centres[inside], walls[inside]
            cells = self._cells(centres, walls, self._width / 2, own)
            # Where large terms cancel, a rough expansion decides nothing.
            while (error := cells.error.max()) > 0.02 * height and own > EXACT:
                own = max(own * min(0.1, 0.005 * height / error), EXACT)
                cells = self._cells(centres, walls, self._width / 2, own)
            kept = np.flatnonzero((cells.largest > height) | self._steep(cells))
            return [(cells[kept], own, error / own)]

        found = expand(blocks[0])
        precision = found[0][1] if found else precision
        found += chain.from_iterable(in_threads(expand, blocks[1:]))
        parts, precisions, errors = zip(*found, strict=True)
        self._fine = min(max(self._spare / max(*errors, 1e-300), UTMOST), *precisions)
        return Cells.join(list(parts))

    def _steep(self, cells: Cells) -> Mask:
        if not self._reach or not len(cells):
            return np.zeros(len(cells), dtype=bool)
        return cells.steepest >= self._space.cost.slope(self._reach) / GENEROUS

    def _cells(self, centres: Array, walls: Mask, half: Array, precision: float) -> Cells:
        centres, half = covering(self._space.domain, centres, walls, half)
        if (half > WIDEST * self._operator.resolution).any():
            raise NoProof("so far from the origin, coordinates are too coarse for the kernel")
        return Cells.of(centres, walls, self._patches(centres, half, precision), half, self._spare)

    def _patches(self, centres: Array, half: Array, precision: float) -> Patches:
        return finite(self._operator.patches(self._u, self._slack, centres, half, precision))


def finite(patches: Patches) -> Patches:
    """The patches, unless they hold what is no number."""
    error = patches.error + patches.rough + patches.kinked
    if not (np.isfinite(error).all() and np.isfinite(patches.coefficients).all()):
        raise NoProof("the dual function overflows")  # A NaN would pass every comparison.
    return patches


def _open(claims: Iterable[Claim]) -> list[Claim]:
    return [claim for claim in claims if len(claim.open)]


def _ways(d: int) -> int:
    """The parts into which a split cuts each axis."""
    return 8 if d == 1 else 2


def _held(parents: Cells) -> float:
    """The memory that their children take, counted in open pairs."""
    d, terms = len(parents.half), len(parents.coefficients)
    return len(parents) * _ways(d) ** d * (TERM_BYTES * terms + AXIS_BYTES * d) / PAIR_BYTES


def _blocks(counts: Indices, terms: int) -> list[tuple[Indices, Indices]]:
    """Blocks of a lattice, as near to cubes as they can be: their lower and upper corners."""
    parts, most = np.ones_like(counts), max(IN_BLOCK / terms, 1)
    while np.ceil(counts / parts).prod() > most:
        parts[np.argmax(counts / parts)] += 1
    numbers = np.indices(parts.tolist()).reshape(len(parts), -1).T
    return list(zip(counts * numbers // parts, counts * (numbers + 1) // parts, strict=True))


def _in_strips(expand: Callable[[Indices], Cells], centres: Array, terms: int) -> Cells:
    """The cells at these centres, made in parts that each see a strip of the data."""
    order = np.argsort(centres[:, 0], kind="stable")
    parts = chunks(len(order), terms ** centres.shape[1], AT_ONCE)
    return Cells.join(in_threads(expand, [order[part] for part in parts]))[np.argsort(order)]


def covering(domain: Domain, centres: Array, walls: Mask, half: Array) -> tuple[Array, Array]:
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
    return cells[np.flatnonzero(needed)]
