"""``kr-cvx distance``."""

import argparse
import json

import numpy as np

from kr_cvx._geometry.cost import distances
from kr_cvx._geometry.measure import Measure
from kr_cvx._io.reading import read_measure
from kr_cvx._io.text import check_rows
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import as_positive
from kr_cvx._util.text import format_table

ROW_BYTES = 250  # The peak memory of a distance along a line, for each row of either file.


def configure(parser: argparse.ArgumentParser) -> None:
    layout = "a row for each point, with its coordinates and then its weight"
    parser.add_argument("before", metavar="A", help=f"the measure before: {layout}")
    parser.add_argument("after", metavar="B", help="the measure after")
    price = parser.add_mutually_exclusive_group()
    price.add_argument(
        "--max-shift",
        type=float,
        metavar="LENGTH",
        help="nothing moves this far (default: twice the diagonal of the points' bounding box)",
    )
    price.add_argument("--alpha", type=float, help="the price of creating or destroying unit mass")
    parser.add_argument(
        "--beta", type=float, default=0.0, help="the fixed price of moving it (default: 0)"
    )
    parser.add_argument(
        "--p", type=float, default=1.0, help="a move costs beta + length^p (default: 1)"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> None:
    check_rows([args.before, args.after], ROW_BYTES, "a distance", "merge points that lie close")
    before, after = read_measure(args.before), read_measure(args.after)
    if before.dimension != after.dimension:
        raise ValueError(
            f"{args.before} has {before.dimension} coordinate(s) before the weight, but "
            f"{args.after} has {after.dimension}; give both the same columns"
        )
    norm, assumed = _chosen_norm(args, before, after)
    parts = norm.decompose(after - before)
    moves, created = parts.dipoles, parts.diracs.weights
    appeared, vanished = created[created > 0].sum(), abs(created[created < 0].sum())
    accounts = {
        "moved": (moves.mass.sum(), moves.mass @ norm.cost(distances(moves.source, moves.target))),
        "appeared": (appeared, norm.alpha * appeared),
        "vanished": (vanished, norm.alpha * vanished),
    }
    if args.json:
        reach = norm.reach if np.isfinite(norm.reach) else None  # JSON has no infinity.
        totals = {name: {"mass": mass, "cost": cost} for name, (mass, cost) in accounts.items()}
        record = {"distance": parts.value, **vars(norm), "reach": reach, "assumed": assumed}
        print(json.dumps(record | totals, indent=2))
        return
    rows = [[name, f"{mass:.6g}", f"{cost:.6g}"] for name, (mass, cost) in accounts.items()]
    print(f"distance {parts.value:.12g}")
    print(f"alpha {norm.alpha:g}, beta {norm.beta:g}, p {norm.p:g}, reach {norm.reach:g}")
    if assumed:
        print(assumed)
    print(f"\n{format_table(['', 'mass', 'cost'], rows)}")


def _chosen_norm(
    args: argparse.Namespace, before: Measure, after: Measure
) -> tuple[KRNorm, str | None]:
    """The norm that the options ask for, and a sentence on what they left open."""
    if args.alpha is not None:
        return KRNorm(args.alpha, args.beta, args.p), None
    moving = KRNorm(1, args.beta, args.p)
    if args.max_shift is not None:
        reach, assumed = as_positive("--max-shift", args.max_shift), None
    else:
        reach, assumed = _ample_reach(before, after)
    return KRNorm(float(moving.cost(np.array(reach))) / 2, args.beta, args.p), assumed


def _ample_reach(before: Measure, after: Measure) -> tuple[float, str]:
    """A reach within which every move lies, so that equal masses get the Wasserstein distance."""
    points = np.vstack([before.points, after.points])
    diagonal = distances(points.max(axis=0, keepdims=True), points.min(axis=0, keepdims=True))[0]
    remedy = "set --max-shift or --alpha to compare several pairs of files."
    if diagonal == 0:
        return 2.0, f"Assumed a reach of 2, as all mass lies at one point; {remedy}"
    return 2 * diagonal, f"Assumed that mass may move between any two points; {remedy}"
