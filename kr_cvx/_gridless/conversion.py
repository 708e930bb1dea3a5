"""From a solution to an iterate, and back."""

from dataclasses import replace

import numpy as np

from kr_cvx._certificate.atoms import FREE, HEAD, TAIL
from kr_cvx._certificate.bounds import Certificate
from kr_cvx._certificate.certify import atoms_of
from kr_cvx._gridless.iterate import Iterate, Mixture
from kr_cvx._gridless.weights import Columns
from kr_cvx._measure import Dipoles, Measure, without_zeros
from kr_cvx._problem import Problem
from kr_cvx._solution import History, Solution


def initial_mixture(problem: Problem, start: Solution | None) -> Mixture:
    """The reference, or as much of an earlier solution as this problem allows."""
    change = Measure.empty(problem.domain.dimension)
    if start is not None:
        measure = start.measure
        allowed = problem.domain.contains(measure.points)
        if problem.nonnegative:
            allowed &= measure.weights > 0
        change = Measure(measure.points[allowed], measure.weights[allowed]) - problem.reference
    if len(change):
        parts = problem.norm.decompose(change)
        atoms, mass = atoms_of(problem, parts.diracs, parts.dipoles)
    else:
        atoms, mass = atoms_of(
            problem, change, Dipoles(change.points, change.points, change.weights)
        )
    return Mixture(atoms, mass, problem._first_background)


def unfitted(problem: Problem, mixture: Mixture) -> Iterate:
    """The mixture as it stands."""
    columns = Columns(problem, mixture.atoms, 0)
    fitted = problem._blurred_reference + columns.data(mixture.mass, mixture.background)
    u = -problem.loss.gradient(fitted)
    return Iterate(mixture.atoms, mixture.mass, mixture.background, fitted, u, np.inf)


def actual_fit(problem: Problem, iterate: Iterate) -> Iterate:
    """The iterate with the fit of its masses as they are stored, not as they were updated."""
    return replace(iterate, fitted=unfitted(problem, iterate).fitted)


def to_solution(
    problem: Problem,
    iterate: Iterate,
    *,
    status: str,
    method: str,
    tol: float,
    history: History,
    certificate: Certificate | None,
) -> Solution:
    atoms, mass, reference = iterate.atoms, iterate.mass, problem.reference
    order = np.lexsort(atoms.ends.reshape(len(atoms), 2 * reference.dimension).T[::-1])
    atoms, mass = atoms[order], mass[order]
    single, moves = ~atoms.is_dipole & ~atoms.stays, atoms.is_dipole
    signed_mass = np.where(atoms.present[:, HEAD], mass, -mass)
    diracs = Measure(atoms.ends[single, HEAD], signed_mass[single])
    dipoles = Dipoles(atoms.ends[moves, TAIL], atoms.ends[moves, HEAD], mass[moves])
    if problem.nonnegative:  # Add up what is there, since a difference could round below zero.
        there = atoms.present[:, HEAD] | atoms.stays
        assert (atoms.line[~there] != FREE).all()
        measure = without_zeros(Measure(atoms.ends[there, HEAD], mass[there]))
    else:
        measure = reference + diracs + dipoles.as_measure()
    objective = iterate.objective(problem)
    if status != "optimal":  # The atoms of an early iterate need not be its cheapest account.
        parts = problem.norm.decompose(measure - reference)
        diracs, dipoles = parts.diracs, parts.dipoles
        objective = problem.loss(iterate.fitted) + parts.value
        certificate = certificate and replace(certificate, objective=objective)
    return Solution(
        problem=problem,
        measure=measure,
        diracs=diracs,
        dipoles=dipoles,
        fitted=iterate.fitted,
        background=problem._coefficients(problem._basis @ iterate.background),
        objective=objective,
        status=status,
        method=method,
        tol=tol,
        iterations=len(history) - 1,
        history=history,
        _u=iterate.u,
        _certificate=certificate,
    )
