"""Domains with curved or slanted walls."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull, QhullError

from kr_cvx._geometry.domain import rounding_of
from kr_cvx._util.arrays import (
    Array,
    Indices,
    Mask,
    Value,
    as_array,
    as_points,
    as_positive,
    chunks,
    frozen,
    lengths,
    quick_tree,
    set_fields,
)

THINNEST = 1e3  # A domain must be this many times as thick as the rounding of its points.


class _Shape(Value):
    """A domain that is given by its walls. A point within rounding of a wall counts as on it."""

    lower: Array
    upper: Array

    @property
    def dimension(self) -> int:
        """The number of coordinates of a point."""
        return len(self.lower)

    def contains(self, points: ArrayLike) -> Mask:
        """Whether each point lies inside or, up to rounding, on the boundary."""
        return self._contains(as_points("points", points, self.dimension))

    def _contains(self, points: Array) -> Mask:
        raise NotImplementedError


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Ball(_Shape):
    """An interval, a disc or a ball, boundary included.

    Parameters
    ----------
    centre : float or array_like, shape (d,)
    radius : float

    Examples
    --------
    >>> disc = Ball([0, 0], 5)
    >>> disc.contains([[3, 4], [4, 4]]), disc.project(np.array([6.0, 8.0]))
    (array([ True, False]), array([3., 4.]))
    """

    centre: Array
    radius: float

    def __init__(self, centre: ArrayLike, radius: float) -> None:
        middle = frozen(np.atleast_1d(as_array("centre", centre)))
        if middle.ndim != 1 or not middle.size:
            raise ValueError(f"centre must be one point, not an array of shape {middle.shape}")
        size = as_positive("radius", radius)
        set_fields(self, centre=middle, radius=size)
        set_fields(self, lower=frozen(middle - size), upper=frozen(middle + size))
        if not size > THINNEST * self._rounding.max():
            raise ValueError(
                f"radius {size:g} is lost in the rounding of the centre {middle.tolist()}; "
                "move the origin nearer"
            )

    def walls(self, points: Array) -> tuple[Array, Array, Array]:
        """The one wall, as seen from each point; see `Domain`."""
        away = points - self.centre
        distance = lengths(away)[:, None]
        central = distance == 0  # There every direction will do.
        away[:, :1] += central
        return self.radius - distance, (away / (distance + central))[:, None], self._curvature

    def project(self, points: Array) -> Array:
        """The nearest points of the ball; the last axis holds the coordinates."""
        flat = np.array(points, dtype=float).reshape(-1, self.dimension)
        if (outside := ~self._contains(flat)).any():
            away = flat[outside] - self.centre
            flat[outside] = self.centre + self.radius * (away / lengths(away)[:, None])
        return flat.reshape(np.shape(points))

    @cached_property
    def _curvature(self) -> Array:
        return frozen(np.eye(self.dimension) / self.radius)

    @cached_property
    def _rounding(self) -> Array:
        return rounding_of(self)

    def _contains(self, points: Array) -> Mask:
        away = points - self.centre
        distance = lengths(away)
        return (distance - self.radius) * distance <= np.abs(away) @ self._rounding

    def __repr__(self) -> str:
        return f"Ball({self.centre.squeeze().tolist()}, {self.radius})"


@dataclass(frozen=True)
class _Facets:
    """The boundary of a convex hull, in simplices."""

    normals: Array  # (k, d): distinct, outward and of length 1.
    corners: Indices  # (k,): a point on the facet of each normal.
    simplices: Indices  # (s, d)


def _supports(points: Array, normals: Array, corners: Indices) -> Array:
    """The largest normal·point for each normal, given a corner at which it is nearly reached.

    The points go in compact groups, each against the normals for which its box reaches that far.
    """
    highest = np.vecdot(normals, points[corners])
    order = quick_tree(points).indices
    for group in np.array_split(points[order], math.isqrt(len(points))):
        bound = normals.clip(min=0) @ group.max(axis=0) + normals.clip(max=0) @ group.min(axis=0)
        near = np.flatnonzero(bound >= highest)
        for part in chunks(len(near), len(group)):
            heights = (group @ normals[near[part]].T).max(axis=0)
            highest[near[part]] = np.maximum(highest[near[part]], heights)
    return highest


@dataclass(frozen=True)
class _Hull:
    """The points x with normals·(x − origin) ≤ offsets."""

    origin: Array
    normals: Array  # (k, d), of length 1.
    offsets: Array
    edges: Indices  # (e, 2): the vertices at the ends of each edge.
    rounding: Array  # (k,)

    def depths(self, points: Array) -> Array:
        heights = (points - self.origin) @ self.normals.T
        return np.subtract(self.offsets, heights, out=heights)

    def contains(self, points: Array) -> Mask:
        return np.all(self.depths(points) >= -self.rounding, axis=1)

    def is_flat(self, vertices: Array) -> bool:
        """Whether all vertices lie so near one wall that rounding blurs the inside."""
        least = THINNEST * self.rounding
        shifted = vertices - self.origin
        # Some vertex lies as deep as their mean, which settles nearly every wall.
        doubtful = np.flatnonzero(self.offsets - self.normals @ shifted.mean(axis=0) < least)
        for part in chunks(len(doubtful), len(vertices)):
            walls = doubtful[part]
            depths = self.offsets[walls] - shifted @ self.normals[walls].T
            if (depths.max(axis=0) < least[walls]).any():
                return True
        return False


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Polytope(_Shape):
    """The convex hull of some points in 1D, 2D or 3D, boundary included.

    Parameters
    ----------
    vertices : array_like, shape (n,) or (n, d)
        In any order. Those inside the hull are dropped, so a dent in an outline is filled.

    Notes
    -----
    A dent is filled because moves go in straight lines. A polytope with no area or volume is an
    error: state such a problem in fewer dimensions.

    With 10,000 vertices in 3D, or 100,000 in 2D, it is built in a second or less, and a small
    problem is proven in 1 to 3 s and 110 MB. Each query of a point takes time in proportion to the
    walls, so use a `Ball` for a round domain.

    Examples
    --------
    >>> triangle = Polytope([[0, 0], [4, 0], [0, 4], [1, 1]])
    >>> triangle, triangle.contains([[2, 2], [3, 2]])
    (Polytope([[0.0, 0.0], [4.0, 0.0], [0.0, 4.0]]), array([ True, False]))
    """

    vertices: Array

    def __init__(self, vertices: ArrayLike) -> None:
        points = as_points("vertices", vertices)
        count, d = points.shape
        if d > 3:
            raise ValueError(
                f"vertices must have shape (n, d) with d at most 3, not {points.shape}; "
                "give one row for each point"
            )
        flat = ValueError(
            f"the polytope is flat: its {count} vertices enclose no "
            f"{('length', 'area', 'volume')[d - 1]}; give at least {d + 1} that do, or state the "
            "problem in fewer dimensions"
        )
        if count <= d or not np.ptp(points, axis=0).all():
            raise flat
        set_fields(self, lower=frozen(points.min(axis=0)), upper=frozen(points.max(axis=0)))
        try:
            set_fields(self, vertices=frozen(points[np.unique(self._facets(points).simplices)]))
            hull = self._hull
        except QhullError:
            raise flat from None
        if hull.is_flat(self.vertices):
            raise flat

    def walls(self, points: Array) -> tuple[Array, Array, float]:
        """Its facets; see `Domain`."""
        return self._hull.depths(points), self._hull.normals, 0.0

    def project(self, points: Array) -> Array:
        """The nearest points of the polytope; the last axis holds the coordinates."""
        flat = np.array(points, dtype=float).reshape(-1, self.dimension)
        outside = np.flatnonzero(~self._contains(flat))
        if len(outside):
            boxed = flat[outside].clip(self.lower, self.upper)  # Exact, on a wall along the axes.
            beyond = ~self._contains(boxed)
            if beyond.any():
                boxed[beyond] = self._nearest(flat[outside[beyond]]).clip(self.lower, self.upper)
            flat[outside] = boxed
        return flat.reshape(np.shape(points))

    def _facets(self, points: Array) -> _Facets:
        if self.dimension == 1:
            ends = np.array([points.argmin(), points.argmax()])
            return _Facets(np.array([[-1.0], [1.0]]), ends, ends[:, None])
        sides = self.upper - self.lower
        hull = ConvexHull((points - self.lower) / sides)
        normals, first = np.unique(hull.equations[:, :-1], axis=0, return_index=True)
        normals *= sides.min() / sides
        normals /= lengths(normals)[:, None]
        return _Facets(normals, hull.simplices[first, 0], hull.simplices)

    @cached_property
    def _hull(self) -> _Hull:
        facets = self._facets(self.vertices)
        normals = np.asfortranarray(facets.normals)  # The long axis is fastest.
        offsets = _supports(self.vertices - self.lower, normals, facets.corners)
        pairs = list(itertools.combinations(range(self.dimension), 2)) or [(0, 0)]
        edges = np.unique(np.sort(facets.simplices[:, pairs].reshape(-1, 2)), axis=0)
        return _Hull(self.lower, normals, offsets, edges, np.abs(normals) @ rounding_of(self))

    def _contains(self, points: Array) -> Mask:
        parts = chunks(len(points), len(self._hull.offsets))
        return np.concatenate([self._hull.contains(points[part]) for part in parts])

    def _nearest(self, points: Array) -> Array:
        """The nearest point lies on the wall that is broken most, or else on an edge."""
        hull, nearest = self._hull, points.copy()
        starts, stops = self.vertices[hull.edges.T]
        along = stops - starts
        for part in chunks(len(points), along.size):
            feet = nearest[part]
            normals = hull.normals[worst := hull.depths(feet).argmin(axis=1)]
            for _ in range(2):  # The second step makes up for the rounding of a long first one.
                feet += normals * hull.depths(feet)[np.arange(len(feet)), worst, None]
            if len(missed := np.flatnonzero(~hull.contains(feet))):
                away = points[part][missed, None] - starts
                share = (np.einsum("nei,ei->ne", away, along) / lengths(along) ** 2).clip(0, 1)
                edge = lengths(away - share[..., None] * along).argmin(axis=1)
                share = share[np.arange(len(edge)), edge, None]
                feet[missed] = np.where(share < 1, starts[edge] + share * along[edge], stops[edge])
        return nearest

    def __repr__(self) -> str:
        if len(self.vertices) > 8:
            return f"Polytope({len(self.vertices)} vertices in {self.dimension}D)"
        return f"Polytope({self.vertices.squeeze().tolist()})"
