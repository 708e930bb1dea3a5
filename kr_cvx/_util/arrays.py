"""Array types, immutable values, and the checks that all user input passes through."""

import functools
import numbers
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from kr_cvx._util.limits import check_memory, check_time

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Matrix = Any  # An ndarray or a SciPy sparse array; the code that takes one works on both.
Result = TypeVar("Result")

EPS = float(np.finfo(float).eps)

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """The standard one without the lock of Python 3.11, which costs more than a NumPy call."""

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            value = instance.__dict__[self.attrname] = self.func(instance)
            return value


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Make an array that we own read-only."""
    array.flags.writeable = False
    return array


def as_array(name: str, value: Any) -> Array:
    """A read-only float64 copy of `value`, which must be real, finite and unmasked."""
    if _hides_entries(value):
        raise ValueError(f"{name} has masked entries; drop them, or fill them with .filled()")
    try:
        raw = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if raw.dtype.kind == "c":
        raise ValueError(f"{name} is complex; pass its real and imaginary parts separately")
    numeric = raw.dtype.kind in "biuf" or (
        raw.dtype.kind == "O" and all(_is_real(item) for item in raw.flat)
    )
    if not numeric:
        raise ValueError(f"{name} must hold real numbers only, with no text or missing values")
    check_memory(9 * raw.size, name, "split the data into parts")
    array = np.array(raw, dtype=np.float64, order="C")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinite values; remove or replace them")
    return frozen(array)


def _hides_entries(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(np.ma.is_masked(item) for item in value if isinstance(item, np.ma.MaskedArray))
    return isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)


def _is_real(item: object) -> bool:
    is_decimal = isinstance(item, numbers.Number) and not isinstance(item, numbers.Complex)
    return is_decimal or isinstance(item, numbers.Real)


def as_points(name: str, value: Any, dimension: int | None = None) -> Array:
    """Points of shape (n, d), from shape (n,) or (n, d).

    If `dimension` is given and above 1, shape (d,) is one point.
    """
    points = as_array(name, value)
    if points.ndim > 2 or (points.ndim == 2 and points.shape[1] == 0):
        raise ValueError(f"{name} must have shape (n,) or (n, d), not {points.shape}")
    if dimension is not None and points.size == 0:
        return points.reshape(0, dimension)
    if points.ndim < 2:
        points = points.reshape((1, -1) if points.size == dimension else (-1, 1))
    if dimension is not None and points.shape[1] != dimension:
        raise ValueError(f"{name} must have shape (n, {dimension}), not {np.shape(value)}")
    return points


def as_number(name: str, value: Any) -> float:
    """One finite, real number."""
    array = as_array(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, not an array of shape {array.shape}")
    return float(array)


def as_positive(name: str, value: Any) -> float:
    """One finite number above zero."""
    number = as_number(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number:g}")
    return number


def as_count(name: str, value: Any, least: int = 1) -> int:
    """One whole number, no smaller than `least`."""
    number = as_number(name, value)
    if number != int(number) or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {number:g}")
    return int(number)


def as_flag(name: str, value: object) -> bool:
    """True or False, and nothing that merely converts to them."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def set_fields(instance: object, **values: object) -> None:
    """Store checked values on a frozen dataclass."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)


def lengths(vectors: Array) -> Array:
    """Euclidean lengths along the last axis."""
    if vectors.shape[-1] == 1:
        return np.abs(vectors[..., 0])
    squares = vectors * vectors
    total = squares[..., 0] + squares[..., 1]
    for axis in range(2, vectors.shape[-1]):  # A sum along so short an axis is many times slower.
        total += squares[..., axis]
    return np.sqrt(total)


def quick_tree(points: Array) -> cKDTree:
    """A k-d tree for one query, which is built in half the usual time."""
    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def fft_length(least: int) -> int:
    """A length of at least this, with small factors. SciPy's would cost an import."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15))


def sums(labels: Indices, values: Array, count: int = 0) -> Array:
    """The sum of the values under each label, for at least `count` labels."""
    return np.bincount(labels, values, count).astype(float, copy=False)


def runs(counts: Indices) -> tuple[Indices, Indices]:
    """For runs of these lengths laid end to end: each item's run, and its place in that run."""
    run = np.arange(len(counts)).repeat(counts)
    return run, np.arange(len(run)) - (counts.cumsum() - counts)[run]


def chunks(count: int, entries_each: float, budget: float = 2**18) -> Iterator[slice]:
    """Cover `count` items with one or more slices of about `budget` entries.

    All long work is cut up here, so this is where it watches the time limit.
    """
    step = max(1, int(budget / max(entries_each, 1)))
    for start in range(0, max(count, 1), step):
        check_time()
        yield slice(start, start + step)


def pairs_within(
    first: Array, second: Array, radius: float
) -> Iterator[tuple[Indices, Indices, Array]]:
    """The pairs of unequal points within `radius`, and their distances, in one or more parts.

    A sweep along the widest axis finds them sooner than a tree is built. No part divides the
    pairs of a point of `first`.
    """
    one, other = np.ascontiguousarray(first.T), np.ascontiguousarray(second.T)
    axis = widest(other)
    order = other[axis].argsort()
    other = other.take(order, axis=1)
    starts = other[axis].searchsorted(one[axis] - radius)
    for i, j in spans(starts, other[axis].searchsorted(one[axis] + radius, "right")):
        distance = lengths((one.take(i, axis=1) - other.take(j, axis=1)).T)
        near = ((distance <= radius) & (distance > 0)).nonzero()[0]
        yield i[near], order[j[near]], distance[near]


def widest(coordinates: Array) -> int:
    """The row of coordinates (d, n) that spreads most."""
    return int(np.ptp(coordinates, axis=1).argmax()) if min(coordinates.shape) > 1 else 0


def spans(starts: Indices, stops: Indices) -> Iterator[tuple[Indices, Indices]]:
    """All pairs (i, j) with starts[i] ≤ j < stops[i], in one or more parts."""
    counts = stops - starts
    for part in chunks(len(counts), counts.max(initial=0), 2**17):
        run, place = runs(counts[part])
        yield run + part.start, starts[part][run] + place


def remembering(function: Callable[[Array], Result]) -> Callable[[Array], Result]:
    """A function of one array that keeps its last two results, which callers must not change."""
    last: list[tuple[Array, Result]] = []

    def remembered(array: Array) -> Result:
        for known, result in last[:]:
            if np.array_equal(known, array):
                return result
        last[:] = [(array.copy(), result := function(array)), *last[:1]]
        return result

    return remembered


class Value:
    """A base for classes that pickle without their caches, and come back read-only."""

    def __getstate__(self) -> dict[str, object]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), functools.cached_property)
        }

    def __setstate__(self, state: dict[str, object]) -> None:
        for name, value in state.items():
            # A view, because `copy.copy` passes the original's own arrays.
            vars(self)[name] = frozen(value.view()) if isinstance(value, np.ndarray) else value
