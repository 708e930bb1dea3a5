"""From a scan of q to the atoms from which the ascent starts."""

import math

import numpy as np

from kr_cvx._geometry.cost import Cost
from kr_cvx._geometry.measure import distinct_points
from kr_cvx._pricing.atoms import Atoms, best_of_each
from kr_cvx._pricing.dual import DualFunction
from kr_cvx._pricing.scan import Padding, Scan
from kr_cvx._util.arrays import Array, Indices, chunks, lengths, quick_tree

NEARLY = 0.85  # A lattice misjudges slopes and directions by less than this factor.
ALMOST_PAYS = 0.02  # Relative to α: what a move to a known target may still gain by climbing.
TWINS = 1e-6  # Two nodes may stand for one point. Their move costs this share of a step.
SAME_TARGET = 1e-3  # In resolutions.
PARTNERS = 4  # The most seeds that share one end.
# A node is tried against this many partners, or more while all pairs stay within the total.
STENCIL_NODES, STENCIL_PAIRS = 256, 2e7
# Beyond these pairs, only nodes are tried whose ray comes within this factor of their neighbours'.
FEW_PAIRS, NEAR_RIDGE = 1e5, 1.05
RAYS_LEAVE = 0.15  # About the share of the nodes that are.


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
        # Both ends of a best dipole lie where q is as steep as the cost.
        steep = scan.steep(NEARLY * level * cost.slope(reach))
        heads, tails, complete = _near_pairs(scan, cost, steep, reach, level)
        seeds.append(Atoms.dipoles(scan.lattice.points(heads), scan.lattice.points(tails)))
        if not complete:
            heads = np.append(heads, _extrema(scan, 1, -np.inf))
            tails = np.append(tails, _extrema(scan, -1, -np.inf))
        if len(dual.active) or not complete:
            seeds.append(_recombined(dual, scan, np.unique(heads), np.unique(tails), reach, level))
    return Atoms.join(*seeds)


def nonnegative(dual: DualFunction, scan: Scan) -> Atoms:
    """Appearances and moves that may be violators, and each line's other two options."""
    cost, reference = dual.space.cost, dual.space.reference
    lines = np.flatnonzero(reference.weights)
    sources = reference.points[lines]
    peaks = _extrema(scan, 1, min(cost.alpha, scan.highest))
    seeds = [Atoms.diracs(scan.lattice.points(peaks), 1)]
    seeds += [Atoms.diracs(sources, sign, lines) for sign in (0, -1)]
    # A move of line j to x is a violator if q(x) − c(x, rⱼ) exceeds this.
    needed = dual.profits[lines] + dual.at_lines[lines]
    reach = dual.space.reach if len(lines) else 0
    if reach:
        steep = scan.steep(NEARLY * cost.slope(reach))
        which, nodes = _line_targets(scan, cost, steep, sources, needed, reach)
        seeds.append(Atoms.dipoles(scan.lattice.points(nodes), sources[which], lines[which]))
        seeds.append(_shared_targets(dual, lines, needed, reach))
        seeds.append(_short_moves(dual, lines, min(reach, scan.lattice.spacing.min()) / 2))
    return Atoms.join(*seeds)


def _extrema(scan: Scan, sign: int, height: float) -> Indices:
    """The local maxima of sign·q that may reach `height`."""
    least = height - max(abs(height) / 2, scan.range / 4)
    nodes = scan.peaks(sign, least)
    if not len(nodes):
        return nodes
    return nodes[sign * scan.flat[nodes] + scan.shortfall(nodes) >= height]


def _near_pairs(
    scan: Scan, cost: Cost, steep: Indices, reach: float, level: float
) -> tuple[Indices, Indices, bool]:
    """Pairs of nodes at which Ψ, maximised over one end, is a local maximum in the other.

    The flag says whether partners were tried out to the whole reach.
    """
    spacing, shape = scan.lattice.spacing, np.array(scan.lattice.shape)
    wanted = np.minimum(np.ceil(reach / spacing), shape - 1)
    by_rays = len(shape) > 1 and not len(scan.lattice.rim)
    tried = max(len(steep) * (RAYS_LEAVE if by_rays else 1), 1)
    affordable = max(STENCIL_NODES, STENCIL_PAIRS / tried) ** (1 / len(shape)) // 2
    width = np.minimum(wanted, affordable).astype(np.intp)
    steps = np.indices(2 * width + 1).reshape(len(width), -1).T - width
    distance = lengths(steps * spacing)
    near = (distance > 0) & (distance <= reach + lengths(spacing))
    padding, rim = scan.lattice.padding(width), scan.lattice.rim
    offsets, costs = padding.offsets(steps[near]), cost(distance[near])
    positions = [padding.pad(x, 0) for x in scan.lattice.coordinates] if len(rim) else []
    pairs = []
    for sign in (1, -1):
        field, nodes = scan.padded(padding, sign, np.inf), steep
        if by_rays and len(steep) * len(offsets) > FEW_PAIRS:
            nodes = _promising(scan, cost, steep, padding, field, steps, level)
        places = padding.enter(nodes)
        best, ratio = np.empty(len(nodes), dtype=np.intp), np.empty(len(nodes))
        for part in chunks(len(nodes), len(offsets), 2**15):
            ratios = field[places[part], None] - field.take(places[part, None] + offsets)
            ratios /= costs
            best[part] = ratios.argmax(axis=1)
            ratio[part] = ratios[np.arange(len(ratios)), best[part]]
        paid, on_rim = costs[best], np.searchsorted(nodes, rim)
        for part in chunks(len(on_rim), len(offsets), 2**16) if len(on_rim) else ():
            at = on_rim[part]  # These stand for other points, so their moves have other lengths.
            here, there = places[at, None], places[at, None] + offsets
            prices = cost(np.sqrt(sum((x[here] - x[there]) ** 2 for x in positions)))
            prices = np.maximum(prices, TWINS * costs.min())
            ratios = (field[here] - field[there]) / prices
            best[at] = ratios.argmax(axis=1)
            ratio[at], paid[at] = (each[np.arange(len(at)), best[at]] for each in (ratios, prices))
        top = np.flatnonzero(scan.local_maxima(nodes, ratio))
        if nodes is not steep:  # A neighbour that was not tried may suit the partner better.
            moves = (steps[near][best[top]][:, None] - scan.lattice.steps) * spacing
            drops = sign * scan.around(nodes[top], scan.lattice.steps)
            drops -= field[places[top] + offsets[best[top]], None]
            beaten = (drops > ratio[top, None] * cost(lengths(moves))).any(axis=1)
            top = top[~beaten]
        own, partner = nodes[top], padding.leave(places[top] + offsets[best[top]])
        shortfall = scan.shortfall(np.append(own, partner)).reshape(2, -1).sum(axis=0)
        hope = ratio[top] + shortfall / paid[top]
        pairs.append(np.stack([own, partner])[::sign, hope >= NEARLY * level])
    heads, tails = np.hstack(pairs)
    return heads, tails, bool((width == wanted).all())


def _promising(
    scan: Scan,
    cost: Cost,
    nodes: Indices,
    padding: Padding,
    field: Array,
    steps: Indices,
    level: float,
) -> Indices:
    """The nodes that may be the higher end of a best dipole, judged by partners straight downhill.

    A best dipole follows the gradient at each end that no wall holds.
    """
    spacing, places, width = scan.lattice.spacing, padding.enter(nodes), padding.width
    # A ray leads to each of the stencil's steps, and a node takes the one nearest to its way down.
    length = int(width.max())
    rays = np.rint(steps[:, None] * (np.arange(1, length + 1) / length)[:, None]).astype(np.intp)
    offsets, costs = padding.offsets(rays), cost(np.maximum(lengths(rays * spacing), spacing.min()))
    ratio, on_wall = np.empty(len(nodes)), np.empty(len(nodes), dtype=bool)
    for part in chunks(len(nodes), length, 2**15):
        here, beside = places[part], padding.offsets(np.eye(len(width), dtype=np.intp))[:, None]
        behind, ahead = field.take(here - beside), field.take(here + beside)
        on_wall[part] = np.isinf(behind + ahead).any(axis=0)
        way = np.subtract(behind, ahead, out=np.zeros(ahead.shape), where=~on_wall[part])
        way /= spacing[:, None] ** 2
        way /= np.abs(way / width[:, None]).max(axis=0) + 1e-300
        ray = np.ravel_multi_index(tuple(np.rint(way.T + width).T.astype(np.intp)), 2 * width + 1)
        drops = field.take(here) - field.take(here + offsets.T.take(ray, axis=1))
        ratio[part] = (drops / costs.T.take(ray, axis=1)).max(axis=0)
    high = np.flatnonzero((ratio >= NEARLY**2 * level) & ~on_wall)
    on_wall[high[scan.local_maxima(nodes[high], ratio[high], NEAR_RIDGE)]] = True
    return nodes[on_wall]


def _recombined(
    dual: DualFunction, scan: Scan, heads: Indices, tails: Indices, reach: float, level: float
) -> Atoms:
    """Other pairings of the ends that are known, those of the active atoms among them.

    A violator beside an active dipole often shares an end with it, and then is neither end's best.
    """
    active, known = dual.active, []
    for nodes, sign in ((heads, 1), (tails, -1)):
        own = active.sign == sign
        points = np.vstack([scan.lattice.points(nodes), active.points[own]])
        known.append((points, np.append(scan.flat[nodes], dual.at_active[own])))
    (high, high_values), (low, low_values) = known
    found = [Atoms.dipoles(high[:0], low[:0])]
    tree = quick_tree(low)
    share = float(np.prod(np.minimum(2 * reach / scan.lattice.spacing / scan.values.shape, 1)))
    for part in chunks(len(high), share * len(low), 2**21) if len(high) and len(low) else ():
        near = quick_tree(high[part]).sparse_distance_matrix(tree, reach, output_type="ndarray")
        near = near[near["v"] > 0]
        i, j = near["i"] + part.start, near["j"]
        ratio = (high_values[i] - low_values[j]) / dual.space.cost(near["v"])
        good = np.flatnonzero(ratio >= (1 + NEARLY) / 2 * level)
        good = good[best_of_each(i[good], ratio[good], PARTNERS)]
        found.append(Atoms.dipoles(high[i[good]], low[j[good]]))
    return Atoms.join(*found)


def _line_targets(
    scan: Scan, cost: Cost, steep: Indices, sources: Array, needed: Array, reach: float
) -> tuple[Indices, Indices]:
    """The lines and nodes at which q(x) − c(x, r) has a local maximum that may reach `needed`."""
    spacing, places = scan.lattice.spacing, scan.lattice.points(steep)
    hope = scan.flat[steep] + scan.shortfall(steep)
    tree, radius = quick_tree(places), reach + float(lengths(spacing))
    # One axis at a time rules out most nodes, before all their neighbours are looked at.
    rounds = [scan.lattice.axis_steps[axis :: len(spacing)] for axis in range(len(spacing))]
    found = []
    for part in chunks(len(sources), min(len(steep), math.prod(2 * radius / spacing)), 2**20):
        near = quick_tree(sources[part]).sparse_distance_matrix(tree, radius, output_type="ndarray")
        line, node, price = near["i"] + part.start, near["j"], cost(near["v"])
        # The cost bends too, most of all near the line.
        bend = (price - cost.beta) / np.maximum(near["v"] ** 2 / (spacing @ spacing), 1) / 4
        good = (hope[node] + bend - price >= needed[line]) & (near["v"] > 0)
        line, node, value = line[good], node[good], (scan.flat[steep[node]] - price)[good]
        top = np.arange(len(node))
        for steps in [*(rounds if len(spacing) > 1 else ()), scan.lattice.steps]:
            at = steep[node[top]]
            shifts = scan.lattice.neighbours(at, steps) - sources[line[top], None]
            beside = scan.around(at, steps) - cost(lengths(shifts))
            top = top[~(beside > value[top, None]).any(axis=1)]
        top = top[best_of_each(line[top], value[top], 2 * PARTNERS)]
        found.append(np.stack([line[top], steep[node[top]]]))
    which, nodes = np.hstack(found)
    return which, nodes


def _shared_targets(dual: DualFunction, lines: Indices, needed: Array, reach: float) -> Atoms:
    """Moves to the places that other atoms already reach, where they nearly pay.

    Lines that lie close together have nearly the same maxima, which a lattice can miss.
    """
    cost, sources = dual.space.cost, dual.space.reference.points[lines]
    heads = np.flatnonzero(dual.active.sign > 0)
    cells = np.floor(dual.active.points[heads] / (SAME_TARGET * dual.space.operator.resolution))
    heads = heads[distinct_points(cells)[0]]  # Very many moves may share one.
    targets, values = dual.active.points[heads], dual.at_active[heads]
    tree = quick_tree(targets)
    near = quick_tree(sources).sparse_distance_matrix(tree, reach, output_type="ndarray")
    line, target = near["i"], near["j"]
    excess = values[target] - cost(near["v"]) - needed[line]
    good = np.flatnonzero((excess > -ALMOST_PAYS * cost.alpha) & (near["v"] > 0))
    good = good[best_of_each(line[good], excess[good], 2 * PARTNERS)]
    return Atoms.dipoles(targets[target[good]], sources[line[good]], lines[line[good]])


def _short_moves(dual: DualFunction, lines: Indices, length: float) -> Atoms:
    """Moves uphill that are too short for the lattice, from lines where q is steep enough."""
    space = dual.space
    sources = space.reference.points[lines]
    gradient = dual(sources, 1)[1]
    movable, unit = np.ones((len(lines), 1), dtype=bool), np.ones(sources.shape[1])
    face = space.boundary.face(sources[:, None], gradient[:, None], movable, unit)
    gradient = face.out_of(face.into(gradient) * face.free)
    slope = lengths(gradient)
    steep = slope >= NEARLY * space.cost.slope(2 * length)
    targets = sources[steep] + length * gradient[steep] / slope[steep, None]
    return Atoms.dipoles(space.domain.project(targets), sources[steep], lines[steep])
