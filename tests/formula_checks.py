"""What must hold of any formula from the grammar."""

from dataclasses import replace

import numpy as np
import pytest

import kr_cvx as kr
from kr_cvx._formulas.formula import Formula
from kr_cvx._formulas.tracing import trace
from kr_cvx._geometry.cost import Cost
from kr_cvx._geometry.domain import beside_planes, lattice, spread_points
from kr_cvx._operators.base import linear_map
from kr_cvx._pricing.pricing import Nonnegative, Signed
from tests.formula_grammar import breaches, mp


def check_derivatives(tree, d, seed):
    """Its gradient and Hessian are the differences of its exact values."""
    point = np.random.default_rng(seed).uniform(-1, 1, d)
    jets = Formula.of(trace(tree, d)).derivatives(point[None], 2)
    step = mp.mpf(2) ** -50

    def at(shift):
        return tree.exact([x + step * int(k) for x, k in zip(point.tolist(), shift, strict=True)])

    axes = np.eye(d)
    gradient = [(at(a) - at(-a)) / (2 * step) for a in axes]
    hessian = [
        [(at(a + b) - at(a - b) - at(b - a) + at(-a - b)) / (2 * step) ** 2 for b in axes]
        for a in axes
    ]
    expected = [np.array(each, dtype=float) for each in (at(np.zeros(d)), gradient, hessian)]
    size = max(1, *(np.abs(each).max() for each in expected))
    for jet, own in zip(jets, expected, strict=True):
        assert jet[..., 0, 0] == pytest.approx(own, abs=1e-10 * size)


def enclosure_faults(tree, d, seed):
    """The bounds that are broken on cells from wider than its features to a few roundings."""
    random = np.random.default_rng(seed)
    formula = Formula.of(trace(tree, d))
    found = set()
    for width, degree in (1.0, 10 // d), (0.2, 2), (0.03, 4), (1e-5, 3), (1e-14, 10 // d):
        half = width * random.uniform(0.3, 1, d)
        found |= breaches(tree, formula, random.uniform(-1, 1, (2, d)), half, degree, random)
    return found


def check_enclosures(tree, d, seed):
    assert not enclosure_faults(tree, d, seed)


def check_against_grid(tree, d, seed):
    """No atom on a grid gains more from the formula than a proof allows that no search has helped.

    The grid holds both sides of each step. The budget is small, so that some proofs are cut short.
    """
    random = np.random.default_rng(seed)
    domain = kr.Ball([0] * d, 1) if d > 1 and random.random() < 0.4 else kr.Box([-1] * d, [1] * d)
    operator = linear_map(kr.FormulaOperator(lambda x: np.array([tree(x), 1]), domain))
    nodes = lattice([np.linspace(-1, 1, round(600 ** (1 / d)))] * d)
    nodes = np.vstack([nodes, beside_planes(operator.kinks, spread_points(domain, 50), 50)])
    nodes = nodes[domain.contains(nodes)]
    with np.errstate(all="ignore"):
        values = np.array([tree(x if d > 1 else x[0]) for x in nodes])
    u = random.choice([-3, 3]) / (np.ptp(values) + 1e-3) * np.array([1, -values.mean()])
    q = u[0] * values + u[1]
    rounding = 1e-12 * (1 + abs(u[1]))

    cost = Cost(1.0, random.choice([0.1, 0.5, 2]), random.choice([0.5, 1]))
    lines = random.choice(len(nodes), 3, replace=False)
    kind = random.choice([Signed, Nonnegative])
    pricing = kind(operator, cost, domain, kr.Measure(nodes[lines], np.ones(3)))
    prices = pricing.search(u)
    blind = replace(prices, atoms=prices.atoms[:0], violations=prices.violations[:0])
    with kr.limits(proof_cells=2e5):
        proven = pricing.prove(blind, (1e-6, 1e-6), True).as_reached().proven

    if kind is Signed:
        costs = cost(np.linalg.norm(nodes[:, None] - nodes, axis=2))
        gain = max(np.abs(q).max(), ((q[:, None] - q) / costs).max())
        assert gain <= proven.scale + rounding
    else:
        costs = cost(np.linalg.norm(pricing.reference.points[:, None] - nodes, axis=2))
        assert q.max() <= proven.scale + rounding
        assert (
            np.where(costs < 2, q - costs, -np.inf).max(axis=1) <= proven.gains + rounding
        ).all()
