"""Random problems, easy and hard, from plain recipes that can be restated in any units."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

import kr_cvx as kr


@dataclass(frozen=True)
class Recipe:
    """A problem within the box [0, size]^d, with a kernel of σ = 1 and masses near 1."""

    seed: int
    dimension: int = 1
    size: float = 8.0
    spacing: float = 0.8  # Of the sensors.
    kernel: str = "gaussian"
    loss: str = "squares"
    nonnegative: bool = False
    p: float = 1.0
    beta: float = 0.1
    reach: float = 2.0
    lines: int = 3
    noise: float = 0.01
    strength: float = 30.0  # γ‖Kδ‖²/α: a Dirac of 1/strength is just admitted.
    background: int = 0
    traits: frozenset = frozenset()
    shape: str = "box"
    composed: str = "plain"
    degree: int = 3


@dataclass(frozen=True)
class Units:
    """Factors on lengths, masses and data, and a shift of the origin in kernel widths."""

    length: float = 1.0
    mass: float = 1.0
    data: float = 1.0
    shift: float = 0.0

    def place(self, points):
        return (np.asarray(points) + self.shift) * self.length

    def objective(self, recipe):
        """The factor on the objective."""
        return self.mass * self.length**recipe.p


HARD_TRAITS = (
    "duplicate sensors",
    "far sensors",
    "corner",
    "close pair",
    "masses spanning 1e8",
    "noise-free, gamma 1e8",
    "p = 0.1",
    "beta = 1e-6",
    "reach beyond the box",
    "rank-deficient background",
)


def with_traits(recipe, *traits):
    changes = {
        "p = 0.1": {"p": 0.1},
        "beta = 1e-6": {"beta": 1e-6},
        "reach beyond the box": {"reach": 100 * recipe.size},
        "noise-free, gamma 1e8": {"noise": 0.0},
        "rank-deficient background": {"background": 2},
    }
    for trait in traits:
        recipe = replace(recipe, **changes.get(trait, {}))
    return replace(recipe, traits=recipe.traits | set(traits))


def _sensors(recipe, rng):
    d, count = recipe.dimension, int(recipe.size / recipe.spacing) + 1
    sensors = np.indices([count] * d).reshape(d, -1).T * (recipe.size / (count - 1))
    sensors = sensors + rng.uniform(-0.2, 0.2, sensors.shape) * recipe.spacing
    if "duplicate sensors" in recipe.traits:
        sensors = np.vstack([sensors, sensors[::2], sensors[:1]])
    if "far sensors" in recipe.traits:
        sensors = np.vstack([sensors, sensors[:3] + 50 * recipe.size, sensors[:2] - 1e6])
    return sensors


def _domain(recipe, units):
    d, size = recipe.dimension, recipe.size
    if recipe.shape == "box":
        return kr.Box(units.place(np.zeros(d)), units.place(np.full(d, size)))
    if recipe.shape == "ball":
        return kr.Ball(units.place(np.full(d, size / 2)), units.length * size / 2)
    rng = np.random.default_rng([recipe.seed, 3])
    vertices = rng.normal(size=(d + rng.choice([1, 1, 2, 4, 12]), d))
    return kr.Polytope(units.place(size * (vertices - vertices.min(0)) / np.ptp(vertices, axis=0)))


def _measures(recipe, rng):
    """The reference, and a truth in which its lines have moved or gone, and one is new."""
    d, size, traits = recipe.dimension, recipe.size, recipe.traits
    before, weights = rng.uniform(0, size, (recipe.lines, d)), rng.uniform(0.5, 2, recipe.lines)
    if "corner" in traits and recipe.lines:
        before[0] = size
    if "near-coincident lines" in traits and recipe.lines > 1:
        before[1] = before[0] * (1 - 1e-9)
    if "masses spanning 1e8" in traits:
        weights *= np.geomspace(1e4, 1e-4, recipe.lines)
    step = rng.normal(size=before.shape) * min(recipe.reach, 2.5) / (2 * d**0.5)
    after = np.clip(np.vstack([before + step, rng.uniform(0, size, (1, d))]), 0, size)
    masses = np.append(weights * (rng.random(recipe.lines) < 0.85), rng.uniform(0.5, 2))
    if not recipe.nonnegative and rng.random() < 0.3:
        masses[-1] *= -1
    if "corner" in traits:
        after[-1] = 0
    if "close pair" in traits:
        after = np.vstack([after, np.abs(after[-1:] - 0.01 * 2.355 / d**0.5)])
        masses = np.append(masses, masses[-1])
    # Sources that stay outside make q rise beyond the boundary, and press atoms into its corners.
    domain = _domain(recipe, Units())
    after[::2] = domain.project(after[::2])
    return (domain.project(before), weights), (after, masses)


def _operator(recipe, sensors, units):
    """The recipe's instrument: as it is, as two that are stacked, or mixed by a matrix."""
    if recipe.composed == "stacked":
        other = replace(recipe, kernel="gaussian" if recipe.kernel != "fourier" else "fourier")
        parts = [(recipe, sensors[::2]), (other, sensors[1::2])]
        return kr.stack([_instrument(*part, units) for part in parts])
    operator, rng = _instrument(recipe, sensors, units), np.random.default_rng([recipe.seed, 4])
    if recipe.composed == "plain":
        return operator
    matrix = np.eye(operator.size) + rng.random((operator.size,) * 2) ** 8 / operator.size**0.5
    if recipe.composed == "sparse":
        matrix = sparse.csr_array(np.triu(np.tril(matrix, 1))[1:])
    return matrix @ operator


def _tabulated(recipe, sensors, units):
    """Gaussian responses on an uneven lattice, as a spline."""
    rng, d = np.random.default_rng([recipe.seed, 5]), recipe.dimension
    # A coarser table can ring below zero, and is then no rate of counts.
    fewest = max(8, int(2.5 * recipe.size)) if recipe.loss == "poisson" else 8
    counts = rng.integers(fewest, {1: 60, 2: 16, 3: 9}[d], d)
    axes = [np.append(0, np.cumsum(rng.uniform(1, 2, count - 1))) for count in counts]
    axes = [axis / axis[-1] * recipe.size for axis in axes]
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    values = kr.Gaussian(1).derivatives(nodes[..., None, :] - sensors, 0)[0] / units.length**d
    return kr.SplineOperator([units.place(axis) for axis in axes], values, recipe.degree)


def _measured(recipe, units):
    """A peak with a tail, skewed across the axes."""
    axis, d = np.linspace(-5, 8, 27), recipe.dimension
    z = np.stack(np.meshgrid(*[axis] * d, indexing="ij"))
    z[0] -= 0.2 * z[1:].sum(axis=0)
    values = np.exp(-(z * z / (2 + 0.25 * (z + np.hypot(z, 1)))).sum(axis=0))
    return kr.SplineKernel([axis * units.length] * d, values, max(recipe.degree, 2))


def _instrument(recipe, sensors, units):
    if recipe.kernel == "tabulated":
        return _tabulated(recipe, sensors, units)
    if recipe.kernel == "fourier":
        # A million widths must be whole periods, or shifting the problem would change its data.
        period = 6.25 * np.ceil(recipe.size / 5) * units.length
        return kr.Fourier.low_pass(int(recipe.size / 4) + 1, period, recipe.dimension)
    kernel = kr.Gaussian(units.length)
    if recipe.kernel == "measured":
        kernel = _measured(recipe, units)
    if recipe.kernel == "pseudo-voigt":
        kernel = kr.PseudoVoigt(2.355 * units.length, 0.4)
    stretch = 1 + 0.02 * np.abs(sensors[:, 0]).clip(0, 20) if "stretch" in recipe.traits else None
    return kr.Convolution(kernel, units.place(sensors), stretch)


def build(recipe, units=Units()):
    """The recipe's problem. In other units, its objective is `units.objective` times as large."""
    rng, d = np.random.default_rng(recipe.seed), recipe.dimension
    sensors = _sensors(recipe, rng)
    (before, weights), truth = _measures(recipe, rng)
    plain = _operator(recipe, sensors, Units())
    clean = plain(kr.Measure(*truth))
    response = plain(kr.Measure(np.full((1, d), recipe.size / 2), [1]))
    data = clean + recipe.noise * np.abs(response).max() * rng.normal(size=plain.size)
    alpha = (recipe.beta + recipe.reach**recipe.p) / 2
    if "total variation" in recipe.traits:
        alpha = recipe.beta / 3
    gamma = recipe.strength * alpha / (response @ response)
    if "noise-free, gamma 1e8" in recipe.traits:
        gamma = 1e8
    columns = np.vander(np.linspace(-1, 1, plain.size), recipe.background)
    data = data + columns @ rng.normal(size=recipe.background) * np.abs(response).max()
    if "rank-deficient background" in recipe.traits:
        columns = np.column_stack([columns, columns @ [2, -1], np.zeros(plain.size)])

    # A kernel has integral 1, so the data scale with mass/length^d. A further factor on the data
    # stands for a detector's gain, which enters through the masses.
    mass = units.mass
    gain = mass / (1 if recipe.kernel == "fourier" else units.length**d)
    gamma *= units.objective(recipe)
    sigma = np.full(plain.size, gain * units.data)
    weighting = {"gamma": gamma * units.data**2, "weights": 1 / sigma**2}
    if recipe.loss == "huber":
        data[rng.integers(plain.size)] += 3 * np.abs(response).max()
        delta = 0.1 * np.abs(response).max() / units.data
        loss = kr.Huber(gain * data, delta, **weighting)
    elif recipe.loss == "poisson":
        unit = np.abs(response).max() / 20
        counts = rng.poisson(np.maximum(clean, 0) / unit + 0.5)
        loss = kr.Poisson(gain * unit * counts, gain * unit / 2, gamma * 10 * unit / gain)
    else:
        loss = kr.LeastSquares(gain * data, **weighting)
    cost, domain = units.length**recipe.p, _domain(recipe, units)
    return kr.Problem(
        _operator(recipe, sensors, units),
        loss,
        kr.KRNorm(alpha * cost, recipe.beta * cost, recipe.p),
        domain,
        kr.Measure(domain.project(units.place(before)), mass * weights),
        columns * units.data if recipe.background else None,
        recipe.nonnegative,
    )


def hard_recipe(seed):
    """A recipe with one to three of the hard traits."""
    rng = np.random.default_rng([seed, 1])
    d = int(rng.choice([1, 2, 3], p=[0.7, 0.27, 0.03]))
    recipe = Recipe(
        seed,
        dimension=d,
        size={1: 12.0, 2: 5.0, 3: 3.0}[d],
        spacing=rng.uniform(0.4 if d == 1 else 0.8, 1.2),
        kernel="pseudo-voigt" if d == 1 and rng.random() < 0.3 else "gaussian",
        nonnegative=bool(rng.random() < 0.5),
        p=float(rng.choice([1.0, 1.0, 0.5])),
        beta=10 ** rng.uniform(-2, -0.3),
        reach=rng.uniform(0.5, 4),
        lines=int(rng.integers(2, 5)),
        strength=10 ** rng.uniform(0.5, 2.5),
    )
    return with_traits(
        recipe, *map(str, rng.choice(HARD_TRAITS, rng.integers(1, 4), replace=False))
    )
