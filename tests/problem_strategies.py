"""Hypothesis strategies for problems, and what their properties share."""

import math
import zlib
from collections import Counter
from dataclasses import astuple, dataclass, field
from functools import lru_cache

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st

import kr_cvx as kr
from tests.recipes import Recipe, Units, build

KINDS = {}  # For each recipe that was solved, its kinds; validation/cross_validate.py counts them.
SIZES = {1: 10.0, 2: 4.5, 3: 2.5}
NODES = {1: 41, 2: 8, 3: 4}
SHAPES = ["box", "ball", "polytope"]
# Pairs of whether m ≥ 0 and the loss. The Poisson loss needs m ≥ 0.
SIGNED = [(False, "squares"), (False, "huber")]
NONNEGATIVE = [(True, "squares"), (True, "huber"), (True, "poisson")]
MODELS = SIGNED + NONNEGATIVE
EASY_TRAITS = ["corner", "near-coincident lines", "close pair", "stretch", "duplicate sensors"]
WEIGHTS = {1: 5, 2: 3, 3: 1}  # Of the dimensions, in long runs. One proof in 3D can take a minute.


@dataclass
class Draws:
    """Where the seeds of `in_each` start, and how many recipes each property has passed."""

    first_seed: int = 0
    counts: Counter = field(default_factory=Counter)


DRAWS = Draws()  # validation/cross_validate.py sets the seed and reads the counts.


@dataclass(frozen=True)
class Stratum:
    """What a property covers by construction. The rest of a recipe follows from a seed."""

    dimension: int
    nonnegative: bool
    loss: str
    shape: str

    def __str__(self):
        sign = "nonnegative" if self.nonnegative else "signed"
        return f"{self.dimension}D-{sign}-{self.loss}-{self.shape}"


def full_cross(models=MODELS):
    """Every dimension with every kind of domain and every pair of a sign and a loss."""
    return [Stratum(d, *model, shape) for d in SIZES for model in models for shape in SHAPES]


def covering():
    """A third of the cross: any two of a dimension, a sign, a loss and a domain meet in it."""
    return [
        Stratum(d, *model, SHAPES[(d + turn) % len(SHAPES)])
        for d in SIZES
        for turn, model in enumerate(MODELS)
    ]


def in_each(strata):
    """Run a property of one recipe in each stratum, at least once.

    The strata share the examples of Hypothesis's profile, by `WEIGHTS`. A stratum and a seed give
    the same recipe in every property, so that they share its solution.
    """
    total = sum(WEIGHTS[stratum.dimension] for stratum in strata)

    def decorate(check):
        @pytest.mark.parametrize("stratum", strata, ids=str)
        def test(stratum):
            count = math.ceil(settings().max_examples * WEIGHTS[stratum.dimension] / total)
            for seed in range(DRAWS.first_seed, DRAWS.first_seed + count):
                recipe = recipe_in(stratum, seed)
                print(recipe)  # pytest shows it if the property fails.
                check(recipe)
                DRAWS.counts[check.__name__] += 1

        test.__doc__ = check.__doc__
        return test

    return decorate


def recipes():
    """Problems of any stratum, most of them in few dimensions."""
    strata = [stratum for stratum in full_cross() for _ in range(WEIGHTS[stratum.dimension])]
    return st.builds(recipe_in, st.sampled_from(strata), st.integers(0, 2**32))


def recipe_in(stratum, drawn):
    """A problem with a reach from below the kernel's σ to beyond the box.

    All of it follows from the stratum and one number. Hypothesis would favour small and round
    values, which make most problems trivial.
    """
    seed = zlib.crc32(f"{stratum} {drawn}".encode())
    rng = np.random.default_rng([seed, 2])
    d, nonnegative, loss, shape = astuple(stratum)
    kernels = ["gaussian"] * 4 + ["pseudo-voigt"] * 2 * (d == 1) + ["tabulated"] * 2
    kernels += ["measured"] * (d < 3)
    kernel = str(rng.choice(kernels + ["fourier"] * (loss != "poisson" and d < 3)))
    p = float(rng.choice([1.0, 1.0, 1.0, 0.8, 0.5]))
    traits = {trait for trait in EASY_TRAITS if rng.random() < 0.15}
    beta = 10 ** rng.uniform(-1.7, -0.2)
    if rng.random() < 0.05:
        traits.add("total variation")
    elif rng.random() < 0.1 and (nonnegative or p < 1):
        beta = 0.0
    return Recipe(
        seed,
        dimension=d,
        size=SIZES[d],
        spacing=rng.uniform(0.4 if d == 1 else 0.8, 1.3),
        kernel=kernel,
        loss=loss,
        nonnegative=nonnegative,
        p=p,
        beta=beta,
        reach=float(np.exp(rng.uniform(np.log(0.7), np.log(20)))),
        lines=int(rng.choice(5, p=[0.05, 0.2, 0.3, 0.3, 0.15])),
        noise=float(rng.choice([0.0, 0.01, 0.05])),
        strength=10 ** rng.uniform(0.5, 2.3),
        background=0 if loss == "poisson" else int(rng.choice([0, 0, 1, 2])),
        traits=frozenset(traits),
        shape=shape,
        composed=str(rng.choice(["plain", "stacked", "dense", "sparse"], p=[0.7, 0.1, 0.1, 0.1])),
        degree=int(rng.choice([1, 1, 2, 3, 3, 4, 5, 6, 7])),
    )


def choice_for(recipe, options):
    """One of some options, which follows from the recipe's seed and from nothing else in it."""
    rng = np.random.default_rng([recipe.seed, zlib.crc32(repr(options).encode())])
    return options[rng.integers(len(options))]


def units_for(recipe):
    rng = np.random.default_rng([recipe.seed, 6])
    factors = rng.choice([1e-9, 1e9, 1.0, 3.7e-5, 2.9e4], 3).tolist()
    return Units(*factors, shift=choice_for(recipe, [0.0, 1e6, -1e6]))


@lru_cache(maxsize=64)
def solved(recipe):
    """The recipe's problem and its gridless solution."""
    problem = build(recipe)
    solution = kr.solve(problem, kr.AGCG(1e-9))
    KINDS[recipe] = kinds_of(recipe, solution)
    return problem, solution


def kinds_of(recipe, solution):
    problem = solution.problem
    walls = walls_at(problem, (solution.measure - problem.reference).points)
    slanted = recipe.dimension * (recipe.shape == "polytope")
    kinds = {
        "problems": True,
        f"in {recipe.dimension}D": True,
        "with dipoles in the solution": len(solution.dipoles) > 0,
        "with an atom on the boundary": walls.any(),
        "with an atom on an edge of a 3D polytope": (walls == 2).any() and slanted == 3,
        "with an atom in a corner of a polytope": slanted > 1 and (walls >= slanted).any(),
        f"on a {recipe.shape}": True,
        "with p < 1": recipe.p < 1,
        "with β = 0": recipe.beta == 0,
        "with a reach below σ": problem.norm.reach < 1,
        "with a reach beyond the box": problem.norm.reach > recipe.size * recipe.dimension**0.5,
        "with a background": recipe.background > 0,
        "non-negative": recipe.nonnegative,
        f"with the {recipe.kernel} operator": True,
        f"with the {recipe.loss} loss": True,
        f"composed: {recipe.composed}": recipe.composed != "plain",
        "with kinks": recipe.kernel == "tabulated" and recipe.degree == 1,
        "proven optimal": solution.proven,
    }
    return [kind for kind, holds in kinds.items() if holds] + sorted(recipe.traits)


def walls_at(problem, points):
    """The number of walls on which each point lies."""
    return np.sum(problem.domain.walls(points)[0] < 1e-12, axis=1)


def regular_nodes(problem, count):
    box = problem.domain
    axes = [np.linspace(low, high, count) for low, high in zip(box.lower, box.upper, strict=True)]
    nodes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, box.dimension)
    nodes = box.project(nodes)
    return nodes[np.sort(np.unique(nodes.round(9), axis=0, return_index=True)[1])]


def grid_around(solution, **options):
    """A grid of regular nodes and of the solution's own points."""
    problem = solution.problem
    nodes = regular_nodes(problem, NODES[problem.domain.dimension])
    return kr.Grid(points=np.vstack([nodes, solution.measure.points]), **options)


def sampled_suprema(problem, u, nodes):
    """max |q|/α and max Ψ over the nodes, by plain loops over the operator's public method."""
    q, norm = problem.operator.derivatives(nodes, 0)[0] @ u, problem.norm
    psi = 0.0
    for x, value in zip(nodes, q, strict=True):
        distance = np.linalg.norm(nodes - x, axis=1)
        apart = distance > 0
        psi = max(psi, np.max((value - q[apart]) / (norm.beta + distance[apart] ** norm.p)))
    return np.abs(q).max() / norm.alpha, psi
