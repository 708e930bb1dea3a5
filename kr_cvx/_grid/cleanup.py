"""From an interior point, which has some mass on every node, to a few exact atoms.

The solver finds which atoms are used. Newton's method on those alone then sets the dust among
them to zero, and gives the others the digits that the solver's tolerance left out.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from kr_cvx._geometry.measure import Dipoles, Measure, distinct_points, without_zeros
from kr_cvx._grid.nodes import NOWHERE, Nodes
from kr_cvx._problem import Problem
from kr_cvx._util.arrays import EPS, Array, Indices

MOST_REFINED = 2000  # Beyond this many atoms, dense algebra on them would outlast the solver.
NEWTON_STEPS, HALVINGS = 12, 20
RIDGE = 1e-11  # Keeps a Gram matrix of unit diagonal positive definite in spite of rounding.


@dataclass(frozen=True)
class NodeAtoms:
    """Positive masses, each taken from one node or from nowhere to another or to nowhere."""

    source: Indices
    target: Indices
    mass: Array

    def __getitem__(self, which: np.ndarray) -> "NodeAtoms":
        return NodeAtoms(self.source[which], self.target[which], self.mass[which])


@dataclass(frozen=True)
class NodeFit:
    """A measure on the nodes with its background B c, its fit and its true objective."""

    measure: Measure
    diracs: Measure
    dipoles: Dipoles
    background: Array
    fitted: Array
    objective: float


def atoms_of(problem: Problem, nodes: Nodes, change: Array, dust: float) -> NodeAtoms:
    """The cheapest atoms for a change of weights, less those below `dust` times the largest."""
    held = np.pad(problem.reference.weights, (0, len(change) - len(problem.reference)))
    change = np.maximum(change, nodes.terms.pricing.least_weight - held)
    least = dust * np.abs(change).max()
    used = np.flatnonzero(np.abs(change) > least)
    parts = problem.norm.decompose(Measure(nodes.points[used], change[used]))

    def node(points: Array) -> Indices:
        return used[distinct_points(np.vstack([nodes.points[used], points]))[1][len(used) :]]

    at, appears = node(parts.diracs.points), parts.diracs.weights > 0
    atoms = NodeAtoms(
        np.append(np.where(appears, NOWHERE, at), node(parts.dipoles.source)),
        np.append(np.where(appears, at, NOWHERE), node(parts.dipoles.target)),
        np.append(np.abs(parts.diracs.weights), parts.dipoles.mass),
    )
    return atoms[atoms.mass > least]


def fit_of(problem: Problem, nodes: Nodes, atoms: NodeAtoms, background: Array) -> NodeFit:
    """The measure that the atoms make of the reference."""
    points, reference = nodes.points, problem.reference
    moves, others = (atoms[(_is_move(atoms)) == wanted] for wanted in (True, False))
    signed = np.where(others.source == NOWHERE, others.mass, -others.mass)
    diracs = Measure(points[np.maximum(others.source, others.target)], signed)
    weights = atoms.mass @ _incidence(atoms, len(points))
    weights[: len(reference)] += reference.weights
    # A reference point whose whole mass left holds only the rounding of that sum.
    before = weights[: len(reference)]
    before[np.abs(before) <= 8 * EPS * np.abs(reference.weights)] = 0
    weights = np.maximum(weights, nodes.terms.pricing.least_weight)
    used = np.flatnonzero(weights)
    measure = without_zeros(Measure(points[used], weights[used]))
    fitted = nodes.terms.operator.forward(measure) + background
    objective = problem.loss(fitted) + problem.norm.distance(measure, reference)
    dipoles = Dipoles(points[moves.source], points[moves.target], moves.mass)
    return NodeFit(measure, diracs, dipoles, background, fitted, objective)


def refine(nodes: Nodes, atoms: NodeAtoms, background: Array) -> tuple[NodeAtoms, Array, Array]:
    """The best masses for these atoms, the best background, and −∇F there."""
    loss, basis = nodes.terms.loss, nodes.terms.background.basis
    atoms = _with_stays(nodes, atoms)
    effects = _incidence(atoms, len(nodes.points)) @ nodes.responses
    prices, mass = _prices(nodes, atoms), atoms.mass
    fitted = nodes.terms.blurred_reference + mass @ effects + background
    u = -loss.gradient(fitted)
    for _ in range(NEWTON_STEPS if 0 < len(mass) + basis.shape[1] <= MOST_REFINED else 0):
        free, trades = _trades(nodes, NodeAtoms(atoms.source, atoms.target, mass))
        rows = sparse.vstack([sparse.csr_array(basis.T), trades @ effects], format="csr")
        u, curvature = -loss.gradient(fitted), loss.curvature(fitted)
        slope = np.append(np.zeros(basis.shape[1]), trades @ prices) - rows @ u
        step = _newton_step(rows, curvature, slope, mass[free])
        shift, moved = step @ rows, step[basis.shape[1] :] @ trades
        # Unlike the gradient at the rounded fit, this keeps its digits when γ is large.
        u -= curvature * shift
        before = loss(fitted)
        for share in 0.5 ** np.arange(HALVINGS):
            gain = before - loss(fitted + share * shift) - share * (prices @ moved)
            if gain >= 0 and (mass + share * moved >= 0).all():
                break
        else:
            break
        mass, fitted = mass + share * moved, fitted + share * shift
        background = background + share * (basis @ step[: basis.shape[1]])
        if gain <= EPS * (abs(before) + prices @ mass):
            break
    kept = (mass > 0) & (atoms.source != atoms.target)
    return NodeAtoms(atoms.source, atoms.target, mass)[kept], background, u


def _is_move(atoms: NodeAtoms) -> np.ndarray:
    return (atoms.source != NOWHERE) & (atoms.target != NOWHERE)


def _incidence(atoms: NodeAtoms, count: int) -> sparse.csr_array:
    """The change that one unit of each atom makes, as rows."""
    ends, each = np.append(atoms.source, atoms.target), np.arange(len(atoms.mass))
    real, signs = ends != NOWHERE, np.repeat([-1.0, 1.0], len(each))
    return sparse.csr_array(
        (signs[real], (np.tile(each, 2)[real], ends[real])), shape=(len(each), count)
    )


def _prices(nodes: Nodes, atoms: NodeAtoms) -> Array:
    cost = nodes.terms.cost
    moving = cost.between(nodes.points[atoms.source], nodes.points[atoms.target])
    return np.where(_is_move(atoms), moving * (atoms.source != atoms.target), cost.alpha)


def _with_stays(nodes: Nodes, atoms: NodeAtoms) -> NodeAtoms:
    """The atoms, with what stays at each limited source as a free move to itself."""
    leaves = atoms[nodes.is_limited(atoms.source)]
    sources, group = np.unique(leaves.source, return_inverse=True)
    rest = nodes.terms.pricing.reference.weights[sources] - np.bincount(group, leaves.mass)
    return NodeAtoms(
        np.append(atoms.source, sources),
        np.append(atoms.target, sources),
        np.append(atoms.mass, np.maximum(rest, 0)),
    )


def _trades(nodes: Nodes, atoms: NodeAtoms) -> tuple[Indices, sparse.csr_array]:
    """The atoms whose masses vary freely, and as rows what a unit more of each does to all.

    A limited source's mass is fixed, so its largest atom pays for the others.
    """
    each = np.arange(len(atoms.mass))
    identity = sparse.eye_array(max(len(each), 1), format="csr")[: len(each), : len(each)]
    order = np.argsort(-atoms.mass, kind="stable")
    sources, first = np.unique(atoms.source[order], return_index=True)
    payer = order[first][np.searchsorted(sources, atoms.source)]
    pays = nodes.is_limited(atoms.source)
    free = np.flatnonzero(~pays | (payer != each))
    return free, sparse.csr_array(identity - identity[payer] * pays[:, None])[free]


def _newton_step(rows: sparse.csr_array, curvature: Array, slope: Array, mass: Array) -> Array:
    """Minimise the quadratic model over steps whose last entries keep `mass` non-negative."""
    from scipy.optimize import nnls

    weighted = rows * np.sqrt(curvature)
    if weighted.nnz > 0.05 * np.prod(rows.shape):
        weighted = weighted.toarray()
    gram = weighted @ weighted.T
    gram = gram.toarray() if sparse.issparse(gram) else gram
    sizes = np.sqrt(np.diag(gram))
    sizes = np.maximum(sizes, EPS * sizes[len(slope) - len(mass) :].max(initial=0))
    sizes[sizes == 0] = 1
    factor = cholesky(gram / sizes / sizes[:, None] + RIDGE * np.eye(len(slope)))
    goal = -solve_triangular(factor, slope / sizes, trans="T")
    step = solve_triangular(factor, goal) / sizes
    first = len(slope) - len(mass)
    if (mass + step[first:] >= 0).all():
        return step
    corner, held = factor[first:, first:], mass * sizes[first:]
    step[first:] = nnls(corner, goal[first:] + corner @ held, maxiter=50 * len(mass))[0]
    step[first:] = step[first:] / sizes[first:] - mass
    rest = goal[:first] - factor[:first, first:] @ (step * sizes)[first:]
    step[:first] = np.linalg.solve(factor[:first, :first], rest) / sizes[:first]
    return step
