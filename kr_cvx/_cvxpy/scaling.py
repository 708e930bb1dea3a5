"""Units in which a conic program's numbers lie near 1, whatever units it was written in.

Each variable and each constraint gets one factor. The factors' logarithms make those of the blocks'
largest entries as small as they can be, in the sense of least squares. A change of the user's units
only shifts those logarithms, so it leaves the scaled program as it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from kr_cvx._util.arrays import Array, Indices, Matrix

# How much each kind of number says about the units, beside a coefficient of a constraint. A bound
# may be far from binding, and the terms of an objective far from balanced.
DATA, BOUND, OBJECTIVE = 3.0, 0.1, 0.3
RIDGE = 1e-10  # Fixes the factors that change no scaled number.


@dataclass(frozen=True)
class SharedUnit:
    """Variables whose entries are known multiples of one unit, and a hint at that unit, or zero."""

    variables: Sequence[cp.Variable]
    multiples: Array
    hint: float


@dataclass(frozen=True)
class RowMap:
    """turn·scale·turn. The product is never formed: its rounding would lose the smaller scales."""

    turn: Matrix
    scale: Matrix

    def __call__(self, rows: Any) -> Any:
        return self.turn @ (self.scale @ (self.turn @ rows))

    def transposed(self, dual: Array) -> Array:
        return self.turn @ (self.scale.T @ (self.turn @ dual))


def choose_units(
    p: Matrix,
    c: Array,
    a: Matrix,
    b: Array,
    dims: Any,
    blocks: list[int],
    first_columns: dict[int, int],
    shared: Sequence[SharedUnit],
) -> tuple[RowMap, Array, float]:
    """A map of the rows that keeps each cone, each column's unit, and the objective's unit.

    `blocks` has the number of rows of each constraint.
    """
    group = np.searchsorted(sorted(first_columns.values()), np.arange(len(c)), "right")
    multiples, hints = np.ones(len(c)), []
    for each in shared:
        columns = np.concatenate([first_columns[v.id] + np.arange(v.size) for v in each.variables])
        group[columns], multiples[columns] = group[columns[0]], each.multiples
        hints += [(group[columns[0]], each.hint)] * (each.hint > 0)

    # The unknowns: 0 for nothing, the groups of columns, two for each block, and the objective's.
    table = sparse.hstack([a @ sparse.diags_array(multiples), b[:, None]], format="csr")
    turn, tilt = _light_cone_coordinates(table, dims)
    block = 1 + group.max() + 2 * np.repeat(np.arange(len(blocks)), blocks)
    last = 1 + group.max() + 2 * len(blocks)
    entries = sparse.coo_array(turn @ table)
    row, column = entries.row, np.append(group, 0)[entries.col]
    linear = (dims.zero <= row) & (row < dims.zero + dims.nonneg)
    weights = np.where(column > 0, 1, np.where(linear, BOUND, DATA))
    facts: list[tuple[Any, ...]] = [
        (block[row], tilt[row], column, 1, weights, entries.data),
        (last, 0, group, 1, OBJECTIVE, c * multiples),
        (last, 0, group, 2, OBJECTIVE, p.diagonal() * multiples**2),
        *[(0, 0, unknown, 1, DATA, np.array([1 / hint])) for unknown, hint in hints],
    ]
    logs = _least_squares(
        np.vstack([np.column_stack(np.broadcast_arrays(*f)) for f in facts]), last
    )

    factors = np.exp(logs[block] + tilt * logs[block + 1]) / (turn @ turn).diagonal()
    # Scaling z in y·exp(x/y) ≤ z by k adds y·log k to x.
    x = _exponential_rows(dims)
    shift = np.exp(logs[block[x]]) * logs[block[x] + 1]
    scale = sparse.diags_array(factors) + sparse.csr_array((shift, (x, x + 1)), shape=turn.shape)
    return RowMap(turn, scale), multiples * np.exp(logs[group]), float(np.exp(-logs[last]))


def _exponential_rows(dims: Any) -> Indices:
    first = dims.zero + dims.nonneg + sum(dims.soc) + sum(n * (n + 1) // 2 for n in dims.psd)
    return first + 3 * np.arange(dims.exp)


def _light_cone_coordinates(table: Matrix, dims: Any) -> tuple[Matrix, Array]:
    """A symmetric map of the rows, and the power of its block's second factor that each takes.

    CVXPY writes x² ≤ y·z as the cone (y + z, y − z, 2x), where y and z may have very different
    sizes. Such a cone stays the same if y is multiplied and z divided by one number.
    """
    count, sizes = table.shape[0], np.array(dims.soc, dtype=int)
    heads = (dims.zero + dims.nonneg + np.cumsum(sizes) - sizes)[sizes > 2]
    y, z = abs(table[heads] + table[heads + 1]), abs(table[heads] - table[heads + 1])
    heads = heads[(y.multiply(z).sum(axis=1) == 0) & (y.sum(axis=1) > 0) & (z.sum(axis=1) > 0)]
    diagonal, tilt = np.ones(count), np.zeros(count)
    diagonal[heads + 1] = -1
    tilt[heads], tilt[heads + 1], tilt[_exponential_rows(dims) + 2] = 1, -1, 1
    across = sparse.csr_array((np.ones(len(heads)), (heads, heads + 1)), shape=(count, count))
    return sparse.diags_array(diagonal) + across + across.T, tilt


def _least_squares(facts: Array, last: int) -> Array:
    """The unknowns x with x[row] + tilt·x[row + 1] + power·x[column] + log |value| ≈ 0.

    Each fact is (row, tilt, column, power, weight, value). Of equal kinds the largest value counts.
    """
    facts = facts[facts[:, -1] != 0]
    facts = facts[np.lexsort((-np.abs(facts[:, -1]), *facts[:, :4].T))]
    facts = facts[np.diff(facts[:, :4], axis=0, prepend=np.nan).any(axis=1)]
    row, tilt, column, power, weight, value = facts.T
    unknowns = np.concatenate([row, row + 1, column]).astype(int)
    factors = np.tile(weight, 3) * np.concatenate([np.ones(len(row)), tilt, power]) * (unknowns > 0)
    system = sparse.csr_array(
        (factors, (np.tile(np.arange(len(row)), 3), unknowns)), (len(row), last + 2)
    )
    normal = sparse.csc_array(system.T @ system + RIDGE * sparse.eye_array(last + 2))
    return spsolve(normal, system.T @ (-weight * np.log(np.abs(value))))
