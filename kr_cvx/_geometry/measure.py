"""Discrete signed measures, and the moves between them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._util.arrays import (
    Array,
    Indices,
    Value,
    as_array,
    as_number,
    as_points,
    frozen,
    set_fields,
)


def distinct_points(points: Array) -> tuple[Indices, Indices]:
    """Group exactly equal points, in order of first appearance.

    Returns the index of each group's first point, and each point's group.
    """
    leading = np.sort(points[:, 0])
    if not (leading[1:] == leading[:-1]).any():
        return np.arange(len(points)), np.arange(len(points))
    order = np.lexsort(points.T)
    starts = np.append(True, (points[order[1:]] != points[order[:-1]]).any(axis=1))
    leader = np.empty_like(order)
    leader[order] = order[starts][np.cumsum(starts) - 1]
    is_first = leader == np.arange(len(points))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[leader]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Measure:
    """An immutable, signed sum of point masses.

    Exactly equal points count as one; the others keep their order. Sums and differences drop
    the points that cancel exactly.

    Parameters
    ----------
    points : array_like, shape (n,) or (n, d)
    weights : array_like, shape (n,)

    Attributes
    ----------
    points : ndarray, shape (n, d)
    weights : ndarray, shape (n,)

    Examples
    --------
    >>> Measure([0, 1], [2, 1]) - 2 * Measure([0], [1])
    Measure(points=[1.], weights=[1.])
    """

    points: Array
    weights: Array

    __array_ufunc__ = None  # Makes a NumPy scalar times a measure a measure.

    def __init__(self, points: ArrayLike, weights: ArrayLike) -> None:
        where = as_points("points", points)
        mass = np.atleast_1d(as_array("weights", weights))
        if mass.shape != (len(where),):
            raise ValueError(
                f"weights must have shape ({len(where)},), one for each of the points, "
                f"not {mass.shape}"
            )
        first, group = distinct_points(where)
        if len(first) < len(where):
            where, mass = frozen(where[first]), frozen(np.bincount(group, mass))
        set_fields(self, points=where, weights=mass)

    @classmethod
    def empty(cls, dimension: int = 1) -> Measure:
        """The zero measure."""
        return cls(np.empty((0, dimension)), [])

    @property
    def dimension(self) -> int:
        """The number of coordinates of a point."""
        return self.points.shape[1]

    def __len__(self) -> int:
        return len(self.weights)

    def __add__(self, other: Measure) -> Measure:
        if not isinstance(other, Measure):
            return NotImplemented
        if not len(self) or not len(other):
            return without_zeros(other if len(other) else self)
        if self.dimension != other.dimension:
            raise ValueError(
                f"the measures' points have {self.dimension} and {other.dimension} coordinates; "
                "give both the same dimension"
            )
        points = np.vstack([self.points, other.points])
        return without_zeros(Measure(points, np.append(self.weights, other.weights)))

    def __radd__(self, other: int) -> Measure:
        """For `sum`, which starts from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __sub__(self, other: Measure) -> Measure:
        return self + -other if isinstance(other, Measure) else NotImplemented

    def __mul__(self, factor: float) -> Measure:
        return Measure(self.points, as_number("factor", factor) * self.weights)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Measure:
        if as_number("divisor", divisor) == 0:
            raise ValueError("divisor must not be zero")
        return Measure(self.points, self.weights / divisor)

    def __neg__(self) -> Measure:
        return self * -1

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Measure):
            return NotImplemented
        if self.dimension != other.dimension:
            return not (self.weights.any() or other.weights.any())
        return not len(self - other)

    def __reduce__(self) -> tuple[type[Measure], tuple[Array, Array]]:
        return Measure, (self.points, self.weights)

    def __repr__(self) -> str:
        return f"Measure(points={_brief(self.points)}, weights={_brief(self.weights)})"


@dataclass(frozen=True, eq=False, repr=False)
class Dipoles(Value):
    """Moves of mass, each from a source to a target.

    Attributes
    ----------
    source, target : ndarray, shape (n, d)
    mass : ndarray, shape (n,)
        Positive.
    """

    source: Array
    target: Array
    mass: Array

    def __post_init__(self) -> None:
        set_fields(self, **{name: as_array(name, value) for name, value in vars(self).items()})

    def __len__(self) -> int:
        return len(self.mass)

    def as_measure(self) -> Measure:
        """The change that the moves make: Σ mass·(δ_target − δ_source)."""
        return Measure(self.target, self.mass) - Measure(self.source, self.mass)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={_brief(value)}" for name, value in vars(self).items())
        return f"Dipoles({fields})"


def without_zeros(measure: Measure) -> Measure:
    """The same measure, less its points of weight zero."""
    kept = measure.weights != 0
    return measure if kept.all() else Measure(measure.points[kept], measure.weights[kept])


def as_measure(name: str, value: object, dimension: int | None = None) -> Measure:
    """Check that `value` is a measure, of the given dimension unless it is empty."""
    if not isinstance(value, Measure):
        remedy = "use Measure(points, weights)"
        if hasattr(value, "measure"):
            remedy = "pass its .measure"
        elif hasattr(value, "__kr_norm__"):
            remedy = "in a model write operator @ m, and after a solve pass m.value"
        raise ValueError(f"{name} must be a Measure, not {type(value).__name__}; {remedy}")
    if dimension is None or value.dimension == dimension:
        return value
    if len(value):
        raise ValueError(f"{name} must have points of dimension {dimension}, not {value.dimension}")
    return Measure.empty(dimension)


def _brief(array: Array) -> str:
    flat = array[:, 0] if array.ndim == 2 and array.shape[1] == 1 else array
    text = np.array2string(flat, separator=", ", precision=6, threshold=8, edgeitems=2)
    return " ".join(text.split())
