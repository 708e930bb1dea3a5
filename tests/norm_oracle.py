"""The norm straight from its definition, sharing no code with the package."""

import math

import numpy as np
from scipy.optimize import linprog

TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def cost_matrix(points, norm):
    """β + |x − y|^p for every pair of points."""
    lengths = [[math.dist(x, y) for y in points] for x in points]
    return norm.beta + np.reshape(lengths, (len(points), len(points))) ** norm.p


def all_atoms(points, norm):
    """Every Dirac and every dipole on the points, one to a row, and the price of each."""
    unit = np.eye(len(points))
    x, y = np.nonzero(1 - unit)
    prices = np.append(np.full(2 * len(points), norm.alpha), cost_matrix(points, norm)[x, y])
    return np.vstack([unit, -unit, unit[x] - unit[y]]), prices


def dual_norm_value(measure, norm):
    """The largest ⟨q, measure⟩ over the q that value no atom above its price, by HiGHS."""
    atoms, prices = all_atoms(measure.points, norm)
    bounds = (None, None)
    result = linprog(-measure.weights, atoms, prices / norm.alpha, bounds=bounds, options=TIGHT)
    assert result.success, result.message
    return -result.fun * norm.alpha


def cost_without_moves(measure, norm):
    """α times total variation: the scale against which a solver's error is judged."""
    return norm.alpha * np.abs(measure.weights).sum()


def assert_proves_itself(parts, measure, norm, tol=1e-12):
    """A decomposition is optimal if it makes the measure and a feasible potential matches it."""
    moves, q = parts.dipoles, parts.potential
    rest = measure - parts.diracs - moves.as_measure()
    assert np.abs(rest.weights).sum() <= tol * np.abs(measure.weights).sum()
    lengths = np.array([math.dist(*ends) for ends in zip(moves.source, moves.target, strict=True)])
    prices = norm.beta + lengths**norm.p
    assert (moves.mass > 0).all()
    assert (prices <= 2 * norm.alpha * (1 + tol)).all()
    cost = cost_without_moves(parts.diracs, norm) + prices @ moves.mass
    assert abs(parts.value - cost) <= tol * cost + 1e-300

    assert (np.abs(q) <= norm.alpha).all()
    assert (q[:, None] - q <= cost_matrix(measure.points, norm) + tol * norm.alpha).all()
    assert abs(q @ measure.weights - cost) <= tol * cost_without_moves(measure, norm)
