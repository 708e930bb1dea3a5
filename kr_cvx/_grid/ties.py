"""Ties on a grid: the nodes that a family shares, and the transport between its members."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np

from kr_cvx._cvxpy.compiled import Compiled
from kr_cvx._cvxpy.conic import Answer, Extension
from kr_cvx._cvxpy.flows import nonnegative_program, norm_program
from kr_cvx._geometry.cost import Cost
from kr_cvx._geometry.measure import Measure, distinct_points
from kr_cvx._grid.grid import Grid, grid_points
from kr_cvx._grid.nodes import ARC_ENTRIES
from kr_cvx._outline.outline import Outline
from kr_cvx._outline.scaled import Scaled
from kr_cvx._transport.arcs import estimate_arcs
from kr_cvx._unknown.ties import Tie
from kr_cvx._unknown.unknown import Unknown
from kr_cvx._util.arrays import Array, Indices, pairs_within, sums
from kr_cvx._util.limits import check_size, check_time


def shared_nodes(outline: Outline, grid: Grid) -> list[Array]:
    """The nodes of each measure: all of its family's that lie in its domain."""
    found: dict[int, Array] = {}
    for family in outline.families:
        unknowns = [outline.unknowns[member] for member in family.members]
        own = [_own_nodes(unknown, grid, family.known, unknowns) for unknown in unknowns]
        points = np.vstack([family.known, *own])
        points = points[distinct_points(points)[0]]
        for member, unknown, alone in zip(family.members, unknowns, own, strict=True):
            found[member] = points[unknown.domain.contains(points)] if len(own) > 1 else alone
    nodes = [found[member] for member in range(len(found))]
    arcs = sum(_arcs(outline, tie, nodes, grid.chain) for tie in outline.ties)
    remedy = "use fewer nodes, or the gridless method"
    check_size("grid_entries", ARC_ENTRIES * arcs, "the grid's program", remedy)
    return nodes


def _own_nodes(unknown: Unknown, grid: Grid, known: Array, family: list[Unknown]) -> Array:
    """The grid's nodes for a measure, unless its program would be too large."""
    pricing = unknown.pricing
    if len(known):
        known = known[unknown.domain.contains(known)]
        pricing = replace(pricing, reference=Measure(known, np.ones(len(known))))
    if grid.points is not None and grid.points.size == len(grid.points) * unknown.domain.dimension:
        # A given node needs to lie in only one of the family's domains.
        points = grid.points.reshape(len(grid.points), -1)
        is_own = unknown.domain.contains(points)
        is_shared = np.any([each.domain.contains(points) for each in family], axis=0)
        if is_own.any() and is_shared.all():
            grid = Grid(points=points[is_own], chain=grid.chain)
    return grid_points(grid, pricing)


def _arcs(outline: Outline, tie: Tie, nodes: list[Array], chain: bool) -> float:
    points = max((nodes[member] for member in tie.members), key=len)
    cost = Cost.of(tie.norm)
    if chain and points.shape[1] == 1 and cost.is_linear:
        return 3.0 * len(points)
    return estimate_arcs(
        tie.reference.points if _is_limited(outline, tie) else points, points, cost
    )


def _is_limited(outline: Outline, tie: Tie) -> bool:
    """Whether mass can leave only the points of the tie's reference."""
    is_one = len(tie.members) == 1 and outline.unknowns[tie.members[0]].nonneg
    return is_one and bool((tie.reference.weights >= 0).all())


class TieFlows:
    """A tie's transport in a program, in the unit of its first member's mass."""

    def __init__(
        self,
        program: Extension,
        scaled: Scaled,
        number: int,
        weights: Sequence[tuple[Array, Indices, Array]],
        chain: bool,
    ) -> None:
        """Each measure has `weights`: its points, their columns, and the mass of a unit of each."""
        self.tie = tie = scaled.outline.ties[number]
        self.cost = Cost.of(tie.norm)
        unit = scaled.frames[tie.members[0]].mass
        own = [weights[member] for member in tie.members]
        every = np.vstack([tie.reference.points, *(points for points, _, _ in own)])
        first, places = distinct_points(every)
        self.points = every[first]
        held = tie.reference.weights / unit

        argument = cp.Variable(len(first))
        if _is_limited(scaled.outline, tie):
            cost, flows = nonnegative_program(self.points, argument, held, self.cost, chain)
        else:
            cost, flows = norm_program(self.points, argument, self.cost, chain)
        t = cp.Variable()
        transport = Compiled(cp.Problem(cp.Minimize(0), [cost / self.cost.alpha <= t, *flows]))
        check_time()
        columns = program.include(transport.program, np.ones(len(transport.program.c)))

        self.rows = program.equations(sums(places[: len(held)], held, len(first)))
        program.add(self.rows, columns[transport.columns(argument)], 1.0)
        start = len(held)
        for (points, variables, masses), factor in zip(own, tie.factors, strict=True):
            rows = self.rows[places[start : start + len(points)]]
            program.add(rows, variables, -factor * masses / unit)
            start += len(points)
        self.t_row = program.equations(np.zeros(1))
        program.add(self.t_row, scaled.outline.tied[number], 1.0)
        program.add(self.t_row, columns[transport.columns(t)], -1.0)

    def duals(self, answer: Answer) -> Array:
        """The price of t, and the most that a unit of each reference point gains on the nodes."""
        price = max(float(answer.y[self.t_row][0]), 0)
        potential = answer.y[self.rows]
        sources = self.tie.reference.points
        gains = potential[: len(sources)].copy()
        for i, j, distance in pairs_within(sources, self.points, self.cost.reach):
            np.maximum.at(gains, i, potential[j] - price * self.cost(distance) / self.cost.alpha)
        return np.append(price, gains)
