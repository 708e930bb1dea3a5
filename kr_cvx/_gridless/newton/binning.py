"""A crowded reference, such as a density, gathered into fewer lines for a first, rough solve."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kr_cvx._geometry.measure import Measure, distinct_points
from kr_cvx._gridless.newton.iterate import Mixture, Task
from kr_cvx._pricing.atoms import FREE, Atoms, best_of_each
from kr_cvx._util.arrays import Array, Indices, cached_property, lengths, runs, sums

FEW_LINES = 100  # So many, or one to a measurement, are no crowd.
WIDEST = 1.0  # In resolutions. The lines of a wider bin would not act alike.
GATHERED = 8  # A bin holds at least this many lines on average.


@dataclass(frozen=True)
class Binning:
    """The reference's lines in the bins of a lattice. One line stands for each bin."""

    reference: Measure
    lines: Indices  # Those that have weight, in the order of their bins.
    bins: Indices  # Of each of `lines`.

    @staticmethod
    def of(task: Task) -> Binning | None:
        """The narrowest bins that gather enough lines, if they are a crowd and any do."""
        reference, found = task.pricing.reference, None
        lines = np.flatnonzero(reference.weights)
        if len(lines) <= max(FEW_LINES, task.operator.size):
            return None
        scaled = (reference.points[lines] - task.pricing.domain.lower) / task.operator.resolution
        for width in WIDEST * 0.5 ** np.arange(0, 20, 0.5):
            first, bins = distinct_points(np.floor(scaled / width))
            if GATHERED * len(first) > len(lines):
                break
            order = np.argsort(bins, kind="stable")
            found = Binning(reference, lines[order], bins[order])
        return found

    @cached_property
    def _totals(self) -> Array:
        return sums(self.bins, self.reference.weights[self.lines])

    def task(self, task: Task) -> Task:
        """The task in which each bin's weight lies on the line nearest to its centre of mass."""
        points, weights = self.reference.points[self.lines], self.reference.weights[self.lines]
        centres = np.transpose([sums(self.bins, x * weights) / self._totals for x in points.T])
        middle = best_of_each(self.bins, -lengths(points - centres[self.bins]), 1)
        binned = Measure(points[middle], self._totals)
        return replace(task, pricing=replace(task.pricing, reference=binned))

    def spread(self, mixture: Mixture) -> Mixture:
        """The mixture in which every line does what its bin does."""
        atoms, free = mixture.atoms, mixture.atoms.line == FREE
        options, sizes = np.flatnonzero(~free), np.bincount(self.bins)
        which, place = runs(sizes[atoms.line[options]])
        own, bins = atoms[options[which]], atoms.line[options[which]]
        lines = self.lines[(np.cumsum(sizes) - sizes)[bins] + place]
        sources = self.reference.points[lines, None]
        spread = Atoms(np.where(own.movable[..., None], own.ends, sources), own.present, lines)
        mass = mixture.mass[options[which]] * self.reference.weights[lines] / self._totals[bins]
        return Mixture(
            Atoms.join(atoms[free], spread), np.append(mixture.mass[free], mass), mixture.background
        )
