"""A model's result as a file holds it: values, duals and the bound, and not the model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kr_cvx._geometry.measure import Dipoles, Measure
from kr_cvx._io.stored import Stored, check_dipoles, check_types, is_vector, require
from kr_cvx._result.core import Account, core_of
from kr_cvx._result.model_result import Entries, Entry, ModelResult, Story, entries_of
from kr_cvx._util.arrays import Array, frozen


@dataclass(frozen=True)
class StoredResult(Stored):
    """`tokens` are those of the measures."""

    accounts: Sequence[Account]
    tokens: Sequence[str]
    variables: Sequence[Entry]
    duals: Sequence[Entry]
    x: Array | None
    y: Array | None
    norms: Sequence[Entry]
    ties: Sequence[Array]

    @staticmethod
    def of(result: ModelResult) -> StoredResult:
        """Its certificate is computed now if need be, since the file will have no model."""
        core = core_of(result)
        entries = entries_of(result)
        return StoredResult(
            **Stored.members_of(core),
            certificate=core.certificate,
            accounts=core.accounts,
            tokens=tuple(each.token for each in entries.measures),
            variables=entries.variables,
            duals=entries.duals,
            x=entries.x,
            y=entries.y,
            norms=entries.norms,
            ties=entries.ties,
        )

    def restored(self) -> ModelResult:
        """The result, once every part has been checked."""
        check_types(
            self, accounts=list, tokens=list, variables=list, duals=list, norms=list, ties=list
        )
        require(all(map(is_vector, self.ties)), "ties")
        require(self.certificate is not None, "certificate")
        assert self.certificate is not None
        core = self.core(tuple(self.accounts), self.certificate)
        require(
            len(self.tokens) == len(self.accounts)
            and all(isinstance(each, str) for each in self.tokens),
            "tokens",
        )
        require(
            (self.x is None and self.y is None) or (is_vector(self.x) and is_vector(self.y)),
            "x or y",
        )
        measures = (
            Entry(each.name, token, each.measure)
            for each, token in zip(self.accounts, self.tokens, strict=True)
        )
        variables = tuple(map(_entry, self.variables))
        require(all(isinstance(each.value, np.ndarray) for each in variables), "variables")
        duals = tuple(map(_entry, self.duals))
        norms = tuple(_norm(entry, self.accounts) for entry in self.norms)
        entries = Entries(
            tuple(measures), variables, duals, self.x, self.y, norms, tuple(self.ties)
        )
        return ModelResult(core, entries, ())


def _entry(entry: Entry) -> Entry:
    require(isinstance(entry, Entry), "entry")
    check_types(entry, name=str, token=str)
    if isinstance(entry.value, list):  # The dual of a cone has a part for each argument.
        return replace(entry, value=tuple(map(_array, entry.value)))
    return entry if entry.value is None else replace(entry, value=_array(entry.value))


def _norm(entry: Entry, accounts: Sequence[Account]) -> Entry:
    require(isinstance(entry, Entry), "norm")
    check_types(entry, name=str, token=str, value=Story)
    story = entry.value
    check_types(story, diracs=Measure, dipoles=Dipoles, tied=list)
    require(all(type(k) is int and 0 <= k < len(accounts) for k in story.tied), "tied")
    check_dipoles(story.dipoles, story.diracs.dimension)
    return replace(entry, value=replace(story, tied=tuple(story.tied)))


def _array(value: Any) -> Array:
    require(isinstance(value, np.ndarray | float | int | complex), "value")
    return frozen(np.array(value))
