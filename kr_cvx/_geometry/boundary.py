"""What stops a point that moves: the domain's walls, and the planes on which q has a kink."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._geometry.domain import Box, Domain, corners_of, rounding_of, walls_of
from kr_cvx._util.arrays import EPS, Array, Indices, Mask, chunks, lengths

TOUCHING = 2.0  # In roundings. A point this near a wall is on it.
BESIDE = 2.0**26  # In roundings. A point this near a kink is put on it, if pushed against it.
GRAZING = 1e-9  # A wall that meets less than this share of a force does not hold it.
PARALLEL = 1e-6  # Walls at a smaller angle make no corner.
LANDING_STEPS = 6  # Newton's method needs this many to land where a curved wall meets a kink.
# In roundings: one for the points that the domain admits beyond a wall, one for a depth's error.
WALL_SLACK = 2.0
FEW_WALLS = 32  # So many cost less to work with than to choose from.


@dataclass(frozen=True)
class Face:
    """The directions in which groups of points can slide, with lengths in resolutions.

    Each group has D coordinates. They are those of its frame, or the usual ones if no point of any
    group is held by a slanted or curved wall.
    """

    free: Mask  # (n, D)
    frames: Array | None = None  # (n, D, D): orthonormal columns, which mix no two points.
    bends: Array | float = 0.0  # (n, D, D): the curvature that sliding along the walls adds.

    def into(self, vectors: Array) -> Array:
        """Vectors of shape (n, D, ...) in the coordinates of the frames."""
        return (
            vectors if self.frames is None else np.einsum("nij,ni...->nj...", self.frames, vectors)
        )

    def out_of(self, vectors: Array) -> Array:
        """The inverse of `into`."""
        return (
            vectors if self.frames is None else np.einsum("nij,nj...->ni...", self.frames, vectors)
        )

    def restrict(self, curvature: Array) -> Array:
        """The negative Hessian along the face, from that in free space."""
        if self.frames is not None:
            curvature = self.frames.mT @ (curvature + self.bends) @ self.frames
        return curvature * (self.free[:, :, None] & self.free[:, None])


class Boundary:
    """The walls of any domain."""

    fills_box = False

    def __init__(self, domain: Domain) -> None:
        self.domain, self._rounding = domain, rounding_of(domain)

    @cached_property
    def count(self) -> int:
        """The number of the domain's walls."""
        return int(self.domain.walls(self.domain.lower[None])[0].size)

    def rounding(self, normals: Array) -> Array:
        """How far beyond each wall a point of the domain may lie."""
        return np.abs(normals) @ self._rounding

    def near(self, points: Array, radius: float = 0.0) -> Indices | None:
        """Some of the walls, at least d, and among them all within `radius` of any of the points.

        Those `BESIDE` that radius are included. None stands for all walls, if there are few.
        """
        if self.count <= FEW_WALLS:
            return None
        radius += BESIDE * self._rounding.sum()
        found = np.zeros(self.count, dtype=bool)
        found[: self.domain.dimension] = True
        for part in chunks(len(points), self.count):
            found |= (self.domain.walls(points[part])[0] <= radius).any(axis=0)
        return np.flatnonzero(found)

    def walls(self, points: Array, chosen: Indices | None) -> tuple[Array, Array, ArrayLike]:
        """`walls_of` the domain, for the walls that `near` has chosen."""
        if chosen is None:
            return walls_of(self.domain, points)
        count, d = points.shape
        depths = np.empty((count, len(chosen)))
        normals = np.empty((*depths.shape, d))
        curvatures = np.empty((*normals.shape, d))
        for part in chunks(count, self.count):
            all_depths, all_normals, all_curvatures = walls_of(self.domain, points[part])
            depths[part] = all_depths[:, chosen]
            normals[part] = all_normals[:, chosen]
            curvatures[part] = np.broadcast_to(all_curvatures, (*all_normals.shape, d))[:, chosen]
        return depths, normals, curvatures

    def moved(self, old: Array, new: Array) -> Array:
        """Where points end that try to go from `old` to `new`.

        That is the nearest point of the domain, unless this lies just around a blunt corner. A
        maximum in that corner would be stepped over again and again.
        """
        shape, d = new.shape, self.domain.dimension
        nearest = self.domain.project(new).reshape(-1, d)
        old, new = old.reshape(-1, d), new.reshape(-1, d)
        stopped = np.flatnonzero((nearest != new).any(axis=1))
        if self.count == 1 or not len(stopped):
            return nearest.reshape(shape)
        for part in chunks(len(stopped), self.count):
            at = stopped[part]
            step = new[at] - old[at]
            chosen = self.near(old[at], lengths(step).max())
            depths, normals, _ = self.walls(nearest[at], chosen)
            ends, met = self._along_walls(old[at], step, chosen)
            close = (met & (depths <= TOUCHING * self.rounding(normals))).any(axis=1)
            nearest[at[close]] = self.domain.project(ends[close])
        return nearest.reshape(shape)

    def _along_walls(self, start: Array, step: Array, chosen: Indices | None) -> tuple[Array, Mask]:
        """The ends of paths that keep to each wall they meet, and which walls those are."""
        depths, normals, _ = self.walls(start, chosen)
        touching = TOUCHING * self.rounding(normals)
        gone, each = np.zeros_like(step), np.arange(len(step))
        met, across = np.zeros(depths.shape, dtype=bool), normals.copy()
        for _ in range(step.shape[1]):
            rates = np.einsum("nki,ni->nk", normals, step)
            left = np.maximum(depths - np.einsum("nki,ni->nk", normals, gone), 0)
            shares = np.divide(left, rates, out=np.ones_like(left), where=rates > left)
            shares[(left <= touching) & (rates >= -touching - GRAZING * lengths(step)[:, None])] = 0
            shares[lengths(across) < PARALLEL] = 1
            wall = each, shares.argmin(axis=1)
            stopped = shares[wall] < 1
            met[wall] |= stopped
            gone += shares[wall][:, None] * step
            unit = across[wall] * (stopped / np.maximum(lengths(across[wall]), PARALLEL))[:, None]
            step = (1 - shares[wall][:, None]) * (step - unit * np.vecdot(unit, step)[:, None])
            across -= unit[:, None] * np.vecdot(across, unit[:, None])[..., None]
        return start + gone, met

    def face(self, points: Array, forces: Array, movable: Mask, resolution: Array) -> Face:
        """What the walls leave free of points (n, e, d) that are pushed by forces (n, e, d)."""
        count, each, d = points.shape
        free = movable.repeat(d, axis=1)
        flat = points.reshape(-1, d)
        depths, normals, curvatures = self._stops(flat, self.near(flat))
        touching = (depths <= TOUCHING * self.rounding(normals)) & movable.reshape(-1, 1)
        if not len(at := np.flatnonzero(touching.any(axis=1))):
            return Face(free)
        walls = at[:, None], first_of(~touching[at], touching.sum(axis=1).max())
        scaled = normals[walls] * resolution
        size = lengths(scaled)
        scaled *= (touching[walls] / size)[..., None]
        pressure = pressures(scaled, forces.reshape(-1, d)[at] * resolution)
        holding = scaled * (pressure > 0)[..., None]
        if not holding.any():
            return Face(free)
        free.reshape(-1, d)[at] = np.arange(d) < d - np.count_nonzero(pressure, axis=1)[:, None]
        frames = np.tile(np.eye(each * d), (count, 1, 1))
        bends, (group, member) = np.zeros_like(frames), np.divmod(at, each)
        blocks = group, member, slice(None), member
        frames.reshape(count, each, d, each, d)[blocks] = np.linalg.eigh(holding.mT @ holding)[1]
        curvatures = np.broadcast_to(curvatures, (*normals.shape, d))
        bend = np.einsum("nk,nkij->nij", pressure / size, curvatures[walls])
        bends.reshape(count, each, d, each, d)[blocks] = bend * np.outer(resolution, resolution)
        return Face(free, frames, bends)

    def _stops(self, points: Array, chosen: Indices | None) -> tuple[Array, Array, ArrayLike]:
        """The chosen walls, and then any planes that can hold the points too."""
        return self.walls(points, chosen)


class BoxBoundary(Boundary):
    """Walls along the axes, each of which holds one coordinate."""

    fills_box = True

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain)
        self._box = Box(domain.lower, domain.upper)

    def moved(self, old: Array, new: Array) -> Array:
        return self.domain.project(new)

    def face(self, points: Array, forces: Array, movable: Mask, resolution: Array) -> Face:
        count, each, d = points.shape
        blocked = self._box.blocked(np.asfortranarray(points), forces)  # The long axis is fastest.
        free = np.greater(movable.T[:, None], blocked.transpose(1, 2, 0), order="C")
        return Face(free.reshape(each * d, count).T)


class KinkedBoundary(Boundary):
    """A domain cut into pieces by planes across the axes, each piece with walls of its own.

    A point on a plane belongs to the piece above it, and the number just below to the other.
    Derivatives there are those of the piece.
    """

    def __init__(self, domain: Domain, kinks: Sequence[Array]) -> None:
        super().__init__(domain)
        self.fills_box = _fills_box(domain)
        self._planes = [np.concatenate([[-np.inf], planes, [np.inf]]) for planes in kinks]

    def moved(self, old: Array, new: Array) -> Array:
        """A coordinate that crosses planes stops before the last, since a maximum may lie on it."""
        shape, d = new.shape, self.domain.dimension
        old, new = old.reshape(-1, d), super().moved(old, new).reshape(-1, d)
        low, high = self._piece(new)
        stopped = np.where(old < low, _below(low), np.where(old > high, _above(high), new))
        loose = stopped == new
        for _ in range(LANDING_STEPS):
            if not len(outside := np.flatnonzero(~self.domain.contains(stopped))):
                return stopped.reshape(shape)
            depths, normals, _ = self.walls(stopped[outside], self.near(stopped[outside]))
            worst = np.arange(len(outside)), depths.argmin(axis=1)
            way = normals[worst] * loose[outside]
            stopped[outside] += way * (depths[worst] / (lengths(way) ** 2 + EPS**2))[:, None]
        return np.where(self.domain.contains(stopped)[:, None], stopped, new).reshape(shape)

    def across(self, points: Array, forces: Array) -> Array:
        """The points, each on the far side of any plane that holds a share of its force."""
        if not self.fills_box:
            points, forces = self._settled(points, forces)
        low, high = self._piece(points)
        reach = TOUCHING * self._rounding
        hopped = np.where((forces < 0) & (points - low <= reach), _below(low), points)
        hopped = np.where((forces > 0) & (high - points <= reach), _above(high), hopped)
        within = (self.domain.lower <= hopped) & (hopped <= self.domain.upper)
        hopped = np.where(within, hopped, points)
        inside = self.domain.contains(hopped.reshape(-1, self.domain.dimension))
        return np.where(inside.reshape(*points.shape[:-1], 1), hopped, points)

    def _settled(self, points: Array, forces: Array) -> tuple[Array, Array]:
        """Points beside planes, put on all that holds them, and the planes' shares of their forces.

        A slanted wall can turn a force towards a plane, or away from it. And a point just short of
        such a corner would jam, since each of its steps is cut and bent.
        """
        shape, d = points.shape, self.domain.dimension
        points, shares = points.reshape(-1, d).copy(), np.zeros((points.size // d, d))
        chosen = self.near(points)
        depths, normals, _ = self._stops(points, chosen)
        first_plane = depths.shape[1] - 2 * d
        near = depths <= BESIDE * self.rounding(normals)
        if len(at := np.flatnonzero(near[:, first_plane:].any(axis=1))):
            rows, walls = np.arange(len(at))[:, None], first_of(~near[at], near.sum(axis=1).max())
            sides = (normals[at] * near[at, :, None])[rows, walls]
            pressure = pressures(sides, forces.reshape(-1, d)[at])
            shares[at] = np.einsum("nk,nki->ni", pressure * (walls >= first_plane), sides)
            inverse, landed = np.linalg.pinv(sides * (pressure > 0)[..., None]), points[at]
            low, high = self._piece(landed)
            for _ in range(2):  # The second step is for curved walls.
                gaps = np.where(pressure > 0, self._stops(landed, chosen)[0][rows, walls], 0)
                landed = np.clip(landed + np.einsum("nik,nk->ni", inverse, gaps), low, high)
            inside = self.domain.contains(landed)
            points[at[inside]] = landed[inside]
        return points.reshape(shape), shares.reshape(shape)

    def _piece(self, points: Array) -> tuple[Array, Array]:
        """The least and the largest coordinates in the piece of each point."""
        low, high = np.empty_like(points), np.empty_like(points)
        for axis, planes in enumerate(self._planes):
            index = np.searchsorted(planes, points[..., axis], "right")
            low[..., axis], high[..., axis] = planes[index - 1], planes[index]
        return low, np.where(np.isinf(high), high, _below(high))

    def _stops(self, points: Array, chosen: Indices | None) -> tuple[Array, Array, ArrayLike]:
        depths, normals, curvatures = self.walls(points, chosen)
        (low, high), (count, d) = self._piece(points), points.shape
        planes = np.broadcast_to(np.vstack([-np.eye(d), np.eye(d)]), (count, 2 * d, d))
        curvatures = np.broadcast_to(curvatures, (*normals.shape, d))
        return (
            np.hstack([depths, points - low, high - points]),
            np.concatenate([normals, planes], axis=1),
            np.concatenate([curvatures, np.zeros((count, 2 * d, d, d))], axis=1),
        )


def boundary_of(domain: Domain, kinks: Sequence[Array] = ()) -> Boundary:
    """The boundary of a domain, with `kinks` as the sorted planes across each axis, if any."""
    if kinks:
        return KinkedBoundary(domain, kinks)
    return BoxBoundary(domain) if _fills_box(domain) else Boundary(domain)


def half_spaces(
    boundary: Boundary, anchor: Array, offset: Array, half: Array
) -> tuple[Array, Array]:
    """Half-spaces normals·t ≤ room that hold the domain, at the points anchor + offset + half·t."""
    centres = anchor + offset
    # A wall beyond twice the half-diagonal neither cuts a cell nor keeps it from being clear.
    depths, normals, _ = boundary.walls(centres, boundary.near(centres, 2 * float(lengths(half))))
    depths = depths - np.einsum("nki,ni->nk", normals, anchor - centres + offset)
    scaled = normals * half
    size = lengths(scaled)
    return (depths + WALL_SLACK * boundary.rounding(normals)) / size, scaled / size[..., None]


def wall_chunks(boundary: Boundary, centres: Array) -> list[slice]:
    """Runs of points whose walls fit into memory."""
    return list(chunks(len(centres), boundary.count * centres.shape[1]))


def meets(boundary: Boundary, centres: Array, half: Array) -> Mask:
    """Which of the boxes centres ± half may hold a point of the domain."""
    found = np.empty(len(centres), dtype=bool)
    for part in wall_chunks(boundary, centres):
        room, normals = half_spaces(boundary, centres[part], np.zeros_like(centres[part]), half)
        found[part] = (room >= -(1 + 16 * EPS) * np.abs(normals).sum(axis=2)).all(axis=1)
    return found


def _fills_box(domain: Domain) -> bool:
    corners = corners_of(domain)
    return np.array_equal(domain.project(2 * corners - (domain.lower + domain.upper) / 2), corners)


def _below(values: Array) -> Array:
    return np.nextafter(values, -np.inf)


def _above(values: Array) -> Array:
    return np.nextafter(values, np.inf)


def first_of(keys: Array | Mask, count: int) -> Indices:
    """The columns of the `count` least keys in each row."""
    return np.argsort(keys, axis=1, kind="stable")[:, :count]


def pressures(normals: Array, forces: Array) -> Array:
    """The weights λ ≥ 0 that bring Σ λₖ·normalₖ nearest to each force.

    The shapes are (n, k, d) and (n, d). Normals have length 1, or 0 if they are absent. Those with
    positive weights are independent.
    """
    count, k, d = normals.shape
    pushes = np.einsum("nki,ni->nk", normals, forces)
    if k == 1:
        return np.maximum(pushes, 0)
    gram, least = normals @ normals.mT, GRAZING * lengths(forces)
    weights, held, each = np.zeros((count, k)), np.zeros((count, k), dtype=bool), np.arange(count)
    for _ in range(2 * d):  # An active-set method, for all forces at once.
        left = (pushes - np.einsum("nkl,nl->nk", gram, weights)) * ~held
        best = left.argmax(axis=1)
        if not (enters := left[each, best] > least).any():
            break
        held[each[enters], best[enters]] = True
        while True:
            system = np.where(held[:, :, None] & held[:, None], gram, np.eye(k))
            weights = np.linalg.solve(system + 8 * EPS * np.eye(k), (pushes * held)[..., None])
            weights = weights[..., 0]
            if not (weights < 0).any():
                break
            held &= weights > 0
    return weights
