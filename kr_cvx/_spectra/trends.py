"""Smooth curves on which the shifts of most lines may lie.

A curve is a polynomial with a normal prior on its coefficients. A beam search takes the lines from
left to right. Each partial pairing carries its own posterior, as a Kalman filter does, and is
scored by its marginal likelihood, so a curve pays for the freedom that it uses.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from kr_cvx._peaks.matching import NONE
from kr_cvx._util.arrays import Array, Indices, Mask

STRAYS = 0.1  # The share of lines that vanish, and of those whose shift or area fits no pattern.
DEGREES = (0, 1, 2, 3, 5, 8)
LINES_A_TERM = 3  # A curve has at most one degree for this many lines.
BEAM = 32  # The partial pairings that are kept for each degree and scatter.
MOST_TRENDS = 10


@dataclass(frozen=True)
class Trend:
    """The shift that each line is expected to have, and the scatter about it."""

    shift: Array
    scatter: Array
    log_prior: float = 0.0  # That of the curve, which makes the odds of two trends comparable.
    strays: float = STRAYS


@dataclass(frozen=True)
class Options:
    """The peaks that lines could have moved to, sorted by line. An entry is one such pair."""

    line: Indices
    peak: Indices  # Numbered from left to right.
    shift: Array
    odds: Array  # The log odds of the pair, but for the density of its shift.


def likely_trends(
    position: Array, options: Options, alone: Array, size: float, scatters: Array
) -> Iterator[Trend]:
    """The curves behind the likeliest distinct pairings.

    `alone` is the log odds of each line if it is off the curve, and `size` the prior's scale.
    """
    degrees = [degree for degree in DEGREES if degree * LINES_A_TERM <= len(position)]
    degree, scatter = (each.ravel() for each in np.meshgrid(degrees, scatters))
    # An offset is as likely as all other curves together.
    chance = -np.log(len(scatters) * np.where(degree, len(degrees) - 1, 1))
    terms = np.arange(degrees[-1] + 1)
    prior = (size / np.maximum(terms, 1) ** 2) ** 2 * (terms <= degree[:, None])
    basis = legvander(2 * (position - position[0]) / (np.ptp(position) or 1) - 1, degrees[-1])
    score, taken = _search(basis, options, alone, prior, scatter)
    seen: set[bytes] = set()
    for flat in np.argsort(-(score + chance[:, None]), axis=None):
        kind, rank = divmod(flat, BEAM)
        if len(seen) == MOST_TRENDS or np.isinf(score[kind, rank]):
            return
        entries = taken[:, kind, rank]
        if entries.tobytes() not in seen and (entries != NONE).any():
            seen.add(entries.tobytes())
            columns = (basis * np.sqrt(prior[kind]))[:, : degree[kind] + 1]
            yield _fitted(
                columns, entries != NONE, options.shift[entries], scatter[kind], chance[kind]
            )


def _search(
    basis: Array, options: Options, alone: Array, prior: Array, scatter: Array
) -> tuple[Array, Indices]:
    """The scores (kinds, BEAM) of the best pairings in order, and each line's entry in them."""
    kinds, terms = prior.shape
    mean, score = np.zeros((kinds, BEAM, terms)), np.full((kinds, BEAM), -np.inf)
    covariance = np.repeat(prior[:, None, None] * np.eye(terms), BEAM, axis=1)
    score[:, 0], last, kind = 0, np.full((kinds, BEAM), NONE), np.arange(kinds)[:, None]
    starts, steps = np.searchsorted(options.line, np.arange(len(basis) + 1)), []
    for line, row in enumerate(basis):
        own = np.arange(starts[line], starts[line + 1])
        lever = covariance @ row
        variance = (lever @ row + scatter[:, None] ** 2)[..., None]
        miss = options.shift[own] - (mean @ row)[..., None]
        gain = options.odds[own] - (miss**2 / variance + np.log(2 * np.pi * variance)) / 2
        gain[options.peak[own] <= last[..., None]] = -np.inf  # Lines on one curve do not cross.
        scores = score[..., None] + np.dstack([gain, np.full(score.shape, alone[line])])
        best = np.argpartition(-scores.reshape(kinds, -1), BEAM - 1)[:, :BEAM]
        parent, choice = np.divmod(best, len(own) + 1)
        entry, score = np.append(own, NONE)[choice], scores[kind, parent, choice]
        lever, used = lever[kind, parent], entry != NONE
        weight = lever * used[..., None] / variance[kind, parent]
        mean = mean[kind, parent]
        mean += weight * (options.shift[entry] - mean @ row)[..., None]
        covariance = covariance[kind, parent] - weight[..., None] * lever[..., None, :]
        last = np.where(used, options.peak[entry], last[kind, parent])
        steps.append((parent, entry))
    rank, taken = np.tile(np.arange(BEAM), (kinds, 1)), []
    for parent, entry in reversed(steps):
        taken.append(entry[kind, rank])
        rank = parent[kind, rank]
    return score, np.array(taken[::-1])


def _fitted(columns: Array, on_curve: Mask, shift: Array, scatter: float, chance: float) -> Trend:
    """The posterior curve, for columns whose coefficients have a standard normal prior."""
    rows = columns[on_curve] / scatter
    covariance = np.linalg.inv(np.eye(rows.shape[1]) + rows.T @ rows)
    terms = covariance @ rows.T @ shift[on_curve] / scatter
    doubt = np.einsum("ij,jk,ik->i", columns, covariance, columns) * ~on_curve
    occam = (np.linalg.slogdet(covariance)[1] - terms @ terms) / 2
    # Laplace's rule. Half the lines off the curve count as strays, and half as vanished.
    strays = (1 + np.sum(~on_curve) / 2) / (1 / STRAYS + len(on_curve))
    return Trend(columns @ terms, np.sqrt(scatter**2 + doubt), chance + occam, strays)
