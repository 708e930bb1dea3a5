"""The loop with a toy master and a toy oracle, written from the protocols alone.

The toy finds the point of a polygon that is nearest to a target. Its atoms are the vertices.
"""

import math
from operator import attrgetter

import numpy as np
import pytest
from scipy.optimize import nnls

from kr_cvx._gridless.log import Assessment, Log
from kr_cvx._gridless.loop import Stopping, descend
from kr_cvx._pricing.oracle import Demand
from kr_cvx._result.status import Status

ANGLES = 2 * np.pi * np.arange(12) / 12
VERTICES = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
MIDDLE = (VERTICES[2] + VERTICES[3]) / 2  # Of an edge, which is nearest to its multiples above 1.


class ToyMaster:
    """Duals are the residual and its value at the iterate. Prices are a vertex and its gain."""

    def __init__(self, target):
        self.target = target
        self.atoms = [8]

    def start(self):
        rows = np.vstack([VERTICES[self.atoms].T, np.full(len(self.atoms), 1e6)])
        self.point = nnls(rows, [*self.target, 1e6])[0] @ VERTICES[self.atoms]

    def duals(self):
        residual = self.target - self.point
        return residual, residual @ self.point

    def assess(self, prices):
        objective = np.sum((self.target - self.point) ** 2) / 2
        return Assessment(objective, prices["gain"], len(self.atoms), list)

    def demands(self, prices):
        return [Demand((1e-9, 0))] if prices["gain"] < 1e-9 else None

    def verdict(self, prices):
        return Status.OPTIMAL if prices["gain"] < 1e-9 else None

    def improve(self, prices):
        self.atoms.append(prices["vertex"])
        return self.start()


class ToyOracle:
    """Its search sees only some vertices, and its proof all."""

    def __init__(self, seen):
        self.seen = seen
        self.proofs = 0

    def search(self, duals, among=None):
        among = self.seen if among is None else among
        gains = VERTICES[among] @ duals[0] - duals[1]
        return {"duals": duals, "vertex": among[gains.argmax()], "gain": gains.max()}

    def prove(self, prices, demands):
        self.proofs += 1
        return self.search(prices["duals"], np.arange(12))

    def violation(self, prices):
        return prices["gain"]


def stopping(steps=50):
    return Stopping(steps, patience=3, least_gain=1e-12, closer=0.9, distance=attrgetter("gap"))


@pytest.mark.parametrize(("seen", "proofs"), [(np.arange(12), 1), (np.arange(0, 12, 2), 2)])
def test_the_loop_reaches_the_optimum_also_through_what_only_the_proof_finds(seen, proofs):
    master, oracle, steps = ToyMaster(3 * MIDDLE), ToyOracle(seen), []
    log = Log(steps.append)
    assert descend(master, oracle, stopping(), log) == Status.OPTIMAL
    assert master.point == pytest.approx(MIDDLE, abs=1e-9)
    assert oracle.proofs == proofs
    history = log.history()
    assert history.objective[-1] == pytest.approx(2 * math.cos(np.pi / 12) ** 2)
    assert (np.diff(history.objective) < 0).all()
    assert (history.violation[:-1] > 1e-3).all()  # A proof's find is entered in its row.
    assert [step.objective for step in steps] == list(history.objective)


def test_the_loop_stops_at_its_limit_when_it_stalls_and_when_the_master_says_so():
    def run(master, rule):
        log = Log()
        return descend(master, ToyOracle(np.arange(12)), rule, log), len(log.rows)

    class Idle(ToyMaster):
        def improve(self, prices):
            return None

    class Hopeless(ToyMaster):
        def start(self):
            return Status.INFEASIBLE

    assert run(ToyMaster(3 * MIDDLE), stopping(1)) == (Status.ITERATION_LIMIT, 2)
    assert run(Idle(3 * MIDDLE), stopping()) == (Status.STALLED, 4)
    assert run(Hopeless(MIDDLE), stopping()) == (Status.INFEASIBLE, 0)
