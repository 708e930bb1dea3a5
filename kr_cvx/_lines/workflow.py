"""The line fit, from the user's arrays to the result."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._geometry.measure import Measure
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._lines import inputs
from kr_cvx._lines.accounts import common_offset, tabulate
from kr_cvx._lines.advice import advise
from kr_cvx._lines.convex import convex_problem
from kr_cvx._lines.noise import noise_notices, revise_noise
from kr_cvx._lines.pairing import Catalogue
from kr_cvx._lines.result import LineFit
from kr_cvx._lines.selection import Selection
from kr_cvx._operators.kernels import Kernel
from kr_cvx._solution import Method
from kr_cvx._util.arrays import as_positive
from kr_cvx._workflows.solve import solve

METHOD = AGCG(tol=1e-6)  # Within reach of rounding even a million widths from the origin.
SURVEY_TOL = 1e-2  # The solve without the list only has to show where the peaks are.
LEEWAY = 0.1  # In widths, beyond max_shift: noise may carry a line a little past it.


def fit(
    x: ArrayLike,
    y: ArrayLike,
    reference: ArrayLike | None = None,
    intensities: ArrayLike | None = None,
    *,
    kernel: Kernel,
    max_shift: float | None = None,
    sigma: ArrayLike | None = None,
    background: ArrayLike | None = 2,
    x_range: ArrayLike | None = None,
    stretch: ArrayLike | None = None,
    scale: float | None = None,
    z: float = 5.0,
    method: Method = METHOD,
) -> LineFit:
    """Find which listed lines stayed, moved and vanished in a spectrum, and which peaks are new.

    A convex, non-negative solve finds the peaks, and its optimum is proven. A local refit without
    the penalty then gives their positions, areas and widths with standard errors.

    Parameters
    ----------
    x, y : array_like, shape (m,)
        The spectrum, in any order and at any spacing.
    reference : array_like, shape (n,), optional
        Where the lines are expected. Without it every peak is new.
    intensities : array_like, shape (n,), optional
        Their relative areas. They help to pair lines with peaks, and tell a line that vanished
        from one too weak to see.
    kernel : Kernel
        The shape of a peak, such as ``PseudoVoigt(fwhm, eta)``. Its width may be rough.
    max_shift : float
        The farthest that a line can have moved. It is needed with `reference`.
    sigma : float, array_like of shape (m,) or "counts", optional
        The standard error of y; "counts" is the root of the fitted count. By default one value
        is estimated from y.
    background : int, array_like of shape (m, k) or None
        The degree of a polynomial, columns such as ``spline_background(x, spacing)``, or none.
    x_range : pair of float, optional
        The part to fit, ends included.
    stretch : array_like, shape (m,), optional
        For a width that varies: the width at each x over the kernel's.
    scale : float, optional
        The area of a line of unit intensity. By default it is found from the data.
    z : float
        The standard errors that a new peak needs.
    method : AGCG or Grid
        For the convex step.

    Returns
    -------
    LineFit
        Each of its `notices` is also a `UserWarning`.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> x = np.linspace(0, 20, 201)
    >>> y = kr.Convolution(kr.Gaussian(0.3), x)(kr.Measure([5.4, 17], [2, 1]))
    >>> result = fit(x, y, [5, 10], [1, 1], kernel=kr.Gaussian(0.3), max_shift=1, sigma=0.01)
    >>> result.lines.status.tolist(), result.lines.shift.round(3), result.new.position.round(3)
    (['moved', 'vanished'], array([0.4, nan]), array([17.]))
    """
    samples = inputs.as_samples(x, y, sigma, kernel, stretch, background, x_range)
    positions, weights, notices = inputs.as_lines(reference, intensities, samples)
    if max_shift is None and reference is not None:
        raise ValueError("max_shift is needed with a reference: the farthest a line can have moved")
    if scale is not None and weights is None:
        raise ValueError("scale needs intensities, since it turns them into areas")
    fwhm = samples.typical_fwhm
    max_shift = fwhm if max_shift is None else as_positive("max_shift", max_shift)
    max_shift = min(max_shift, float(np.ptp(samples.x)))
    factor, z = np.nan if scale is None else as_positive("scale", scale), as_positive("z", z)
    catalogue = Catalogue(positions, max_shift + LEEWAY * fwhm, weights, factor)

    rough = replace(method, tol=SURVEY_TOL, proof=False) if isinstance(method, AGCG) else method
    solution = survey = solve(convex_problem(samples, Measure.empty(), max_shift, z), rough)
    found = Selection(samples, catalogue, z).refit(survey.measure)
    samples = revise_noise(found, sigma)
    catalogue = catalogue.learn(found.peaks, fwhm, find_scale=scale is None)
    masses = catalogue.areas(found.peaks) if np.isnan(catalogue.scale) else catalogue.expected
    before = Measure(positions, masses)

    if survey.status != "interrupted":
        solution = solve(convex_problem(samples, before, max_shift, z), method, survey)
    refit = Selection(samples, catalogue, z).refit(solution.measure)
    lines, new = tabulate(refit, catalogue, z)
    notices += noise_notices(sigma, samples.y) + advise(refit, lines, new, max_shift, survey)
    for notice in notices:
        warnings.warn(notice, UserWarning, stacklevel=2)
    offset, offset_error, spread = common_offset(lines)
    return LineFit(
        lines=lines,
        new=new,
        offset=offset,
        offset_error=offset_error,
        spread=spread,
        scale=catalogue.scale,
        reduced_chi2=refit.chi2 / refit.freedom,
        x=samples.x,
        y=samples.y,
        sigma=samples.sigma,
        fitted=refit.fitted,
        background=refit.fitted - samples.curve(refit.peaks),
        solution=solution,
        notices=tuple(notices),
    )
