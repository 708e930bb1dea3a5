"""Between a model's own variables and the plain values of its results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kr_cvx._geometry.measure import Dipoles, Measure, as_measure
from kr_cvx._modelling.translation import Translation
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._result.core import Account, core_of
from kr_cvx._result.model_result import TOKEN, Entries, Entry, ModelResult, Story, entries_of
from kr_cvx._util.arrays import Array, frozen


def accounts_for(
    model: Translation, measures: Sequence[Measure], u: Sequence[Array], prices: Sequence[float]
) -> tuple[Account, ...]:
    """Those of a model's measures, with the duals of their z and t."""
    found = []
    for slots, measure, own, price in zip(model.slots, measures, u, prices, strict=True):
        operator = slots.unknown.operator
        changes = slots.unknown.changes(measure)
        found.append(
            Account(
                slots.measure.name,
                measure,
                *changes,
                own,
                price,
                operator.resolution,
                operator.tabulated,
            )
        )
    return tuple(found)


def entries_for(
    model: Translation,
    accounts: Sequence[Account],
    variables: Sequence[Array],
    duals: Sequence[Any],
) -> Entries:
    """The values under the names and tokens of the model's variables, constraints and norms."""

    def entries(
        parts: Sequence[Any], names: Sequence[str], values: Sequence[Any]
    ) -> tuple[Entry, ...]:
        each = zip(parts, names, values, strict=True)
        return tuple(
            Entry(name, getattr(part, TOKEN), _read_only(value)) for part, name, value in each
        )

    own = [slots.measure for slots in model.slots]
    labels = [each.label or f"constraint {k}" for k, each in enumerate(model.constraints)]
    return Entries(
        measures=entries(own, [each.name for each in own], [a.measure for a in accounts]),
        variables=entries(model.variables, [each.name() for each in model.variables], variables),
        duals=entries(model.constraints, labels, duals),
        norms=entries(
            model.norms, [each.name() for each in model.norms], _stories(model, accounts)
        ),
    )


def _stories(model: Translation, accounts: Sequence[Account], dust: float = 1e-9) -> list[Story]:
    """That of each of the model's `norms`, less what a solver has left in its last digits."""
    number = {slots.measure: k for k, slots in enumerate(model.slots)}
    found = []
    for term in model.norms:
        own = tuple(number[measure] for measure in term.measures)
        if model.slots[own[0]].norms:
            found.append(_multiple(accounts[own[0]], term.factor))
            continue
        argument = term.argument_at([accounts[k].measure for k in own])
        parts = term.definition[0].decompose(argument)
        sizes = zip(term.ratios.values(), (accounts[k].measure.weights for k in own), strict=True)
        least = dust * abs(term.factor) * max(np.abs(c * w).max(initial=0) for c, w in sizes)
        atoms, mass = Atoms.from_change(parts.diracs, parts.dipoles, term.measure.domain.dimension)
        kept = np.flatnonzero(mass > least)
        kept = kept[atoms[kept].in_order()]
        found.append(Story(*atoms[kept].change(mass[kept]), own))
    return found


def _multiple(account: Account, factor: float) -> Story:
    moves = account.dipoles
    ends = (moves.source, moves.target) if factor > 0 else (moves.target, moves.source)
    return Story(factor * account.diracs, Dipoles(*ends, abs(factor) * moves.mass))


def _read_only(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_read_only, value))
    return frozen(value.copy()) if isinstance(value, np.ndarray) else value


def measures_for(model: Translation, given: object, name: str) -> list[Measure | None]:
    """A measure, or None, for each of a model's: from a result, a dictionary, or a lone measure."""
    own = [slots.measure for slots in model.slots]
    names = ", ".join(map(str, own))
    found: list[Any]
    if isinstance(given, ModelResult):
        found = [entry.value for entry in entries_of(given).measures] or [None] * len(own)
    elif isinstance(given, Measure):
        found = [given]
    elif isinstance(given, Mapping):
        found = [given.get(each, given.get(each.name)) for each in own]
        if len(given) != sum(each is not None for each in found):
            raise ValueError(
                f"{name} must have only the model's measure variables as keys: {names}"
            )
    else:
        raise ValueError(
            f"{name} must be a ModelResult or a dictionary such as {{m: measure}}, "
            f"not {type(given).__name__}"
        )
    if len(found) != len(own):
        raise ValueError(
            f"{name} has {len(found)} measure(s), but the model has {len(own)}: {names}"
        )
    pairs = zip(own, found, strict=True)
    return [
        None if each is None else as_measure(name, each, m.domain.dimension) for m, each in pairs
    ]


def attached(result: ModelResult, model: Translation) -> ModelResult:
    """A result with the keys and operators of a model that has been built anew in the same way."""
    core = core_of(result)
    entries = entries_of(result)
    if not core.accounts:
        return result
    stored = (
        [(len(each.u), each.measure.dimension) for each in core.accounts],
        [np.shape(each.value) for each in entries.variables],
        len(entries.duals),
        [len(each) for each in entries.ties],
    )
    expected = (
        [(each.unknown.operator.size, each.unknown.domain.dimension) for each in model.slots],
        [each.shape for each in model.variables],
        len(model.constraints),
        [1 + len(each.reference) for each in model.structure.ties],
    )
    for part, own, other in zip(
        ("measures or operators", "variables", "constraints", "norms"),
        stored,
        expected,
        strict=True,
    ):
        if own != other:
            raise ValueError(
                f"the result is not that of this model, since its {part} differ in number or size; "
                "build the model as it was solved"
            )
    measures = [each.measure for each in core.accounts]
    variables = [each.value for each in entries.variables]
    keyed = entries_for(model, core.accounts, variables, [each.value for each in entries.duals])
    return ModelResult(
        core,
        replace(keyed, x=entries.x, y=entries.y, ties=entries.ties),
        model.settings(measures, variables),
    )
