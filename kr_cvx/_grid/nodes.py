"""A problem restricted to nodes, and the size that its program will have."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from kr_cvx._geometry.boundary import meets
from kr_cvx._geometry.domain import lattice
from kr_cvx._geometry.measure import distinct_points
from kr_cvx._geometry.shapes import Polytope
from kr_cvx._operators.base import LinearMap
from kr_cvx._pricing.pricing import Pricing
from kr_cvx._problem import Terms
from kr_cvx._transport.arcs import Arcs, arcs_within_reach
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, as_points, chunks, lengths
from kr_cvx._util.limits import check_size

if TYPE_CHECKING:
    import cvxpy

    from kr_cvx._cvxpy.flows import Program

NOWHERE = -1  # The source of mass that appears, and the target of mass that vanishes.
# Nodes drawn to estimate the number of arcs, and responses drawn to estimate their entries.
SAMPLED_NODES, SAMPLED_RESPONSES = 600, 32
# Entries of the program that a node's own variables and an arc take, their signs included.
NODE_ENTRIES, ARC_ENTRIES = 5, 3
CROWDED = 0.137  # In steps, and no simple fraction, so that rounding decides no tie.


@dataclass(frozen=True)
class Nodes(ABC):
    """Distinct points that begin with the reference's, and Kδₓ at each as a row.

    Each model has a subclass, which says what mass may do on the nodes.
    """

    terms: Terms
    points: Array
    responses: sparse.csr_array
    on_chain: bool

    @staticmethod
    @abstractmethod
    def transport(
        pricing: Pricing, points: Array, change: cvxpy.Expression, unit: float, chain: bool
    ) -> Program:
        """The norm of a change in the weights, with its constraints, in this unit of mass."""

    @abstractmethod
    def is_limited(self, sources: Indices) -> Mask:
        """Which of these nodes can give no more mass than the reference has there."""

    @abstractmethod
    def excess(self, q: Array, noise: float) -> float:
        """The least s ≥ 1 for which no unlimited atom on the nodes gains from q/s.

        Differences of q below its `noise` do not count, however cheap the move.
        """

    @abstractmethod
    def line_prices(self, q: Array) -> Array:
        """The least of cost − q for a unit of each reference point, if q has no excess."""


class SignedNodes(Nodes):
    """Mass may leave any node."""

    @staticmethod
    def transport(
        pricing: Pricing, points: Array, change: cvxpy.Expression, unit: float, chain: bool
    ) -> Program:
        from kr_cvx._cvxpy.flows import norm_program

        return norm_program(points, change, pricing.cost, chain)

    def is_limited(self, sources: Indices) -> Mask:
        return np.zeros(len(sources), dtype=bool)

    def excess(self, q: Array, noise: float) -> float:
        cost = self.terms.cost
        scale = max(1.0, np.abs(q).max() / cost.alpha)
        if self.on_chain:
            order = np.argsort(self.points[:, 0])
            for signed in (q[order], -q[order]):
                scale = _steepest(self.points[order, 0], signed, cost.beta, noise, scale)
            return scale
        source, target, price = self._arcs
        return float(np.max((q[target] - q[source] - noise) / price, initial=scale))

    def line_prices(self, q: Array) -> Array:
        return -q[: len(self.terms.pricing.reference)]

    @cached_property
    def _arcs(self) -> Arcs:
        return arcs_within_reach(self.points, self.points, self.terms.cost)


class NonnegativeNodes(Nodes):
    """Mass may leave only the reference's points."""

    @staticmethod
    def transport(
        pricing: Pricing, points: Array, change: cvxpy.Expression, unit: float, chain: bool
    ) -> Program:
        from kr_cvx._cvxpy.flows import nonnegative_program

        held = pricing.reference.weights / unit
        return nonnegative_program(points, change, held, pricing.cost, chain)

    def is_limited(self, sources: Indices) -> Mask:
        return sources != NOWHERE

    def excess(self, q: Array, noise: float) -> float:
        return max(1.0, q.max() / self.terms.cost.alpha)

    def line_prices(self, q: Array) -> Array:
        cost, count = self.terms.cost, len(self.terms.pricing.reference)
        prices = np.minimum(-q[:count], cost.alpha)
        if self.on_chain:
            return np.minimum(prices, cost.beta + _cheapest_end(self.points[:, 0], -q)[:count])
        source, target, price = self._arcs
        np.minimum.at(prices, source, price - q[target])
        return prices

    @cached_property
    def _arcs(self) -> Arcs:
        return arcs_within_reach(self.terms.pricing.reference.points, self.points, self.terms.cost)


def nodes_kind(pricing: Pricing) -> type[Nodes]:
    """The class of nodes that allows the same atoms."""
    return NonnegativeNodes if pricing.least_weight == 0 else SignedNodes


def has_chain(pricing: Pricing, wanted: bool) -> bool:
    """Whether the arcs between neighbours are enough."""
    return wanted and pricing.operator.dimension == 1 and pricing.cost.is_linear


def lattice_points(pricing: Pricing, counts: tuple[int, ...], chain: bool) -> Array:
    """The reference's points and a regular lattice over the domain's box, fitted to the domain."""
    box, reference = pricing.domain, pricing.reference.points
    if len(counts) not in (1, box.dimension):
        raise ValueError(
            f"counts has {len(counts)} entries but the domain is {box.dimension}D; "
            "give one number, or one for each axis"
        )
    shape = np.ones(box.dimension) * counts
    step = (box.upper - box.lower) / (shape - 1)
    sample = box.lower + step * np.floor(shape * _draw(box.dimension))
    near = meets(pricing.boundary, sample, step)
    sample = box.project(sample[near] if near.any() else sample)
    with np.errstate(over="ignore"):
        _check_size(pricing, float(shape.prod()) * max(near.mean(), 0.01), sample, chain)

    axes = [np.linspace(*ends) for ends in zip(box.lower, box.upper, map(int, shape), strict=True)]
    points = lattice(axes)
    # A node that differs from a reference point by the rounding of linspace is that point.
    nearest = np.ravel_multi_index(
        tuple(np.rint((reference - box.lower) / step).astype(int).T), list(map(len, axes)), "clip"
    )
    rounding = 2 * EPS * np.maximum(np.abs(box.lower), np.abs(box.upper))
    twins = nearest[(np.abs(points[nearest] - reference) <= rounding).all(axis=1)]
    points = np.delete(points, twins, axis=0)
    return _with_reference(
        pricing, points if pricing.boundary.fills_box else _fitted(pricing, points, step)
    )


def _fitted(pricing: Pricing, nodes: Array, step: Array) -> Array:
    """The nodes inside, any vertices, and the boundary's nearest points to the nodes next to it."""
    domain, reference = pricing.domain, pricing.reference.points
    vertices = domain.vertices if isinstance(domain, Polytope) else nodes[:0]
    nodes = nodes[meets(pricing.boundary, nodes, step)]
    points = np.vstack([reference, vertices, domain.project(nodes)])
    walls = np.ones(len(points))  # Each vertex is on some wall.
    others = np.r_[: len(reference), len(reference) + len(vertices) : len(points)]
    for part in chunks(len(others), pricing.boundary.count):
        some = points[others[part]]
        depths, normals, _ = pricing.boundary.walls(some, pricing.boundary.near(some))
        walls[others[part]] = np.sum(depths <= 2 * pricing.boundary.rounding(normals), axis=1)
    # Points crowd on the boundary. Of two close ones, the one on more walls stays.
    rank = np.where(np.arange(len(points)) < len(reference) + len(vertices), np.inf, walls)
    order = np.argsort(-rank, kind="stable")
    order = order[walls[order] > 0]
    fixed = order[np.isinf(rank[order])]
    loose = order[np.isfinite(rank[order])]
    pairs = KDTree(points[loose] / step).query_pairs(CROWDED, output_type="ndarray")
    crowded = KDTree(points[fixed] / step).query(points[loose] / step)[0] <= CROWDED
    crowded[pairs[:, 1]] = True
    return np.delete(points, loose[crowded], axis=0)


def given_points(pricing: Pricing, points: Array, chain: bool) -> Array:
    """The reference's points and the user's."""
    points = as_points("points", points, pricing.domain.dimension)
    outside = ~pricing.domain.contains(points)
    if outside.any():
        raise ValueError(
            f"points: {outside.sum()} lie outside the domain {pricing.domain}, such as "
            f"{points[outside][0].tolist()}; leave them out"
        )
    _check_size(pricing, len(points), points[(len(points) * _draw(1)[:, 0]).astype(int)], chain)
    return _with_reference(pricing, points)


def _draw(dimension: int) -> Array:
    """The same uniform sample of the unit cube every time."""
    return np.random.default_rng(0).random((SAMPLED_NODES, dimension))


def _check_size(pricing: Pricing, count: float, sample: Array, chain: bool) -> None:
    """Estimate the program's entries from a sample of its `count` nodes."""
    reference = pricing.reference.points
    origins = reference[:: max(1, len(reference) // SAMPLED_NODES)]
    nodes = count + len(reference)

    def near(sources: Array, targets: Array) -> float:
        """The share of pairs that need an arc."""
        distance = lengths(sources[:, None] - targets)
        return np.count_nonzero((distance > 0) & (distance < pricing.cost.reach)) / max(
            distance.size, 1
        )

    if has_chain(pricing, chain):
        arcs = 3 * nodes
    else:
        crossing = len(reference) * count * near(origins, sample)
        arcs = crossing + len(reference) ** 2 * near(origins, origins)
        if nodes_kind(pricing) is SignedNodes:
            arcs += crossing + count * (count * near(sample, sample))
    seen = sparse_responses(pricing.operator, sample[:SAMPLED_RESPONSES], None)
    entries = seen.nnz / SAMPLED_RESPONSES
    needed = nodes * (entries + NODE_ENTRIES) + ARC_ENTRIES * arcs
    remedy = "use fewer nodes, or the gridless method"
    check_size("grid_entries", np.nan_to_num(needed, nan=np.inf), "the grid's program", remedy)


def _with_reference(pricing: Pricing, points: Array) -> Array:
    points = np.vstack([pricing.reference.points, points])
    return points[distinct_points(points)[0]]


def sparse_responses(
    operator: LinearMap, points: Array, scale: Array | None, ceiling: float = np.inf
) -> sparse.csr_array:
    """Kδₓ as sparse rows, less the entries that are below rounding when times `scale`.

    An entry counts beside the largest of its row, and beside the largest of all up to a `ceiling`.
    """
    importance = np.ones(operator.size) if scale is None else scale

    def thin(rows: sparse.csr_array, level: float) -> float:
        """Drop the entries below the rounding of a level, and return the one that was used."""
        sizes = sparse.csr_array(
            (np.abs(rows.data) * importance[rows.indices], rows.indices, rows.indptr), rows.shape
        )
        largest = sizes.data.max(initial=0)
        level = max(level, min(largest, ceiling))
        least: Array | float = level
        if largest > level:
            least = np.repeat(np.maximum(sizes.max(axis=1).toarray(), level), np.diff(rows.indptr))
        rows.data[sizes.data <= EPS * least] = 0
        rows.eliminate_zeros()
        return level

    blocks, levels = [], []
    for part in chunks(len(points), operator.footprint):
        rows = sparse.csr_array(operator.respond(points[part], 0).matrix(), copy=True)
        if not np.isfinite(rows.data).all():
            raise ValueError("operator gives NaN or infinite values at some of the grid's nodes")
        levels.append(thin(rows, 0.0))
        blocks.append(rows)
    # A block far from every sensor has only now met the largest entry.
    for rows, level in zip(blocks, levels, strict=True):
        if level < max(levels) / 2:
            thin(rows, max(levels))
    return sparse.vstack(blocks, format="csr")


def _steepest(x: Array, q: Array, beta: float, noise: float, ratio: float) -> float:
    """The largest of `ratio` and (qᵢ − qⱼ − noise)/(β + xᵢ − xⱼ) over j < i, for ascending x.

    Dinkelbach's method: the pair that gains most at the present ratio gives a larger one.
    """
    while len(x) > 1:
        tilted = q - ratio * (x - x[0])
        i = 1 + int(np.argmax(tilted[1:] - np.minimum.accumulate(tilted[:-1])))
        j = int(np.argmin(tilted[:i]))
        found = float((q[i] - q[j] - noise) / (beta + (x[i] - x[j])))
        if found <= ratio:
            break
        ratio = found
    return ratio


def _cheapest_end(x: Array, price: Array) -> Array:
    """The least of |xᵢ − xⱼ| + priceⱼ over j, for each i."""
    order = np.argsort(x)
    along, ends = x[order] - x[order[0]], price[order]
    leftward = along + np.minimum.accumulate(ends - along)
    rightward = np.minimum.accumulate((ends + along)[::-1])[::-1] - along
    return np.minimum(leftward, rightward)[np.argsort(order)]
