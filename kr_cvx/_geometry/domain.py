"""The convex set on which measures live."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._util.arrays import Array, Mask, Value, as_array, as_points, frozen, set_fields


@runtime_checkable
class Domain(Protocol):
    """What the solvers ask of a compact, convex set."""

    @property
    def lower(self) -> Array:
        """The lower corner of its bounding box, shape (d,)."""

    @property
    def upper(self) -> Array:
        """The upper corner of its bounding box, shape (d,)."""

    @property
    def dimension(self) -> int:
        """The number of coordinates of a point."""

    def contains(self, points: ArrayLike) -> Mask:
        """Whether each point lies inside or on the boundary."""

    def project(self, points: Array) -> Array:
        """The nearest points of the set; the last axis holds the coordinates."""

    def blocked(self, points: Array, directions: Array) -> Mask:
        """The coordinates in which the boundary stops each point from following its direction."""


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Box(Value):
    """An interval, a rectangle or a box, boundary included.

    Parameters
    ----------
    lower, upper : float or array_like, shape (d,)
        Opposite corners: numbers in 1D, sequences otherwise.

    Examples
    --------
    >>> Box([0, 0], [4, 3]).contains([[4, 1], [5, 1]])
    array([ True, False])
    """

    lower: Array
    upper: Array

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        low = frozen(np.atleast_1d(as_array("lower", lower)))
        high = frozen(np.atleast_1d(as_array("upper", upper)))
        if low.ndim != 1 or low.shape != high.shape or not low.size:
            raise ValueError(
                "lower and upper must be two numbers or two sequences of one length, "
                f"not of shapes {low.shape} and {high.shape}"
            )
        if not (low < high).all():
            raise ValueError(
                f"the box is empty: lower {low.tolist()} must be below upper {high.tolist()} "
                "on every axis"
            )
        set_fields(self, lower=low, upper=high)

    @property
    def dimension(self) -> int:
        """The number of coordinates of a point."""
        return len(self.lower)

    def contains(self, points: ArrayLike) -> Mask:
        """Whether each point lies inside or on the boundary."""
        where = as_points("points", points, self.dimension)
        return np.all((self.lower <= where) & (where <= self.upper), axis=1)

    def project(self, points: Array) -> Array:
        """The nearest points of the box; the last axis holds the coordinates."""
        return np.minimum(np.maximum(points, self.lower), self.upper)

    def blocked(self, points: Array, directions: Array) -> Mask:
        """The coordinates in which a wall stops each point from following its direction."""
        return np.where(directions < 0, points <= self.lower, points >= self.upper)

    def __repr__(self) -> str:
        return f"Box({self.lower.squeeze().tolist()}, {self.upper.squeeze().tolist()})"


def check_domain(domain: object) -> None:
    """Refuse what is no domain, or one that does not fill its bounding box."""
    if not isinstance(domain, Domain):
        raise ValueError(
            f"domain must be something like Box(lower, upper), not {type(domain).__name__}"
        )
    box = Box(domain.lower, domain.upper)
    corners = (
        lattice(list(zip(box.lower, box.upper, strict=True)))
        if box.dimension < 9
        else box.lower[None]
    )
    if not domain.contains(np.vstack([corners, spread_points(box, 64)])).all():
        raise ValueError(f"domain: {type(domain).__name__} does not fill its box; use a Box")


def lattice(axes: Sequence[ArrayLike]) -> Array:
    """All points with one coordinate from each axis, shape (n, d), the last axis fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def spread_points(domain: Domain, count: int) -> Array:
    """Evenly spread points that fall in step with no lattice of sensors."""
    primes = [n for n in range(2, 16 * domain.dimension) if all(n % k for k in range(2, n))]
    shares = (0.5 + np.arange(count)[:, None] * np.sqrt(primes[: domain.dimension])) % 1
    return domain.project(domain.lower + shares * (domain.upper - domain.lower))
