"""The line fit, from the user's arrays to the result."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._gridless.agcg import AGCG
from kr_cvx._operators.kernels import Kernel
from kr_cvx._workflows.kinds import Method
from kr_cvx._workflows.kinds import as_method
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
        spikes=np.array(found.data.spikes),
        calibration=calibration,
        line_shape=LineShape(model.kernel, getattr(model, "doublet", None), sign),
    )
