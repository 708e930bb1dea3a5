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
from kr_cvx._gridless.conic.cuts import AtomCut
from kr_cvx._pricing.pricing import Pricing

MISFITS = ("squares", "root", "absolute", "largest", "huber", "entropy", "spectral")
FORMS = ("penalty", "ball", "budget", "exact", "no norm", "worst case", "infeasible", "unbounded")
EXTRAS = ("none", "mass", "background", "twin", "vectors")
SHAPES = ("box", "ball", "polytope")
ENDS = ("optimal", "infeasible", "unbounded")


@dataclass(frozen=True)
class Units:
    """Factors on each measure's mass, on lengths, the objective, each row and each variable."""

    masses: tuple = (1.0, 1.0)
    length: float = 1.0
    objective: float = 1.0
    rows: np.ndarray | float = 1.0
    variables: np.ndarray | float = 1.0
    data: float = 1.0  # A factor on all rows, which the operator does not hold.

    @staticmethod
    def drawn(seed, size):
        """Each factor from 1e-15 to 1e15, for an operator of this size."""
        random = np.random.default_rng([seed, 2])

        def factors(*shape):
            return 10 ** random.uniform(-15, 15, shape or None)

        return Units(tuple(factors(2)), factors(), factors(), factors(size), factors(size + 3))


@dataclass(frozen=True)
class Drawn:
    """One model, and the units in which it is written."""

    form: str
    misfit: str
    extra: str
    nonneg: bool
    operator: kr.Operator
    domain: kr.Domain
    norm: kr.KRNorm
    reference: kr.Measure
    truth: kr.Measure
    noise: np.ndarray
    weight: float
    units: Units

    def __repr__(self):
        sign = "m >= 0" if self.nonneg else "signed"
        place = f"{self.domain.dimension}D {type(self.domain).__name__}"
        return f"{self.form}, {self.misfit}, {self.extra}, {sign}, {place}"

    @property
    def count(self):
        """The number of measures."""
        return 1 + (self.extra == "twin")

    @property
    def is_pinned(self):
        """Whether it is an exact fit with m ≥ 0, whose gap rounding limits."""
        return self.form == "exact" and self.nonneg

    def written(self, terms, units=Units()):
        """The objective and constraints, from (K m, mass, norm) of each measure, in these units.

        K holds the factors on the rows, and is otherwise as in a unit of length of 1.
        """
        (seen, mass, t), gram = terms[0], units.masses[0]
        rows, volt = units.rows * np.ones(self.operator.size), units.data
        own = units.variables * np.ones(self.operator.size + 3)
        cost_unit = gram * units.length**self.norm.p
        clean, total = self.operator(self.truth), self.truth.weights.sum()
        fit, constraints = seen, []
        if self.extra == "twin":  # A second sample, mixed into the same data.
            ratio = gram / units.masses[1]
            fit, t = 0.6 * fit + 0.4 * ratio * terms[1][0], t + 0.5 * ratio * terms[1][2]
            constraints.append(ratio * terms[1][1] == mass)
        elif self.extra == "mass":
            constraints.append(mass == gram * total)
        fit = fit * (volt / gram)
        if self.extra == "background":
            fit = fit + rows * cp.Variable() / own[0]
        elif self.extra == "vectors":  # A limited background, and a name for the fit.
            level, named = cp.Variable(3), cp.Variable(len(rows))
            columns = volt * rows[:, None] * np.vander(np.linspace(-1, 1, len(rows)), 3) / own[:3]
            limit = np.abs(self.noise).max() * own[:3]
            constraints += [level <= limit, level >= -limit]
            constraints.append(cp.multiply(volt * rows / own[3:], named) == fit + columns @ level)
            fit = cp.multiply(volt * rows / own[3:], named)
        residual = fit - volt * rows * (clean + self.noise)
        if np.ndim(units.rows):
            residual = cp.multiply(1 / rows, residual)
        misfit, size = self._misfit(residual, volt), self._misfit(cp.Constant(-self.noise), 1).value
        change = self.norm(self.truth - self.reference) * (1.5 if self.extra == "twin" else 1)
        if self.form == "penalty":
            cost = self.weight * misfit + t / cost_unit
        elif self.form == "ball":  # The truth is feasible.
            cost, constraints = t / cost_unit, [*constraints, misfit <= 1.05 * size]
        elif self.form == "exact":
            cost, constraints = t / cost_unit, [*constraints, fit == volt * rows * clean]
        elif self.form == "budget":
            share = 1.01 if self.extra == "mass" else 0.7
            cost, constraints = misfit, [*constraints, t <= cost_unit * share * change]
        elif self.form == "no norm":
            cost, constraints = misfit, [*constraints, mass <= 1.1 * gram * total]
        elif self.form == "worst case":
            gain = (self.noise / rows) @ seen / (gram * np.abs(self.noise).max())
            budget = t <= cost_unit * 1.01 * change
            return cp.Maximize(units.objective * gain), [*constraints, budget]
        elif self.form == "infeasible":
            # No change of norm 1 moves a measurement by more than the dual norm of its row.
            beyond = self.operator(self.reference)[0] + 1.02 * self._row_norm()
            cost = misfit
            constraints += [fit[0] >= volt * rows[0] * beyond, t <= cost_unit]
        else:  # Mass at the point where the first measurement is largest earns more than it costs.
            cost = t / cost_unit - 1.05 * seen[0] / (gram * rows[0] * self._row_norm())
        return cp.Minimize(units.objective * cost), constraints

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
        points = np.vstack([points, self.domain.project(self.operator.sensors[:1])])
        return self.operator.derivatives(points, 0)[0][:, 0].max() / self.norm.alpha

    def model(self):
        """The model, in its own units."""
        units, length = self.units, self.units.length
        domain, operator, norm = self.domain, self.operator, self.norm
        if length != 1:
            domain, operator = _stretched_domain(domain, length), _stretched(operator, length)
            norm = kr.KRNorm(norm.alpha * length**norm.p, norm.beta * length**norm.p, norm.p)
        if np.ndim(units.rows):
            operator = np.diag(units.rows) @ operator
        measures = [kr.MeasureVariable(domain, self.nonneg) for _ in range(self.count)]
        points = domain.project(length * self.reference.points)
        terms = [
            (operator @ m, m.mass, norm(m - kr.Measure(points, gram * self.reference.weights)))
            for m, gram in zip(measures, units.masses, strict=False)
        ]
        return kr.Model(*self.written(terms, units)), measures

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


def _stretched_domain(domain, length):
    if isinstance(domain, kr.Ball):
        return kr.Ball(length * domain.centre, length * domain.radius)
    if isinstance(domain, kr.Polytope):
        return kr.Polytope(length * domain.vertices)
    return kr.Box(length * domain.lower, length * domain.upper)


def _stretched(operator, length):
    """The operator that gives the same data when all lengths grow by this factor."""
    if isinstance(operator, kr.Fourier):
        return kr.Fourier(operator.frequencies / length)
    if isinstance(operator.kernel, kr.Gaussian):
        kernel = kr.Gaussian(length * operator.kernel.sigma)
    else:
        kernel = kr.PseudoVoigt(length * operator.kernel.fwhm, operator.kernel.eta)
    gain = length**operator.dimension * np.eye(operator.size)  # A kernel has integral 1.
    return gain @ kr.Convolution(kernel, length * operator.sensors)


def lattice(domain, count):
    axes = np.linspace(domain.lower, domain.upper, count).T
    return domain.project(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, domain.dimension))


def draw(seed, form=None, misfit=None, extra=None, nonneg=None, dimension=None, shape="box"):
    """A model with the given parts, and the others at random."""
    random = np.random.default_rng(seed)
    form = form or random.choice(FORMS, p=[0.22, 0.22, 0.16, 0.1, 0.08, 0.1, 0.07, 0.05])
    misfit, extra = misfit or random.choice(MISFITS), extra or random.choice(EXTRAS[:4])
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
    if shape != "box":
        domain = _inside(domain, shape, seed)
        reference, truth = (
            kr.Measure(domain.project(m.points), m.weights) for m in (reference, truth)
        )
    noise = random.normal(0, 0.03 * np.abs(operator(truth)).max(), operator.size)
    gram, volt, dollar = 10 ** random.uniform(-6, 6, 3) if random.integers(2) else (1, 1, 1)
    units = Units((gram, gram), objective=dollar, data=volt)
    parts = operator, domain, norm, reference, truth, noise, 10 ** random.uniform(0.3, 1.5), units
    return Drawn(str(form), str(misfit), str(extra), nonneg, *parts)


def _inside(box, shape, seed):
    """A ball or a polytope that touches each side of a cube."""
    if shape == "ball":
        return kr.Ball(box.upper / 2, box.upper[0] / 2)
    random = np.random.default_rng([seed, 3])
    corners = random.normal(size=(box.dimension + random.integers(1, 6), box.dimension))
    return kr.Polytope(box.upper * (corners - corners.min(axis=0)) / np.ptp(corners, axis=0))


def draw_any(seed):
    """A model of any kind, on any kind of domain."""
    random = np.random.default_rng([seed, 4])
    return draw(seed, extra=random.choice(EXTRAS), shape=random.choice(SHAPES, p=[0.5, 0.25, 0.25]))


def solved(drawn, method=kr.AGCG()):  # noqa: B008 (it is immutable)
    """The model, its measure variables, and its result."""
    model, measures = drawn.model()
    with warnings.catch_warnings(action="ignore", category=kr.ConvergenceWarning):
        return model, measures, model.solve(method)


def in_other_units(drawn, seed):
    """The same model, with every factor drawn from 1e-15 to 1e15."""
    return replace(drawn, units=Units.drawn(seed, drawn.operator.size))


def disagreements(plain, result, drawn):
    """What a result claims that the same model's result in units of 1 refutes."""
    if result.status in ENDS and plain.status in ENDS and result.status != plain.status:
        return [f"{result.status}, but {plain.status} in units of 1"]
    if not (np.isfinite(result.objective) and np.isfinite(plain.objective)):
        return []
    unit = drawn.sign * drawn.units.objective
    slack = 2 * result.tol * abs(plain.objective) + 1e-10
    found = []
    if plain.rigorous and result.objective / unit < drawn.sign * plain.bound - slack:
        found.append("the objective passes the bound in units of 1")
    if result.rigorous and result.bound / unit > drawn.sign * plain.objective + slack:
        found.append("the objective in units of 1 passes the bound")
    if (
        result.status == "optimal"
        and result.objective / unit > drawn.sign * plain.objective + slack
    ):
        found.append("the objective is better in units of 1")
    return found


def faults(drawn, model, measures, result):
    """Everything that a result claims and that is false."""
    expected = drawn.form if drawn.form in ("infeasible", "unbounded") else "optimal"
    if result.status in ENDS and result.status != expected:
        return [f"{result.status}, but it is {expected}"]
    if expected != "optimal" or not np.isfinite(result.objective):
        return []
    unit, found = drawn.sign * drawn.units.objective, []
    objective, bound = result.objective / unit, result.bound / unit
    slack = 1e-6 * abs(objective) + 2e-7  # For the plain CVXPY solves.
    if abs(model.objective.value / unit - objective) > 1e-9 * abs(objective) + 1e-12:
        found.append("the objective is not that of the values")
    for constraint in model.constraints:
        size = max(np.abs(side.value).max() for side in constraint.args)
        if np.max(constraint.violation()) > 1e-6 * size:
            found.append(f"misses {constraint}")
    if drawn.form == "exact" and drawn.extra in ("none", "mass"):
        found += _missed_rows(drawn, result[measures[0]])
    points = np.vstack([result[m].points for m in measures])
    if (drawn.nonneg and min(result[m].weights.min(initial=0) for m in measures) < 0) or (
        not measures[0].domain.contains(points).all()
    ):
        found.append("a measure is not allowed")
    points = drawn.domain.project(points / drawn.units.length)
    if drawn.units.length != 1:  # Rounding must not part a point from the reference's.
        offsets = np.abs(points[:, None] - drawn.reference.points).max(axis=2)
        points = points[offsets.min(axis=1) > 1e-13]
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


def _missed_rows(drawn, measure):
    """Each row of an exact fit is held against its own terms, however faint."""
    rows = drawn.operator.derivatives(measure.points / drawn.units.length, 0)[0]
    weights, data = measure.weights / drawn.units.masses[0], drawn.operator(drawn.truth)
    missed = np.abs(weights @ rows - data) > 1.01e-6 * (
        np.abs(weights) @ np.abs(rows) + np.abs(data)
    )
    return [f"misses row {row} in its own terms" for row in np.flatnonzero(missed)]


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
    terms, factors = AtomCut.terms.func, (1, 0.99, 1) if "shallow" in fault else (1, 1, 0)
    return mock.patch.object(
        AtomCut,
        "terms",
        property(lambda cut: [k * x for k, x in zip(factors, terms(cut), strict=True)]),
    )
