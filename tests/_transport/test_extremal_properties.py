"""The extremal points of the unit ball, held against linear programs and convex hulls.

Points and parameters come from lattices. So a case is either an exact tie, such as a dipole as
long as the reach, or decided by a margin that a solver can see.
"""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

import kr_cvx as kr
from kr_cvx._cvxpy.atom import kr_norm
from tests.norm_oracle import TIGHT, all_atoms, dual_norm_value
from tests.strategies import lattice_points, norms, vectors


def lattice_norms(betas):
    alphas = st.sampled_from([1, 0.5, 0.25, 0.125, 4])
    return st.builds(kr.KRNorm, alphas, st.sampled_from(betas), st.sampled_from([1, 0.5, 0.25]))


norms_of_the_theorem = lattice_norms([0.125, 0.5, 0]).filter(lambda n: n.beta > 0 or n.p < 1)
patterns = st.sampled_from([[-1, 1], [1], [-1], [1, -1], [1, 1], [2, -1], [1, -2, 1]])


def is_a_midpoint(points, weights, norm):
    """Whether weights + v and weights − v both lie in the unit ball, for some v other than 0."""
    atoms, prices = all_atoms(points, norm)
    amounts = {
        "A_eq": np.hstack([atoms.T, atoms.T]),
        "b_eq": 2 * weights,
        "A_ub": block_diag(prices, prices),
        "b_ub": [1, 1],
    }
    for row in atoms.T:  # Make each coordinate of 2v as large as it can be.
        result = linprog(np.append(-row, row), **amounts, options=TIGHT)
        assert result.success, result.message
        if -result.fun > 1e-5:
            return True
    return False


@given(
    lattice_points(min_size=3, max_size=5),
    patterns,
    lattice_norms([0.125, 0, 0.5]),
    st.sampled_from([1, 1, 1, 0.9]),
)
@example(np.array([[0], [0.375], [1]]), [-1, 1], kr.KRNorm(0.25, 0.125), 1)  # At the reach.
@example(np.array([[0], [0.25], [1]]), [-1, 1], kr.KRNorm(1), 1)  # Splits at its midpoint.
def test_a_measure_is_extremal_exactly_if_it_is_no_midpoint(points, pattern, norm, size):
    weights = np.append(pattern, np.zeros(len(points) + 1 - len(pattern)))
    measure = kr.Measure(np.vstack([points, points[:2].mean(axis=0)]), weights)
    measure *= size / dual_norm_value(measure, norm)
    assert norm.is_extremal(measure) != is_a_midpoint(measure.points, measure.weights, norm)


@given(lattice_points(min_size=2, max_size=4), norms_of_the_theorem)
def test_the_vertices_of_a_small_ball_are_its_extremal_diracs_and_dipoles(points, norm):
    count = len(points)
    steps = np.indices([3] * count).reshape(count, -1).T - 1
    sphere = np.array([w / norm(kr.Measure(points, w)) for w in steps if w.any()])
    equations = ConvexHull(sphere).equations
    facets = equations[:, :-1] / -equations[:, -1:]

    # No facet cuts off an atom of price 1, so the hull is the whole ball and has all its vertices.
    atoms, prices = all_atoms(points, norm)
    assert (facets @ atoms.T <= prices * (1 + 1e-9)).all()
    for weights in sphere:
        touching = facets[facets @ weights > 1 - 1e-9]
        is_vertex = np.linalg.matrix_rank(touching, rtol=1e-9) == count
        assert norm.is_extremal(kr.Measure(points, weights)) == is_vertex


@given(lattice_points(min_size=2, max_size=8), norms(), st.data())
def test_a_linear_function_peaks_at_the_best_dirac_or_dipole(points, norm, data):
    q = data.draw(vectors(len(points), st.integers(-20, 20)))
    w = cp.Variable(len(points))
    peak = cp.Problem(cp.Maximize(q @ w), [kr_norm(points, w, norm) <= 1]).solve("HIGHS", **TIGHT)
    atoms, prices = all_atoms(points, norm)
    assert peak == pytest.approx((atoms @ q / prices).max(), rel=1e-8, abs=1e-8)


@given(lattice_points(min_size=2, max_size=2), norms(reach=st.floats(2, 30), zero_beta=False))
def test_the_constructors_make_extremal_points_of_norm_one(points, norm):
    for atom in norm.extremal_dirac(points[0]), norm.extremal_dipole(*points):
        assert dual_norm_value(atom, norm) == pytest.approx(1, rel=1e-8)
        assert norm.is_extremal(atom)
        assert norm.is_extremal(-atom)
