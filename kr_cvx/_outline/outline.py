"""A model with ordinary variables z = K m and t in the place of each measure's terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from kr_cvx._cvxpy.compiled import ConicProgram
from kr_cvx._unknown.ties import Family, Tie
from kr_cvx._unknown.unknown import Measurement, Unknown
from kr_cvx._util.arrays import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Outline:
    """A compiled model, in which nothing ties z and t to measures yet.

    `z` and `t` have the columns of each unknown, and `tied` has the column of each tie.
    """

    program: ConicProgram
    unknowns: list[Unknown]
    z: list[Indices]
    t: list[int]
    constrained: list[Mask]  # The entries of each z that a constraint holds.
    least: float  # A lower bound on the minimised objective, from its sign alone.
    families: list[Family]
    ties: list[Tie]
    tied: Indices


@dataclass(frozen=True)
class Score:
    """What a model's own expressions say of a point."""

    objective: float | None  # That which is minimised. None if they give it no finite value.
    size: float  # What it would be if no terms in it cancelled.
    is_met: bool | None  # Whether each constraint holds in its own terms. None if they cannot tell.


class Judge(Protocol):
    """A model in the user's own expressions."""

    def score(self, measurements: Sequence[Measurement], x: Array) -> Score:
        """The verdict on these measures, with the ordinary variables of a point of the outline."""


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The duals of a solved outline, in the user's units.

    y is that of its rows at the point x. Each measure has u for its z, and τ for its t.
    Each tie has its τ, and then what a unit of mass gains at each point of its reference.
    """

    x: Array
    y: Array
    u: list[Array]
    tau: list[float]
    ties: list[Array]
