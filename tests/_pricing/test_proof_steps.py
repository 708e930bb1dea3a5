"""Each step of the proof on inputs that make it tight, against brute force."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyder, polyval

import kr_cvx as kr
from kr_cvx._duality import lower_bound
from kr_cvx._geometry.boundary import Boundary
from kr_cvx._geometry.cost import Cost, CostBounds
from kr_cvx._geometry.domain import lattice
from kr_cvx._operators import far_field
from kr_cvx._operators.base import linear_map
from kr_cvx._operators.compose import MassMap, stacked
from kr_cvx._operators.series import Patches
from kr_cvx._pricing import claims, proof
from kr_cvx._pricing.atoms import OPPOSITE, Atoms
from kr_cvx._pricing.cells import Cells
from kr_cvx._pricing.cuts import CutCells
from kr_cvx._pricing.dual import Space
from kr_cvx._pricing.maxima import WIDEST, Maxima
from kr_cvx._pricing.pricing import Nonnegative, Signed
from kr_cvx._pricing.proof import Prover
from kr_cvx._pricing.search import Suprema
from kr_cvx._problem import terms_of
from kr_cvx._util import threads
from tests._pricing.test_bounds import dual, landscape


def cube(d, nodes):
    return lattice([np.linspace(-1, 1, nodes)] * d)


def jets(coefficients, powers, t):
    """Polynomials (n, J) at the points t, of shape (n, k, d) or (k, d), and their gradients."""
    table = t[..., None] ** np.arange(powers.max() + 1)

    def at(exponents):
        return math.prod(table[..., axis, own.clip(0)] for axis, own in enumerate(exponents.T))

    units = np.eye(t.shape[-1], dtype=int)
    slopes = [np.vecdot(at(powers - e), (coefficients * (powers @ e))[:, None]) for e in units]
    return np.vecdot(at(powers), coefficients[:, None]), np.stack(slopes, axis=-1)


def cells_of(coefficients, terms, half, spare=0.0, centres=None):
    """Cells with exact polynomials, whose coefficients (n, terms^d) are in the lattice's order."""
    count, d = len(coefficients), len(half)
    patches = Patches(coefficients.reshape(count, *[terms] * d), np.zeros(count))
    centres = np.zeros((count, d)) if centres is None else centres
    return Cells.of(centres, np.zeros((count, 2, d), dtype=bool), patches, half, spare)


def sparse_polynomials(d, terms, count, rng):
    """Polynomials of about three terms, on which a bound term by term has little to spare."""
    powers = lattice([np.arange(terms)] * d).astype(int)
    chances = 0.6 ** powers.sum(axis=1)
    present = rng.random((count, len(powers))) < 3 * chances / chances.sum()
    return rng.normal(size=present.shape) * present, powers


@pytest.mark.parametrize("precision", [1e-2, 1e-5, 1e-10])
@pytest.mark.parametrize("sigma", [(0.6,), (1.5,), (1.0, 2.0)])
def test_a_share_of_the_error_on_pixels_bounds_the_value_and_all_of_it_the_slope(sigma, precision):
    d, rng = len(sigma), np.random.default_rng(0)
    blur, t = kr.ImageConvolution(kr.Gaussian(sigma), [13] * d), cube(d, 21 if d == 1 else 5)
    centres, half = rng.uniform(4, 8, (12, d)), 0.505 * np.array(sigma)
    spot, tightest = np.eye(1, blur.size, blur.size // 2)[0], []
    for operator, u, slack in [
        (blur, spot, 0 * spot),
        (blur, rng.normal(size=blur.size), 0 * spot),
        (blur, spot, precision + 0 * spot),
        (spot[None] @ blur, np.ones(1), np.full(1, precision)),
        (kr.stack([blur, blur]), np.append(0 * spot, spot), np.append(spot, 0 * spot) * precision),
    ]:
        patches = linear_map(operator).patches(u, slack, centres, half, precision)
        powers = lattice([np.arange(patches.coefficients.shape[1])] * d).astype(int)
        values, slopes = jets(patches.coefficients.reshape(12, -1), powers, t)
        q, gradient = (dual(operator, u + slack, centres[:, None] + half * t, k) for k in (0, 1))
        missed = np.abs(values - q).max(axis=1) / (patches.value_share * patches.error)
        sloped = np.abs(slopes - gradient * half).sum(axis=2).max(axis=1) / patches.error
        assert max(missed.max(), sloped.max()) <= 1
        tightest.append([missed.max(), sloped.max()])
    assert np.min(tightest[0]) > 0.05


@pytest.mark.parametrize(("d", "terms"), [(1, 7), (2, 5), (3, 4)])
def test_a_polynomial_of_few_terms_keeps_within_its_cells_bounds(d, terms):
    rng, half, t = np.random.default_rng(1), np.array([0.5, 2, 0.1])[:d], cube(d, 5)
    coefficients, powers = sparse_polynomials(d, terms, 600, rng)
    cells, (q, gradient) = cells_of(coefficients, terms, half), jets(coefficients, powers, t)
    assert (np.linalg.norm(gradient / half, axis=2).max(axis=1) <= cells.steepest).all()
    for sign in (1, -1):
        tilt = rng.normal(size=(600, d)) / half * (rng.random((600, 1)) < 0.5)
        highest = (sign * (q - tilt @ (half * t).T)).max(axis=1)
        assert (highest <= cells.highest(np.arange(600), sign, tilt) + 1e-14).all()
    probe = rng.integers(-1, 2, (600, d))
    cells = replace(cells, walls=np.stack([probe < 0, probe > 0], axis=1))
    q, gradient = jets(coefficients, powers, probe[:, None] * 1.0)
    assert cells.probed == pytest.approx(q[:, 0], abs=1e-14)
    assert (cells.probed_slope <= np.linalg.norm(gradient[:, 0] / half, axis=1)).all()


@pytest.mark.parametrize(("d", "terms", "ways"), [(1, 9, 8), (2, 6, 2), (3, 4, 2)])
def test_the_errors_hold_all_terms_that_cells_drop_when_made_joined_and_split(d, terms, ways):
    rng, half, t = np.random.default_rng(2), np.array([0.5, 0.4, 0.45])[:d], cube(d, 3)
    coefficients, powers = sparse_polynomials(d, terms, 60, rng)
    few = coefficients[40:].reshape(20, *[terms] * d)
    few[(slice(None), *(powers[powers.max(axis=1) > 2].T))] = 0
    cut = few[(slice(None), *[slice(3)] * d)].reshape(20, -1)
    parts = [
        cells_of(coefficients[:20], terms, half, 1e3),
        cells_of(coefficients[20:40], terms, half),
    ]
    cells = Cells.join([*parts, cells_of(cut, 3, half)])
    for own in (cells, cells.split(ways), cells.split(ways, 1e3), cells.split(ways).split(2, 0.1)):
        chosen = rng.permutation(len(own))[:300]
        own = own[chosen]
        places = (own.centres[:, None] + own.half * t) / half
        q, gradient = jets(coefficients[chosen % 60], powers, places)
        values, slopes = jets(own.coefficients.T, own.monomials.powers, t)
        assert (np.abs(values - q).max(axis=1) <= own.error + 1e-13).all()
        missed = np.linalg.norm(slopes / own.half - gradient / half, axis=2).max(axis=1)
        assert (missed <= own.slope_error + 1e-12).all()


@pytest.mark.parametrize("p", [1, 0.6, 0.1])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_chord_lies_below_the_cost_however_it_is_turned(d, p):
    rng, spread = np.random.default_rng(3), np.array([1, 0.3, 2])[:d]
    shift, lean = rng.normal(size=(2, 900, d)) * 10 ** rng.uniform(-2, 2, (2, 900, 1))
    shift[:50], lean[25:75] = 0, -shift[25:75]
    level, g = CostBounds.of(Cost(9, 0.1, p), shift, 0 * shift, spread).chord(lean)
    steps = np.broadcast_to(cube(d, 5) * spread, (900, 5**d, d))
    steps = np.concatenate([steps, (-shift).clip(-spread, spread)[:, None]], axis=1)
    cost = 0.1 + np.linalg.norm(shift[:, None] + steps, axis=2) ** p
    excess = (cost - level[:, None] - np.vecdot(steps, g[:, None])).min(axis=1)
    assert excess.min() >= 0
    assert np.median(excess) < 0.2


@pytest.mark.parametrize("unit", [1e-160, 1e-100, 1e100])
def test_the_turn_of_a_chord_scales_with_the_unit_of_length(unit):
    """A NaN would close every pair."""
    coefficients, half = (
        sparse_polynomials(2, 4, 50, np.random.default_rng(4))[0],
        np.array([1, 2.0]),
    )
    leans = [cells_of(coefficients, 4, half * size).lean / size for size in (1, unit)]
    assert leans[1] == pytest.approx(leans[0])


@pytest.mark.parametrize("p", [1, 0.5])
@pytest.mark.parametrize(("d", "ways"), [(1, 8), (2, 2), (3, 2)])
def test_a_split_keeps_every_pair_of_children_that_passes_the_level(d, ways, p, monkeypatch):
    """The level lies just below a sampled ratio. With p = 1 a steeper pair needs no bound."""
    monkeypatch.setattr(claims, "MANY_PAIRS", 0)
    monkeypatch.setattr(claims, "AT_ONCE", 32)
    (operator, u, rng), count, t = landscape(d, 5), 10, cube(d, 2)
    centres, half = rng.uniform(1, 4, (count, d)), operator.resolution * np.full(d, 0.15)
    patches = linear_map(operator).patches(u, 0 * u, centres, half, 1e-12)
    parents = Cells.of(centres, np.zeros((count, 2, d), dtype=bool), patches, half)
    children, cost = parents.split(ways), Cost(99, 0.3, p)
    points = children.centres[:, None] + children.half * t
    q, steepness = dual(operator, u, points), np.linalg.norm(dual(operator, u, points, 1), axis=2)
    distance = np.linalg.norm(points[:, None, :, None] - points[:, None], axis=4)
    ratios = (q[:, None, :, None] - q[:, None]) / (0.3 + distance**p)
    slopes = np.minimum(steepness[:, None, :, None], steepness[:, None]) / cost.slope(distance)
    ratios = np.minimum(ratios, slopes).max(axis=(2, 3))
    for level in np.quantile(ratios[ratios > 0], [0.2, 0.5, 0.8, 0.95]):
        claim = claims.Pairs(cost, np.argwhere(np.ones((count, count))), 0, level)
        claim.subdivide(parents, children, lambda work: None)
        kept = np.zeros(ratios.shape, dtype=bool)
        kept[tuple(claim.open.T)] = True
        assert kept[ratios > level].all()
        assert (ratios[kept] > level).mean() > 0.5


@pytest.mark.parametrize("p", [1, 0.6, 0.1])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_trapezoid_rule_bounds_the_cost_less_half_of_its_rise(d, p):
    rng, spread = np.random.default_rng(10), np.array([1, 0.3, 0.2])[:d]
    shift = rng.normal(size=(900, d)) * 10 ** rng.uniform(0, 2, (900, 1))
    level, g = CostBounds.of(Cost(9, 0, p), shift, 0 * shift, spread).trapezoid()
    steps = cube(d, 4) * spread
    moves = shift[:, None] + steps
    length = np.linalg.norm(moves, axis=2)
    rest = length**p - p * length ** (p - 2) * np.vecdot(moves, steps) / 2
    line = np.linalg.norm(shift, axis=1)[:, None] ** p + g @ steps.T / 2
    assert (rest >= level[:, None] + g @ steps.T / 2).all()
    assert (rest[level > -np.inf] > 0).all()
    used = (line - rest).max(axis=1) / (np.linalg.norm(shift, axis=1) ** p - level)
    assert d == 1 or used.max() > 0.95 * math.sqrt(3 / (4 - p))


@pytest.mark.parametrize(("d", "terms"), [(1, 7), (2, 5), (3, 4)])
def test_a_cell_encloses_q_less_half_of_its_rise_whatever_it_drops(d, terms):
    rng, half, t = np.random.default_rng(11), np.array([0.5, 0.4, 0.45])[:d], cube(d, 5)
    coefficients, powers = sparse_polynomials(d, terms, 300, rng)
    q, gradient = jets(coefficients, powers, t)
    for spare in (0, 1e3):
        value, radius, *slopes = cells_of(coefficients, terms, half, spare).trapezoid
        missed = q - np.vecdot(gradient, t) / 2 - value[:, None] - (t @ slopes).T
        assert (np.abs(missed).max(axis=1) <= radius + 1e-14).all()


@pytest.mark.parametrize("p", [1, 0.6])
@pytest.mark.parametrize("kind", ["free", "box", "ball", "polytope", "kinks"])
def test_a_level_just_below_the_best_pair_is_not_proven_even_on_a_wall(kind, p, monkeypatch):
    """A random search finds that pair. No probe may raise the level, so only the bounds decide."""
    monkeypatch.setattr(claims.Claim, "_lift", lambda *_: None)
    sensors, axis = np.array([[1.07, 0.31], [-0.83, -0.47]]), np.linspace(-6, 6, 13)
    operator, u = kr.Convolution(kr.Gaussian(1), sensors), np.array([70.0, -60])
    if kind == "kinks":
        table = operator.derivatives(lattice([axis, axis]), 0)[0].reshape(13, 13, 2)
        operator = kr.SplineOperator([axis, axis], table, 1)
    domain = {
        "box": kr.Box([-0.4, -0.3], [0.5, 0.2]),
        "ball": kr.Ball([0.1, 0], 0.5),
        "polytope": kr.Polytope([[-0.5, -0.4], [0.6, 0], [0.3, 0.5], [-0.4, 0.2]]),
    }.get(kind, kr.Box([-3.1, -2.7], [2.8, 3.3]))
    pricing = Signed(linear_map(operator), Cost(99, 1, p), domain, kr.Measure.empty(2))
    ends, rng = np.zeros((2, 2)), np.random.default_rng(12)
    for size in 0.85 ** np.arange(100):
        steps = size * rng.normal(size=(60, 2, 2)) * rng.integers(2, size=(60, 2, 2))
        trials = domain.project((ends + steps).reshape(-1, 2))
        trials = np.append(trials.reshape(60, 2, 2), [ends], axis=0)
        cost = 1 + np.linalg.norm(trials[:, 0] - trials[:, 1], axis=1) ** p
        ratios = dual(operator, u, trials) @ OPPOSITE / cost
        ends, best = trials[ratios.argmax()], ratios.max()
    prices = pricing.search(u)
    for share in (1 - 1e-6, 1 + 1e-4):
        told = replace(prices, atoms=prices.atoms[:1], violations=np.array([best * share - 1]))
        with kr.limits(proof_cells=1e5):
            assert bool(pricing.prove(told, (1e-9, 1e-9)).proven) == (share > 1)
    if kind in ("free", "ball", "polytope"):  # However its cells lie around it, it stays open.
        half, pairs = np.full(2, 0.01), np.arange(400).reshape(200, 2)
        centres = (ends + half * rng.uniform(-1, 1, (200, 2, 2))).reshape(400, 2)
        patches = pricing.operator.patches(u, 0 * u, centres, half, 1e-12)
        cells = Cells.of(centres, np.zeros((400, 2, 2), dtype=bool), patches, half)
        claim = claims.Pairs(pricing.cost, pairs, 0, best * (1 - 1e-6), smooth_above=0)
        claim.prune(CutCells.within(cells, Boundary(domain)), exact=True)
        assert len(claim.open) == 200


def test_a_move_that_presses_against_a_wall_is_proven_within_a_small_budget():
    """A chord that followed the gradient there would take seven times the cells."""
    blur = linear_map(kr.Convolution(kr.Gaussian(1), [[1.5, 0.3, 0.1], [0.2, 0.9, -0.2]]))
    pricing = Signed(blur, Cost(99, 0.3, 1), kr.Ball([0, 0, 0], 1), kr.Measure.empty(3))
    with kr.limits(proof_cells=7e5):
        assert pricing.prove(pricing.search(np.array([150.0, -20])), (1e-9, 1e-9)).proven


def steep_prover():
    (operator, u, _), box = landscape(2, 6), kr.Box([0, 0], [5, 5])
    pricing = Signed(linear_map(operator), Cost(1, 0.1, 1), box, kr.Measure.empty(2))
    return Prover(pricing, 9 * u, 0 * u, 1, 1e-10)


def test_values_at_points_are_made_in_parts_and_charged_to_the_budget(monkeypatch):
    monkeypatch.setattr(proof, "POINTS_AT_ONCE", 64)
    (operator, u, _), points = landscape(2, 6), np.random.default_rng(0).uniform(0, 5, (250, 2))
    with kr.limits(proof_cells=1000):
        prover = steep_prover()
    for _ in range(4):
        assert prover.at(points)[0] == pytest.approx(dual(operator, 9 * u, points), abs=1e-11)
    with pytest.raises(proof.NoProof, match="budget"):
        prover.at(points)


@pytest.mark.parametrize("joined", [0, 200, 10**6])
def test_the_tiles_hold_each_root_and_each_pair_within_the_reach_once(joined, monkeypatch):
    monkeypatch.setattr(proof, "TILE_PAIRS", 100)
    monkeypatch.setattr(proof, "FEW_PAIRS", joined)
    prover = steep_prover()
    ends, counts = prover.roots.anchor, np.zeros([len(prover.roots)] * 2)
    roots, heads, tails = map(np.concatenate, zip(*prover.tiles(ends, 0), strict=True))
    np.add.at(counts, (heads, tails), 1)
    assert sorted(roots[:, 0]) == list(range(len(ends)))
    near = np.linalg.norm(ends[:, None] - ends, axis=2) < 1.9
    assert (counts == (near & prover.is_steep[:, None])).all()


def test_a_crowded_claim_reaches_every_cell_once_and_gives_its_highest_level(monkeypatch):
    class Counting(claims.Claim):
        """It closes the grandchildren of the roots, and its level peaks at the point (2, 2)."""

        def prune(self, cells, exact):
            if cells.half[0] < 0.3 * prover.roots.half[0]:
                seen.append(cells.centres[self.open[:, 0]])
                self.level = max(self.level, -np.linalg.norm(seen[-1] - 2, axis=1).min())
                levels.append(self.level)
                self._keep(np.arange(0))

    monkeypatch.setattr(proof, "CROWDED", 200)
    prover, seen, levels = steep_prover(), [], []
    count = len(prover.roots)
    level = prover.settle([Counting(None, np.arange(count)[:, None], 0, -np.inf)])
    centres = np.concatenate(seen)
    assert len(seen) > 8
    assert levels == sorted(levels)
    assert len(centres) == len(np.unique(centres.round(6), axis=0)) == 16 * count
    assert level == -np.linalg.norm(centres - 2, axis=1).min()


@pytest.mark.parametrize("kind", [Signed, Nonnegative])
def test_halved_claims_and_joined_tiles_in_threads_miss_no_atom(kind, monkeypatch):
    """The proof is told of no atom, and must reach the best ones on a lattice."""
    monkeypatch.setattr(threads, "_free_cores", lambda: 1 if threads._sharing.get() else 3)
    for name, value in {
        "CROWDED": 900,
        "TILE_PAIRS": 100,
        "TILE_CELLS": 20,
        "AT_ONCE": 500,
        "IN_BLOCK": 500,
    }.items():
        monkeypatch.setattr(proof, name, value)
    monkeypatch.setattr("kr_cvx._pricing.cells.IN_CACHE", 500)
    nodes = 2.5 + 2.5 * cube(2, 21)
    cost = 0.2 + np.linalg.norm(nodes[:, None] - nodes, axis=2)
    for seed in range(3):
        (operator, u, rng), box = landscape(2, seed), kr.Box([0, 0], [5, 5])
        lines, q = rng.choice(len(nodes), 9, replace=False), dual(operator, u, nodes)
        reference = kr.Measure(nodes[np.sort(lines)], np.ones(9))
        pricing = kind(linear_map(operator), Cost(9, 0.2, 1), box, reference)
        prices = pricing.search(u)
        blind = replace(prices, atoms=prices.atoms[:0], violations=np.empty(0))
        proven = pricing.prove(blind, (1e-3, 1e-3)).proven
        if kind is Signed:
            assert 1 <= proven.scale / ((q[:, None] - q) / cost).max() < 1.05
        else:
            assert (proven.gains >= (q - cost[np.sort(lines)]).max(axis=1)).all()


@pytest.mark.parametrize("d", [2, 3])
def test_a_closer_look_keeps_every_root_on_which_q_is_as_steep_as_the_cost(d):
    (operator, u, _), box = landscape(d, 6), kr.Box([0] * d, [5] * d)
    pricing = Signed(linear_map(operator), Cost(0.1, 0.1, 1), box, kr.Measure.empty(d))
    u /= np.quantile(np.linalg.norm(dual(operator, u, 2.5 + 2.5 * cube(d, 7), 1), axis=1), 0.8)
    prover = Prover(pricing, u, 0 * u, 1, 1e-10)
    before = prover.is_steep.sum()
    prover.look_closer()
    points = prover.roots.centres[:, None] + prover.roots.half * cube(d, 3)
    steepness = np.linalg.norm(dual(operator, u, points, 1), axis=2).max(axis=1)
    assert prover.is_steep[steepness >= 1].all()
    assert prover.is_steep.sum() < before


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_linear_costs_minorant_holds_beyond_the_moves_own_length(d):
    rng = np.random.default_rng(7)
    shift, step = rng.normal(size=(2, 4000, d)) * 10 ** rng.uniform(-1, 1, (2, 4000, 1))
    spread = np.linalg.norm(step, axis=1)
    slope, bend, valid = Cost(9, 0, 1).minorant(shift, spread[None])
    below = np.vecdot(slope.T, shift + step)
    below += np.einsum("ni,ijn,nj->n", step, bend[:, :, 0], step) / 2
    assert valid.all()
    assert (below <= np.linalg.norm(shift + step, axis=1) + 1e-13).all()
    # The square of so short a move has too few digits to give its direction.
    slope, _, valid = Cost(9, 0, 1).minorant(shift * 1e-161, spread[None])
    assert (np.linalg.norm(slope[:, valid[0]], axis=0) <= 1 + 1e-15).all()


@pytest.mark.parametrize("degree", [3, 4, 5])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_boxes_of_a_dipole_stop_short_of_a_high_term_at_either_end(d, degree):
    """Both ends are stationary and bend down, and one has a few terms of a higher degree."""
    rng, count, box = np.random.default_rng(8), 100, kr.Box([-99] * d, [99] * d)
    operator = linear_map(kr.Convolution(kr.Gaussian(1), np.zeros((1, d))))
    space = Space(operator, Cost(99, 0.1, 1), box, kr.Measure.empty(d))
    heads, powers = rng.normal(size=(count, d)) * 20, lattice([np.arange(6)] * d).astype(int)
    length, degrees = np.linalg.norm(heads, axis=1), powers.sum(axis=1)
    terms, high = np.zeros((count, 2, 6**d)), np.flatnonzero(degrees == degree)
    for _ in range(2):
        sizes = rng.normal(size=count) * 10 ** rng.uniform(0, 2, count)
        terms[np.arange(count), np.arange(count) % 2, rng.choice(high, count)] = sizes
    terms[..., (degrees == 2) & (powers.max(axis=1) == 2)] = -OPPOSITE[:, None]
    terms[..., degrees == 1] = WIDEST * (heads / length[:, None])[:, None, ::-1]
    terms[:, 0, 0] = 0.1 + length - 1e-9

    def expand(centres, half):
        return cells_of(terms.reshape(2 * count, -1), 6, half, centres=centres)

    atoms = Atoms.dipoles(heads, 0 * heads)
    maxima = Maxima.around(space, atoms, np.ones(count), np.zeros(count), expand)
    assert len(maxima.atoms) == count
    assert len(np.unique(maxima.half)) > 4
    steps, used = maxima.half[:, None] * cube(d, 5), (degrees <= 2) | (degrees == degree)
    q = [jets(terms[:, end, used], powers[used], steps / WIDEST)[0] for end in (0, 1)]
    centre = 5**d // 2
    assert (q[0] - q[1][:, [centre]] <= 0.1 + np.linalg.norm(heads[:, None] + steps, axis=2)).all()
    assert (q[0][:, [centre]] - q[1] <= 0.1 + np.linalg.norm(heads[:, None] - steps, axis=2)).all()


@pytest.mark.parametrize("size", [5, 16, 203])
def test_the_dual_objective_is_rounded_down_where_its_terms_cancel(size):
    rng = np.random.default_rng(9)
    blur = kr.Convolution(kr.Gaussian(1), np.linspace(0, 9, size))
    for offset in [0, *10 ** rng.uniform(0, 12, 5)]:
        data, weights = rng.normal(size=size) + offset, rng.uniform(1, 2, size)
        loss = kr.LeastSquares(data, 1, weights)
        terms = terms_of(kr.Problem(blur, loss, kr.KRNorm(1, 0.1), kr.Box(0, 9)))
        u, slack = data - data.mean(), np.full(size, 1e-300)
        rows = zip(*(map(Fraction, column) for column in (u, data, weights)), strict=True)
        exact = sum(v * y - v * v / (2 * w) for v, y, w in rows)
        bound = lower_bound(terms.loss, terms.pricing, u, slack, Suprema(1.0, np.empty(0)))
        assert max(exact, 0) - 1e-13 * np.abs(u * data).sum() <= bound <= max(exact, 0)


@pytest.mark.parametrize("terms", [6, 24])
def test_the_far_fields_bounds_hold_its_double_series_with_its_slope(terms, monkeypatch):
    """The widest Lorentzian and the widest cell, at the facing edges of the nearest panels."""
    monkeypatch.setattr(far_field, "TERMS", terms)
    rho, orders = 0.43 / far_field.PANEL, np.arange(90)
    size, missed = far_field._bounds(rho)
    binomials = np.array([[math.comb(i + j, j) for j in orders] for i in orders], float)
    moments = np.abs(((1 + 1j / far_field.PANEL) ** orders).imag) * far_field.PANEL

    def norm(distance, used):
        series = moments @ (binomials * used / distance ** (orders[:, None] + orders + 1.0))
        return polyval(1 + rho, series) + rho * polyval(1 + rho, polyder(series))

    assert size / 3 < 2 * sum(norm(distance, 1) for distance in range(6, 40, 2)) <= size
    assert missed / 300 < norm(6, np.maximum(orders[:, None], orders) >= terms) <= missed


PRICE = 1e-11
ROOM = 5e-10


def option_prices(radius, pokes):
    """The proof for q = max(x − 60, 0) − a parabola on [0, 1e6].

    Its maxima lie at 60 ± radius, and have the heights `pokes`. At the far end q is about −1e10.
    """
    box = kr.Box(0, 1e6)
    axis = np.array([0, 60, 1e6])
    payoff = kr.SplineOperator([axis], np.maximum(axis - 60, 0), degree=1)
    moments = kr.SplineOperator.from_function(lambda x: x ** np.arange(3), box)
    operator = stacked([linear_map(payoff), linear_map(moments), MassMap(payoff.resolution)])
    left = 60 - radius
    bend = 1 / (4 * radius)
    tilt = (pokes[1] - pokes[0]) / (2 * radius)
    u = np.array([1, 0, 2 * bend * left + tilt, -bend, pokes[0] - tilt * left - bend * left**2])
    pricing = Nonnegative(operator, Cost(1, 2, 1), box, kr.Measure.empty(1))
    # The table of x² is rounded, which moves each maximum's height by about 1e-10.
    places = np.array([[left], [60 + radius]])
    missed = operator.adjoint(u, places, 0)[0] - pokes
    assert np.abs(missed).max() < 1e-8
    u[2] -= np.diff(missed)[0] / (2 * radius)
    u[4] -= missed[0] - np.diff(missed)[0] / (2 * radius) * left
    return pricing.prove(pricing.search(u / PRICE), (ROOM / PRICE, 0), True)


@pytest.mark.parametrize("radius", [500**0.5, 60], ids=["inside", "on the wall"])
def test_a_bound_near_the_origin_owes_nothing_to_the_far_end_of_a_table(radius):
    with kr.limits(proof_cells=1e4):
        prices = option_prices(radius, (0, 0))
    assert not prices.doubt
    assert prices.proven.scale * PRICE <= ROOM + 2 * PRICE


@pytest.mark.parametrize("radius", [500**0.5, 60], ids=["inside", "on the wall"])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_violator_of_1e_17_of_a_tables_range_is_found(radius, side):
    prices = option_prices(radius, (-side * 1e-7, side * 1e-7))
    assert 1e-7 <= prices.proven.scale * PRICE <= 1e-7 + 2 * ROOM
    assert (1 + prices.violation) * PRICE == pytest.approx(1e-7, abs=1e-11)
    assert prices.atoms.points[0] == pytest.approx(60 + side * radius, abs=1e-4)
