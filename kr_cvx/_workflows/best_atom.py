"""Pricing for users' own methods."""

from dataclasses import dataclass, field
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
from kr_cvx._util.arrays import EPS, Array, as_array

MARGIN = 1e-10  # How far above the best atom's value the proof aims, relative to it.


@dataclass(frozen=True, eq=False)
class BestAtom:
    """What `best_atom` returns. The proof runs when `upper_bound` or `rigorous` is first read.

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

    @property
    def upper_bound(self) -> float:
        """No measure of norm 1 has a larger value, if `rigorous`; otherwise this is an estimate."""
        return self._bound[0]

    @property
    def rigorous(self) -> bool:
        """Whether the bound comes from a proof."""
        return self._bound[1]

    @cached_property
    def _bound(self) -> tuple[float, bool]:
        pricing = self._pricing
        if not self._u.any():
            return 0.0, True
        unit = abs(self.value) or pricing.cost.alpha * np.abs(self._u).max()
        u = self._u / unit
        prices = pricing.prove(pricing.search(u), (MARGIN, 0), True, (u, EPS * np.abs(u)))
        return float(pricing.suprema(prices).scale * unit * (1 + 2 * EPS)), not prices.doubt


def best_atom(operator: Operator, u: ArrayLike, norm: KRNorm, domain: Domain) -> BestAtom:
    """The measure of norm 1 that makes ⟨u, K measure⟩ largest, with a bound on that maximum.

    This is the linear oracle of a conditional gradient method. The maximum is the dual norm of K*u.

    Parameters
    ----------
    operator : Operator
    u : array_like, shape (m,), or that of the operator's data
    norm : KRNorm
        With β > 0 or p < 1.
    domain : Box, Ball or Polytope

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
    unit = np.abs(pricing.lattice.sample(vector)).max() / norm.alpha
    corner = domain.project(domain.lower[None])
    found = Atoms.diracs(corner, -1 if pricing.operator.adjoint(vector, corner, 0)[0] < 0 else 1)
    if unit:
        found = Atoms.join(_extremal(pricing.search(vector / unit), pricing.cost), found)[:1]
    atom = pricing.measure_of(found, 1 / found.costs(pricing.cost))
    return BestAtom(atom, float(vector @ pricing.operator.forward(atom)), pricing, vector)


def _extremal(prices: Prices, cost: Cost) -> Atoms:
    """The local maxima, the best first, less the dipoles that are two Diracs."""
    atoms = prices.atoms
    return atoms[~atoms.is_dipole | cost.pays(atoms.costs(cost))]
