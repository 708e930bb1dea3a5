"""The atoms that a finite program may use: the first ones, the next ones, and the few last."""

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import KDTree

from kr_cvx._geometry.domain import lattice
from kr_cvx._geometry.measure import Measure, distinct_points
from kr_cvx._gridless.conic.link import Link, PricedDual, Reading
from kr_cvx._pricing.atoms import FREE, Atoms
from kr_cvx._util.arrays import Array, Indices, Mask, lengths, sums
from kr_cvx._util.linalg import components

# Distances in resolutions: of the first Diracs; within which two atoms may straddle one maximum;
# within which they do, since any dip between them is rounding; and within which they are equal.
FIRST_SPACING, NEAR, SAME, EQUAL = 0.5, 0.75, 1e-3, 1e-6
FIRST_ENTRIES = 20_000  # If the first Diracs would have more responses, there are none.
CLOSE = 0.1  # Ends this near are tried as one.
FAINT = 1e-5  # A share of the largest mass.
SPARE = 40  # Unused atoms keep the duals in check. So many stay, beside one for each in use.


def first_points(link: Link) -> Array:
    """Points all over the domain, if it is small."""
    domain = link.oracle.domain
    operator = link.oracle.operator
    counts = np.ceil((domain.upper - domain.lower) / (FIRST_SPACING * operator.resolution)) + 1
    if counts.prod() * operator.footprint * len(link.oracle.signs) > FIRST_ENTRIES:
        return np.empty((0, domain.dimension))
    regular = lattice(list(map(np.linspace, domain.lower, domain.upper, counts.astype(int))))
    return domain.project(np.vstack([regular, operator.landmarks()[: len(regular)]]))


def first_atoms(link: Link, start: Atoms | None) -> Atoms:
    """Each line's staying and vanishing, Diracs at the first points, and a start's atoms."""
    stays = link.stays
    points = first_points(link)
    parts = [stays, Atoms.diracs(stays.ends[:, 0], -1, stays.line)]
    parts += [Atoms.diracs(points, sign) for sign in link.oracle.signs]
    if start is not None:
        parts.append(start)
    return distinct(link, Atoms.join(*parts))


def distinct(link: Link, atoms: Atoms) -> Atoms:
    """The atoms, less those that equal an earlier one."""
    return atoms[atoms.first_of_neighbours(EQUAL * link.pricing.operator.resolution)]


def survivors(reading: Reading) -> Atoms:
    """The atoms in use, those that stay, and the unused ones that come nearest to paying."""
    kept = reading.used | reading.atoms.stays
    unused = np.flatnonzero(~kept)
    kept[unused[np.argsort(reading.loss[unused])[: SPARE + reading.used.sum()]]] = True
    return reading.atoms[kept]


def beside(link: Link, movers: Atoms, reading: Reading) -> Atoms:
    """The survivors that are not the same as a mover. Near twins cost a solver its accuracy."""
    atoms = Atoms.join(movers, survivors(reading))
    apart = atoms.first_of_neighbours(SAME * link.pricing.operator.resolution)
    return atoms[len(movers) :][apart[len(movers) :]]


def movers(link: Link, reading: Reading) -> tuple[Atoms, Array]:
    """One atom, with its mass, for each maximum of the violation that atoms in use lie around."""
    chosen = reading.used & reading.atoms.movable.any(axis=1)
    atoms, mass, dual = reading.atoms[chosen], reading.mass[chosen], link.dual(reading)
    if not len(atoms):
        return atoms, mass
    pricing, resolution = link.pricing, link.pricing.operator.resolution
    keys = atoms.keys(resolution)
    first, second = KDTree(keys).query_pairs(NEAR, p=np.inf, output_type="ndarray").T
    if len(first):
        own, middle = dual.violations(atoms), (atoms.ends[first] + atoms.ends[second]) / 2
        half = lengths((atoms.ends[first] - middle) / resolution)
        between = _pressed(dual, atoms[first].moved_to(middle), half)
        twins = dual.violations(between) >= np.minimum(own[first], own[second])
        twins |= np.abs(keys[first] - keys[second]).max(axis=1) <= SAME
        first, second = first[twins], second[twins]
    leader, centres = means(atoms.ends, mass, first, second)
    kept, spread = np.unique(leader), np.zeros(atoms.present.shape)
    np.maximum.at(spread, leader, lengths((atoms.ends - centres) / resolution))
    merged = atoms[kept].moved_to(pricing.domain.project(centres[kept]))
    return _pressed(dual, merged, spread[kept] + SAME), sums(leader, mass)[kept]


def _pressed(dual: PricedDual, atoms: Atoms, distance: Array) -> Atoms:
    """The atoms, with each end on any wall or kink that lies uphill within its distance."""
    space, resolution = dual.space, dual.space.operator.resolution
    forces = atoms.derivatives(space.cost, dual(atoms.points, 2))[0].reshape(atoms.ends.shape)
    forces *= atoms.movable[..., None] * resolution
    pushed = atoms.ends + forces * (distance / (lengths(forces) + 1e-300))[..., None] * resolution
    nudged = atoms.ends + EQUAL * (pushed - atoms.ends)
    stopped = space.boundary.moved(atoms.ends, pushed)
    # An end that is on a wall already keeps its place along it.
    met = (stopped != pushed).any(axis=2) & (
        space.boundary.moved(atoms.ends, nudged) == nudged
    ).all(axis=2)
    return dual.across_kinks(atoms.moved_to(np.where(met[..., None], stopped, atoms.ends)))


def is_faint(reading: Reading) -> Mask:
    """The atoms in use that may be an interior point's dust all the same."""
    small = reading.amount < FAINT * reading.amount.max(initial=0)
    return reading.used & ~reading.atoms.stays & small


def cleaned(link: Link, reading: Reading, with_faint: bool, within: float) -> Atoms:
    """The atoms in use, with ends that nearly meet joined, and no more than the rows need."""
    chosen = (reading.used & (with_faint | ~is_faint(reading))) | reading.atoms.stays
    atoms, mass = reading.atoms[chosen], reading.mass[chosen]
    atoms, mass = _joined(link, atoms, mass, within)
    if np.count_nonzero(~atoms.stays) <= len(link.z) + len(link.held):
        return atoms
    # Many mixtures give the same z and cost. Active-set least squares finds one with few atoms.
    nothing = np.arange(0), np.empty((0, *atoms.ends.shape[1:]))
    costs = atoms.costs(link.pricing.cost) / link.pricing.cost.alpha
    lines = (atoms.line == link.stays.line[:, None]) & (atoms.line != FREE)
    rows = np.vstack([link.columns(atoms, *nothing).toarray().T, costs, lines])
    return atoms[(nnls(rows, rows @ mass, maxiter=50 * len(mass))[0] > 0) | atoms.stays]


def _joined(link: Link, atoms: Atoms, mass: Array, distance: float) -> tuple[Atoms, Array]:
    """The atoms and masses after ends of one sign within this distance have been made one."""
    index, side = np.nonzero(atoms.movable)
    points, ends = atoms.ends[index, side], atoms.ends.copy()
    keys = np.column_stack([points / link.pricing.operator.resolution, side])
    pairs = KDTree(keys).query_pairs(distance, output_type="ndarray")
    ends[index, side] = link.pricing.domain.project(means(points, mass[index], *pairs.T)[1])
    atoms = atoms.moved_to(ends)
    first, same = distinct_points(atoms.keys(np.ones(points.shape[1])))
    return atoms[first], sums(same, mass)


def measure_of(link: Link, reading: Reading, least: Array | float) -> Measure:
    """The measure of the atoms with more than the `least` amount, in the user's units."""
    kept = reading.amount > least
    # A line that is dust beside the other masses keeps its options all the same.
    kept |= ~np.isin(reading.atoms.line, [FREE, *reading.atoms.line[kept]]) & (reading.amount > 0)
    atoms, mass = reading.atoms[kept], reading.mass[kept] * link.unit
    # The options of a line add up to its mass only as exactly as the solver works.
    weights = np.append(link.pricing.reference.weights, 0)
    given = sums(atoms.line % len(weights), mass, len(weights))[atoms.line]
    return link.pricing.measure_of(
        atoms, np.where(atoms.line == FREE, mass, weights[atoms.line] * (mass / given))
    )


def means(values: Array, mass: Array, first: Indices, second: Indices) -> tuple[Indices, Array]:
    """For each row, the first one that a chain of pairs joins it to, and their weighted mean.

    Averaging offsets leaves a coordinate that all share, as on a wall, exactly as it is.
    """
    labels = components(len(values), first, second)
    _, leader, group = np.unique(labels, return_index=True, return_inverse=True)
    share = (mass / sums(group, mass, len(leader))[group]).reshape(-1, *[1] * (values.ndim - 1))
    pull = np.zeros_like(values[leader])
    np.add.at(pull, group, share * (values - values[leader][group]))
    return leader[group], (values[leader] + pull)[group]
