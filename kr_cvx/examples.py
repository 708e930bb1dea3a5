"""Problems to try, with known answers."""

from dataclasses import dataclass

import numpy as np

from kr_cvx._geometry.domain import Box
from kr_cvx._geometry.measure import Measure
from kr_cvx._losses.losses import LeastSquares
from kr_cvx._operators.convolution import Convolution
from kr_cvx._operators.kernels import PseudoVoigt, heat_kernel
from kr_cvx._problem import Problem
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array, as_count
from kr_cvx._workflows.quadrature import l2_measurement

__all__ = ["experiment_1", "experiment_2", "spectrum"]


def experiment_1(p: float = 1.0) -> Problem:
    """The first experiment of Carioni, Iglesias and Walter: heat read at 30 sensors.

    Examples
    --------
    >>> experiment_1().operator
    Convolution(Gaussian(sigma=0.3), 30 sensors in 1D)
    """
    sensors = np.linspace(0, 20, 30)
    operator = Convolution(heat_kernel(time=0.045), sensors)
    loss = LeastSquares(operator(Measure(sensors, np.ones(30))), gamma=60)
    norm = KRNorm(alpha=0.9, beta=0.4, p=p)
    return Problem(operator, loss, norm, Box(0, 20), Measure([7, 13], [2.8, 2.8]))


def experiment_2() -> Problem:
    """Their second experiment: heat compared with sin(πx/4) + 1 in L².

    Examples
    --------
    >>> experiment_2().norm
    KRNorm(alpha=0.8, beta=0.3, p=1.0)
    """
    box = Box(0, 20)
    operator, loss = l2_measurement(heat_kernel(0.045), lambda x: np.sin(np.pi * x / 4) + 1, box, 4)
    return Problem(operator, loss, KRNorm(alpha=0.8, beta=0.3), box, Measure([8, 12], [1.5, 1.5]))


@dataclass(frozen=True, eq=False)
class _Spectrum:
    x: Array
    y: Array
    reference: Array
    intensities: Array
    kernel: PseudoVoigt
    true_shifts: Array
    true_new: Array


def spectrum(seed: int = 0) -> _Spectrum:
    """A noisy spectrum for `kr_cvx.fit`, with a line list.

    Of the six lines one stayed, four moved and one vanished, and one peak is new. Those at 580 and
    596 moved so far that the first now stands where the second was listed.

    Parameters
    ----------
    seed : int
        For the noise, whose standard deviation is 2.

    Returns
    -------
    object
        With the data `x` and `y`, the list `reference` and its relative `intensities`, the
        `kernel`, and the answers: `true_shifts` (NaN for the line that vanished) and `true_new`.

    Examples
    --------
    >>> spectrum().true_shifts
    array([  0.,  12.,  15.,  15.,  nan, -14.])
    """
    x, kernel = np.linspace(420, 860, 881), PseudoVoigt(fwhm=8, eta=0.3)
    reference = np.array([450.0, 505, 580, 596, 690, 830])
    intensities = np.array([45.0, 70, 100, 55, 60, 80])
    shifts, new = np.array([0, 12, 15, 15, np.nan, -14]), np.array([760.0])
    there = np.isfinite(shifts)
    now = Measure((reference + shifts)[there], 10 * intensities[there]) + Measure(new, [500])
    background = 22 - 8 * ((x - 700) / 280) ** 2
    # Unlike the newer generators, this one gives the same numbers in every version of NumPy.
    noise = np.random.RandomState(as_count("seed", seed, least=0)).normal(0, 2, x.size)
    y = Convolution(kernel, x)(now) + background + noise
    return _Spectrum(x, y, reference, intensities, kernel, shifts, new)
