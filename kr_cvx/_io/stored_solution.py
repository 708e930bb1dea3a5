"""A solution and its problem as a file holds them, with samples that vouch for the problem."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from kr_cvx._duality import ProblemEvidence
from kr_cvx._geometry.domain import Box, spread_points
from kr_cvx._geometry.measure import Dipoles, Measure
from kr_cvx._io.archive import Archive, DamagedError, RefusedError
from kr_cvx._io.stored import Stored, check_types, require
from kr_cvx._problem import WORKING_VECTORS, Problem, feasible, terms_of
from kr_cvx._result.core import core_of
from kr_cvx._result.solution import Solution, account_of, dual_vector
from kr_cvx._util.arrays import Array


@dataclass(frozen=True)
class StoredSolution(Stored):
    """Its `certificate` is None if none was computed."""

    problem: Problem
    measure: Measure
    diracs: Measure
    dipoles: Dipoles
    fitted: Array
    background: Array
    u: Array

    @staticmethod
    def of(solution: Solution) -> StoredSolution:
        core = core_of(solution)
        names = "problem", "measure", "diracs", "dipoles", "fitted", "background"
        own = {name: getattr(solution, name) for name in names}
        return StoredSolution(
            **Stored.members_of(core),
            **own,
            certificate=core.known_certificate,
            u=dual_vector(solution),
        )

    def restored(self) -> Solution:
        """The solution, once every part has been checked."""
        check_types(self, problem=Problem)
        problem = self.problem
        account = account_of(problem, self.measure, self.diracs, self.dipoles, self.u)
        core = self.core((account,), self.certificate or ProblemEvidence(problem, self.measure))
        require(len(self.u) == problem.operator.size, "u")
        feasible(problem, "measure", self.measure)
        solution = Solution(core, problem, self.fitted, self.background)
        require(
            solution.background.shape == terms_of(problem).background.columns.shape[1:],
            "background",
        )
        return solution


def check_claims(archive: Archive, operator: Any, sample: Any) -> None:
    """Refuse an operator whose claimed size the stored data do not have, before it is built."""
    if not isinstance(sample, np.ndarray) or sample.ndim != 2 or not sample.size:
        raise DamagedError("its operator has no stored values")
    claimed = _claimed_size(archive, operator)
    if claimed > sample.shape[1]:
        raise DamagedError(
            f"its operator claims {claimed} measurements, but it holds {sample.shape[1]}"
        )


def _claimed_size(archive: Archive, node: Any) -> int:
    """How many of an operator's measurements rest on a shape in the manifest, and on no array.

    A sparse matrix may take in more measurements than it has entries. The work on those is held
    against the limit on size.
    """
    kind = node.get("type")
    if kind == "ImageConvolution":
        return math.prod(_lengths(node["shape"]))
    if kind == "Stack":
        return sum(_claimed_size(archive, part) for part in node["operators"])
    if kind != "Product":
        return 0
    matrix = node["matrix"]
    if matrix.get("type") == "SparseMatrix":
        rows, columns = _lengths(matrix["shape"])
        stored = archive.shape(matrix["values"]["array"])[-1]
    else:
        rows = 0
        columns = stored = archive.shape(matrix["array"])[-1]
    taken = _claimed_size(archive, node["operator"])
    if taken > columns:
        raise DamagedError(f"its matrix of {columns} columns is given {taken} measurements")
    archive.claim(WORKING_VECTORS * max(taken - stored, 0))
    return rows


def _lengths(shape: Any) -> list[int]:
    if not isinstance(shape, list) or any(
        type(length) is not int or length < 1 for length in shape
    ):
        raise DamagedError("a shape in its manifest is no list of positive integers")
    return shape


def _operator_sample(solution: Solution) -> tuple[Array, Array]:
    """K of the measure, of the reference and of probes across the domain, and each one's size."""
    problem = solution.problem
    lower, upper = problem.domain.lower, problem.domain.upper
    diagonal = lower + np.outer([0.125, 0.375, 0.625, 0.875], upper - lower)
    probes = Measure(problem.domain.project(diagonal), [1, 2, 3, 4])
    measures = (solution.measure, problem.reference, probes)
    operator = terms_of(problem).operator
    sizes = [operator.forward_size(measure).max() for measure in measures]
    return np.array([operator.forward(m) for m in measures]), np.array(sizes)[:, None]


def _loss_sample(solution: Solution) -> tuple[Array, Array]:
    """The data and ∇F at the fit and above it, and each one's size."""
    loss, fitted = solution.problem.loss, solution.fitted.ravel()
    data = np.asarray(loss.data, dtype=float).ravel()
    raised = fitted + (np.abs(data).max() or 1)
    rows = np.array([data, loss.gradient(fitted), loss.gradient(raised)])
    return rows, np.array([np.abs(data).max(), *[np.abs(rows[1:]).max()] * 2])[:, None]


def _domain_sample(solution: Solution) -> tuple[Array, Array]:
    """The domain's nearest points to probes in and around it, and the size of a coordinate."""
    domain = solution.problem.domain
    sides = domain.upper - domain.lower
    probes = spread_points(Box(domain.lower - sides / 2, domain.upper + sides / 2), 64)
    return domain.project(probes), np.abs(probes).max(axis=0)


SAMPLES = {"domain": _domain_sample, "operator": _operator_sample, "loss": _loss_sample}


def check_samples(
    solution: Solution, samples: dict[str, Any], given: dict[str, Any], agreement: float = 1e-9
) -> None:
    """Hold the problem's parts against what they gave when the file was written.

    The `agreement` is far above what another machine rounds differently, and far below any change
    of a parameter.
    """
    for part, sample in SAMPLES.items():
        if samples[part] is None and part == "domain":
            if given[part] is not None:
                raise RefusedError("it holds its own domain, a box; leave out domain=")
            continue
        values, sizes = sample(solution)
        same_shape = isinstance(samples[part], np.ndarray) and samples[part].shape == values.shape
        if same_shape and (np.abs(values - samples[part]) <= agreement * sizes).all():
            continue
        if given[part] is None:
            raise DamagedError(f"its {part} does not give the values that are stored with it")
        raise RefusedError(
            f"the {part} that you passed does not give the stored fit; pass the one that the "
            "problem was solved with"
        )
