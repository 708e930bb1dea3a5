"""The parts of a model that are priced on their own: a lone measure, or a tree of measures."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from kr_cvx._cvxpy.conic import Answer, Extension
from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.conic.cuts import Cut, Cuts
from kr_cvx._gridless.conic.link import Link
from kr_cvx._outline.outline import Multipliers
from kr_cvx._pricing.oracle import AtomOracle

Atoms = TypeVar("Atoms")  # All that a finite program may use of a part.
Read = TypeVar("Read")  # What an answer says about it. It has the `slack` of its z.
Read_co = TypeVar("Read_co", covariant=True)
Item = TypeVar("Item")


class Attachment(Protocol[Read_co]):
    """Where a part's variables and rows stand in one program."""

    def read(self, answer: Answer, size: float) -> Read_co:
        """What a solution says, for an objective of about this size."""

    def along(self, answer: Answer) -> list[Measure]:
        """The change of each measure along a ray, in the user's units."""


@dataclass(frozen=True)
class Cleaning:
    """How boldly an answer is tidied."""

    faint: float  # An atom with less than this share of the largest mass is left out.
    within: float  # In lengths. Points this close are made one.


class Part(ABC, Generic[Atoms, Read]):
    """What the conic master asks of one. It has a link for each measure, and their `numbers`."""

    links: list[Link]
    numbers: tuple[int, ...]

    @abstractmethod
    def atoms_of(self, measures: Sequence[Measure | None]) -> Atoms | None:
        """Those of a start, which has a measure or None for each of the model's."""

    @abstractmethod
    def first(self, start: Atoms | None) -> Atoms:
        """Those of the first round."""

    @abstractmethod
    def attach(
        self, program: Extension, atoms: Atoms, price: float, sliding: Any
    ) -> Attachment[Read]:
        """Tie z and t to the atoms. z may miss at the `price`, unless that is zero."""

    @abstractmethod
    def sliding(
        self, reading: Read, known: Read, radius: float, widest: float
    ) -> tuple[Atoms, Any]:
        """The atoms of a program in which those in use move, and what `attach` needs for that.

        The curvatures come from the duals of `known`. Heavy atoms go at most the `radius`, and
        faint ones up to the `widest`. Its `count` says how many may move.
        """

    @abstractmethod
    def searchable(self, reading: Read) -> Any:
        """The dual function, for the oracle."""

    @abstractmethod
    def cut(self, reading: Read, prices: Any) -> Cut:
        """The inequality that the oracle's prices give."""

    @abstractmethod
    def add_plain_cuts(self, program: Extension) -> None:
        """Add what holds for all measures with no search, beyond what holds for each link."""

    @abstractmethod
    def violators(self, prices: Any, every: bool) -> Atoms:
        """The atoms that pay, or only the best of them."""

    @abstractmethod
    def in_use(self, reading: Read) -> Atoms:
        """The atoms that have mass."""

    @abstractmethod
    def count(self, reading: Read) -> int:
        """How many of those a history shows."""

    @abstractmethod
    def renewed(self, new: list[Atoms], reading: Read, is_replaced: bool) -> Atoms:
        """New atoms, and those of a reading that are worth keeping.

        It `is_replaced` if the new ones include its own after a slide that can be trusted.
        """

    @abstractmethod
    def cleaned(self, reading: Read, cleaning: Cleaning) -> Atoms:
        """The few atoms of a tidy answer."""

    @abstractmethod
    def outline_of(self, atoms: Atoms) -> object:
        """Something that differs if one cleaning has left fewer atoms or points than another."""

    @abstractmethod
    def is_lean(self, reading: Read) -> bool:
        """Whether all atoms are in use."""

    @abstractmethod
    def measures(self, reading: Read, keep_dust: bool) -> list[Measure]:
        """Its measures, in the user's units."""

    @abstractmethod
    def duals(self, reading: Read) -> list[Any]:
        """Those of each measure's scaled z."""

    @abstractmethod
    def reading_of(self, measures: Sequence[Measure], duals: Multipliers, unit: float) -> Read:
        """The model's measures as if a program had found them, with these duals of the user's.

        `unit` is that of the program's objective.
        """


def in_order(parts: Sequence[Part], items: Iterable[Sequence[Item]]) -> list[Item]:
    """One item for each of the model's measures, from a list for each part."""
    found: dict[int, Item] = {}
    for part, own in zip(parts, items, strict=True):
        found.update(zip(part.numbers, own, strict=True))
    return [found[number] for number in range(len(found))]


def cuts_of(
    answer: Answer, parts: Sequence[Part], readings: Sequence[Any], prices: Sequence[Any]
) -> Cuts:
    each = zip(parts, readings, prices, strict=True)
    return Cuts(answer, [part.cut(reading, own) for part, reading, own in each])


def searched_cuts(
    answer: Answer, parts: Sequence[Part], readings: Sequence[Any], oracle: AtomOracle
) -> Cuts:
    """Those from the local maxima that a search finds."""
    duals = [part.searchable(reading) for part, reading in zip(parts, readings, strict=True)]
    return cuts_of(answer, parts, readings, oracle.search(duals))
