"""Whether the minimiser is unique, and whether the paper's linear rate applies."""

import math
import textwrap
from dataclasses import dataclass, field

import numpy as np

from kr_cvx._diagnose import assumptions
from kr_cvx._diagnose.active_set import TOUCHING, ActiveSet, active_set
from kr_cvx._diagnose.assumptions import SINGULAR, STATEMENTS, Assumption, describe
from kr_cvx._diagnose.independence import Independence, independence
from kr_cvx._duality import given_solution
from kr_cvx._geometry.measure import Dipoles, Measure
from kr_cvx._pricing.atoms import HEAD
from kr_cvx._problem import Problem, as_problem, terms_of
from kr_cvx._result.core import core_of
from kr_cvx._result.model_result import ModelResult, problem_of
from kr_cvx._result.solution import Solution, as_solution
from kr_cvx._util.arrays import Array, frozen
from kr_cvx._util.text import format_table

NEAR_MISS = 1e-6  # Solves to a common tolerance may take a maximum this near the bound for active.


def _no_values() -> Array:
    return frozen(np.empty(0))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnosis:
    """The verdicts of `diagnose`. Print it, or index it by name, as in ``diagnosis["B3"]``.

    Attributes
    ----------
    assumptions : tuple
        B1 to B5. Each has a `name`, `holds` (None if it does not apply or cannot be judged), a
        `margin` without units, and a `reason`.
    unique : bool
        Whether the checks show that no other measure is a minimiser. False means that one may be.
    conclusion : str
        What follows from the verdicts, in plain words.
    diracs : Measure
    dipoles : Dipoles
        The active atoms, each once, with their masses. One that is not used has mass zero.
    dirac_determinants, dipole_determinants : ndarray, shape (len(diracs),) and (len(dipoles),)
        det ∇²q and det ∇²Ψ, in the problem's units. They mean something only off the walls. In
        the non-negative model a move's is that of q(x) − c(x, source), and a vanishing's is NaN.
    singular_values : ndarray
        Those of B4, descending. Beyond 1,500 columns, only the smallest.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> kr.diagnose(kr.solve(kr.examples.experiment_1())).dipole_determinants.round(4)
    array([73.5105, 73.5105, 73.5105, 73.5105])
    """

    assumptions: tuple[Assumption, ...]
    unique: bool
    conclusion: str
    diracs: Measure
    dipoles: Dipoles
    dirac_determinants: Array = field(default_factory=_no_values)
    dipole_determinants: Array = field(default_factory=_no_values)
    singular_values: Array = field(default_factory=_no_values)

    @property
    def failed(self) -> tuple[str, ...]:
        """The names of the assumptions that fail."""
        return tuple(each.name for each in self.assumptions if each.holds is False)

    def __getitem__(self, name: str) -> Assumption:
        """The assumption of this name."""
        if name not in STATEMENTS:
            raise KeyError(f"there is no assumption {name!r}; choose from {', '.join(STATEMENTS)}")
        return next(each for each in self.assumptions if each.name == name)

    def __repr__(self) -> str:
        rows = [
            [
                f"{each.name} {STATEMENTS[each.name]}",
                {True: "holds", False: "FAILS", None: "-"}[each.holds],
                "-" if math.isnan(each.margin) else f"{each.margin:z.2g}",
                each.reason,
            ]
            for each in self.assumptions
        ]
        table = format_table(["assumption", "verdict", "margin", "reason"], rows, left=4)
        return f"{table}\n\n{textwrap.fill(self.conclusion, 100, break_on_hyphens=False)}"


def diagnose(
    solution: Solution | ModelResult | Problem, measure: Measure | None = None
) -> Diagnosis:
    """Check the assumptions under which the minimiser is unique and Algorithm 1 converges linearly.

    They are B1 to B5 of Carioni, Iglesias and Walter, and concern the minimiser of the continuous
    problem. So a solution from a grid, without sliding or stopped early is first refined to one.
    The verdicts rest on a search and on thresholds; unlike a certificate, they are no proof.

    Parameters
    ----------
    solution : Solution, ModelResult or Problem
        They are stated for a `Problem`. Of another model, it says what it cannot check.
    measure : Measure, optional
        With a problem: a candidate from any method, the reference included.

    Returns
    -------
    Diagnosis

    Examples
    --------
    >>> import kr_cvx as kr
    >>> diagnosis = diagnose(kr.solve(kr.examples.experiment_1()))
    >>> diagnosis.unique, diagnosis.failed, diagnosis["B4"].holds
    (True, (), True)
    """
    if measure is not None:
        solution = given_solution(as_problem(solution), measure, "given")
    elif isinstance(solution, Problem | Measure):
        raise ValueError(
            "solution must be a Solution; for a measure, call diagnose(problem, measure)"
        )
    if isinstance(solution, ModelResult):
        if (stated := problem_of(solution)) is None:
            return _beyond_scope(solution)
        solution = given_solution(stated, core_of(solution).accounts[0].measure, solution.method)
    problem = as_solution(solution).problem
    if not terms_of(problem).pricing.has_minimiser:
        return _undecided(solution, "with beta = 0 and p = 1 the signed problem may have none")
    active = active_set(solution)
    if active.violation > TOUCHING:
        return _undecided(solution, f"refining ended at a violation of {active.violation:.1e}")
    atoms, d = active.atoms, problem.domain.dimension
    hessian = assumptions.hessians(active)
    b1, bends = assumptions.strong_convexity(problem.loss, active.fitted)
    columns = independence(active.task, atoms, problem.loss.curvature(active.fitted), bends)
    b3 = assumptions.curvature(active)
    b2 = assumptions.isolation(active, b3)
    b4 = assumptions.linear_independence(columns)
    verdicts = (b1, b2, b3, b4, assumptions.complementarity(active, columns, b4))
    unique, uniqueness = _uniqueness(active, b3, columns)

    single, moves = ~atoms.is_dipole & ~atoms.stays, atoms.is_dipole
    diracs, dipoles = atoms.change(active.mass)
    at_diracs = np.linalg.det(active.dual(atoms.ends[single, HEAD], 2)[2])
    at_diracs[~atoms.movable[single].any(axis=1)] = np.nan
    at_dipoles = hessian[moves]
    if not atoms.movable[moves].all():  # Their sources are held, so only the targets count.
        at_dipoles = at_dipoles[:, :d, :d] * atoms.costs(active.task.cost)[moves, None, None]
    return Diagnosis(
        assumptions=verdicts,
        unique=unique,
        conclusion=f"{uniqueness} {_rate(verdicts, problem.nonnegative, len(atoms))}",
        diracs=diracs,
        dipoles=dipoles,
        dirac_determinants=frozen(at_diracs),
        dipole_determinants=frozen(np.linalg.det(at_dipoles)),
        singular_values=frozen(columns.singular_values),
    )


def _uniqueness(active: ActiveSet, curved: Assumption, columns: Independence) -> tuple[bool, str]:
    """All minimisers share q, and so the active atoms, and the fit wherever the loss bends."""
    shared = "All minimisers share the objective and q, so compare those."
    if columns.of_measures <= SINGULAR:
        cause = "the loss cannot tell some mixtures of the active atoms apart"
    elif curved.holds is False:
        cause = "mass may be free to slide along a flat maximum"
    elif columns.cycles:
        return True, (
            "The minimising measure is unique, but the account of what moved where may not be, "
            "since atoms that share ends can trade mass at no cost."
        )
    elif active.clearance < NEAR_MISS:
        return True, (
            f"The minimiser is unique, but only just: {describe(active.runner_up, 0)} misses being "
            f"active by {active.clearance:.1e}, and a solve to a looser tolerance may use it."
        )
    else:
        return True, "The minimiser is unique."
    return False, f"The minimiser may not be unique: {cause}. {shared}"


def _rate(verdicts: tuple[Assumption, ...], nonnegative: bool, atoms: int) -> str:
    if nonnegative:
        return "The paper's rates do not cover the non-negative model; the checks are adapted."
    if not atoms:
        return (
            "No atom is active, so the minimiser is the reference, and Algorithm 1 stops at once."
        )
    if failed := [each.name for each in verdicts if each.holds is False]:
        return f"Without {' and '.join(failed)}, the paper's linear rate is not assured."
    return "The paper's theorem applies: in the end Algorithm 1 converges linearly."


def _undecided(solution: Solution, cause: str) -> Diagnosis:
    conclusion = f"The assumptions concern a minimiser, and none is at hand: {cause}."
    return _not_judged(solution.problem.domain.dimension, conclusion)


def _beyond_scope(result: ModelResult) -> Diagnosis:
    accounts = core_of(result).accounts
    known = "proven optimal" if result.proven else f"not proven optimal (status {result.status!r})"
    conclusion = (
        "The assumptions concern one measure, a smooth misfit plus its norm, and no constraints. "
        "This is no result of such a Problem, or it was read from a file, so uniqueness and the "
        f"linear rate cannot be checked. The result is {known}; see certify and plot.dual."
    )
    return _not_judged(len(accounts[0].resolution) if accounts else 1, conclusion)


def _not_judged(dimension: int, conclusion: str) -> Diagnosis:
    nowhere = Measure.empty(dimension)
    return Diagnosis(
        assumptions=tuple(Assumption(name, None, math.nan, "not judged") for name in STATEMENTS),
        unique=False,
        conclusion=conclusion,
        diracs=nowhere,
        dipoles=Dipoles(nowhere.points, nowhere.points, nowhere.weights),
    )
