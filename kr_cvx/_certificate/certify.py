"""Certificates for candidates from any source."""

from dataclasses import dataclass, replace

import numpy as np

from kr_cvx._arrays import EPS, Array, as_positive
from kr_cvx._certificate.atoms import FREE, Atoms
from kr_cvx._certificate.bounds import Certificate, least_loss, lower_bound, objective_rounding
from kr_cvx._certificate.dual import DualFunction
from kr_cvx._certificate.proof import NoProof, prove
from kr_cvx._certificate.search import Findings, Search, without_derivatives
from kr_cvx._linesearch import step_length
from kr_cvx._measure import Dipoles, Measure, distinct_points
from kr_cvx._operators.base import expander, forward
from kr_cvx._problem import Problem, as_problem, clipped, feasible


def certify(
    problem: Problem, measure: Measure, *, proof: bool | None = None, tol: float = 1e-10
) -> Certificate:
    """Bound how far a candidate, from any tool, is from the continuous optimum.

    Parameters
    ----------
    problem : Problem
    measure : Measure
        The candidate m itself, the reference included. Its background is fitted here. Negative
        weights of a solver's rounding are clipped in the non-negative model, with a warning.
    proof : bool, optional
        Whether to prove the bound, or only to estimate it by a search. By default it is proven
        in 1D and 2D.
    tol : float
        About how much the proof may add to the relative gap.

    Returns
    -------
    Certificate

    Examples
    --------
    >>> import kr_cvx as kr
    >>> problem = kr.examples.experiment_1()
    >>> certificate = certify(problem, kr.solve(problem).measure)
    >>> certificate.rigorous, round(certificate.lower_bound, 6)
    (True, 25.24819)
    """
    measure = feasible(as_problem(problem), "measure", clipped(problem, measure))
    search = Search(problem)
    change = problem.norm.decompose(measure - problem.reference)
    fitted, u = _fit_background(problem, forward(problem.operator, measure))
    atoms, mass = atoms_of(problem, change.diracs, change.dipoles)
    # What rounding leaves of a line that has moved is no option that the line uses.
    whole = np.append(problem.reference.weights, 0)[atoms.line]
    used = atoms[mass > 1e3 * EPS * whole] if problem.nonnegative else atoms
    findings = search(DualFunction(problem, u, used))
    objective = problem.loss(fitted) + change.value
    return Assessment(findings, fitted, objective).certificate(proof, as_positive("tol", tol))[0]


@dataclass(frozen=True)
class Assessment:
    """A candidate's fit and objective, and what the search found in its dual function."""

    findings: Findings
    fitted: Array
    objective: float

    def estimate(self) -> float:
        """The lower bound that holds if the search missed nothing."""
        dual = self.findings.dual
        return lower_bound(dual.problem, dual.u, 0.0, self.findings.suprema())

    def certificate(self, proof: bool | None, tol: float) -> tuple[Certificate, Findings]:
        """The certificate, and the findings with any violators that the proof adds."""
        findings, problem = self.findings, self.findings.dual.problem
        # What u has along the background costs the bound that much times the background's size.
        u = _background_step(problem, self.fitted, findings.dual.u)[1]
        try:
            _check_wanted(problem, proof)
            result = prove(problem, u, findings.suprema(), self._margins(tol))
        except NoProof as reason:
            if expander(problem.operator) is None:
                findings = without_derivatives(findings, self._margins(tol)[0])
            bound, note = replace(self, findings=findings).estimate(), str(reason)
        else:
            bound, note = lower_bound(problem, u, result.slack, result.suprema), ""
            findings = findings.extended(result.witnesses)
        rounding = objective_rounding(problem, self.fitted, u)
        if bound - self.objective > rounding + 1e-12 * abs(self.objective):
            bound, note = -np.inf, "the bound exceeds the objective; check the loss's conjugate"
        else:  # The true objective may lie above the computed one, so rounding widens the gap.
            bound = min(max(bound - rounding, least_loss(problem)), self.objective)
        certificate = Certificate(
            self.objective, bound, findings.violation, not note, note, rounding
        )
        return certificate, findings

    def _margins(self, tol: float) -> tuple[float, float]:
        """How far the proven scale and gains may lie above those found."""
        problem, violation = self.findings.dual.problem, self.findings.violation
        share = max(tol / 8, 1e-3 * violation)
        mass = problem.reference.weights.sum() if problem.nonnegative else 0
        price = min(problem.norm.alpha, abs(self.objective) / mass) if mass else problem.norm.alpha
        return share, share * price


def _check_wanted(problem: Problem, proof: bool | None) -> None:
    if proof is None and problem.domain.dimension > 2:
        raise NoProof("beyond 2D the proof runs only with proof=True")
    if proof is not None and not proof:
        raise NoProof("the proof was turned off")


def _fit_background(problem: Problem, fitted: Array) -> tuple[Array, Array]:
    """Add the best background by Newton's method. Returns the fit, and u orthogonal to B."""
    misfit = problem._curvature * (problem.loss.data.ravel() - fitted)
    fitted = fitted + problem._basis @ (misfit @ problem._basis)
    for _ in range(100):
        change, u = _background_step(problem, fitted, -problem.loss.gradient(fitted))
        if np.abs(change).max() <= 64 * EPS * np.abs(fitted).max():
            break
        fitted = fitted + step_length(problem.loss, fitted, change, 0.0) * change
    return fitted, u


def _background_step(problem: Problem, fitted: Array, u: Array) -> tuple[Array, Array]:
    """Newton's change to the background, and the u that it predicts, which is orthogonal to B."""
    basis, curvature = problem._basis, problem.loss.curvature(fitted)
    if not basis.size:
        return np.zeros_like(u), u
    change = basis @ np.linalg.solve(basis.T @ (curvature[:, None] * basis), basis.T @ u)
    return change, u - curvature * change


def atoms_of(problem: Problem, diracs: Measure, dipoles: Dipoles) -> tuple[Atoms, Array]:
    """The atoms and masses of a change to the reference.

    In the non-negative model, tails that are not reference points are dropped, no line gives more
    than it has, and what it does not give stays.
    """
    d, reference = problem.domain.dimension, problem.reference
    points, gained = diracs.points.reshape(-1, d), diracs.weights > 0
    atoms = Atoms.join(
        Atoms.diracs(points[gained], 1),
        Atoms.diracs(points[~gained], -1),
        Atoms.dipoles(dipoles.target.reshape(-1, d), dipoles.source.reshape(-1, d)),
    )
    mass = np.concatenate([diracs.weights[gained], -diracs.weights[~gained], dipoles.mass])
    if not problem.nonnegative:
        return atoms, mass
    count, has_tail = len(reference), atoms.present[:, 1]
    group = distinct_points(np.vstack([reference.points, atoms.ends[:, 1]]))[1][count:]
    kept = ~has_tail | (group < count)
    atoms, mass = (
        Atoms(atoms.ends, atoms.present, np.where(has_tail, group, FREE))[kept],
        mass[kept],
    )
    given = np.bincount(atoms.line + 1, mass, count + 1)[1:]
    share = np.divide(reference.weights, given, out=np.ones(count), where=given > reference.weights)
    lines = np.flatnonzero(reference.weights)
    staying = np.maximum(reference.weights - given, 0)[lines]
    mass = np.append(mass * np.append(share, 1)[atoms.line], staying)
    atoms = Atoms.join(atoms, Atoms.diracs(reference.points[lines], 0, lines))
    kept = (mass > 0) | atoms.stays
    return atoms[kept], mass[kept]
