"""What an operator makes of unit masses at given points, in the forms that solvers need."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from kr_cvx._util.arrays import Array, Indices, Matrix, chunks
from kr_cvx._util.limits import check_memory
from kr_cvx._util.linalg import is_dense


class Responses(Protocol):
    """The responses Kδₓ at n points x, with derivatives in x up to some order."""

    def apply(self, weights: Array) -> Array:
        """The data of the measure with these weights, shape (m,)."""

    def adjoint(self, u: Array, order: int) -> tuple[Array, ...]:
        """K*u at the points, and its derivatives: shapes (n,), (n, d), (n, d, d) up to `order`."""

    def gram(self, weights: Array, order: int) -> Matrix:
        """Weighted inner products of the responses and, for order 1, of their derivatives.

        Row i is the response at point i, and row (1 + a)·n + i its derivative along axis a.
        """

    def matrix(self, order: int = 0) -> Matrix:
        """The responses and, for order 1, their derivatives as rows, in the order of `gram`."""


@dataclass(frozen=True)
class MatrixResponses:
    """Responses held as matrices: entry k of `blocks` has d^k·n rows, the point fastest."""

    blocks: tuple[Matrix, ...]
    dimension: int

    def apply(self, weights: Array) -> Array:
        return weights @ self.blocks[0]

    def adjoint(self, u: Array, order: int) -> tuple[Array, ...]:
        if order == 0:
            return (self.blocks[0] @ u,)
        count, d = self.blocks[0].shape[0], self.dimension
        return tuple(
            (block @ u).reshape(d**k, count).T.reshape(count, *[d] * k)
            for k, block in enumerate(self.blocks[: order + 1])
        )

    def gram(self, weights: Array, order: int) -> Matrix:
        if isinstance(self.blocks[0], np.ndarray):
            count = sum(map(len, self.blocks[: order + 1]))
            check_memory(48 * count**2, "the Newton system", "solve the range in parts")
            gram = np.zeros((count, count))
            for part in chunks(len(weights), count, 2**20):
                rows = np.concatenate([block[:, part] for block in self.blocks[: order + 1]])
                rows *= np.sqrt(weights[part])
                gram += rows @ rows.T
            return gram
        stacked = self.matrix(order)
        return stacked @ sparse.diags_array(weights) @ stacked.T

    def matrix(self, order: int = 0) -> Matrix:
        if order == 0:
            return self.blocks[0]
        dense = isinstance(self.blocks[0], np.ndarray)
        return np.vstack(self.blocks[:2]) if dense else sparse.vstack(self.blocks[:2], format="csr")


def gram_of_pairs(first: Indices, second: Indices, blocks: Array, count: int) -> Matrix:
    """`Responses.gram` from its blocks (rows, rows, pairs), for pairs sorted by the first.

    It is dense if that is faster.
    """
    rows, _, pairs = blocks.shape
    size, offsets = rows * count, count * np.arange(rows)
    if is_dense(size, blocks.size):
        gram = np.zeros(size**2)
        gram[(size * offsets[:, None] + offsets)[..., None] + (size * first + second)] = blocks
        return gram.reshape(size, size)
    kind = np.int32 if blocks.size < 2**31 else np.intp
    entries, columns = np.empty((rows, pairs, rows)), np.empty((rows, pairs, rows), dtype=kind)
    for k, offset in enumerate(offsets):  # One copy along so short an axis is many times slower.
        entries[..., k], columns[0, :, k] = blocks[:, k], second + offset
    columns[1:] = columns[0]
    starts = np.full(size + 1, blocks.size, dtype=kind)
    before = first.searchsorted(np.arange(count)) + pairs * np.arange(rows)[:, None]
    starts[:-1] = rows * before.ravel()
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=(size, size))


def jet_rows(dimension: int, order: int) -> int:
    """The number of rows of a value and its derivatives: 1, then d more, then d² more."""
    return (1, 1 + dimension, 1 + dimension + dimension**2)[order]


def as_jets(rows: Array, dimension: int, order: int) -> tuple[Array, ...]:
    """What `Responses.adjoint` returns, from shape (`jet_rows`, n)."""
    d, count = dimension, rows.shape[1]
    if order < 2:
        return (rows[0], rows[1:].T)[: order + 1]
    return rows[0], rows[1 : 1 + d].T, rows[1 + d :].T.reshape(count, d, d)


def as_rows(derivative: Array) -> Array:
    """Turn shape (n, k, d, ..., d) into a block of `MatrixResponses`."""
    count, width = derivative.shape[:2]
    moved = derivative.transpose(*range(2, derivative.ndim), 0, 1)
    return moved.reshape(count * math.prod(derivative.shape[2:]), width)
