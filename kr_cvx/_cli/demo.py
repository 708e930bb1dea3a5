"""``kr-cvx demo``."""

import argparse
import importlib

from kr_cvx._cli.outputs import check_outputs, deliver
from kr_cvx._grid import Grid
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._result.core import Result
from kr_cvx._workflows.compare import compare
from kr_cvx.examples import experiment_1

INTRODUCTION = """\
The first experiment of Carioni, Iglesias and Walter: 30 sensors read an even spread of heat, where
the reference has only two sources, at 7 and 13. So those move apart, and the rest must appear.
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plot", default="kr_cvx_demo.png", metavar="FILE", help="default: %(default)s"
    )


def run(args: argparse.Namespace) -> None:
    check_outputs([], plot=args.plot)
    importlib.import_module("cvxpy")  # Here, so that the grid's time leaves it out.
    comparison = compare(experiment_1(), [AGCG(tol=1e-10), Grid(401), Grid(2001)])
    if comparison[-1].solution.status == "interrupted":
        raise KeyboardInterrupt
    solution = comparison[0].solution
    deliver(
        lambda: print(f"{INTRODUCTION}\n{solution.summary()}\n\n{comparison}"),
        lambda: _save_figure(solution, args.plot),
    )
    print(f"\nFigure saved as {args.plot}")


def _save_figure(solution: Result, path: str) -> None:
    from kr_cvx.plot._files import figure_file

    with figure_file(path) as ax:
        solution.plot(ax)
