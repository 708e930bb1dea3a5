"""A problem restricted to nodes, and the size that its program will have."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from kr_cvx._arrays import EPS, Array, Indices, as_points, chunks, lengths
from kr_cvx._domain import lattice
from kr_cvx._limits import check_size
from kr_cvx._measure import distinct_points
from kr_cvx._operators.base import footprint, respond
from kr_cvx._problem import Problem

# Nodes drawn to estimate the number of arcs, and responses drawn to estimate their entries.
SAMPLED_NODES, SAMPLED_RESPONSES = 600, 32
# Entries of the program that a node's own variables and an arc take, their signs included.
NODE_ENTRIES, ARC_ENTRIES = 5, 3


@dataclass(frozen=True)
class Nodes:
    """Distinct points that begin with the reference's, and Kδₓ at each as a row."""

    points: Array
    responses: sparse.csr_array
    on_chain: bool


def lattice_nodes(problem: Problem, counts: tuple[int, ...], chain: bool) -> Nodes:
    """The reference's points and a regular lattice that includes the domain's corners."""
    box, reference = problem.domain, problem.reference.points
    if len(counts) not in (1, box.dimension):
        raise ValueError(
            f"counts has {len(counts)} entries but the domain is {box.dimension}D; "
            "give one number, or one for each axis"
        )
    shape = np.ones(box.dimension) * counts
    step = (box.upper - box.lower) / (shape - 1)
    sample = box.project(box.lower + step * np.floor(shape * _draw(box.dimension)))
    with np.errstate(over="ignore"):
        _check_size(problem, float(shape.prod()), sample, chain)

    axes = [np.linspace(*ends) for ends in zip(box.lower, box.upper, map(int, shape), strict=True)]
    points = lattice(axes)
    # A node that differs from a reference point by the rounding of linspace is that point.
    nearest = np.ravel_multi_index(
        tuple(np.rint((reference - box.lower) / step).astype(int).T), list(map(len, axes)), "clip"
    )
    rounding = 2 * EPS * np.maximum(np.abs(box.lower), np.abs(box.upper))
    twins = nearest[(np.abs(points[nearest] - reference) <= rounding).all(axis=1)]
    return _with_reference(problem, np.delete(points, twins, axis=0), chain)


def given_nodes(problem: Problem, points: Array, chain: bool) -> Nodes:
    """The reference's points and the user's."""
    points = as_points("points", points, problem.domain.dimension)
    outside = ~problem.domain.contains(points)
    if outside.any():
        raise ValueError(
            f"points: {outside.sum()} lie outside the domain {problem.domain}, such as "
            f"{points[outside][0].tolist()}; leave them out"
        )
    _check_size(problem, len(points), points[(len(points) * _draw(1)[:, 0]).astype(int)], chain)
    return _with_reference(problem, points, chain)


def _draw(dimension: int) -> Array:
    """The same uniform sample of the unit cube every time."""
    return np.random.default_rng(0).random((SAMPLED_NODES, dimension))


def _is_chain(problem: Problem, chain: bool) -> bool:
    return chain and problem.domain.dimension == 1 and problem.norm.p == 1


def _check_size(problem: Problem, count: float, sample: Array, chain: bool) -> None:
    """Estimate the program's entries from a sample of its `count` nodes."""
    reference = problem.reference.points
    origins = reference[:: max(1, len(reference) // SAMPLED_NODES)]
    nodes = count + len(reference)

    def near(sources: Array, targets: Array) -> float:
        """The share of pairs that need an arc."""
        distance = lengths(sources[:, None] - targets)
        return np.count_nonzero((distance > 0) & (distance < problem.norm.reach)) / max(
            distance.size, 1
        )

    if _is_chain(problem, chain):
        arcs = 3 * nodes
    else:
        arcs = len(reference) * (count * near(origins, sample))
        arcs += len(reference) ** 2 * near(origins, origins)
        if not problem.nonnegative:
            arcs += count * (len(reference) * near(origins, sample) + count * near(sample, sample))
    entries = _responses(problem, sample[:SAMPLED_RESPONSES]).nnz / SAMPLED_RESPONSES
    needed = nodes * (entries + NODE_ENTRIES) + ARC_ENTRIES * arcs
    remedy = "use fewer nodes, or the gridless method"
    check_size("grid_entries", np.nan_to_num(needed, nan=np.inf), "the grid's program", remedy)


def _with_reference(problem: Problem, points: Array, chain: bool) -> Nodes:
    points = np.vstack([problem.reference.points, points])
    first: Indices = distinct_points(points)[0]
    return Nodes(points[first], _responses(problem, points[first]), _is_chain(problem, chain))


def _responses(problem: Problem, points: Array) -> sparse.csr_array:
    """Kδₓ as sparse rows, less the entries that the loss sees as below rounding."""
    importance = np.sqrt(problem._curvature)
    blocks, peaks = [], []
    for part in chunks(len(points), footprint(problem.operator)):
        rows = sparse.csr_array(respond(problem.operator, points[part], 0).matrix(), copy=True)
        if not np.isfinite(rows.data).all():
            raise ValueError("operator gives NaN or infinite values at some of the grid's nodes")
        sizes = np.abs(rows.data) * importance[rows.indices]
        peaks.append(sizes.max(initial=0))
        rows.data[sizes <= EPS * peaks[-1]] = 0
        rows.eliminate_zeros()
        blocks.append(rows)
    # A block far from every sensor has only now met the largest entry.
    for rows, peak in zip(blocks, peaks, strict=True):
        if peak < max(peaks) / 2:
            rows.data[np.abs(rows.data) * importance[rows.indices] <= EPS * max(peaks)] = 0
            rows.eliminate_zeros()
    return sparse.vstack(blocks, format="csr")
