"""Taylor polynomials with arrays as coefficients, which give exact derivatives."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kr_cvx._formulas.functions import Elementary, Power
from kr_cvx._formulas.intervals import Gather
from kr_cvx._util.arrays import Array

# A monomial lists its axes in rising order: () is 1, and (0, 0, 2) is t₀²·t₂.
Monomial = tuple[int, ...]
Terms = dict[Monomial, Array]
RECIPROCAL = Power(np.array(-1.0))


def product(first: Terms, second: Terms, degree: int) -> Terms:
    """That of two polynomials, up to a total degree."""
    terms: Terms = {}
    ranked = sorted(second.items(), key=lambda item: len(item[0]))
    for one, a in first.items():
        for other, b in ranked:
            if len(one) + len(other) > degree:
                break
            key = tuple(sorted(one + other))
            terms[key] = terms[key] + a * b if key in terms else a * b
    return terms


def horner(coefficients: list[Array], change: Terms, degree: int) -> Iterator[Terms]:
    """The stages of Horner's rule for Σ coefficients[k]·changeᵏ, the last of which is that sum.

    `change` has no constant term, so stage k is only needed up to `degree` − k.
    """
    stage: Terms = {}
    for k in reversed(range(len(coefficients))):
        stage = {(): coefficients[k]} | product(change, stage, degree - k)
        yield stage


@dataclass(frozen=True)
class Jet:
    """A polynomial up to a total degree. It lists its constant term, and no term that is absent.

    The first axis of each coefficient counts points, and any axis may broadcast.
    """

    terms: Terms
    degree: int

    @staticmethod
    def coordinates(points: Array, degree: int, half: Array | None = None) -> list[Jet]:
        """Each coordinate of points + half·t."""
        jets = []
        for axis, values in enumerate(np.ascontiguousarray(points.T)):
            slope = np.ones(1) if half is None else half[axis : axis + 1]
            jets.append(Jet({(): values, (axis,): slope} if degree else {(): values}, degree))
        return jets

    def constant(self, value: Array) -> Jet:
        return Jet({(): value}, self.degree)

    @property
    def value(self) -> Array:
        return self.terms[()]

    @property
    def change(self) -> Terms:
        """All terms but the constant."""
        return {key: term for key, term in self.terms.items() if key}

    def mapped(self, function: Callable[[Array], Array]) -> Jet:
        """With a function applied to each coefficient."""
        return Jet({key: function(term) for key, term in self.terms.items()}, self.degree)

    def __neg__(self) -> Jet:
        return self.mapped(np.negative)

    def __add__(self, other: Jet) -> Jet:
        shared = {
            key: term + other.terms[key] for key, term in self.terms.items() if key in other.terms
        }
        return Jet(self.terms | other.terms | shared, self.degree)

    def __mul__(self, other: Jet) -> Jet:
        return Jet(product(self.terms, other.terms, self.degree), self.degree)

    def __truediv__(self, other: Jet) -> Jet:
        if not other.change:
            return self.mapped(lambda term: term / other.value)
        terms = (self * other.composed(RECIPROCAL)).terms
        return Jet(terms | {(): self.value / other.value}, self.degree)

    def composed(self, function: Elementary) -> Jet:
        value = function(self.value)
        if not (change := self.change):
            return self.constant(value)
        count = int(min(self.degree, function.most_terms))
        coefficients = [value, *function.terms(self.value, value, 1.0, count)]
        *_, terms = horner(coefficients, change, self.degree)
        return Jet(terms, self.degree)

    def mixed(self, mix: Callable[[Array, Array], Array], matrix: Array, doubt: Any) -> Jet:
        return self.mapped(lambda term: mix(term, matrix))

    @staticmethod
    def gathered(parts: Sequence[Jet], gather: Gather) -> Jet:
        keys = dict.fromkeys(key for part in parts for key in part.terms)
        terms = {key: gather([part.terms.get(key) for part in parts]) for key in keys}
        return Jet(terms, parts[0].degree)

    def is_positive(self, or_zero: bool) -> Jet:
        return self.constant((self.value >= 0 if or_zero else self.value > 0).astype(float))

    def stepped(self, count: Callable[[Array], Array]) -> Jet:
        return self.constant(count(self.value) % 2.0)

    def choose(self, chosen: Jet, otherwise: Jet) -> Jet:
        """One of two, by this truth value."""
        is_true = self.value > 0
        terms = {
            key: np.where(is_true, chosen.terms.get(key, 0.0), otherwise.terms.get(key, 0.0))
            for key in chosen.terms | otherwise.terms
        }
        return Jet(terms, self.degree)

    def larger(self, first: Jet, second: Jet) -> Jet:
        """The larger of two, where this truth value says if that is the first. A NaN stays."""
        terms = self.choose(first, second).terms
        return Jet(terms | {(): np.maximum(first.value, second.value)}, self.degree)

    def absolute(self, argument: Jet) -> Jet:
        return self.larger(argument, -argument)
