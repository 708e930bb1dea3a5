"""The table of what moved, appeared and vanished."""

from functools import partial

import numpy as np
from scipy.spatial import KDTree

from kr_cvx._geometry.measure import Dipoles, Measure
from kr_cvx._operators.kernels import FWHM_PER_SIGMA
from kr_cvx._util.arrays import Array, Indices
from kr_cvx._util.text import format_table


def credit(reference: Measure, resolution: Array, points: Array) -> Indices:
    """For each point, the nearest reference point within one peak width, or −1."""
    if not len(reference) or not len(points):
        return np.full(len(points), -1)
    width = FWHM_PER_SIGMA * resolution
    distance, nearest = KDTree(reference.points / width).query(points / width)
    return np.where(distance <= 1, nearest, -1)


def _place(resolution: Array, point: Array, sign: str = "") -> str:
    decimals = max(0, 4 - int(np.floor(np.log10(resolution.min()))))
    text = ", ".join(f"{x:{sign}z.{decimals}f}" for x in point)
    return text if len(point) == 1 else f"({text})"


def format_points(resolution: Array, measure: Measure) -> str:
    """The table of a measure's points."""
    order = np.lexsort(measure.points.T[::-1])
    rows = [[_place(resolution, measure.points[i]), f"{measure.weights[i]:.6g}"] for i in order]
    return format_table(["at", "mass"], rows, left=0) if rows else "It has no mass."


def format_changes(reference: Measure, resolution: Array, diracs: Measure, dipoles: Dipoles) -> str:
    """One table for each kind of change that occurred."""
    place = partial(_place, resolution)
    line = credit(reference, resolution, dipoles.source)
    shift = dipoles.target - dipoles.source
    order = np.lexsort((*dipoles.target.T[::-1], *dipoles.source.T[::-1], line))
    moves = [
        (line[i], [place(dipoles.source[i]), place(dipoles.target[i]), place(shift[i], "+")], i)
        for i in order
    ]
    credited = [
        [place(reference.points[j]), *cells, f"{dipoles.mass[i]:.6g}"]
        for j, cells, i in moves
        if j >= 0
    ]
    apart = [[*cells, f"{dipoles.mass[i]:.6g}"] for j, cells, i in moves if j < 0]
    spots = [(diracs.points[i], diracs.weights[i]) for i in np.lexsort(diracs.points.T[::-1])]
    appeared = [[place(point), f"{mass:.6g}"] for point, mass in spots if mass > 0]
    vanished = [[place(point), f"{-mass:.6g}"] for point, mass in spots if mass < 0]
    sections = [
        ("Moved", ["reference", "from", "to", "shift", "mass"], credited),
        (
            "Moved" + ", from no reference point" * bool(len(reference)),
            ["from", "to", "shift", "mass"],
            apart,
        ),
        ("Appeared", ["at", "mass"], appeared),
        ("Vanished", ["at", "mass"], vanished),
    ]
    tables = [
        f"{title} ({len(rows)})\n{format_table(header, rows, left=0)}"
        for title, header, rows in sections
        if rows
    ]
    return "\n\n".join(tables) or "Nothing moved, appeared or vanished."
