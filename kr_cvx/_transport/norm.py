"""The norm's parameters and its public methods."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._geometry.cost import Cost, distances
from kr_cvx._geometry.measure import Measure, as_measure, without_zeros
from kr_cvx._transport.decomposition import Decomposition, cheapest_plan, decompose
from kr_cvx._util.arrays import Array, as_array, as_number, as_positive, set_fields


@dataclass(frozen=True)
class KRNorm:
    """The least cost of making a signed measure by creating, destroying and moving mass.

    Creating or destroying a unit of mass costs α. Moving it from y to x costs β + |x − y|^p,
    and no p-th root is taken. With 2α ≤ β nothing moves, and the norm is α times total variation.

    Parameters
    ----------
    alpha : float
        Positive.
    beta : float, default 0
        Zero or positive. A move pays it however short it is, so with β > 0 the norm jumps where
        two points meet.
    p : float, default 1
        In (0, 1].

    Notes
    -----
    **Engine.** On a line with p = 1, β splits off as total variation, and one sweep (the "slope
    trick") solves the chain that is left, in O(n log n) for any reach. Elsewhere a network simplex
    runs on the pairs within the reach, which a k-d tree lists. If those are many, it starts from a
    coarser problem and adds the arcs that its potential asks for, found in nested boxes, so memory
    grows with the points.

    Masses and potentials are added in fixed point with about 100 bits, scaled to the problem, so
    the result does not depend on the units. Every result is checked against its dual, and one that
    failed would raise `SolverError`.

    **Compilation.** The loops run in Python while the work is small. Once a process has spent about
    a second in one, Numba compiles it. That takes a few seconds the first time after installing,
    and later processes load the result in about a second. Without Numba the same loops give the
    same bits, 10 to 70 times more slowly, with a warning on large problems. The cache is named
    after a digest of each loop, its subroutines and its constants, so it is never stale. A damaged
    cache is written again. If it cannot be written, each process compiles for itself;
    ``NUMBA_CACHE_DIR`` names another folder.

    **Size.** The limit ``arcs`` bounds the pairs that are held in memory. Where arcs are generated,
    each point counts as 16 and every 200 pairs within the reach count as one. So by default a reach
    that spans everything is refused from about 200,000 points. A line with p = 1 has no limit.

    Examples
    --------
    >>> norm = KRNorm(alpha=1, beta=0.25)
    >>> norm.reach
    1.75
    >>> norm(Measure([0, 0.5, 9], [-1, 1, 2]))  # One unit moves by 0.5, and two appear.
    2.75
    """

    alpha: float
    beta: float = 0.0
    p: float = 1.0

    def __post_init__(self) -> None:
        alpha = as_positive("alpha", self.alpha)
        beta, p = as_number("beta", self.beta), as_number("p", self.p)
        if beta < 0:
            raise ValueError(f"beta must be zero or positive, not {beta:g}")
        if not 0 < p <= 1:
            raise ValueError(f"p must lie in (0, 1], not {p:g}")
        set_fields(self, alpha=alpha, beta=beta, p=p)

    @classmethod
    def total_variation(cls, alpha: float) -> "KRNorm":
        """α times the total variation, which is the BLASSO's penalty: no move pays.

        Examples
        --------
        >>> KRNorm.total_variation(3)(Measure([0, 0.1], [-1, 1]))
        6.0
        """
        return cls(alpha, 2 * as_positive("alpha", alpha))

    @property
    def reach(self) -> float:
        """The distance from which moving costs as much as destroying and creating."""
        return Cost.of(self).reach

    def cost(self, distance: Array) -> Array:
        """The price of moving one unit of mass over each distance: β + distance^p."""
        return Cost.of(self)(distance)

    def __call__(self, measure: Any) -> Any:
        """The norm of a measure, exact to rounding and checked against the dual.

        Of a `MeasureVariable`, or one less a measure, it is a CVXPY expression.
        """
        if hasattr(measure, "__kr_norm__"):
            return measure.__kr_norm__(self)
        plan, prices = cheapest_plan(without_zeros(as_measure("measure", measure)), Cost.of(self))
        return plan.cost(prices, self.alpha)

    def distance(self, a: Any, b: Any) -> Any:
        """The norm of a − b. The total masses need not be equal.

        Examples
        --------
        >>> KRNorm(alpha=10).distance(Measure([[0, 0]], [1]), Measure([[3, 4]], [2]))
        15.0
        """
        if hasattr(a, "__kr_norm__") or hasattr(b, "__kr_norm__"):
            return self(a - b)
        return self(as_measure("a", a) - as_measure("b", b))

    def decompose(self, measure: Measure) -> Decomposition:
        """The cheapest Diracs and dipoles that make a measure, and a potential that proves it.

        Notes
        -----
        The result has the norm as `value`, the `dipoles`, the `diracs`, and the `potential`: a
        number q for each of the measure's points, at most α in size, with q(x) − q(y) at most the
        cost of a move. No decomposition costs less than Σ q·weight, which equals `value`.

        Where several decompositions are cheapest, you get one of them. Weights that balance only to
        rounding, such as 0.1, 0.2 and −0.3, leave a Dirac of that rounding's size.

        Examples
        --------
        >>> before, after = Measure([0, 5], [1, 1]), Measure([0.5], [1])
        >>> parts = KRNorm(alpha=1).decompose(after - before)
        >>> parts.dipoles
        Dipoles(source=[0.], target=[0.5], mass=[1.])
        >>> parts.diracs
        Measure(points=[5.], weights=[-1.])
        """
        return decompose(as_measure("measure", measure), Cost.of(self))

    def is_extremal(self, measure: Measure, tol: float = 1e-9) -> bool:
        """Whether a measure is an extremal point of the unit ball.

        These are the Diracs of norm 1, and the dipoles of norm 1 that are shorter than the reach
        (Carioni, Iglesias and Walter, Theorem 2.5). The theorem assumes β > 0. With β = 0 the
        same holds for p < 1, but for p = 1 a dipole splits at its midpoint and is not extremal.

        Parameters
        ----------
        measure : Measure
            Points of weight zero are ignored; any other weight counts, however small.
        tol : float, default 1e-9
            How far the norm may be from 1, and a dipole's two masses from each other's size.

        Examples
        --------
        >>> norm = KRNorm(alpha=1, beta=0.25)
        >>> norm.is_extremal(Measure([0, 0.25], [-2, 2])), norm.is_extremal(Measure([0], [2]))
        (True, False)
        """
        atom, tol = without_zeros(as_measure("measure", measure)), as_number("tol", tol)
        if not 0 <= tol < 1:
            raise ValueError(f"tol must lie in [0, 1), not {tol:g}")
        if len(atom) == 2:
            balanced = abs(atom.weights.sum()) <= tol * np.abs(atom.weights).max()
            if not balanced or self._why_no_dipole(atom.points):
                return False
        return len(atom) in (1, 2) and abs(self(atom) - 1) <= tol

    def extremal_dirac(self, point: ArrayLike) -> Measure:
        """The extremal point δ/α. Its negative is extremal too.

        Parameters
        ----------
        point : float or array_like, shape (d,)

        Examples
        --------
        >>> KRNorm(alpha=4).extremal_dirac([1, 2])
        Measure(points=[[1., 2.]], weights=[0.25])
        """
        return Measure([_as_point("point", point)], [1 / self.alpha])

    def extremal_dipole(self, source: ArrayLike, target: ArrayLike) -> Measure:
        """The extremal point (δ_target − δ_source) / (β + |target − source|^p).

        Parameters
        ----------
        source, target : float or array_like, shape (d,)
            Distinct, and closer than the reach.

        Examples
        --------
        >>> KRNorm(alpha=1, beta=0.25).extremal_dipole(0, 0.25)
        Measure(points=[0. , 0.25], weights=[-2., 2.])
        """
        start, end = _as_point("source", source), _as_point("target", target)
        if start.shape != end.shape:
            raise ValueError(f"target must have shape {start.shape} like source, not {end.shape}")
        ends = np.array([start, end])
        if reason := self._why_no_dipole(ends):
            raise ValueError(reason)
        return Measure(ends, [-1, 1] / Cost.of(self).between(ends[:1], ends[1:]))

    def _why_no_dipole(self, ends: Array) -> str | None:
        """What keeps a dipole between two points from being extremal, if anything."""
        length, cost = distances(ends[:1], ends[1:]), Cost.of(self)
        if cost.is_distance:
            return "no dipole is extremal with beta = 0 and p = 1; use beta > 0 or p < 1"
        if length[0] == 0 or not cost.pays(cost(length))[0]:
            return (
                f"source and target must be distinct and closer than the reach, {self.reach:g}, "
                f"not {length[0]:g} apart"
            )
        return None


def _as_point(name: str, value: ArrayLike) -> Array:
    point = np.atleast_1d(as_array(name, value))
    if point.ndim != 1 or not point.size:
        raise ValueError(f"{name} must be one point, a number or of shape (d,), not {point.shape}")
    return point
