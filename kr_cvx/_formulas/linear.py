"""Linear functions of a formula, moved inside its outer products.

That saves work, and digits: the entries of f·fᵀ cancel like the square of those of f.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kr_cvx._formulas.nodes import (
    Gathered,
    Node,
    Over,
    Plus,
    Times,
    elementwise,
    mixed,
    reshaped,
    summed,
)
from kr_cvx._util.arrays import EPS, Array


def weighted_sum(node: Node, weights: Array, slack: Array) -> Node:
    """The number Σ weights·entries, for all flat weights within the slack."""
    if isinstance(node, Gathered) and _hides_nothing(node):
        (source,) = node.args
        index = node.index.ravel()
        rounding = (np.bincount(index)[index] - 1) * EPS
        slack = slack * (1 + rounding) + rounding * np.abs(weights)
        totals: list[Any] = [np.bincount(index, each, source.size) for each in (weights, slack)]
        return weighted_sum(source, *totals)
    if isinstance(node, Times | Over) and node.size > 1:
        rest, factor = node.args
        if isinstance(node, Times) and rest.size < factor.size:
            rest, factor = factor, rest
        if factor.size == 1:
            return elementwise(type(node), weighted_sum(rest, weights, slack), reshaped(factor, ()))
    if factors := _outer_factors(node):
        column, row = factors
        inner = mixed(column, weights.reshape(node.shape), slack.reshape(node.shape))
        return summed(elementwise(Times, inner, row))
    return reshaped(mixed(reshaped(node, (node.size,)), weights[:, None], slack[:, None]), ())


def congruent(node: Node, w: Array) -> Node | None:
    """W·node·Wᵀ for a matrix that is a sum of multiples of outer products, or else None."""
    if factors := _outer_factors(node):
        column, row = (mixed(each, w.T) for each in factors)
        return elementwise(Times, reshaped(column, (len(w), 1)), row)
    if not isinstance(node, Plus | Times | Over):
        return None
    is_number = [arg.size == 1 for arg in node.args]
    allowed = {Plus: [[False, False]], Over: [[False, True]], Times: [[False, True], [True, False]]}
    if is_number not in allowed[type(node)]:
        return None
    if any(arg.size > 1 and arg.shape != node.shape for arg in node.args):
        return None
    args = [arg if arg.size == 1 else congruent(arg, w) for arg in node.args]
    return None if None in args else elementwise(type(node), *args)  # type: ignore[arg-type]


def _outer_factors(node: Node) -> tuple[Node, Node] | None:
    """The two vectors of an outer product."""
    if not isinstance(node, Times) or len(node.shape) != 2 or 1 in node.shape:
        return None
    rows, columns = node.shape
    for column, row in (node.args, node.args[::-1]):
        if column.shape == (rows, 1) and row.shape == (1, columns):
            return reshaped(column, (rows,)), reshaped(row, (columns,))
    return None


def _hides_nothing(node: Gathered) -> bool:
    """Whether it has one argument, which is finite wherever the node is."""
    source = node.args[0]
    is_used = np.bincount(node.index.ravel(), minlength=source.size) > 0
    if len(node.args) > 1 or is_used.all() or not _outer_factors(source):
        return len(node.args) == 1 and bool(is_used.all())
    table = is_used.reshape(source.shape)
    return bool(table.any(axis=0).all() and table.any(axis=1).all())
