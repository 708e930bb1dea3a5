"""The line fit, from the user's arrays to the result."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._geometry.domain import Box
from kr_cvx._geometry.measure import Measure, without_zeros
from kr_cvx._gridless.agcg import AGCG
from kr_cvx._losses.losses import LeastSquares
from kr_cvx._operators.convolution import Convolution
from kr_cvx._operators.kernels import Kernel
from kr_cvx._peaks.model import Model, fwhm_of
from kr_cvx._peaks.noise import Noise, correlation
from kr_cvx._peaks.refit import ROUGH, Fit, converge, refit
from kr_cvx._peaks.selection import Selection, pool_atoms
from kr_cvx._problem import Problem
from kr_cvx._solution import Method
from kr_cvx._spectra import inputs
from kr_cvx._spectra.notices import advise, typical_width
from kr_cvx._spectra.pairing import Catalogue
from kr_cvx._spectra.result import LineFit
from kr_cvx._spectra.table import common_offset, tabulate
from kr_cvx._transport import KRNorm
from kr_cvx._util.arrays import Array, Mask, as_positive
from kr_cvx._workflows.parameters import choose_gamma, choose_norm
from kr_cvx._workflows.solve import solve

METHOD = AGCG(tol=1e-6)  # Within reach of rounding even a million widths from the origin.
SURVEY_TOL = 1e-2  # The solve without the list only has to show where the peaks are.
PRECISION = 1e-4  # Of the last refit, in standard errors.
# The convex step leaves peaks this many times weaker than the strongest to the refit. Asked for
# more, it sinks the background and covers the axis with atoms, to mend the strong peaks' shapes.
DYNAMIC_RANGE = 200.0
MOST_CORRELATION = 0.95  # Nearer to 1, the background's level would be lost.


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
    model, y = inputs.as_spectrum(x, y, sigma, kernel, stretch, background, x_range)
    (x,) = model.axes
    positions, weights, notices = inputs.as_lines(reference, intensities, x)
    if max_shift is None and reference is not None:
        raise ValueError("max_shift is needed with a reference: the farthest a line can have moved")
    if scale is not None and weights is None:
        raise ValueError("scale needs intensities, since it turns them into areas")
    fwhm = fwhm_of(kernel) * float(np.median(model.stretch_at(x[:, None])))
    max_shift = fwhm if max_shift is None else as_positive("max_shift", max_shift)
    norm = choose_norm(min(max_shift, np.ptp(x)), fwhm)
    factor, z = np.nan if scale is None else as_positive("scale", scale), as_positive("z", z)
    # Noise may carry a line a little past the largest shift, so the reach has a margin of β.
    catalogue = Catalogue(positions, norm.reach + norm.beta, weights, factor)

    rough = replace(method, tol=SURVEY_TOL, proof=False) if isinstance(method, AGCG) else method
    solution = survey = solve(_convex_problem(model, y, Measure.empty(), norm, z), rough)
    found = _select(model, y, survey.measure, catalogue, z)
    model = _revised(found, y, sigma)
    catalogue = catalogue.learn(found.peaks, fwhm, find_scale=scale is None)
    masses = catalogue.areas(found.peaks) if np.isnan(catalogue.scale) else catalogue.expected
    if survey.status != "interrupted":
        problem = _convex_problem(model, y, Measure(positions, masses), norm, z)
        solution = solve(problem, method, survey)
    found = _select(model, y, solution.measure, catalogue, z)
    found, converged = converge(_without_prior(found), PRECISION)

    lines, new = tabulate(found, catalogue, z)
    notices += advise(found, y, lines, new, norm.reach, estimated=sigma is None)
    if survey.status != "optimal":
        notices.append(
            f"The first solve, without the list, ended with status {survey.status!r}; "
            "the list's scale may be off."
        )
    if not converged:
        notices.append("The refit reached its limit of steps; check the kernel and the background.")
    for notice in notices:
        warnings.warn(notice, UserWarning, stacklevel=2)
    offset, offset_error, spread = common_offset(lines)
    curve = model.curve(found.peaks)
    ground = model.background(y - curve)
    return LineFit(
        lines=lines,
        new=new,
        offset=offset,
        offset_error=offset_error,
        spread=spread,
        scale=catalogue.scale,
        reduced_chi2=found.chi2 / found.freedom,
        x=x,
        y=y,
        sigma=model.sigma,
        fitted=curve + ground,
        background=ground,
        solution=solution,
        notices=tuple(notices),
    )


def _convex_problem(model: Model, y: Array, reference: Measure, norm: KRNorm, z: float) -> Problem:
    """The non-negative problem that admits new peaks from about `z` standard errors.

    A peak keeps the share 1 − α/(γ·pull) of its mass, where γ·pull is the dual function of the
    empty measure. Where σ rises with the peaks, as for counts on a low background, the γ that suits
    the background would leave nothing of them. So the strongest pull bounds γ on both sides.
    """
    (x,) = model.axes
    operator, box = Convolution(model.kernel, x, model.stretch), Box(x[0], x[-1])
    gamma = choose_gamma(operator, norm, box, model.sigma, z)
    white = replace(model, correlation=0.0)
    bare = white.flatten(white.whiten(y))
    probes = white.images(white.maxima(bare, z)[0])
    if (pull := np.max(probes @ bare, initial=0)) > 0:
        gamma = float(np.clip(gamma, 2 * norm.alpha / pull, DYNAMIC_RANGE * norm.alpha / pull))
    loss = LeastSquares(y, gamma, weights=model.sigma**-2.0)
    columns = model.columns if model.columns.size else None
    return Problem(operator, loss, norm, box, without_zeros(reference), columns, nonnegative=True)


def _select(model: Model, y: Array, atoms: Measure, catalogue: Catalogue, z: float) -> Fit:
    """The peaks that the data support, starting from the atoms of a convex solution."""
    selection = Selection(lambda peaks: catalogue.prices(model, peaks, z), z)
    return selection(Fit.of(model, y, pool_atoms(model, atoms)))


def _without_prior(fit: Fit) -> Fit:
    """The fit with each width left to the data if they measure it, and otherwise held."""
    model, peaks = fit.model, fit.peaks
    free = _measurable(fit)
    released = model.confine(replace(peaks, spread=np.where(free, np.inf, 0)))
    return fit.exchanged(np.arange(len(peaks)), released)


def _measurable(fit: Fit) -> Mask:
    """Which widths the data have made twice as precise as the prior, or moved clearly off it."""
    deviation = np.log(fit.peaks.width / fit.model.usual_width(fit.peaks.position))
    error = fit.errors(ROUGH)[-1]
    return (error < fit.model.spread / 2) | (np.abs(deviation) > 2 * error)


def _revised(fit: Fit, y: Array, sigma: ArrayLike | None) -> Model:
    """The model with the typical width, the σ and the correlation that a first fit shows."""
    model, peaks, seen = fit.model, fit.peaks, Noise.of(fit)
    model = replace(model, typical=typical_width(fit, seen.variance**0.5))
    if isinstance(sigma, str):  # Weights from the counts themselves favour the low ones.
        model = replace(model, sigma=inputs.counting_noise(y - fit.residual * model.sigma))
    elif sigma is None and seen.level < 1 / 2:  # Crowded, narrow peaks passed for noise.
        model = replace(
            model, sigma=np.maximum(seen.level**0.5 * model.sigma, inputs.least_noise(y))
        )
    # Cochrane and Orcutt's iteration. It keeps a background that is slightly wrong from pulling at
    # the peaks.
    for _ in range(3):
        left = y - model.curve(peaks)
        rho = correlation(((left - model.background(left)) / model.sigma)[seen.regular])
        if not rho:
            break
        model = replace(model, correlation=min(rho, MOST_CORRELATION))
        peaks = refit(Fit.of(model, y, peaks)).peaks
    return model
