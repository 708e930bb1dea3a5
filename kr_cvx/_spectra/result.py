"""What `fit` returns."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kr_cvx._result.solution import Solution
from kr_cvx._spectra.calibration import Calibration
from kr_cvx._spectra.model import LineShape
from kr_cvx._spectra.table import Records
from kr_cvx._util.arrays import Array, frozen
from kr_cvx._util.text import format_table, printable


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LineFit:
    """The table of a line fit. Print it, or draw it with `kr_cvx.plot.lines`.

    Attributes
    ----------
    lines : numpy.recarray
        A row for each listed line in the range, in ascending order, with the fields `reference`,
        `status`, `position`, `shift`, `shift_error`, `mass`, `mass_error`, `fwhm`, `fwhm_error`,
        `expected_mass`, `note`, `position_error` and `label`. The status is "stayed", "moved",
        "vanished", "too weak", "blended" or "not found". A line with no peak of its own has mass 0
        and NaN for the rest.
    new : numpy.recarray
        A row for each peak that no line claims: `position`, `position_error`, `mass`,
        `mass_error`, `fwhm`, `fwhm_error` and `note`.
    offset, offset_error, spread : float
        The lines' common shift, its standard error, and the standard deviation of the true shifts
        about it. NaN with too few lines.
    scale : float
        The area of a line of unit intensity, or NaN if that is unknown.
    reduced_chi2 : float
    x, y, sigma : ndarray, shape (m,)
        The data that were fitted, in ascending order of x.
    fitted, background : ndarray, shape (m,)
        The refitted curve, and the part of it that is background, with any dips, steps and
        dispersion.
    solution : Solution
        The convex step. Its `status` and `proven` do not cover the refit, which is local.
    notices : tuple of str
    spikes : ndarray
        The places of the samples that were set aside: spikes, saturated ones and zeros that are no
        measurements. They are not in `x`.
    calibration : Calibration or None
        If it was asked for and there were enough lines: a function from the measured axis to the
        listed one, with `centre`, `coefficients`, `errors`, `covariance`, `used` and `rms`.
    line_shape : callable
        ``line_shape(x, position, mass, fwhm)`` is the curve of one row. Its `kernel` is the one
        that was fitted, whose eta may differ from the given one.

    Notes
    -----
    Each error is one standard error. Mass is the area under a peak, in the units of x times y. A
    width that is printed in brackets was held, because the data cannot measure it.

    **Statuses.**

    moved, stayed
        The line's peak is more than three standard errors from its listed place, or within three.
    vanished
        There is no peak, though one of the expected area would have shown at z + 2 standard errors.
    too weak
        There is no peak, and one of the expected area could have been missed.
    blended
        The line has no peak of its own, and may lie inside another line's.
    not found
        There is no peak, and no expected area: the list has no intensities, or no line was found to
        scale them. If all lines are, check the width and the largest shift.
    new
        A peak that no line claims, of at least z standard errors with all positions and widths
        held. The printed error frees those, so it is larger where peaks overlap.

    **Notes in the table.** "off trend", "strong" and a width that stands out need at least eight
    peaks to compare.

    poor fit
        The residuals near this peak exceed the noise, and its errors were enlarged to match. Try a
        measured shape or another background; for counts, ``sigma="counts"``. A missing line may be
        hidden in that misfit.
    saturated
        The peak's top was beyond the detector's limit, so its numbers rest on its flanks.
    gap
        The line is missing, but samples were set aside where it would be.
    ambiguous
        A pairing or a trend that gives this line another peak, or none, is over a twentieth as
        likely. Lower `max_shift`, or give intensities.
    blend
        The peak may hold a second listed line, so its shift is that of the mixture.
    off trend
        The shift lies far from the curve that the others follow. The line moved on its own, or an
        unlisted peak hides in it.
    strong
        The area exceeds the listed one far more than the others do. The line grew, or an unlisted
        peak hides in it.
    narrow, broad
        The width is under half or over twice the usual one, or stands out from the others. It may
        be another phase, or two peaks.
    width at limit
        The peak wants to be narrower or wider than the fit allows. Check the width. A broad hump
        may be background.
    edge
        The peak is within a width of the data's end, or the missing line could have moved past it.
        Widen the range.

    **JSON.** `to_dict` and ``kr-cvx fit --json`` give these keys. What is unknown is null.

    - ``lines``, with the fields above and ``residual``; and ``new``.
    - ``offset``, ``offset_error``, ``spread``, ``scale``, ``reduced_chi2``, ``spikes`` and
      ``notices``.
    - ``sigma``, the median σ; and ``range``, the first and last x.
    - ``convex``, with the ``status``, ``proven``, ``objective``, ``relative_gap``, ``alpha``,
      ``beta`` and ``gamma`` of the convex step.
    - ``calibration``, with the attributes above, or null.

    **CSV.** ``--csv`` writes a row for each line and then for each new peak, whose status is "new".
    The columns are the fields of `lines`, with `position_error` after `position`, and ``residual``
    only with a calibration. A series has the fields of `LineSeries.table`, and each spectrum's
    ``name``.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> s = kr.examples.spectrum()
    >>> result = kr.fit(s.x, s.y, s.reference, s.intensities, kernel=s.kernel, max_shift=20)
    >>> result.lines.reference[result.lines.status == "vanished"], len(result.new)
    (array([690.]), 1)
    """

    lines: Records
    new: Records
    offset: float
    offset_error: float
    spread: float
    scale: float
    reduced_chi2: float
    x: Array
    y: Array
    sigma: Array
    fitted: Array
    background: Array
    solution: Solution
    notices: tuple[str, ...]
    spikes: Array = field(default_factory=lambda: np.empty(0))
    calibration: Calibration | None = None
    line_shape: LineShape | None = None

    def __post_init__(self) -> None:
        for curve in (self.x, self.y, self.sigma, self.fitted, self.background, self.spikes):
            frozen(curve)

    @property
    def residuals(self) -> Array:
        """For each line, its calibrated position less its listed one; NaN without a calibration."""
        found, residuals = self.lines.mass > 0, np.full(len(self.lines), np.nan)
        if self.calibration is not None:
            lines = self.lines[found]
            residuals[found] = self.calibration(lines.position) - lines.reference
        return residuals

    def summary(self) -> str:
        """The table as text, with the common offset and a verdict on the convex step."""
        rows = [
            [self._place(line.reference), line.label, line.status, *cells(line, line.shift), ""]
            for line in self.lines
        ]
        for row, line, residual in zip(rows, self.lines, self.residuals, strict=True):
            if math.isfinite(residual):
                row[-1] = _measured(residual, line.shift_error, "+").split()[0]
        rows += [["", "", "new", *cells(peak, math.nan), ""] for peak in self.new]
        header = ["reference", "label", "status", "position", "shift", "mass", "fwhm", "residual"]
        text = as_text(header, rows, [*self.lines.note, *self.new.note], left=3)
        return printable("\n".join([text, "", *self._footer()]))

    def _place(self, reference: float) -> str:
        """A listed position as it was typed, and a measured one to a hundredth of a step."""
        if float(typed := f"{reference:.10g}") == reference:
            return typed
        step = np.ptp(self.x) / len(self.x)
        return f"{round(float(reference), 2 - math.floor(math.log10(step))):.15g}"

    def _footer(self) -> list[str]:
        noise = f"{self.sigma[0]:.3g}" if np.ptp(self.sigma) == 0 else "point by point"
        offset = f"Common offset {_measured(self.offset, self.offset_error, '+')}"
        if self.spread > 0:
            offset += f"; the lines spread about it by {self.spread:.2g}"
        if self.solution.proven:
            verdict = "is proven optimal"
        elif self.solution.status == "optimal":
            verdict = "met its own test, but is not proven optimal"
        else:
            verdict = f"stopped early ({self.solution.status}), and is not proven optimal"
        return [
            *([] if math.isnan(self.offset) else [f"{offset}."]),
            *([] if self.calibration is None else _calibration_text(self.calibration)),
            f"Reduced chi-squared {self.reduced_chi2:.2f}, with sigma {noise}.",
            f"The convex step {verdict}. The table comes from a local refit of it.",
        ]

    def to_dict(self) -> dict[str, Any]:
        """Everything but the curves, ready for strict JSON: None takes the place of NaN."""
        numbers = ("offset", "offset_error", "spread", "scale", "reduced_chi2")
        problem = self.solution.problem
        return {
            "lines": [
                row | {"residual": _plain(r)}
                for row, r in zip(as_dicts(self.lines), self.residuals, strict=True)
            ],
            "new": as_dicts(self.new),
            **{name: _plain(getattr(self, name)) for name in numbers},
            "sigma": float(np.median(self.sigma)),
            "range": self.x[[0, -1]].tolist(),
            "convex": {
                "status": self.solution.status,
                "proven": bool(self.solution.proven),
                "rigorous": bool(self.solution.certificate.rigorous),
                "objective": _plain(self.solution.objective),
                "relative_gap": _plain(self.solution.certificate.relative_gap),
                "alpha": problem.norm.alpha,
                "beta": problem.norm.beta,
                "gamma": vars(problem.loss)["gamma"],
            },
            "spikes": self.spikes.tolist(),
            "calibration": self.calibration and self.calibration.to_dict(),
            "notices": list(self.notices),
        }

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        statuses, counts = np.unique(self.lines.status, return_counts=True)
        parts = [f"{count} {status}" for status, count in zip(statuses, counts, strict=True)]
        parts += [f"{len(self.new)} new", f"convex step {self.solution.status}"]
        return f"LineFit({', '.join(parts)})"


def as_text(header: list[str], rows: list[list[str]], notes: list[str], left: int) -> str:
    """A table, whose columns of labels, residuals and notes are there only if they hold any."""
    if not rows:
        return "No peaks found."
    shown = [
        k
        for k, name in enumerate(header)
        if name not in ("label", "residual") or any(row[k] for row in rows)
    ]
    names, *body = ([row[k] for k in shown] for row in [header, *rows])
    text = format_table(names, body, sum(k < left for k in shown)).splitlines()
    if any(notes):
        pairs = zip(text, ["note", "----", *notes], strict=True)
        text = [f"{row:{len(text[1])}}  {note}".rstrip() for row, note in pairs]
    return "\n".join(text)


def _calibration_text(calibration: Calibration) -> list[str]:
    terms = enumerate(zip(calibration.coefficients, calibration.errors, strict=True))
    return [
        f"Calibration from {calibration.used.sum()} lines, whose residuals have an rms of "
        f"{calibration.rms:.2g}:",
        f"  listed = sum of c[k] * (x - {calibration.centre:.10g})^k, with",
        *(f"  c[{k}] = {_measured(value, error)}" for k, (value, error) in terms),
    ]


def cells(row: Any, shift: float) -> list[str]:
    """Position, shift, mass and width. The error goes with the shift, if there is one."""
    if math.isnan(row.position):
        return [""] * 4
    position = _measured(row.position, row.position_error)
    place = (
        [position, ""]
        if math.isnan(shift)
        else [position.split()[0], _measured(shift, row.shift_error, "+")]
    )
    return [*place, _measured(row.mass, row.mass_error), _measured(row.fwhm, row.fwhm_error)]


def _measured(value: float, error: float, sign: str = "") -> str:
    """A value to the second digit of its error. One that was held, not fitted, is in brackets."""
    if not 0 < error < math.inf:
        return f"({value:{sign}.3g})"
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    if -8 <= last <= 4:
        decimals = max(-last, 0)
        return f"{round(value, -last):{sign}z.{decimals}f} ± {round(error, -last):.{decimals}f}"
    digits = math.floor(math.log10(max(abs(value), error))) - last
    return f"{value:{sign}.{min(digits, 16)}e} ± {error:.1e}"


def as_dicts(table: Records) -> list[dict[str, Any]]:
    """The rows, with None for NaN."""
    return [dict(zip(table.dtype.names, map(_plain, row), strict=True)) for row in table.tolist()]


def _plain(value: float | str) -> float | str | None:
    if isinstance(value, str | int):
        return value
    return float(value) if math.isfinite(value) else None
