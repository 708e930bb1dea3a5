"""The global search for atoms that violate the optimality condition."""

from dataclasses import dataclass, replace

import numpy as np

from kr_cvx._arrays import Array
from kr_cvx._certificate.ascent import climb, compass_search, first_of_neighbours
from kr_cvx._certificate.atoms import FREE, Atoms
from kr_cvx._certificate.bounds import Suprema
from kr_cvx._certificate.dual import DualFunction
from kr_cvx._certificate.scan import Lattice, Scan
from kr_cvx._certificate.seeds import PARTNERS, best_of_each, nonnegative_seeds, signed_seeds
from kr_cvx._limits import current_limits, limits
from kr_cvx._operators.base import resolutions
from kr_cvx._problem import Problem

SAME_SUMMIT = 0.25  # In resolutions. Of violators this close, one is inserted at a time.
UNCHANGED = 1e-7  # Relative to α. If q moved less, its summits are where they were.


@dataclass(frozen=True)
class Findings:
    """Local maxima of the violation, the worst first."""

    dual: DualFunction
    atoms: Atoms
    violations: Array
    kinked: bool = False  # Whether q was seen to have a kink at one of them.

    @staticmethod
    def ranked(dual: DualFunction, atoms: Atoms, violations: Array) -> "Findings":
        order = np.argsort(-violations, kind="stable")
        return Findings(dual, atoms[order], violations[order])

    def extended(self, seeds: Atoms) -> "Findings":
        """These findings, and the summits above more seeds."""
        if not len(seeds):
            return self
        atoms, violations = climb(self.dual, seeds, accuracy=1e-9)
        return Findings.ranked(
            self.dual, Atoms.join(self.atoms, atoms), np.append(self.violations, violations)
        )

    @property
    def violation(self) -> float:
        return float(self.violations.max(initial=-1.0))

    def violators(self, threshold: float) -> Atoms:
        """Distinct atoms whose violation exceeds `threshold`, the worst first."""
        problem = self.dual.problem
        atoms = self.atoms[self.violations > threshold]
        atoms = atoms[first_of_neighbours(atoms, SAME_SUMMIT * resolutions(problem.operator))]
        if problem.nonnegative:
            kept = atoms.line == FREE
            kept[best_of_each(atoms.line, -np.arange(len(atoms), dtype=float), PARTNERS)] = True
            return atoms[kept]
        return atoms

    def suprema(self) -> Suprema:
        """The largest values found. They bound the dual function only if nothing was missed."""
        dual, line = self.dual, self.atoms.line
        scale = 1 + float(self.violations.max(where=line == FREE, initial=0))
        if not dual.problem.nonnegative:
            return Suprema(scale, np.sign(dual.problem.reference.weights) * dual.at_lines)
        best = np.zeros(len(dual.profits))
        pinned = line != FREE
        profits = self.violations[pinned] * dual.problem.norm.alpha + dual.profits[line[pinned]]
        np.maximum.at(best, line[pinned], profits)
        return Suprema(scale, best[:-1] + dual.at_lines)


class Search:
    """Scan q on a lattice, then climb from every promising point and pair."""

    def __init__(self, problem: Problem, density: float | None = None) -> None:
        default = {1: 4.0, 2: 3.0}.get(problem.domain.dimension, 2.0)
        self.lattice = Lattice(problem, density or default)
        self._last: tuple[Array, Atoms] | None = None  # A scan, and the summits found from it.

    def __call__(self, dual: DualFunction, accuracy: float = 1e-9) -> Findings:
        scan = self.scan(dual)
        last, self._last = self._last, None
        if last and np.abs(scan.values - last[0]).max() <= UNCHANGED * dual.problem.norm.alpha:
            return self._climb(dual, last[1], accuracy)
        findings = self._climb(dual, self.seeds(dual, scan), accuracy)
        self._last = scan.values, findings.atoms
        return findings

    def scan(self, dual: DualFunction) -> Scan:
        return Scan(self.lattice, self.lattice.sample(dual.u))

    def seeds(self, dual: DualFunction, scan: Scan) -> Atoms:
        return (nonnegative_seeds if dual.problem.nonnegative else signed_seeds)(dual, scan)

    def _climb(self, dual: DualFunction, seeds: Atoms, accuracy: float) -> Findings:
        # A seed within a node of an active atom would only climb to it.
        seeds = Atoms.join(dual.active, seeds)
        spacing = np.minimum(self.lattice.spacing, resolutions(dual.problem.operator) / 3)
        distinct = first_of_neighbours(seeds, 0.75 * spacing)
        distinct[: len(dual.active)] = True
        return Findings.ranked(dual, *climb(dual, seeds[distinct], accuracy))


def without_derivatives(findings: Findings, threshold: float) -> Findings:
    """The findings, with what a denser search that uses only values of q adds above `threshold`.

    An operator without bounds is only said to be smooth. At a kink Newton's method stops short of
    the maximum, and would take it for no violator.
    """
    dual = findings.dual
    spacing = Search(dual.problem).lattice.spacing
    denser = {1: 3.3, 2: 1.3}.get(len(spacing), 1) * (resolutions(dual.problem.operator) / spacing)
    scanned = current_limits()["scan_nodes"]
    with limits(scan_nodes=4 * scanned):
        search = Search(dual.problem, float(denser.min()))
    seeds = Atoms.join(findings.atoms, search.seeds(dual, search.scan(dual)))
    atoms, violations, kinks = compass_search(dual, seeds, threshold)
    more = violations > threshold
    found = Findings.ranked(
        dual,
        Atoms.join(findings.atoms, atoms[more]),
        np.append(findings.violations, violations[more]),
    )
    return replace(found, kinked=bool(kinks.any()))
