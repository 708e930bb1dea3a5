"""Units in which a conic program's numbers lie near 1, whatever units it was written in.

Every row and every column has its own. See docs/method/solving-models.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from kr_cvx._cvxpy.compiled import ConicProgram
from kr_cvx._util.arrays import Array, Indices, Matrix

UNKNOWN = -1  # The group of a row or a column that nothing has reached.


@dataclass(frozen=True)
class Units:
    """What the solver sees as 1 in each column of a program, and in its objective."""

    columns: Array
    objective: float

    def distance(self, other: Units) -> float:
        """The largest factor by which a column's unit differs from the other's."""
        return float(np.exp(np.abs(np.log(self.columns / other.columns)).max()))


@dataclass(frozen=True)
class SharedUnit:
    """Columns that are known multiples of one unit, which is likely to be at least `hint`."""

    columns: Indices
    multiples: Array
    hint: float


@dataclass(frozen=True)
class _Groups:
    """Rows or columns whose log units are known but for one constant in each group."""

    group: Indices
    logs: Array

    @staticmethod
    def unknown(count: int) -> _Groups:
        return _Groups(np.full(count, UNKNOWN), np.zeros(count))

    def reached(
        self, by: _Groups, own: Indices, other: Indices, logs: Array, blocks: Indices
    ) -> _Groups:
        """These groups, and new ones for all that an entry ties to a known one of `by`.

        Entry k ties own[k] to other[k], and asks that their logs differ by logs[k]. Only entries to
        one group count, since those alone can be compared, and of them the largest.
        """
        new = (self.group[own] == UNKNOWN) & (by.group[other] != UNKNOWN)
        own, other, logs = own[new], other[new], logs[new] + by.logs[other[new]]
        order = np.lexsort((-logs, by.group[other], own))
        chosen = order[np.diff(own[order], prepend=-1) > 0]
        at = own[chosen]
        kinds = np.unique(
            by.group[other[chosen]] * (blocks.max() + 1) + blocks[at], return_inverse=True
        )[1]
        found = _Groups(self.group.copy(), self.logs.copy())
        found.group[at] = self.group.max() + 1 + kinds
        found.logs[at] = logs[chosen]
        return found

    def completed(self, first: int) -> _Groups:
        """With a group of its own for each that has none, numbered from `first`."""
        alone = self.group == UNKNOWN
        return _Groups(
            first + np.where(alone, self.group.max() + np.cumsum(alone), self.group), self.logs
        )

    def negated(self) -> _Groups:
        return _Groups(self.group, -self.logs)


@dataclass(frozen=True)
class _Facts:
    """Wishes that matrix @ (the groups' constants) + values be zero.

    A fact whose `harmless` is ±1 counts for less the further it misses with that sign.
    """

    matrix: Matrix
    values: Array
    weights: Array
    harmless: Array


@dataclass(frozen=True)
class FirstUnits:
    """The choice of units before anything is known of the solution.

    The measures' columns have known ratios. Those spread to the rows that hold them, to those rows'
    other columns, and so on. Least squares in the logarithms then fixes one factor for each group.
    A change of the user's units only shifts logarithms, so it leaves the scaled program as it is.
    """

    generations: int = 6  # How far the ratios spread.
    # How much each kind of number says, beside a coefficient of a constraint. A bound may be far
    # from binding, and the terms of an objective far from balanced.
    data: float = 3.0
    bound: float = 0.1
    objective: float = 0.3
    ridge: float = 1e-10  # Fixes the factors that change no scaled number.
    reweightings: int = 4

    def __call__(self, program: ConicProgram, shared: Sequence[SharedUnit]) -> Units:
        rows, columns = self._groups(program, shared)
        count = rows.group.max() + 2  # The last unknown is the objective's.
        facts = [
            self._coefficients(program, rows, columns, count),
            *self._constants(program, rows, count),
            *self._objective_terms(program, columns, count),
            _cone_facts(program, rows, count),
        ]
        for each in shared:
            if each.hint > 0:
                terms = [(columns.group[each.columns[:1]], -1.0)]
                facts.append(
                    _largest(
                        terms, np.log([each.hint]), np.zeros(1, dtype=int), count, self.data, -1
                    )
                )
        logs = self._least_squares(facts, count)
        return Units(np.exp(columns.logs + logs[columns.group]), float(np.exp(logs[-1])))

    def _groups(
        self, program: ConicProgram, shared: Sequence[SharedUnit]
    ) -> tuple[_Groups, _Groups]:
        """Those of the rows, and of the columns."""
        entries = program.A.tocoo()
        bundles = program.cones.bundles
        bundle, column, logs = bundles[entries.row], entries.col, np.log(np.abs(entries.data))
        parts = _parts(program)[np.flatnonzero(np.diff(bundles, prepend=-1))]
        rows, columns = _Groups.unknown(len(parts)), _Groups.unknown(len(program.c))
        for number, each in enumerate(shared):
            columns.group[each.columns] = number
            columns.logs[each.columns] = np.log(each.multiples)
        for _ in range(self.generations):
            known = columns.group.max()
            rows = rows.reached(columns, bundle, column, logs, parts)
            # A column's unit is the largest in which none of these entries passes its row's.
            inverse = columns.negated().reached(
                rows.negated(), column, bundle, logs, program.column_blocks
            )
            columns = inverse.negated()
            if columns.group.max() == known:
                break
        columns = columns.completed(0)
        rows = rows.completed(columns.group.max() + 1)
        return _Groups(rows.group[bundles], rows.logs[bundles]), columns

    def _coefficients(
        self, program: ConicProgram, rows: _Groups, columns: _Groups, count: int
    ) -> _Facts:
        entries = program.A.tocoo()
        i, j = entries.row, entries.col
        values = np.log(np.abs(entries.data)) + columns.logs[j] - rows.logs[i]
        kinds = _parts(program)[i] * (program.column_blocks.max() + 1) + program.column_blocks[j]
        return _largest([(columns.group[j], 1.0), (rows.group[i], -1.0)], values, kinds, count, 1.0)

    def _constants(self, program: ConicProgram, rows: _Groups, count: int) -> list[_Facts]:
        """The largest of data and of demands, which zero does not meet, and the tightest bound."""
        is_bound = program.cones.is_inequality & (program.b > 0)
        found = []
        for chosen, sign, weight in (
            (~is_bound & (program.b != 0), 1, self.data),
            (is_bound, -1, self.bound),
        ):
            values = sign * (np.log(np.abs(program.b[chosen])) - rows.logs[chosen])
            terms = [(rows.group[chosen], -1.0 * sign)]
            found.append(_largest(terms, values, _parts(program)[chosen], count, weight, -1))
        return found

    def _objective_terms(self, program: ConicProgram, columns: _Groups, count: int) -> list[_Facts]:
        found = []
        for power, factors in (1.0, program.c), (2.0, program.P.diagonal()):
            j = np.flatnonzero(factors)
            values = np.log(np.abs(factors[j])) + power * columns.logs[j]
            terms = [(columns.group[j], power), (np.full(len(j), count - 1), -1.0)]
            found.append(
                _largest(terms, values, program.column_blocks[j], count, self.objective, -1)
            )
        return found

    def _least_squares(self, facts: list[_Facts], count: int) -> Array:
        matrix = sparse.vstack([each.matrix for each in facts], format="csr")
        values = np.concatenate([each.values for each in facts])
        weights = np.concatenate([each.weights for each in facts])
        harmless = np.concatenate([each.harmless for each in facts])
        logs, excused = np.zeros(count), np.zeros(len(values))
        for _ in range(self.reweightings):
            squares = sparse.diags_array(weights**2 / (1 + excused**2))
            normal = matrix.T @ squares @ matrix + self.ridge * sparse.eye_array(count)
            # Each solve counts from the last, so that the ridge holds nothing back in the end.
            logs = logs - spsolve(normal.tocsc(), matrix.T @ (squares @ (matrix @ logs + values)))
            excused = np.maximum(harmless * (matrix @ logs + values), 0)
            if excused.max(initial=0) < 1:
                break
        return logs


def _parts(program: ConicProgram) -> Indices:
    """A number that rows share if they have one constraint, and one role in their cones."""
    return 3 * program.row_blocks + program.cones.roles


def _largest(
    terms: list[tuple[Indices, float]],
    values: Array,
    kinds: Indices,
    count: int,
    weight: float,
    harmless: int = 0,
) -> _Facts:
    """The facts Σ factor·x[unknown] + value ≈ 0, of which only the largest counts among equals.

    The facts of one kind share their weight, so that the length of a vector changes nothing.
    """
    key = np.zeros(len(values), dtype=np.int64)
    for unknown, _ in terms:
        key = key * count + unknown
    order = np.lexsort((-values, key))
    kept = order[np.diff(key[order], prepend=-1) > 0]
    rows = np.tile(np.arange(len(kept)), len(terms))
    columns = np.concatenate([unknown[kept] for unknown, _ in terms])
    factors = np.repeat([factor for _, factor in terms], len(kept))
    matrix = sparse.csr_array((factors, (rows, columns)), (len(kept), count))
    return _Facts(matrix, values[kept], weight * _shares(kinds[kept]), np.full(len(kept), harmless))


def _shares(kinds: Indices) -> Array:
    _, kind, counts = np.unique(kinds, return_inverse=True, return_counts=True)
    return 1 / np.sqrt(counts[kind].astype(float))


def _cone_facts(program: ConicProgram, rows: _Groups, count: int) -> _Facts:
    """That the units of a cone's rows must keep it."""
    means = program.cones.means
    tied = np.flatnonzero(np.diff(means.indptr))
    relations = (means - sparse.eye_array(means.shape[0], format="csr"))[tied]
    each = np.arange(len(rows.group))
    member = sparse.csr_array((np.ones(len(each)), (each, rows.group)), (len(each), count))
    weights = _shares(program.row_blocks[tied])
    return _Facts(relations @ member, relations @ rows.logs, weights, np.zeros(len(tied)))


def row_units(program: ConicProgram, units: Units, distant: float) -> Array:
    """Each row's largest term. A solver judges all rows beside the largest constant.

    So a bound, which may be far from binding, is left at most so many times as `distant`.
    """
    terms = abs(program.A).multiply(units.columns).max(axis=1).toarray()
    is_bound = program.cones.is_inequality & (program.b > 0)
    constants = np.abs(program.b) / np.where(is_bound, distant, 1)
    return program.cones.units_for(np.maximum(terms, constants))


def units_at(program: ConicProgram, sizes: Array, old: Units, shrink: float) -> Units:
    """The largest units in which no term passes the sum of its row's terms at a point.

    `sizes` has the size of each column there; infinite ones come back where no row limits them.
    Terms far below their old units may be a solver's dust, so a row counts as at least `shrink`
    times its old unit.
    """
    entries = abs(program.A)
    bundles = program.cones.bundles
    terms = np.maximum(
        entries @ sizes + np.abs(program.b), shrink * row_units(program, old, np.inf)
    )
    terms = np.maximum.reduceat(terms, np.flatnonzero(np.diff(bundles, prepend=-1)))[bundles]
    is_sign = program.cones.is_inequality & (np.diff(entries.indptr) == 1) & (program.b == 0)
    weights = np.where(is_sign, 0, 1 / terms)
    inverse = entries.multiply(weights[:, None]).max(axis=0).toarray()

    linear, quadratic = np.abs(program.c), program.P.diagonal()
    objective = max(float(linear @ sizes + quadratic @ sizes**2), shrink * old.objective)
    inverse = np.max([inverse, linear / objective, np.sqrt(quadratic / objective)], axis=0)
    with np.errstate(divide="ignore"):
        return Units(1 / inverse, objective)
