"""The line fit, from the user's arrays to the result."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._gridless.agcg import AGCG
from kr_cvx._operators.kernels import Kernel
from kr_cvx._spectra import inputs, notices
from kr_cvx._spectra.calibration import calibrate_axis
from kr_cvx._spectra.model import LineShape
from kr_cvx._spectra.pairing import Pairing
from kr_cvx._spectra.result import LineFit
from kr_cvx._spectra.search import Search
from kr_cvx._spectra.table import common_offset, tabulate
from kr_cvx._util.arrays import as_count, as_flag, as_positive
from kr_cvx._util.limits import memory_guard
from kr_cvx._util.threads import one_blas_thread
from kr_cvx._workflows.kinds import Method, as_method
from kr_cvx._workflows.parameters import choose_norm

METHOD = AGCG(tol=1e-6)  # Within reach of rounding even a million widths from the origin.


def fit(
    x: ArrayLike,
    y: ArrayLike,
    reference: ArrayLike | LineFit | None = None,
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
    labels: Sequence[str] | None = None,
    doublet: str | Sequence[float] | None = None,
    dips: bool = False,
    calibrate: int | None = None,
) -> LineFit:
    """Find which listed lines stayed, moved and vanished in a spectrum, and which peaks are new.

    A convex, non-negative solve finds the peaks, and its optimum is proven. A local refit without
    the penalty then gives their positions, areas and widths with standard errors.

    Parameters
    ----------
    x, y : array_like, shape (m,)
        The spectrum, in any order and at any spacing.
    reference : array_like of shape (n,), or LineFit, optional
        Where the lines are expected. Without it every peak is new. The fit of another spectrum
        stands for its peaks, with their areas and labels, and its errors count in the shifts'.
    intensities : array_like, shape (n,), optional
        Their relative areas. They help to pair lines with peaks, and tell a line that vanished
        from one too weak to see.
    kernel : Kernel
        The shape of a peak, such as ``PseudoVoigt(fwhm, eta)``. Its width and eta may be rough.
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
    labels : sequence of n str, optional
        The lines' names, for the table and the figure.
    doublet : str or (float, float, float), optional
        For X-ray patterns over 2θ in degrees: the tube's element, such as "cu", or two wavelengths
        and the second's area over the first's. A row has the first's position and both areas.
    dips : bool
        Whether the lines point down, as in absorption. Their masses are positive either way.
    calibrate : int, optional
        The degree of a polynomial from the measured axis to the listed one.

    Returns
    -------
    LineFit
        Each of its `notices` is also a `UserWarning`.

    Notes
    -----
    **Method.**

    1. *Survey.* Matched filters of several widths find the plain peaks, from the strongest down.
       They are refitted and selected as in step 5.
    2. *Revision.* The survey's residuals correct what was assumed about the samples; see below.
       Selection and revision alternate, up to three times.
    3. *Pattern.* The survey's peaks give the trend of the shifts, the list's scale, and how closely
       areas follow the list.
    4. *Convex step.* The non-negative problem is solved with the list as its reference, to a
       tolerance of 1e-6, with α, β and γ from the largest shift, the width and σ. Peaks that are
       far narrower or broader than the kernel are subtracted first, as is Kα₂, by Rachinger's
       correction. Peaks 200 times weaker than the strongest are left to the refit. A time limit
       covers this step alone.
    5. *Refit and selection.* Close atoms become one peak. Positions, areas, widths and the
       background are fitted to the data as given, without the penalty. A peak is added, split,
       merged or dropped if that lowers χ², over the local variance, by more than its price. Steps 2
       and 3 are then repeated.
    6. *Errors.* They come from the refit's Jacobian, times the root of the reduced χ² if that is
       above 1. Where the residuals around a peak are clearly larger, those set its errors. A width
       is left free if the data measure it to 15% or clearly demand another; otherwise it is held at
       the usual one.

    **What is revised.**

    - σ, if not given, starts from differences of the samples, and falls to that of the residuals
      where barely sampled peaks had passed for noise. It rises with the signal if the residuals
      clearly do.
    - A run of up to three samples that is steeper than any peak could be is set aside as a spike,
      with a notice.
    - Samples that pile up at the highest value are saturated, and zeros far from their neighbours
      are no measurements. Both are set aside, with a notice.
    - If neighbouring samples share their noise, as after interpolation, only one in a few is
      fitted, with a notice. A given σ that rises with y, as √N does, is read at the fitted value.
    - A pseudo-Voigt's Lorentzian share is refitted if it is off by four standard errors, with a
      notice if it was far off. Its error counts in those of the areas and widths.
    - A step under each peak, or the dispersion that a phase error mixes in, joins the background if
      it has four standard errors and mends most of the misfit. So does each dip among the peaks.
      All get a notice.
    - If strong peaks depart from the kernel, their samples count for less, by a share of the
      height.
    - Errors of neighbouring samples are allowed for as a first-order autoregression.
    - A spline of 2 to 16 pieces, each at least ten widths long, joins a polynomial background that
      clearly fails, with a notice. Unlisted humps over four widths wide and under 3σ high count as
      background, and a notice lists them.

    **Selection.** A peak that no line claims needs `z` standard errors, and 0.9 widths from its
    neighbour. One that a line claims needs 3, and half a width from another listed peak. Two listed
    peaks whose areas agree with the list stay apart if they fit about as well as one broad peak.
    Peaks whose widths differ fourfold may lie at any distance.

    **Pairing.** Lines and peaks are paired one to one, within the largest shift plus a tenth of a
    width, by the likeliest assignment. The transport plan is not used: when a row of lines shifts
    by about its own spacing, it is cheaper to leave the middle in place and to change the ends. So
    the moves in the result's `solution` can differ from its table.

    - Shifts scatter about zero or about a polynomial of degree up to 8, with at most one degree for
      three lines. A beam search over pairings scores each curve by its marginal likelihood, so a
      curve pays for its freedom. About one line in ten may follow no pattern.
    - The scale is the intensity-weighted median of area over intensity, or the plain median if that
      is far off and pairs better.
    - Two lines that are too close in the list to resolve may share a peak, so neither is driven to
      a distant one.
    - A notice says when many peaks are unlisted and the whole list matches as if by chance, or when
      `max_shift` looks too small.

    The common offset is DerSimonian and Laird's random-effects mean of the shifts. A calibration is
    a weighted regression in which the lines share one more variance, Paule and Mandel's. So in
    neither can one strong line outvote the others. Both leave out blends and ambiguous lines.

    **Input.** Lines outside the range are left out, with a notice. A list of 30 or more evenly
    spaced lines that overlap gets a notice; if they have intensities and lie under half a FWHM
    apart, it is refused as a spectrum. The tubes of `doublet` are "cr", "fe", "co", "cu", "mo" and
    "ag". With a measured shape, a line's position is where the table's offset 0 falls. A kernel of
    your own is taken to have a FWHM of 2.355 times its `resolution`.

    A peak may be up to 40 times narrower or wider than the kernel. One that is narrower than two
    samples, and than the kernel, is a spike. One wider than a fifth of the range is background. The
    kernel's width must lie between half a sampling step and the range of x.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> x = np.linspace(0, 20, 201)
    >>> y = kr.Convolution(kr.Gaussian(0.3), x)(kr.Measure([5.4, 17], [2, 1]))
    >>> result = fit(x, y, [5, 10], [1, 1], kernel=kr.Gaussian(0.3), max_shift=1, sigma=0.01)
    >>> result.lines.status.tolist(), result.lines.shift.round(3), result.new.position.round(3)
    (['moved', 'vanished'], array([0.4, nan]), array([17.]))
    """
    sign, z = -1 if as_flag("dips", dips) else 1, as_positive("z", z)
    data = inputs.as_spectrum(x, y, sigma, kernel, stretch, background, x_range, doublet, sign)
    model = data.model
    listed, remarks = inputs.as_lines(reference, intensities, labels, model)
    if max_shift is None and reference is not None:
        raise ValueError("max_shift is needed with a reference: the farthest a line can have moved")
    if scale is not None and intensities is None and not np.isfinite(listed.intensity).any():
        raise ValueError("scale needs intensities, since it turns them into areas")
    if calibrate is not None and reference is None:
        raise ValueError("calibrate needs reference, the lines' places on the true axis")
    degree = None if calibrate is None else as_count("calibrate", calibrate, least=0)
    fwhm = float(np.median(model.usual_fwhm(model.x)))
    max_shift = fwhm if max_shift is None else as_positive("max_shift", max_shift)
    norm = choose_norm(min(max_shift, np.ptp(model.x)), fwhm)
    factor = np.nan if scale is None else as_positive("scale", scale)
    # Noise may carry a line a little past the largest shift, so the reach has a margin of β.
    pairing = Pairing(listed, norm.reach + norm.beta, model, factor, scale is None)

    with one_blas_thread(), memory_guard("the fit", "fit a narrower range"):
        found = Search(norm, z, as_method(method))(data, pairing)
        lines, new = tabulate(found, z)
        remarks += notices.about_data(sign * data.y, found, estimated=sigma is None)
        remarks += notices.about_list(found, lines, new)
        remarks += notices.beyond_reach(lines, new, norm.reach) + notices.about_model(found)
    model = found.data.model
    calibration = None if degree is None else calibrate_axis(lines, degree)
    remarks += [] if degree is None else notices.about_calibration(calibration, degree, model.x)
    for remark in remarks:
        warnings.warn(remark, UserWarning, stacklevel=2)
    offset, offset_error, spread = common_offset(lines)
    curve = model.curve(found.fit.peaks)
    ground = model.background(found.data.y - curve)
    return LineFit(
        lines=lines,
        new=new,
        offset=offset,
        offset_error=offset_error,
        spread=spread,
        scale=found.pairing.scale,
        reduced_chi2=found.data.against_noise(found.fit.peaks).chi2 / found.fit.freedom,
        x=model.x,
        y=sign * found.data.y,
        sigma=found.data.sigma,
        fitted=sign * (curve + ground),
        background=sign * (ground + model.curve(found.fit.peaks[found.humps])),
        solution=found.solution,
        notices=tuple(remarks),
        spikes=np.sort(np.concatenate([[], *found.data.aside.values()])),
        calibration=calibration,
        line_shape=LineShape(model.kernel, getattr(model, "doublet", None), sign),
    )
