"""The proof's bounds against dense samples of what they bound, which must also come near them."""

from dataclasses import replace

import numpy as np
import pytest

import kr_cvx as kr
from kr_cvx._geometry.cost import Cost
from kr_cvx._geometry.domain import lattice
from kr_cvx._operators.base import linear_map
from kr_cvx._operators.pixel_series import on_nodes
from kr_cvx._operators.series import Patches
from kr_cvx._pricing.atoms import OPPOSITE, Atoms
from kr_cvx._pricing.cells import Cells
from kr_cvx._pricing.dual import Space
from kr_cvx._pricing.maxima import WIDEST, Maxima
from kr_cvx._pricing.pricing import Nonnegative, Signed
from kr_cvx._pricing.proof import Prover


def landscape(d, seed):
    """Gaussians of random heights at random places in [0, 5]^d."""
    rng = np.random.default_rng(seed)
    operator = kr.Convolution(kr.Gaussian(rng.uniform(0.7, 1.2, d)), rng.uniform(0, 5, (4**d, d)))
    return operator, rng.normal(size=operator.size) * 2.5**d, rng


def dual(operator, u, points, order=0):
    """q, or its gradient, from the operator's definition."""
    jet = operator.derivatives(points.reshape(-1, operator.dimension), order)[order]
    return np.moveaxis(jet, 1, -1).dot(u).reshape(*points.shape[:-1], *jet.shape[2:])


@pytest.mark.parametrize(
    ("precision", "dropped", "spare"),
    [(1e-15, 0, 0), (1e-15, 1e-2, 0), (1e-15, 0, 1e-2), (1e-4, 0, 0)],
)
@pytest.mark.parametrize(("d", "ways"), [(1, 8), (2, 2), (3, 2)])
def test_cells_and_their_children_bound_q_and_its_slope(d, ways, precision, dropped, spare):
    operator, u, rng = landscape(d, 0)
    centres, half = rng.uniform(0, 5, (30, d)), operator.resolution * np.full(d, 0.5)
    patches = linear_map(operator).patches(u, 0 * u, centres, half, precision)
    cells = Cells.of(centres, np.zeros((30, 2, d), dtype=bool), patches, half, dropped)
    t = lattice([np.linspace(-1, 1, 3 if d == 3 else 7)] * d)
    for _ in range(6):
        points = cells.centres[:, None] + cells.half * t
        q, gradient = (dual(operator, u, points, order) for order in (0, 1))
        polynomial = cells.coefficients.T @ (t[:, None] ** cells.monomials.powers).prod(axis=2).T
        assert (np.abs(polynomial - q).max(axis=1) <= cells.allowance + 1e-14).all()
        assert (np.linalg.norm(gradient, axis=2).max(axis=1) <= cells.steepest + 1e-14).all()
        for sign in (1, -1):
            for tilt in (np.zeros((30, d)), cells.linear / cells.half):
                highest = (sign * (q - tilt @ (cells.half * t).T)).max(axis=1)
                excess = cells.highest(np.arange(30), sign, tilt) - highest
                assert excess.min() >= -1e-14
        children = cells.split(ways, spare)
        cells = children[rng.choice(len(children), 30, replace=False)]
    assert excess.max() < 1e-3 + 10 * (dropped + spare) + 1e4 * precision


@pytest.mark.parametrize("p", [1, 0.7, 0.2])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_quadratic_minorant_lies_below_the_cost(d, p):
    rng, cost = np.random.default_rng(1), Cost(9, 0.1, p)
    shift, way = rng.normal(size=(2, 4000, d))
    length = np.linalg.norm(shift, axis=1)
    spread = length * rng.uniform(0, 0.6, 4000)
    step = way * (spread / np.linalg.norm(way, axis=1))[:, None]
    slope, bend, valid = cost.minorant(shift, spread[None])
    below = cost(length) + np.vecdot(slope.T, step)
    below += np.einsum("ni,ijn,nj->n", step, bend[:, :, 0], step) / 2
    excess = (0.1 + np.linalg.norm(shift + step, axis=1) ** p - below)[valid[0]]
    assert excess.min() >= -1e-14
    assert (excess <= 4 * (length**p * (spread / length) ** 3)[valid[0]] + 1e-14).all()


@pytest.mark.parametrize(("kind", "p"), [(Signed, 1), (Signed, 0.5), (Nonnegative, 0.8)])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_no_point_in_the_box_of_a_maximum_passes_its_level(d, kind, p):
    """The boxes stand beside the maxima, and the levels lie on both sides of their heights."""
    operator, u, rng = landscape(d, 2)
    box, cost = kr.Box([0] * d, [5] * d), Cost(1.5, 0.2, p)
    lines = kr.Measure(rng.uniform(0, 5, (6, d)), np.ones(6))
    pricing = kind(linear_map(operator), cost, box, lines)
    prices = pricing.search(u * 3)
    found = prices.atoms[prices.atoms.movable.any(axis=1)]
    tops = found[rng.integers(len(found), size=400)]
    nudges = rng.normal(size=tops.ends.shape) * 10 ** rng.uniform(-4, -0.7, (400, 1, 1))
    moved = tops.movable[..., None] & (tops.ends > 0) & (tops.ends < 5)
    atoms = tops.moved_to(box.project(tops.ends + nudges * moved))

    def height(ends, atoms):
        q = (dual(operator, u * 3, ends) * OPPOSITE * atoms.movable).sum(axis=-1)
        length = np.linalg.norm(ends[..., 0, :] - ends[..., 1, :], axis=-1)
        return q - np.where(atoms.is_dipole, 0.2 + length**p, 1.5)

    rise = np.abs(height(tops.ends, tops) - height(atoms.ends, atoms)) + 1e-9
    allowed = height(atoms.ends, atoms) + rise * rng.uniform(0.5, 2, 400)
    maxima = Prover(pricing, u * 3, 0 * u, 1, 1e-10).maxima(atoms, np.ones(400), allowed)
    kept = (maxima.atoms.ends[:, None] == atoms.ends).all(axis=(2, 3))
    level, own = np.where(kept, allowed, -np.inf).max(axis=1), maxima.atoms
    assert 40 < len(own) < 400
    reach = maxima.half[:, None] * own.movable[..., None]
    trials = own.ends + reach * rng.uniform(-1.5, 1.5, (30, *own.ends.shape)).clip(-1, 1)
    maximum = tops.ends[kept.argmax(axis=1)].clip(own.ends - reach, own.ends + reach)
    assert (height(box.project(np.concatenate([trials, [maximum]])), own) <= level + 1e-13).all()


@pytest.mark.parametrize("d", [1, 2])
def test_the_box_of_a_maximum_stops_short_of_a_higher_term_or_a_slope_that_leaves_a_wall(d):
    """Each q is a cubic in t that bends down at 0, but may well rise again within the box."""
    rng, count, box = np.random.default_rng(4), 600, kr.Box([0] * d, [5] * d)
    operator = linear_map(kr.Convolution(kr.Gaussian(1), np.zeros((1, d))))
    space = Space(operator, Cost(1, 0.1, 1), box, kr.Measure.empty(d))
    ends = rng.uniform(-2, 7, (count, d)).clip(0, 5)
    ends = np.where(ends % 5, ends.clip(1, 4), ends)
    powers = lattice([np.arange(4)] * d)
    degree = powers.sum(axis=1)
    terms = rng.normal(size=(count, 4**d)) * 10 ** rng.uniform(-1, 1.5, (count, 1)) * (degree == 3)
    terms[:, (degree == 2) & (powers.max(axis=1) == 2)] = -1
    terms[:, degree == 1] = (rng.normal(size=(count, d)) * np.where(ends % 5, 1e-3, 1))[:, ::-1]
    terms[:, 0] = 1 - 1e-5 * np.arange(1, 2, 1 / count)

    def expand(centres, half):
        patches = Patches(terms.reshape(count, *[4] * d), np.zeros(count))
        return Cells.of(centres, np.zeros((count, 2, d), dtype=bool), patches, half)

    atoms = replace(Atoms.diracs(ends, 1), line=np.arange(count))  # The line names the atom.
    maxima = Maxima.around(space, atoms, np.ones(count), np.zeros(count), expand)
    kept = maxima.atoms.line
    assert count / 3 < len(kept) < count
    assert len(np.unique(maxima.half)) > 4
    points = ends[kept, None] + maxima.half[:, None] * lattice([np.linspace(-1, 1, 21)] * d)
    t = (points.clip(0, 5) - ends[kept, None]) / WIDEST
    q = np.vecdot((t[:, :, None] ** powers).prod(axis=3), terms[kept, None])
    assert q.max() <= 1


@pytest.mark.parametrize("shape", [(50,), (40, 50), (60, 70, 80)])
def test_products_on_some_nodes_of_a_lattice_equal_the_plain_sums(shape):
    rng, d = np.random.default_rng(3), len(shape)
    image, index = rng.normal(size=shape), rng.integers(0, 6, (d, 150))
    first, factors = [rng.integers(0, n - 19, 6) for n in shape], rng.normal(size=(d, 6, 3, 20))
    for node, found in zip(index.T, on_nodes(image, first, list(factors), index), strict=True):
        expected = image[tuple(slice(s[k], s[k] + 20) for s, k in zip(first, node, strict=True))]
        for rows, k in zip(factors, node, strict=True):
            expected = np.tensordot(expected, rows[k], (0, 1))
        assert found == pytest.approx(expected, abs=1e-10)
