"""Pricing for users' own methods."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._geometry.cost import Cost
from kr_cvx._geometry.domain import Domain, check_domain
from kr_cvx._geometry.measure import Measure
from kr_cvx._operators.base import Operator, linear_map
from kr_cvx._operators.function import check_operator
from kr_cvx._pricing.atoms import Atoms
from kr_cvx._pricing.pricing import Signed
from kr_cvx._pricing.search import Prices
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import EPS, Array, as_array, as_flag

MARGIN = 1e-10  # How far above the best atom's value the proof aims, relative to it.
CLOSED = 1e-9  # At this relative gap between the value and its bound, no further proof is run.
ACCURACY = 1e-12  # Of the climb to a maximum, relative to the excess over the value known before.


@dataclass(frozen=True)
class _Candidate:
    """An extremal atom and its value, with a bound on the value of every other."""

    atoms: Atoms  # Just one.
    value: float
    upper_bound: float = math.inf
    rigorous: bool = False


@dataclass(frozen=True, eq=False)
class BestAtom:
    """What `best_atom` returns.

    Attributes
    ----------
    atom : Measure
        ±δₓ/α, or (δₓ − δ_y)/(β + |x − y|^p): an extremal point of the norm's unit ball.
    value : float
        ⟨u, K atom⟩.
    """

    atom: Measure
    value: float
    _pricing: Signed = field(repr=False)
    _u: Array = field(repr=False)
    _found: _Candidate = field(repr=False)

    @property
    def upper_bound(self) -> float:
        """No measure of norm 1 has a larger value, if `rigorous`; otherwise this is an estimate."""
        return self._bounded.upper_bound

    @property
    def rigorous(self) -> bool:
        """Whether the bound comes from a proof."""
        return self._bounded.rigorous

    @cached_property
    def _bounded(self) -> _Candidate:
        if math.isfinite(self._found.upper_bound):
            return self._found
        return _proven(self._pricing, self._u, self._found)


def best_atom(
    operator: Operator, u: ArrayLike, norm: KRNorm, domain: Domain, proof: bool = True
) -> BestAtom:
    """The measure of norm 1 that makes ⟨u, K measure⟩ largest, with a bound on that maximum.

    This is the linear oracle of a conditional gradient method. The maximum is the dual norm of K*u.

    Parameters
    ----------
    operator : Operator
    u : array_like, shape (m,), or that of the operator's data
    norm : KRNorm
        With β > 0 or p < 1.
    domain : Box, Ball or Polytope
    proof : bool
        The proof finds any better atom that the search has missed, so that `value` meets
        `upper_bound`. With False the atom is the search's, and the proof waits until `upper_bound`
        or `rigorous` is read.

    Returns
    -------
    BestAtom
        With `atom`, `value`, `upper_bound` and `rigorous`.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> blur = kr.Convolution(kr.Gaussian(1), [4, 6])
    >>> best = best_atom(blur, [-1, 1], kr.KRNorm(alpha=2, beta=0.1), kr.Box(0, 10))
    >>> len(best.atom), round(best.value, 6), round(best.upper_bound, 6), best.rigorous
    (2, 0.407781, 0.407781, True)
    """
    check_domain(domain)
    check_operator(operator, domain)
    if not isinstance(norm, KRNorm):
        raise ValueError(f"norm must be a KRNorm, not {type(norm).__name__}; use KRNorm(alpha)")
    vector = as_array("u", u)
    if vector.shape not in ((operator.size,), getattr(operator, "shape", None)):
        raise ValueError(f"u must hold {operator.size} values, one for each measurement")
    pricing = Signed(linear_map(operator), Cost.of(norm), domain, Measure.empty(domain.dimension))
    if not pricing.has_minimiser:
        raise ValueError(
            "norm: with beta = 0 and p = 1 no dipole is extremal, since a move splits at no "
            "charge; use beta > 0 or p < 1"
        )
    vector = vector.ravel()
    found = _searched(pricing, vector)
    if as_flag("proof", proof):
        found = _proven(pricing, vector, found)
    return BestAtom(_measure(pricing, found.atoms), found.value, pricing, vector, found)


def _searched(pricing: Signed, u: Array) -> _Candidate:
    """The best atom that the search finds."""
    corner = pricing.domain.project(pricing.domain.lower[None])
    sign = -1 if pricing.operator.adjoint(u, corner, 0)[0] < 0 else 1
    found = _candidate(pricing, u, Atoms.diracs(corner, sign))
    unit = np.abs(pricing.lattice.sample(u)).max() / pricing.cost.alpha
    if not unit:
        return found
    return _better(pricing, u, found, pricing.search(u / unit, accuracy=ACCURACY))


def _proven(pricing: Signed, u: Array, found: _Candidate) -> _Candidate:
    """The best atom with its bound. A proof that meets a better atom is run again from it."""
    if not u.any():
        return replace(found, upper_bound=0.0, rigorous=True)
    while True:
        unit = abs(found.value) or pricing.cost.alpha * np.abs(u).max()
        scaled = u / unit
        prices = pricing.search(scaled, found.atoms, ACCURACY)
        prices = pricing.prove(prices, (MARGIN, 0), True, (scaled, EPS * np.abs(scaled)))
        prices = prices.as_reached()
        bound = float(pricing.suprema(prices).scale * unit * (1 + 2 * EPS))
        best = _better(pricing, u, found, prices)
        improved = best.value > found.value * (1 + MARGIN)
        closed = not prices.doubt and bound <= best.value * (1 + CLOSED)
        if closed or not improved:
            return replace(best, upper_bound=max(bound, best.value), rigorous=not prices.doubt)
        found = best


def _better(pricing: Signed, u: Array, known: _Candidate, prices: Prices) -> _Candidate:
    """The known candidate, or the best of the local maxima if that is better."""
    atoms = prices.atoms
    # A dipole that costs as much as two Diracs is not extremal.
    atoms = atoms[~atoms.is_dipole | pricing.cost.pays(atoms.costs(pricing.cost))]
    if not len(atoms):
        return known
    best = _candidate(pricing, u, atoms[:1])
    return best if best.value >= known.value else known


def _candidate(pricing: Signed, u: Array, atoms: Atoms) -> _Candidate:
    return _Candidate(atoms, float(u @ pricing.operator.forward(_measure(pricing, atoms))))


def _measure(pricing: Signed, atoms: Atoms) -> Measure:
    """One atom, as a measure of norm 1."""
    return pricing.measure_of(atoms, 1 / atoms.costs(pricing.cost))
