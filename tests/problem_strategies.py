"""Hypothesis strategies for problems, and what their properties share."""

import numpy as np
from hypothesis import strategies as st

import kr_cvx as kr
from tests.recipes import Recipe, Units, build

KINDS = {}  # For each recipe that was solved, its kinds; validation/cross_validate.py counts them.
SIZES = {1: 10.0, 2: 4.5, 3: 2.5}
NODES = {1: 41, 2: 8, 3: 4}
SHAPES = ["box", "ball", "polytope"]
EASY_TRAITS = ["corner", "near-coincident lines", "close pair", "stretch", "duplicate sensors"]


@st.composite
def recipes(draw, dimensions=(1, 1, 1, 1, 1, 2, 2, 2, 3), nonnegative=None, losses=None):
    """Problems in 1 to 3 dimensions, with reaches from below the kernel's σ to beyond the box.

    Everything continuous follows from the seed: Hypothesis favours small and round numbers, which
    would make most problems trivial.
    """
    seed = int.from_bytes(draw(st.binary(min_size=4, max_size=4)))
    rng = np.random.default_rng([seed, 2])
    d = draw(st.sampled_from(dimensions))
    nonnegative = draw(st.booleans()) if nonnegative is None else nonnegative
    losses = losses or ["squares"] * 4 + ["huber"] + ["poisson"] * nonnegative
    loss = draw(st.sampled_from(losses))
    kernels = ["gaussian"] * 4 + ["pseudo-voigt"] * 2 * (d == 1) + ["tabulated"] * 2
    kernels += ["measured"] * (d < 3)
    kernel = draw(st.sampled_from(kernels + ["fourier"] * (loss != "poisson" and d < 3)))
    p = draw(st.sampled_from([1.0, 1.0, 1.0, 0.8, 0.5]))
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
        shape=draw(st.sampled_from(SHAPES)),
        composed=str(rng.choice(["plain", "stacked", "dense", "sparse"], p=[0.7, 0.1, 0.1, 0.1])),
        degree=int(rng.choice([1, 1, 2, 3, 3, 4, 5, 6, 7])),
    )


factors = st.sampled_from([1e-9, 1e9, 1.0, 3.7e-5, 2.9e4])
units = st.builds(Units, factors, factors, factors, st.sampled_from([0.0, 1e6, -1e6]))


def solved(recipe, tol=1e-9):
    """The recipe's problem and its gridless solution."""
    problem = build(recipe)
    solution = kr.solve(problem, kr.AGCG(tol))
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
