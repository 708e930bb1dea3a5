"""The convex set on which measures live."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._util.arrays import (
    EPS,
    Array,
    Mask,
    Value,
    as_array,
    as_points,
    frozen,
    lengths,
    set_fields,
)

# Relative to its box: a domain's members that differ by this much contradict each other.
CONTRADICTION = 1e-6


@runtime_checkable
class Domain(Protocol):
    """A compact, convex set. Any object with these six members works as a domain.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> isinstance(kr.Ball([0, 0], 1), Domain), isinstance((0, 1), Domain)
    (True, False)
    """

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
        """Whether each of the points (n, d) lies inside or, up to rounding, on the boundary."""

    def project(self, points: Array) -> Array:
        """The nearest points of the set; the last axis holds the coordinates."""

    def walls(self, points: Array) -> tuple[Array, ArrayLike, ArrayLike]:
        """The depths, normals and curvatures of its k walls, as seen from points (n, d).

        The shapes are (n, k), (n, k, d) and (n, k, d, d); the last two may broadcast. If the set is
        {x : gₖ(x) ≤ 0} with convex gₖ, these are −gₖ, ∇gₖ and ∇²gₖ, each divided by |∇gₖ|. The
        proof trusts that every y in the set has normal·(y − x) ≤ depth.
        """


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

    def walls(self, points: Array) -> tuple[Array, Array, float]:
        """Its lower sides, then its upper ones; see `Domain`."""
        axes = np.eye(self.dimension)
        return np.hstack([points - self.lower, self.upper - points]), np.vstack([-axes, axes]), 0.0

    def __repr__(self) -> str:
        return f"Box({self.lower.squeeze().tolist()}, {self.upper.squeeze().tolist()})"


def check_domain(domain: object) -> None:
    """Refuse what is no domain, or one whose members describe different sets."""
    if not isinstance(domain, Domain):
        raise ValueError(
            "domain must be something like Box(lower, upper), Ball(centre, radius) or "
            f"Polytope(vertices), not {type(domain).__name__}"
        )
    if type(domain).__module__.startswith(__package__):
        return
    box, name = Box(domain.lower, domain.upper), type(domain).__name__
    if not all(isinstance(corner, np.ndarray) for corner in (domain.lower, domain.upper)):
        raise ValueError(f"domain: the corners lower and upper of {name} must be NumPy arrays")
    sides = box.upper - box.lower
    points = np.vstack(
        [corners_of(box), spread_points(Box(box.lower - sides, box.upper + sides), 64)]
    )
    points = np.vstack([points, spread_points(box, 64)])
    nearest = domain.project(points)
    depths, normals, _ = walls_of(domain, points)
    allowed = CONTRADICTION * sides + 4 * rounding_of(box)
    slack, moved = np.abs(normals) @ allowed, (np.abs(nearest - points) > allowed).any(axis=1)
    heights = np.einsum("nki,nmi->nkm", normals, nearest[::4] - points[:, None]).max(axis=2)
    own_depths = walls_of(domain, nearest)[0].min(axis=1)
    faults = {
        "`project` gives points that `contains` refuses": ~domain.contains(nearest),
        "`project` moves points that `contains` admits": domain.contains(points) & moved,
        "it reaches beyond `lower` and `upper`": np.abs(box.project(nearest) - nearest) > allowed,
        "the normals of its `walls` are not of length 1": np.abs(lengths(normals) - 1) > 1e-9,
        "one of its `walls` cuts into it": heights > depths + slack,
        "`walls` lacks a part of its boundary": moved & (own_depths > lengths(allowed)),
    }
    for fault, where in faults.items():
        if where.any():
            raise ValueError(
                f"domain: {name} is not one convex set, since {fault}; correct that, or use a "
                "Box, a Ball or a Polytope"
            )


def walls_of(domain: Domain, points: Array) -> tuple[Array, Array, ArrayLike]:
    """`Domain.walls`, with the normals in their full shape."""
    depths, normals, curvatures = domain.walls(points)
    if np.shape(normals) != (shape := (*depths.shape, points.shape[1])):
        normals = np.broadcast_to(normals, shape)
    return depths, np.asarray(normals), curvatures


def rounding_of(domain: Any) -> Array:
    """How far rounding may put a point of the boundary off it, along each axis."""
    lower, upper = domain.lower, domain.upper
    return EPS * (np.maximum(np.abs(lower), np.abs(upper)) + 16 * (upper - lower))


def corners_of(domain: Domain) -> Array:
    """The corners of the bounding box; in many dimensions, only two."""
    ends = np.array([domain.lower, domain.upper])
    return lattice(list(ends.T)) if domain.dimension < 9 else ends


def lattice(axes: Sequence[ArrayLike]) -> Array:
    """All points with one coordinate from each axis, shape (n, d), the last axis fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def spread_points(domain: Domain, count: int) -> Array:
    """Evenly spread points that fall in step with no lattice of sensors."""
    primes = [n for n in range(2, 16 * domain.dimension) if all(n % k for k in range(2, n))]
    shares = (0.5 + np.arange(count)[:, None] * np.sqrt(primes[: domain.dimension])) % 1
    return domain.project(domain.lower + shares * (domain.upper - domain.lower))


def coarse_points(domain: Domain, most: int) -> Array:
    """The corners of the bounding box, and the middles of its faces of each dimension.

    If those are more than `most`, the corners come first, and the others are drawn.
    """
    d = domain.dimension
    steps: Any
    if 3**d <= most:
        steps = lattice([[0, 1, 2]] * d)
    else:
        random = np.random.default_rng(0)
        corners = (
            lattice([[0, 2]] * d) if 2**d <= 2 * most else 2 * random.integers(2, size=(most, d))
        )
        steps = np.unique(np.vstack([corners, random.integers(3, size=(most, d))]), axis=0)
    levels = np.array([domain.lower, domain.lower / 2 + domain.upper / 2, domain.upper])
    return levels[steps, np.arange(d)]


def beside_planes(planes: tuple[Array, ...], points: Array, most: int) -> Array:
    """About `most` points for each axis, moved onto its planes, and the same just below those."""
    found = [points[:0]]
    for axis, places in enumerate(planes):
        if len(places):
            places = places[:: len(places) // (most + 1) + 1]
            each = 1 if len(planes) == 1 else max(most // len(places), 1)
            for own in (places, np.nextafter(places, -np.inf)):
                found.append(np.resize(points, (each * len(own), len(planes))))
                found[-1][:, axis] = own.repeat(each)
    return np.vstack(found)


def holds(outer: Domain, inner: Domain) -> bool:
    """Whether one domain plainly holds another: it is the same, or holds its bounding box."""
    if type(outer) is type(inner) and (outer is inner or _described(outer) == _described(inner)):
        return True
    if isinstance(outer, Box):
        slack = rounding_of(inner)
        return bool(
            np.all((outer.lower <= inner.lower + slack) & (inner.upper - slack <= outer.upper))
        )
    return bool(outer.contains(lattice(list(np.transpose([inner.lower, inner.upper])))).all())


def _described(domain: Domain) -> object:
    """What tells one of our own domains from others of its kind."""
    if not isinstance(domain, Value):
        return id(domain)
    return {name: np.asarray(value).tolist() for name, value in domain.__getstate__().items()}
