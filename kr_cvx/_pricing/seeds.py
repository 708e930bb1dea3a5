"""From a scan of q to the atoms from which the ascent starts."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from kr_cvx._geometry.measure import distinct_points
from kr_cvx._pricing.atoms import Atoms, best_of_each
from kr_cvx._pricing.dual import DualFunction
from kr_cvx._pricing.pairs import NEARLY, near_pairs
from kr_cvx._pricing.scan import Scan, keep_summits
from kr_cvx._util.arrays import Array, Indices, chunks, lengths, pairs_within

ALMOST_PAYS = 0.02  # Relative to α: what a move to a known target may still gain by climbing.
SAME_TARGET = 1e-3  # In resolutions.
PARTNERS = 4  # The most seeds that share one end.
SHORT = 2.0  # In spacings. The lattice can miss the end of a shorter move.
# In resolutions. A source that moved a little leaves a peak and a pit in q up to OVERSHOT apart,
# which is far more than it moved. Its move is better tried at the length GUESS.
OVERSHOT, GUESS = 3.0, 1.25


def signed(dual: DualFunction, scan: Scan) -> Atoms:
    """Diracs and dipoles that may be violators or, if there are none, the best."""
    cost = dual.space.cost
    level = min(1.0, max(scan.highest, -scan.lowest) / cost.alpha)
    peaks, pits = (_extrema(scan, sign, level * cost.alpha) for sign in (1, -1))
    seeds = [
        Atoms.diracs(scan.lattice.points(peaks), 1),
        Atoms.diracs(scan.lattice.points(pits), -1),
    ]
    dearest = scan.range / (NEARLY * level) if level else 0  # No dearer move can pay.
    reach = min(dual.space.reach, cost.longest(dearest))
    if reach:
        heads, tails, complete = near_pairs(scan, cost, reach, level)
        seeds.append(Atoms.dipoles(scan.lattice.points(heads), scan.lattice.points(tails)))
        if not complete:
            heads = np.append(heads, _extrema(scan, 1, -np.inf))
            tails = np.append(tails, _extrema(scan, -1, -np.inf))
        if len(dual.active) or not complete:
            seeds.append(_recombined(dual, scan, heads, tails, reach, level))
    return Atoms.join(*seeds)


def nonnegative(dual: DualFunction, scan: Scan) -> Atoms:
    """Appearances and moves that may be violators, and each line's other two options."""
    peaks = _extrema(scan, 1, min(dual.space.cost.alpha, scan.highest))
    options = of_lines(dual, partial(_line_targets, dual, scan), scan.lattice.spacing)
    return Atoms.join(Atoms.diracs(scan.lattice.points(peaks), 1), options)


def of_lines(dual: DualFunction, targets: Callable[[Indices], Atoms], spacing: Array) -> Atoms:
    """Each line's options. `targets` gives the moves of some lines to nodes of this spacing."""
    reference = dual.space.reference
    lines = np.flatnonzero(reference.weights)
    sources = reference.points.take(lines, axis=0)
    seeds = [Atoms.diracs(sources, sign, lines) for sign in (0, -1)]
    if len(lines) and dual.space.reach:
        jets = tuple(jet.take(lines, axis=0) for jet in dual.line_jets)
        seeds.append(targets(lines))
        seeds.append(_shared_targets(dual, lines))
        seeds.append(_short_moves(dual, lines, jets, float(spacing.min())))
    return Atoms.join(*seeds)


def shortened(dual: DualFunction, violators: Atoms) -> Atoms:
    """The violators, with a line's short moves replaced by one uphill, if that is a violator."""
    space, lines = dual.space, np.flatnonzero(dual.space.reference.weights)
    if not len(lines) or not space.reach:
        return violators
    unit, sources = space.operator.resolution, space.reference.points[lines]
    uphill = dual.line_jets[1][lines] * unit
    shifts = uphill * (GUESS / (lengths(uphill) + 1e-150))[:, None] * unit
    shifts *= (space.reach / np.maximum(2 * lengths(shifts), space.reach))[:, None]
    moves = Atoms.dipoles(space.domain.project(sources + shifts), sources, lines)
    moves = moves[dual.violations(moves) > 0]
    short = violators.is_dipole & (lengths(violators.shift / unit) < OVERSHOT)
    return Atoms.join(violators[~(short & np.isin(violators.line, moves.line))], moves)


def bridged(dual: DualFunction, violators: Atoms) -> Atoms:
    """The violators, and a dipole to each of their peaks from the nearest pit within the reach.

    If a source has moved far, that is its move, and the dipole of the highest Ψ is much shorter.
    """
    single = violators[~violators.is_dipole]
    peaks, pits = (single.points[single.sign == sign] for sign in (1, -1))
    found = [violators]
    for i, j, distance in pairs_within(peaks, pits, dual.space.reach):
        nearest = best_of_each(i, -distance, 1)
        found.append(Atoms.dipoles(peaks[i[nearest]], pits[j[nearest]]))
    return Atoms.join(*found)


def _extrema(scan: Scan, sign: int, height: float) -> Indices:
    """The local maxima of sign·q that may reach `height`."""
    least = height - max(abs(height) / 2, scan.range / 4)
    nodes = scan.peaks(sign, least)
    if not len(nodes):
        return nodes
    return nodes[sign * scan.flat[nodes] + scan.shortfall(nodes) >= height]


def _recombined(
    dual: DualFunction, scan: Scan, heads: Indices, tails: Indices, reach: float, level: float
) -> Atoms:
    """Other pairings of the ends that are known, those of the active atoms among them.

    A violator beside an active dipole often shares an end with it, and then is neither end's best.
    """
    active, known = dual.active, []
    for ends, sign in ((heads, 1), (tails, -1)):
        own, nodes = (active.sign == sign).nonzero()[0], np.sort(ends)
        nodes = np.concatenate([nodes[:1], nodes[1:][nodes[1:] > nodes[:-1]]])
        points = np.concatenate([scan.lattice.points(nodes), active.points.take(own, axis=0)])
        known.append((points, np.concatenate([scan.flat[nodes], dual.at_active[own]])))
    (high, high_values), (low, low_values) = known
    found = []
    for i, j, distance in pairs_within(high, low, reach):
        ratio = (high_values[i] - low_values[j]) / dual.space.cost(distance)
        good = (ratio >= (1 + NEARLY) / 2 * level).nonzero()[0]
        good = good[best_of_each(i[good], ratio[good], PARTNERS)]
        found.append(Atoms.dipoles(high.take(i[good], axis=0), low.take(j[good], axis=0)))
    return Atoms.join(*found)


def _line_targets(dual: DualFunction, scan: Scan, lines: Indices) -> Atoms:
    """Moves to the nodes at which q(x) − c(x, r) has a local maximum that may be a violator."""
    cost, lattice, field = dual.space.cost, scan.lattice, scan.lattice.filled(scan.values, -np.inf)
    # A move of line j to x is a violator if q(x) − c(x, rⱼ) exceeds this.
    needed = dual.profits + np.append(dual.at_lines, 0)
    dearest = scan.highest + scan.range - needed[lines].min()
    radius = min(dual.space.reach, cost.longest(dearest)) + lattice.diagonal
    found = []
    for part in chunks(len(lines), math.prod(lattice.window(radius)), 2**17):
        nodes, distances = lattice.around(dual.space.reference.points[lines[part]], radius)
        values, near = field.take(nodes), distances <= radius
        values -= cost(distances)
        keep_summits(near, values, field.ndim)
        at = near.ravel().nonzero()[0]
        found.append((lines[part][at % near.shape[-1]], nodes.take(at), distances.take(at)))
    line, node, distance = map(np.concatenate, zip(*found, strict=True))
    price = cost(distance)
    value = field.take(node) - price
    # The cost bends too, most of all near the line.
    bend = (price - cost.beta) / np.maximum(distance / lattice.diagonal, 1) ** 2 / 4
    good = (value + scan.shortfall(node) + bend >= needed[line]) & (distance > 0)
    # A node beside the line that is lower than the line itself would only climb to it.
    good &= (distance > lattice.spacing.min()) | (value > dual.at_lines[line] - cost.beta)
    line, node, value = line[good], node[good], value[good]
    sources, top = dual.space.reference.points.take(line, axis=0), np.empty(len(line), dtype=bool)
    for part in chunks(len(line), len(lattice.steps)):
        beside = lattice.beside(node[part])
        others = scan.flat[beside] - cost(lattice.distances(beside, sources[part]))
        top[part] = ~((others > value[part]) & (beside != node[part])).any(axis=0)
    best = top.nonzero()[0][best_of_each(line[top], value[top], 2 * PARTNERS)]
    return Atoms.dipoles(lattice.points(node[best]), sources.take(best, axis=0), line[best])


def _shared_targets(dual: DualFunction, lines: Indices) -> Atoms:
    """Moves to the places that other atoms already reach, where they nearly pay.

    Lines that lie close together have nearly the same maxima, which a lattice can miss.
    """
    space, heads = dual.space, (dual.active.sign > 0).nonzero()[0]
    sources, targets = space.reference.points[lines], dual.active.points.take(heads, axis=0)
    cells = np.floor(targets / (SAME_TARGET * space.operator.resolution))
    distinct = distinct_points(cells)[0]  # Very many moves may share one.
    targets, values = targets.take(distinct, axis=0), dual.at_active[heads[distinct]]
    needed, found = dual.profits[lines] + dual.at_lines[lines], []
    for line, target, distance in pairs_within(sources, targets, space.reach):
        excess = values[target] - space.cost(distance) - needed[line]
        good = (excess > -ALMOST_PAYS * space.cost.alpha).nonzero()[0]
        good = good[best_of_each(line[good], excess[good], 2 * PARTNERS)]
        ends = targets.take(target[good], axis=0), sources.take(line[good], axis=0)
        found.append(Atoms.dipoles(*ends, lines[line[good]]))
    return Atoms.join(*found)


def _short_moves(
    dual: DualFunction, lines: Indices, jets: tuple[Array, ...], spacing: float
) -> Atoms:
    """Moves uphill that are too short for the lattice, from lines where q is steep enough."""
    space, (_, gradient, hessian) = dual.space, jets
    cost, sources = space.cost, space.reference.points.take(lines, axis=0)
    movable, unit = np.ones((len(lines), 1), dtype=bool), np.ones(sources.shape[1])
    face = space.boundary.face(sources[:, None], gradient[:, None], movable, unit)
    gradient = face.out_of(face.into(gradient) * face.free)
    slope, length = lengths(gradient), min(space.reach, spacing) / 2
    steep = (slope >= NEARLY * cost.slope(2 * length)).nonzero()[0]
    slope, far = slope[steep], np.array(SHORT * spacing)
    way = gradient.take(steep, axis=0) / slope[:, None]
    bend = np.einsum("ni,nij,nj->n", way, hessian.take(steep, axis=0), way)
    ends_soon = (slope + bend * far < cost.slope(far)) | (far > space.reach)
    may_pay = np.maximum(slope * far / NEARLY - cost(far), -cost.beta) >= dual.profits[lines[steep]]
    kept = (ends_soon & may_pay).nonzero()[0]
    sources = sources.take(steep[kept], axis=0)
    targets = space.domain.project(sources + length * way.take(kept, axis=0))
    return Atoms.dipoles(targets, sources, lines[steep[kept]])
