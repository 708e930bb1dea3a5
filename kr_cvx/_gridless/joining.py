"""Make one point of atoms' ends that have met."""

import numpy as np

from kr_cvx._geometry.domain import Domain
from kr_cvx._geometry.measure import distinct_points
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._util.arrays import Array, Indices, lengths, quick_tree, sums
from kr_cvx._util.linalg import components


def close_ends(
    atoms: Atoms, resolution: Array, within: float, few: int = 100
) -> tuple[Indices, Array]:
    """The pairs of movable ends of one sign that lie within so many resolutions, and how far apart.

    A `few` ends are compared each with each, which is faster than a tree.
    """
    index, side = np.nonzero(atoms.movable)
    keys = np.column_stack([atoms.ends[index, side] / resolution, side])
    if len(keys) <= few:
        pairs = np.argwhere(np.triu(lengths(keys[:, None] - keys) <= within, 1))
    else:  # Very many moves may share a target. One stands for all, lest each be paired with each.
        first, same = distinct_points(np.floor(keys * (400 / within)))
        others = np.column_stack([first[same], np.arange(len(keys))])
        pairs = first[quick_tree(keys[first]).query_pairs(within, output_type="ndarray")]
        pairs = np.vstack([pairs, others[others[:, 0] != others[:, 1]]])
    return pairs, lengths(keys[pairs[:, 0]] - keys[pairs[:, 1]])


def centres(points: Array, mass: Array, pairs: Indices) -> tuple[Array, Indices]:
    """The centre of mass of each group of points that pairs link, and the group of each point.

    Averaging offsets from one member leaves a lone point, or one on a wall, exactly where it is.
    """
    labels = components(len(points), *pairs.T)
    _, leader, group = np.unique(labels, return_index=True, return_inverse=True)
    offsets = (points - points[leader][group]) * mass[:, None]
    pull = np.column_stack([sums(group, column, len(leader)) for column in offsets.T])
    return points[leader] + pull / sums(group, mass, len(leader))[:, None], group


def joined(
    atoms: Atoms, mass: Array, pairs: Indices, domain: Domain
) -> tuple[Atoms, Array, Indices]:
    """The distinct atoms and their masses, once these pairs of `close_ends` are one point each.

    The last result numbers those points for each end, with −1 where it cannot move.
    """
    index, side = np.nonzero(atoms.movable)
    points, group = centres(atoms.ends[index, side], mass[index], pairs)
    ends = atoms.ends.copy()
    ends[index, side] = points[group]
    joints = np.full(atoms.present.shape, -1)
    joints[index, side] = group
    atoms = atoms.moved_to(domain.project(ends))
    first, same = distinct_points(atoms.keys(np.ones(domain.dimension)))
    return atoms[first], sums(same, mass), joints[first]
