"""Whole models drawn from a seed, and a judge of their results that does not use `Model`.

A model is written once, over terms that are either a measure's or those of weights on fixed points.
The latter give a plain CVXPY problem on `kr_norm`, in units in which all numbers are near 1.
"""

import warnings
from dataclasses import dataclass, replace
from unittest import mock

import cvxpy as cp
import numpy as np

import kr_cvx as kr
from kr_cvx._modelling.cuts import Cut
from kr_cvx._pricing.pricing import Pricing

MISFITS = ("squares", "root", "absolute", "largest", "huber", "entropy", "spectral")
FORMS = ("penalty", "ball", "budget", "exact", "no norm", "worst case", "infeasible", "unbounded")
EXTRAS = ("none", "mass", "background", "twin")


@dataclass(frozen=True)
class Drawn:
    """One model. `units` are those of mass, of the data and of the objective."""

    form: str
    misfit: str
    extra: str
    nonneg: bool
    operator: kr.Operator
    domain: kr.Box
    norm: kr.KRNorm
    reference: kr.Measure
    truth: kr.Measure
    noise: np.ndarray
    weight: float
    units: tuple

    def __repr__(self):
        sign = "m >= 0" if self.nonneg else "signed"
        return f"{self.form}, {self.misfit}, {self.extra}, {sign}, {self.domain.dimension}D"

    @property
    def count(self):
        """The number of measures."""
        return 1 + (self.extra == "twin")

    def written(self, terms, units=(1, 1, 1)):
        """The objective and constraints, from (K m, mass, norm) of each measure, in these units."""
        (fit, mass, t), (gram, volt, dollar) = terms[0], units
        clean, total = self.operator(self.truth), self.truth.weights.sum()
        constraints = []
        if self.extra == "twin":  # A second sample, mixed into the same data.
            fit, t = 0.6 * fit + 0.4 * terms[1][0], t + 0.5 * terms[1][2]
            constraints.append(terms[1][1] == mass)
        elif self.extra == "mass":
            constraints.append(mass == gram * total)
        fit = fit * (volt / gram)
        if self.extra == "background":
            fit = fit + cp.Variable()
        residual, known = fit - volt * (clean + self.noise), cp.Constant(-self.noise)
        misfit, size = self._misfit(residual, volt), self._misfit(known, 1).value
        change = self.norm(self.truth - self.reference) * (1.5 if self.extra == "twin" else 1)
        if self.form == "penalty":
            cost = self.weight * misfit + t / gram
        elif self.form == "ball":  # The truth is feasible.
            cost, constraints = t / gram, [*constraints, misfit <= 1.05 * size]
        elif self.form == "exact":
            cost, constraints = t / gram, [*constraints, fit == volt * clean]
        elif self.form == "budget":
            share = 1.01 if self.extra == "mass" else 0.7
            cost, constraints = misfit, [*constraints, t <= gram * share * change]
        elif self.form == "no norm":
            cost, constraints = misfit, [*constraints, mass <= 1.1 * gram * total]
        elif self.form == "worst case":
            gain = self.noise @ terms[0][0] / (gram * np.abs(self.noise).max())
            return cp.Maximize(dollar * gain), [*constraints, t <= gram * 1.01 * change]
        elif self.form == "infeasible":
            # No change of norm 1 moves a measurement by more than the dual norm of its row.
            far = fit[0] >= volt * (self.operator(self.reference)[0] + 1.02 * self._row_norm())
            cost, constraints = misfit, [*constraints, far, t <= gram]
        else:  # Mass at the point where the first measurement is largest earns more than it costs.
            cost = t / gram - 1.05 * terms[0][0][0] / (gram * self._row_norm())
        return cp.Minimize(dollar * cost), constraints

    def _misfit(self, r, volt):
        if self.misfit == "squares":
            return cp.sum_squares(r) / volt**2 * 10
        if self.misfit == "huber":
            return cp.sum(cp.huber(r, 0.02 * volt)) / volt**2 * 10
        if self.misfit == "entropy":
            return cp.log_sum_exp(cp.hstack([r, -r]) * (20 / volt)) / 5
        if self.misfit == "spectral":
            return cp.sigma_max(cp.reshape(r[: r.size // 3 * 3], (3, -1), order="C")) / volt
        return cp.norm(r, {"root": 2, "absolute": 1, "largest": "inf"}[self.misfit]) / volt

    def _row_norm(self):
        """That of the first row, from a fine lattice. These forms draw the total variation."""
        points = lattice(self.domain, {1: 2001, 2: 101, 3: 31}[self.domain.dimension])
        return self.operator.derivatives(points, 0)[0][:, 0].max() / self.norm.alpha

    def model(self):
        """The model, in its own units."""
        measures = [kr.MeasureVariable(self.domain, self.nonneg) for _ in range(self.count)]
        reference = self.units[0] * self.reference
        terms = [(self.operator @ m, m.mass, self.norm(m - reference)) for m in measures]
        return kr.Model(*self.written(terms, self.units)), measures

    def on_points(self, points):
        """The minimised objective on these points and the reference's, or NaN if it is unclear."""
        points = np.vstack([self.reference.points, points])
        points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
        held = np.pad(self.reference.weights, (0, len(points) - len(self.reference)))
        rows = self.operator.derivatives(points, 0)[0]
        weights = [cp.Variable(len(points), nonneg=self.nonneg) for _ in range(self.count)]
        terms = [(rows.T @ w, cp.sum(w), kr.kr_norm(points, w - held, self.norm)) for w in weights]
        problem = cp.Problem(*self.written(terms))
        with warnings.catch_warnings(action="ignore"):
            try:
                problem.solve("CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
            except cp.SolverError:
                return np.nan
        if problem.status != "optimal":
            return np.nan if "inaccurate" in problem.status else self.sign * problem.value
        # What the solver gained by missing the constraints is charged at twice their duals.
        gained = sum(np.sum(np.abs(c.dual_value) * c.violation()) for c in problem.constraints)
        return self.sign * problem.value + 2 * gained

    @property
    def sign(self):
        return -1 if self.form == "worst case" else 1


def lattice(domain, count):
    axes = np.linspace(domain.lower, domain.upper, count).T
    return domain.project(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, domain.dimension))


def draw(seed, form=None, misfit=None, extra=None, nonneg=None, dimension=None):
    """A model with the given parts, and the others at random."""
    random = np.random.default_rng(seed)
    form = form or random.choice(FORMS, p=[0.22, 0.22, 0.16, 0.1, 0.08, 0.1, 0.07, 0.05])
    misfit, extra = misfit or random.choice(MISFITS), extra or random.choice(EXTRAS)
    nonneg = form == "no norm" or (bool(random.integers(2)) if nonneg is None else nonneg)
    d = dimension or random.choice([1, 2, 3], p=[0.68, 0.28, 0.04])
    side = {1: random.uniform(5, 12), 2: random.uniform(3, 5), 3: 2.5}[d]
    domain, kind = kr.Box([0] * d, [side] * d), random.integers(4)
    if kind == 0 and form not in ("infeasible", "unbounded"):
        operator = kr.Fourier(random.uniform(-1.5, 1.5, (5 * d, d)))
    else:
        kernel = (
            kr.PseudoVoigt(2, 0.4) if kind == 1 and d == 1 else kr.Gaussian(random.uniform(0.6, 1))
        )
        sensors = lattice(domain, {1: round(side * random.uniform(1, 1.6)) + 1, 2: 5, 3: 3}[d])
        operator = kr.Convolution(kernel, sensors + random.normal(0, 0.1, sensors.shape))
    norm = kr.KRNorm(
        random.uniform(0.3, 1.5), random.uniform(0.02, 0.3), random.choice([1, 1, 0.7])
    )
    if form in ("infeasible", "unbounded"):
        norm, extra = kr.KRNorm.total_variation(norm.alpha), "none"
    count = random.integers(1, 4)
    reference = kr.Measure(random.uniform(0, side, (count, d)), random.uniform(0.5, 2, count))
    moved = domain.project(reference.points + random.normal(0, 0.3, (count, d)))
    truth = kr.Measure(moved, reference.weights * random.uniform(0.7, 1.2, count))
    truth += kr.Measure(random.uniform(0, side, (1, d)), [random.uniform(0.2, 1)])
    noise = random.normal(0, 0.03 * np.abs(operator(truth)).max(), operator.size)
    units = tuple(10 ** random.uniform(-6, 6, 3)) if random.integers(2) else (1, 1, 1)
    parts = operator, domain, norm, reference, truth, noise, 10 ** random.uniform(0.3, 1.5), units
    return Drawn(str(form), str(misfit), str(extra), nonneg, *parts)


def faults(drawn, model, measures, result):
    """Everything that a result claims and that is false."""
    expected = drawn.form if drawn.form in ("infeasible", "unbounded") else "optimal"
    if result.status in ("optimal", "infeasible", "unbounded") and result.status != expected:
        return [f"{result.status}, but it is {expected}"]
    if expected != "optimal" or not np.isfinite(result.objective):
        return []
    unit, found = drawn.sign * drawn.units[2], []
    objective, bound = result.objective / unit, result.bound / unit
    slack = 1e-6 * abs(objective) + 2e-7  # For the plain CVXPY solves.
    if abs(model.objective.value / unit - objective) > 1e-9 * abs(objective) + 1e-12:
        found.append("the objective is not that of the values")
    for constraint in model.constraints:
        size = max(np.abs(side.value).max() for side in constraint.args)
        if np.max(constraint.violation()) > 1e-6 * size:
            found.append(f"misses {constraint}")
    points = np.vstack([result[m].points for m in measures])
    if (drawn.nonneg and min(result[m].weights.min(initial=0) for m in measures) < 0) or (
        not drawn.domain.contains(points).all()
    ):
        found.append("a measure is not allowed")
    if drawn.on_points(points) > objective + slack and drawn.form != "exact":
        found.append("its own points do not reach the objective")
    nodes = lattice(drawn.domain, {1: 101, 2: 7, 3: 3}[drawn.domain.dimension])
    nudged = drawn.domain.project(points + np.random.default_rng(0).normal(0, 0.01, points.shape))
    best = drawn.on_points(np.vstack([points, nudged, nodes, drawn.truth.points]))
    if result.rigorous and best < bound - slack:
        found.append(f"a grid passes the bound by {bound - best:.1e}")
    if (result.status == "optimal" or result.proven) and best < objective - slack:
        found.append(f"a grid is better by {objective - best:.1e}")
    return found


FAULTS = ("the cut is too shallow", "the cut lacks its constant", "pricing sees no dipoles")


def planted(fault):
    """A context in which the solver has this fault."""
    if fault == "pricing sees no dipoles":
        search = Pricing.search_in

        def blind(self, *arguments):
            prices = search(self, *arguments)
            kept = ~prices.atoms.is_dipole
            return replace(prices, atoms=prices.atoms[kept], violations=prices.violations[kept])

        def unchecked(self, prices, *_):
            return replace(prices, proven=self.suprema(prices))

        return mock.patch.multiple(Pricing, search_in=blind, prove=unchecked)
    terms, factors = Cut.terms.func, (1, 0.99, 1) if "shallow" in fault else (1, 1, 0)
    return mock.patch.object(
        Cut,
        "terms",
        property(lambda cut: [k * x for k, x in zip(factors, terms(cut), strict=True)]),
    )
