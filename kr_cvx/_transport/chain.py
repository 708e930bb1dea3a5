"""The cheapest plan on a line with p = 1, in O(n log n).

Splitting off β leaves the price a = α − β/2 for creating mass, and the length for moving it.
Let Sᵢ be the weight of the first i points and zᵢ the mass created at them. Then zᵢ − Sᵢ crosses
the gap hᵢ that follows them, and the cost is Σ hᵢ·|zᵢ − Sᵢ| + a·Σ |zᵢ − zᵢ₋₁|, from z₀ = 0 to
zₙ = Sₙ. The least cost so far is a convex function of zᵢ with its kinks among the Sᵢ, so one sweep
that keeps the kinks in heaps solves the problem (the "slope trick").
"""

from __future__ import annotations

from heapq import heappop, heappush

import numpy as np

from kr_cvx._geometry.cost import Cost
from kr_cvx._transport.plan import (
    CHECK_TOLERANCE,
    Exact,
    Format,
    Plan,
    exact_weights,
    require,
    to_exact,
    to_float,
)
from kr_cvx._util.arrays import Array, Indices
from kr_cvx._util.loops import Loop


def solve_chain(positions: Array, weights: Array, norm: Cost) -> Plan:
    """The cheapest plan for rising positions, if 2α > β. Its potential is checked on each gap."""
    count, price = len(weights), norm.alpha - norm.beta / 2
    lengths = Format.for_sums(16 * price, 4 * count)
    with np.errstate(over="ignore"):
        # Nothing crosses a gap above 2a, and a gap of zero would let mass appear at the wrong end.
        gaps = np.clip(np.diff(positions), lengths.step, 4 * price)
    demand = exact_weights(weights)
    totals = np.append(0, np.cumsum(demand))
    order = _exact_order(totals)
    rank = np.empty_like(order)
    rank[order] = np.arange(count + 1)

    level = rank.copy()
    kinks, ends = np.zeros(count + 1, complex), np.empty(2 * count, np.intp)
    kinks[rank[0]] = to_exact(2 * price, lengths)
    _sweep(rank, to_exact(gaps, lengths), kinks, ends, level, steps=100 * count)
    made = totals[order[level]]
    created = np.diff(made)

    potential = np.where(to_float(created) < 0, -price, price)
    _spread(potential, gaps, to_float(made - totals)[1:-1], steps=100 * count)
    slack = CHECK_TOLERANCE * price
    require((np.abs(np.diff(potential)) <= gaps + slack).all(), "a cheaper move was left out")

    source, target, mass = np.empty(count, np.intp), np.empty(count, np.intp), np.empty(count)
    moves = _pair_in_order(demand - created, source, target, mass, steps=100 * count)
    return Plan(
        source[:moves],
        target[:moves],
        mass[:moves],
        created=to_float(created),
        potential=potential + norm.beta / 2 * np.sign(weights),
    )


def _exact_order(numbers: Exact) -> Indices:
    """The order of rising value, even among numbers that round to the same float."""
    rounded = to_float(numbers)
    order = np.argsort(rounded)
    ties = np.flatnonzero(np.diff(rounded[order]) == 0)
    if to_float(numbers[order[ties]] - numbers[order[ties + 1]]).any():
        remainder = (numbers.real - rounded) + numbers.imag
        return np.lexsort((remainder, rounded))
    return order


@Loop
def _sweep(rank: Indices, gaps: Exact, kinks: Exact, ends: Indices, level: Indices) -> None:
    """Set level[i] to the rank of the total that the best zᵢ equals.

    Each gap h adds a kink of size 2h. Creating mass then caps the slope at ±a, which shaves h
    off each end. The best zᵢ is zᵢ₊₁, clipped to the outermost kinks that are left.
    """
    lowest, highest = [rank[0]], [-rank[0]]
    for i in range(1, len(gaps) + 1):
        gap = gaps[i - 1]
        kinks[rank[i]] = gap + gap
        heappush(lowest, rank[i])
        heappush(highest, -rank[i])
        for heap, sign, end in (lowest, 1, 2 * i), (highest, -1, 2 * i + 1):
            left = kinks[sign * heap[0]] - gap
            while to_float(left) <= 0:
                kinks[sign * heappop(heap)] = 0j  # The other heap still holds it.
                left += kinks[sign * heap[0]]
            ends[end] = sign * heap[0]
            kinks[ends[end]] = left
    for i in range(len(gaps), 0, -1):
        level[i] = min(max(level[i + 1], ends[2 * i]), ends[2 * i + 1])


@Loop
def _spread(potential: Array, gaps: Array, crossing: Array) -> None:
    """Lower the potential until no slope passes 1, and it rises at slope 1 along each flow."""
    for i in range(len(gaps)):
        rise = -gaps[i] if crossing[i] < 0 else gaps[i]
        potential[i + 1] = min(potential[i + 1], potential[i] + rise)
    for i in range(len(gaps) - 1, -1, -1):
        rise = -gaps[i] if crossing[i] > 0 else gaps[i]
        potential[i] = min(potential[i], potential[i + 1] + rise)


@Loop
def _pair_in_order(inflow: Exact, source: Indices, target: Indices, mass: Array) -> int:
    """Match what leaves with what arrives, from left to right. Returns the number of moves."""
    giver = moves = 0
    for taker in range(len(inflow)):
        while to_float(inflow[taker]) > 0:
            while to_float(inflow[giver]) >= 0:
                giver += 1
            enough = to_float(inflow[taker] + inflow[giver]) <= 0
            amount = inflow[taker] if enough else -inflow[giver]
            inflow[taker] -= amount
            inflow[giver] += amount
            source[moves], target[moves], mass[moves] = giver, taker, to_float(amount)
            moves += 1
    return moves
