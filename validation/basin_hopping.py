"""The paper's method: Algorithm 1, with SciPy's basin hopping as its search.

It is as quick as we can make it: exact gradients, the package's own solver for the weights, and
moves that stay within the reach. It covers a Gaussian in 1D, with p = 1.
"""

import numpy as np
from scipy.optimize import basinhopping

import kr_cvx as kr
from kr_cvx._gridless.newton.iterate import Mixture, Task
from kr_cvx._gridless.newton.masses import fit_masses
from kr_cvx._pricing.atoms import Atoms


def solve(problem, tol, hops, seed=0):
    """The measure at which the search finds no violator. Each search takes `hops` hops."""
    task, rng = Task.of(problem, tol), np.random.default_rng(seed)
    iterate = fit_masses(task, Mixture.first(problem, None))
    for _ in range(2000):
        ratio, atom = _best_atom(problem, iterate.u, hops, rng)
        if ratio <= 1 + tol:
            atoms = iterate.atoms
            change = kr.Measure(atoms.points, atoms.sign * iterate.mass[atoms.owner])
            return problem.reference + change
        iterate = fit_masses(task, iterate.with_atoms(atom))
    raise RuntimeError("basin hopping did not converge")


def _best_atom(problem, u, hops, rng):
    """The larger of max |q|/α and max Ψ that the search finds, and its atom."""
    sensors, sigma = problem.operator.sensors[:, 0], problem.operator.kernel.sigma
    alpha, beta, reach = problem.norm.alpha, problem.norm.beta, problem.norm.reach
    lower, upper = problem.domain.lower[0], problem.domain.upper[0]
    heights = u / (np.sqrt(2 * np.pi) * sigma)

    def q(x):
        offsets = (sensors - x) / sigma
        terms = heights * np.exp(-0.5 * offsets * offsets)
        return terms.sum(), terms @ offsets / sigma

    def minus_height(z):
        value, slope = q(z[0])
        return -abs(value) / alpha, np.array([-np.sign(value) * slope / alpha])

    def minus_psi(z):
        """Of the source and the shift."""
        target = min(max(z[0] + z[1], lower), upper)
        (high, rise), (low, fall) = q(target), q(z[0])
        cost, rise = beta + abs(z[1]), rise * (lower < target < upper)
        psi = (high - low) / cost
        return -psi, np.array([fall - rise, psi * np.sign(z[1]) - rise]) / cost

    height, (x,) = _search(minus_height, [(lower, upper)], hops, rng)
    psi, (y, shift) = _search(minus_psi, [(lower, upper), (-reach, reach)], hops, rng)
    if height >= psi:
        return height, Atoms.diracs(np.array([[x]]), np.sign(q(x)[0]))
    return psi, Atoms.dipoles(np.clip([[y + shift]], lower, upper), np.array([[y]]))


def _search(function, bounds, hops, rng):
    """The highest maximum that basin hopping finds, and where. A hop may land anywhere."""
    low, high = np.array(bounds).T
    local = {"method": "L-BFGS-B", "jac": True, "bounds": bounds, "options": {"ftol": 1e-13}}
    best = basinhopping(
        function,
        rng.uniform(low, high),
        hops,
        take_step=lambda _: rng.uniform(low, high),
        minimizer_kwargs=local,
        rng=rng,
    )
    return -best.fun, best.x
