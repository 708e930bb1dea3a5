"""The bound for an exact fit with m ≥ 0, from duals u + λ·v with a long ray v.

The gap falls like 1/λ, and what the proof allows for rounding grows like λ.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from operator import attrgetter

import numpy as np

from kr_cvx._gridless.conic.cuts import AtomCut, Cut, Cuts
from kr_cvx._gridless.conic.finite import FiniteModel, Point
from kr_cvx._gridless.conic.part import searched_cuts
from kr_cvx._gridless.conic.pinned import Equations, Pinning
from kr_cvx._gridless.conic.relaxation import Relaxation
from kr_cvx._outline.candidates import Candidate
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._result.certificate import Bound
from kr_cvx._util.arrays import EPS, Array


@dataclass(frozen=True)
class Tilting:
    """A `candidate` on the points that a model's equations force, and the search for its bound."""

    model: FiniteModel
    pools: list[Atoms]
    relaxation: Relaxation
    candidate: Candidate
    ray: Array | None
    lengths: tuple[float, float, int] = (1e2, 1e9, 11)  # The first λ, the last, and their number.
    step: float = 4.0  # The most by which λ changes from one proof to the next.
    hopeless: float = 1e-3  # A larger relative gap is not worth a proof.
    rounding: float = 2e-14  # About what a proof allows, beside the sum of the duals' terms.
    slides: int = 3
    last_slides: int = 8  # Before a proof. So near to rounding, their duals scatter.
    checked: int = 5  # So many of those are judged by their bounds.
    proofs: int = 6

    @staticmethod
    def near(
        point: Point, models: list[FiniteModel], pools: list[Atoms], relaxation: Relaxation
    ) -> Tilting | None:
        """That near a point, if any, from the first of the `models` that leaves no slack."""
        links = [link for part in models[0].parts for link in part.links]
        equations = Equations.of(models[0])
        if equations is None:
            return None
        pinning = Pinning(equations)
        own = [links.index(link) for link in equations.links]
        measures = [
            p.measures(r, False)[0] for p, r in zip(models[0].parts, point.readings, strict=True)
        ]
        points = pinning.points([measures[k] for k in own])
        if points is None:
            return None
        pools = [
            pinning.options(links[k], points) if k in own else each for k, each in enumerate(pools)
        ]
        for model in models:
            fitted = model.solve(pools)
            if fitted.readings and fitted.miss <= model.feasible:
                for candidate in chain(model.cleaned(fitted), [model.candidate(fitted)]):
                    if candidate.is_feasible:
                        ray = pinning.ray(points, [fitted.readings[k] for k in own])
                        return Tilting(model, pools, relaxation, candidate, ray)
        return None

    def bounds(self, tol: float) -> Iterator[tuple[Cuts, Bound]]:
        """Those for a few λ, each nearer to the best, until one closes the gap."""
        size = self.model.size
        length = self._first_length(tol)
        discount = 0.0  # For each unit of λ: what the proof has added to the slope.
        for _ in range(self.proofs if length else 0):
            cuts = self._soundest(length, discount * length)
            if cuts is None:
                return
            falling = self._shortfall(cuts)
            cuts = cuts.proven(size, self.relaxation.oracle)
            bound = self.relaxation.bound(cuts, size)
            yield cuts, bound
            if self.candidate.closes(bound.value, tol):
                return
            growing = max(self.candidate.gap(bound.value) - falling, falling / 100)
            discount += max(cut.overcharge for cut in cuts.each) / length
            length *= np.clip(np.sqrt(falling / growing), 1 / self.step, self.step)

    def _first_length(self, tol: float) -> float:
        """The λ that is best by the search and a guess at the rounding; zero if none is good."""
        value = abs(self.candidate.value)
        best = 0.0
        least = self.hopeless * value
        for length in np.geomspace(*self.lengths) if self.ray is not None else ():
            found = self._searched(self._tilted(length, 0.0), self.slides)
            if not found:
                continue
            cuts = max(found, key=attrgetter("promise"))
            growing = self.rounding * self.model.scaled.objective_unit * sum(map(_terms, cuts.each))
            gap = self._shortfall(cuts) + growing
            if gap < least:
                best = length
                least = gap
            if growing > least / self.step or least < tol * value / 2:
                break
        return best

    def _shortfall(self, cuts: Cuts) -> float:
        value = self.candidate.value
        return max(value - cuts.promise * self.model.scaled.objective_unit, EPS * abs(value))

    def _tilted(self, length: float, discount: float) -> FiniteModel:
        assert self.ray is not None
        return replace(self.model, tilt=length * self.model.size * self.ray, discount=discount)

    def _soundest(self, length: float, discount: float) -> Cuts | None:
        """The cuts with the best bound. Inexact duals may promise more than they give."""
        model = self._tilted(length, discount)
        models = model, replace(model, ridge=FiniteModel.ridge)
        found = [cuts for each in models for cuts in self._searched(each, self.last_slides)]
        best = sorted(found, key=attrgetter("promise"))[-self.checked :]
        return max(best, key=lambda c: self.relaxation.bound(c, model.size).value, default=None)

    def _searched(self, model: FiniteModel, steps: int) -> list[Cuts]:
        """The cuts of a few steps, in which the atoms at each point part a little."""
        point = model.solve(self.pools)
        found = []
        for _ in range(steps if point.readings else 0):
            slid = model.slid(point, point, model.widest_radius)
            if slid is point:
                break
            point = slid
            found.append(
                searched_cuts(point.answer, model.parts, point.readings, self.relaxation.oracle)
            )
        return found


def _terms(cut: Cut) -> float:
    """The sum of the sizes of the terms of ⟨u, z⟩."""
    assert isinstance(cut, AtomCut)
    link = cut.link
    sizes = link.exact.operator.forward_size(link.measure_of(cut.reading))
    return float(np.abs(cut.terms[0]) @ link.frame.scaled(sizes))
