"""The network simplex method for transport in which mass may also appear and vanish.

Points of negative weight are sources and the others are targets. One more node, the root, takes
mass from any source and gives mass to any target at the price α. No arc has a capacity, so the
spanning tree is the whole state, and the arcs on offer may change between calls.

Flows and potentials are exact. Every empty arc of the tree points away from the root
(the tree is strongly feasible), so the method cannot cycle.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from kr_cvx._transport.plan import Exact, Format, Plan, exact_weights, to_exact, to_float
from kr_cvx._util.arrays import Array, Indices, Mask
from kr_cvx._util.loops import Loop, subroutine

Nodes = NDArray[np.uint32]

# An arc enters if it saves this share of its own cost, which is a few times the cost's rounding.
# So the value has this relative accuracy, however small it is beside α times the mass.
LEAST_SAVING = 1e-14
# Compiled code cannot be interrupted, so it returns after visiting this many nodes and arcs.
_VISITS_PER_CALL = 10**8


class Tree(NamedTuple):
    """A spanning tree. A source's arc leads to its parent, and a target's comes from it."""

    is_source: Mask
    parent: Nodes
    flow: Exact  # On the arc that joins a node and its parent.
    potential: Exact
    size: Nodes  # Of the subtree under a node, itself included.
    last: Nodes  # Of that subtree, in depth-first order.
    after: Nodes  # A node's neighbours in that order, which is a ring.
    before: Nodes


class NetworkSimplex:
    """A plan that starts by moving nothing, and improves with the arcs that it is offered."""

    def __init__(self, weights: Array, alpha: float) -> None:
        count = len(weights)
        self.alpha = alpha
        self.costs = Format.for_sums(2 * alpha * count, count)
        demand = exact_weights(weights)
        self.is_source = to_float(demand) < 0
        sign = np.where(self.is_source, -1, 1)
        nodes = np.arange(count + 1)
        self.tree = Tree(
            is_source=np.append(self.is_source, False),
            parent=np.full(count + 1, count, np.uint32),
            flow=np.append(sign * demand, 0),
            potential=np.append(sign * to_exact(alpha, self.costs), 0),
            size=np.where(nodes < count, 1, count + 1).astype(np.uint32),
            last=np.minimum(nodes, count - 1).astype(np.uint32),
            after=((nodes + 1) % (count + 1)).astype(np.uint32),
            before=((nodes - 1) % (count + 1)).astype(np.uint32),
        )

    def savings(self, source: Indices, target: Indices, cost: Array) -> Array:
        """What each arc would save for a unit of mass; it can enter if this is positive."""
        potential = self.tree.potential
        return saving(potential[target] - potential[source], cost, self.costs.step)

    def improve(self, source: Indices, target: Indices, cost: Array) -> None:
        """Pivot until none of these arcs, and no arc of the root, saves anything."""
        root = len(self.is_source)
        nodes = np.arange(root)
        tail = np.append(source, np.where(self.is_source, nodes, root)).astype(np.uint32)
        head = np.append(target, np.where(self.is_source, root, nodes)).astype(np.uint32)
        cost = np.append(cost, np.full(root, self.alpha))
        # Each block of arcs should sample the whole problem, so they are dealt out like cards.
        block = max(8, math.isqrt(len(cost)) // 2)
        hands = -(-len(cost) // block)
        order = np.arange(hands * block).reshape(block, hands).T.ravel()
        order = order[order < len(cost)]
        arcs = tail[order], head[order], cost[order]
        steps, start = 100 * (len(cost) + root), 0
        while start >= 0:
            start = _pivots(
                self.tree, *arcs, self.costs, self.costs.step, block, start, steps=steps
            )

    def plan(self) -> Plan:
        """The tree's flows and potentials."""
        root = len(self.is_source)
        flow, parent = to_float(self.tree.flow[:root]), self.tree.parent[:root].astype(np.intp)
        node = np.flatnonzero((flow != 0) & (parent != root))
        leaves = self.is_source[node]
        return Plan(
            source=np.where(leaves, node, parent[node]),
            target=np.where(leaves, parent[node], node),
            mass=flow[node],
            created=np.where(self.is_source, -flow, flow) * (parent == root),
            potential=to_float(self.tree.potential[:root]),
        )


@subroutine
def saving(rise: Exact, cost: Array, step: float) -> Array:
    return rise.real + rise.imag - cost * (1 + LEAST_SAVING) - step


@Loop
def _pivots(
    tree: Tree,
    tail: Nodes,
    head: Nodes,
    cost: Array,
    form: Format,
    step: float,
    block: int,
    start: int,
) -> int:
    """Bring in the best arc of each block in turn. Returns where to resume, or −1 when done."""
    potential = tree.potential
    visits = unhelpful = 0
    while visits < _VISITS_PER_CALL:
        stop = min(start + block, len(cost))
        best, entering = 0.0, -1
        for arc in range(start, stop):
            gain = saving(potential[head[arc]] - potential[tail[arc]], cost[arc], step)
            if gain > best:
                best, entering = gain, arc
        if entering >= 0:
            visits += _pivot(tree, tail[entering], head[entering], to_exact(cost[entering], form))
            unhelpful = 0
        else:
            unhelpful += stop - start
            if unhelpful >= len(cost):
                return -1
        visits += block
        start = stop % len(cost)
    return start


@subroutine
def _pivot(tree: Tree, tail: int, head: int, cost: complex) -> int:
    """Swap the arc into the tree. Returns how many nodes got a new potential."""
    apex, leaving, on_tail_side = _bottleneck(tree, tail, head)
    amount = tree.flow[leaving]
    _push(tree, tail, apex, -amount)
    _push(tree, head, apex, amount)

    excess = tree.potential[head] - tree.potential[tail] - cost
    top, anchor, shift = (tail, head, excess) if on_tail_side else (head, tail, -excess)
    end = _rethread(tree, leaving, top, anchor)
    _reverse_stem(tree, leaving, top, anchor, apex, end, amount)

    potential, after, node = tree.potential, tree.after, top
    for _ in range(tree.size[top]):
        potential[node] += shift
        node = after[node]
    return tree.size[top]


@subroutine
def _bottleneck(tree: Tree, tail: int, head: int) -> tuple[int, int, bool]:
    """The apex of the arc's cycle, the node whose arc runs dry first, and the side it is on.

    Of equal flows, the first on the way apex, tail, head, apex keeps the tree strongly feasible.
    """
    is_source, parent, flow, size = tree.is_source, tree.parent, tree.flow, tree.size
    down = up = -1
    while tail != head:
        if size[tail] < size[head]:
            if is_source[tail] and (down < 0 or to_float(flow[tail] - flow[down]) <= 0):
                down = tail
            tail = parent[tail]
        else:
            if not is_source[head] and (up < 0 or to_float(flow[head] - flow[up]) < 0):
                up = head
            head = parent[head]
    if up < 0 or (down >= 0 and to_float(flow[down] - flow[up]) <= 0):
        return tail, down, True
    return tail, up, False


@subroutine
def _push(tree: Tree, node: int, apex: int, amount: complex) -> None:
    """Send mass from a node up to the apex."""
    is_source, parent, flow = tree.is_source, tree.parent, tree.flow
    while node != apex:
        flow[node] += amount if is_source[node] else -amount
        node = parent[node]


@subroutine
def _rethread(tree: Tree, leaving: int, top: int, anchor: int) -> int:
    """Reorder the subtree of `leaving` to start at `top`, and move it behind `anchor`.

    Returns its new last node.
    """
    parent, last, after, before = tree.parent, tree.last, tree.after, tree.before
    node, end = top, last[top]
    left, right = before[top], after[end]  # The two sides of the hole that has been cut so far.
    while node != leaving:
        above = parent[node]
        next_left, next_right = before[above], right
        after[end], before[above] = above, end
        end = left
        if last[above] != last[node]:
            next_right = after[last[above]]
            after[end], before[right] = right, end
            end = last[above]
        node, left, right = above, next_left, next_right
    after[left], before[right] = right, left
    _replace_last(tree, parent[leaving], last[leaving], left)

    right = after[anchor]
    after[anchor], before[top] = top, anchor
    after[end], before[right] = right, end
    _replace_last(tree, anchor, anchor, end)
    return end


@subroutine
def _replace_last(tree: Tree, node: int, old: int, new: int) -> None:
    parent, last = tree.parent, tree.last
    while last[node] == old:
        last[node] = new
        node = parent[node]


@subroutine
def _reverse_stem(
    tree: Tree, leaving: int, top: int, anchor: int, apex: int, end: int, amount: complex
) -> None:
    """Hang `top` from `anchor`, turning the path from `top` to `leaving` upside down."""
    parent, flow, size = tree.parent, tree.flow, tree.size
    moved = size[leaving]
    node = parent[leaving]
    while node != apex:
        size[node] -= moved
        node = parent[node]
    node = anchor
    while node != apex:
        size[node] += moved
        node = parent[node]

    node, above, new_size = top, anchor, moved
    while above != leaving:
        old_parent, old_flow, old_size = parent[node], flow[node], size[node]
        parent[node], flow[node], size[node], tree.last[node] = above, amount, new_size, end
        node, above, amount, new_size = old_parent, node, old_flow, moved - old_size
