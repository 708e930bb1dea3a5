"""The result of a `Model`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from kr_cvx._geometry.measure import Dipoles, Measure
from kr_cvx._problem import Problem
from kr_cvx._result.changes import format_changes, format_points
from kr_cvx._result.core import Account, Result, Scene
from kr_cvx._transport import KRNorm
from kr_cvx._unknown.unknown import Unknown
from kr_cvx._util.arrays import Array, Value, as_points, lengths
from kr_cvx._util.text import escaped, printable

# The attribute by which a result knows a variable or a constraint, also in a copy or a pickle.
TOKEN = "kr_cvx_token"


@dataclass(frozen=True, eq=False)
class Entry(Value):
    """What a result holds for one variable or constraint of its model."""

    name: str
    token: str
    value: Any


@dataclass(frozen=True, eq=False)
class Story(Value):
    """What appeared, vanished and moved under one norm, to give its argument.

    `tied` has the numbers of its measures, by falling factors, unless it is the one norm of a lone
    measure.
    """

    diracs: Measure
    dipoles: Dipoles
    tied: Sequence[int] = ()


@dataclass(frozen=True, eq=False)
class Entries(Value):
    """The values of a solve, each kind in the order in which the model has them."""

    measures: tuple[Entry, ...] = ()
    variables: tuple[Entry, ...] = ()
    duals: tuple[Entry, ...] = ()
    # The point and the duals of the compiled model, if there was one. They serve to certify it.
    x: Array | None = None
    y: Array | None = None
    norms: tuple[Entry, ...] = ()  # Each has a `Story`.
    ties: tuple[Array, ...] = ()  # Their duals; see `Multipliers`.


@dataclass(frozen=True, eq=False)
class Setting(Value):
    """What a result knows of the model around one measure. `data` and `fitted` are to be drawn."""

    unknown: Unknown
    data: Array | None
    fitted: Array


@dataclass(frozen=True, eq=False, repr=False)
class ModelResult(Result):
    """The answer to a `Model`.

    ``result[key]`` is the value at the time of that solve: a `Measure` for a `MeasureVariable`, an
    array for a ``cvxpy.Variable``, and the dual value for a constraint. A variable's name is a key
    too, and so is a constraint's label, or else "constraint 0" and so on. Keys survive pickling.

    Examples
    --------
    >>> import cvxpy as cp, kr_cvx as kr
    >>> m = kr.MeasureVariable(kr.Box(0, 10), nonneg=True, name="m")
    >>> demand = m.mass >= 3
    >>> change = kr.KRNorm(2, 0.1)(m - kr.Measure([4], [1]))
    >>> result = kr.Model(cp.Minimize(change), [demand]).solve()
    >>> print(f"{result['m'].weights.sum():.4f} {result[demand]:.4f} {result.bound:.4f}")
    3.0000 2.0000 4.0000
    """

    _entries: Entries
    _settings: tuple[Setting, ...]  # A file holds none.
    _problem: Problem | None = None  # If the model is one.

    @property
    def bound(self) -> float:
        """No measure, on a grid or off it, has a better objective, if `rigorous`.

        Otherwise it is an estimate.
        """
        return self.certificate.bound

    @property
    def rigorous(self) -> bool:
        """Whether the bound rests on a proof, and not on a search alone."""
        return self.certificate.rigorous

    @property
    def gap(self) -> float:
        """The distance between the objective and the bound."""
        return self.certificate.gap

    def __getitem__(self, key: object) -> Any:
        """The value of a measure or a variable, or the dual of a constraint."""
        entries = self._entries
        known = [*entries.measures, *entries.variables, *entries.duals]
        return known[self._find(key, known, "key", "variables and constraints")].value

    def diracs(self, measure: object = None) -> Measure:
        """What appeared (+) and vanished (−) under a norm, given the expression ``norm(...)``.

        A measure stands for its norm, if it has only one. Among several measures, name one.
        """
        return self._story(measure).diracs

    def dipoles(self, measure: object = None) -> Dipoles:
        """What moved, in the same way."""
        return self._story(measure).dipoles

    def _story(self, key: object) -> Story | Account:
        norms = self._entries.norms
        is_name = isinstance(key, str) and any(each.name == key for each in norms)
        if is_name or (hasattr(key, "is_convex") and self._core.accounts):
            return norms[self._find(key, norms, "the key", "norms, without a factor")].value
        return self._core.accounts[self._number(key)]

    def _tables(self) -> list[str]:
        """As in `Result`. Measures that are tied show their points, and their norms the changes."""
        stories = [each for each in self._entries.norms if each.value.tied]
        if not stories:
            return super()._tables()
        tied = {number for each in stories for number in each.value.tied}
        accounts = self._core.accounts
        found = []
        for number, each in enumerate(accounts):
            found.append(f"== {escaped(each.name)} ==")
            found.append(
                format_points(each.resolution, each.measure) if number in tied else each.table
            )
        for entry in stories:
            story = entry.value
            resolution = accounts[story.tied[0]].resolution
            found.append(f"== {escaped(entry.name)} ==")
            found.append(format_changes(Measure.empty(), resolution, story.diracs, story.dipoles))
        return found

    def dual(self, points: ArrayLike, measure: object = None) -> Array:
        """The dual function q at points of shape (n,) or (n, d): what a unit of mass there gains.

        That leaves out the norm. If a unit of the norm costs τ, then q = τ·α where mass appears.
        """
        scene = self.__kr_scene__(measure)
        return scene.dual(as_points("points", points, scene.domain.dimension))

    def __kr_norms__(self) -> list[KRNorm]:
        """A measure's own norm. Without one, a move costs its length, up to the domain's."""
        found = []
        for setting in self._settings:
            domain = setting.unknown.domain
            plain = KRNorm(float(lengths(domain.upper - domain.lower)) / 2)
            found.append(setting.unknown.norm if setting.unknown.term else plain)
        return found

    def __kr_scene__(self, measure: object = None) -> Scene:
        number = self._number(measure)
        if not self._settings:
            raise ValueError(
                "a saved result holds no operators; build the model again, and read the file with "
                "load(path, model=model)"
            )
        setting = self._settings[number]
        unknown = setting.unknown
        account = self._core.accounts[number]
        return Scene(
            account, unknown.pricing, unknown.largest_operator, setting.data, setting.fitted
        )

    def _number(self, measure: object) -> int:
        if measure is None and len(self._entries.measures) == 1:
            return 0
        return self._find(measure, self._entries.measures, "measure", "measure variables")

    def _find(self, key: object, known: Sequence[Entry], argument: str, kinds: str) -> int:
        if not self._core.accounts:
            raise ValueError(f"the result has no measure, since its status is {self.status!r}")
        if isinstance(key, str):
            found = [k for k, each in enumerate(known) if each.name == key]
        else:
            found = [k for k, each in enumerate(known) if each.token == getattr(key, TOKEN, None)]
        if len(found) > 1:
            raise ValueError(
                f"{len(found)} of the model's {kinds} are named {key!r}; pass the one that you mean"
            )
        if not found:
            names = printable(", ".join(each.name for each in known))
            raise ValueError(f"{argument} must be one of the model's {kinds}, or its name: {names}")
        return found[0]


def measure_number(result: ModelResult, measure: object) -> int:
    """The place of a measure variable, or of its name, among a result's."""
    return result._number(measure)


def entries_of(result: ModelResult) -> Entries:
    """The values that a result holds."""
    return result._entries


def problem_of(result: ModelResult) -> Problem | None:
    """The problem that a result's model is, if it is one."""
    return result._problem
