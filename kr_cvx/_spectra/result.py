"""What `fit` returns."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from kr_cvx._solution import Solution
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
        `expected_mass` and `note`. The status is "stayed", "moved", "vanished", "too weak",
        "blended" or "not found". A line with no peak of its own has mass 0 and NaN for the rest.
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
        The refitted curve, and the part of it that is background.
    solution : Solution
        The convex step. Its `status` and `proven` do not cover the refit, which is local.
    notices : tuple of str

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

    def __post_init__(self) -> None:
        for curve in (self.x, self.y, self.sigma, self.fitted, self.background):
            frozen(curve)

    def summary(self) -> str:
        """The table as text, with the common offset and a verdict on the convex step."""
        rows = [
            [f"{line.reference:.10g}", line.status, *_cells(line, line.shift_error, line.shift)]
            for line in self.lines
        ]
        rows += [["", "new", *_cells(peak, peak.position_error, math.nan)] for peak in self.new]
        notes = ["note", "----", *self.lines.note, *self.new.note]
        table = format_table(["reference", "status", "position", "shift", "mass", "fwhm"], rows, 2)
        text = table.splitlines()
        if any(notes[2:]):
            text = [
                f"{row:{len(text[1])}}  {n}".rstrip() for row, n in zip(text, notes, strict=True)
            ]
        return printable("\n".join([*(text if rows else ["No peaks found."]), "", *self._footer()]))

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
            f"Reduced chi-squared {self.reduced_chi2:.2f}, with sigma {noise}.",
            f"The convex step {verdict}. The table comes from a local refit of it.",
        ]

    def to_dict(self) -> dict[str, Any]:
        """Everything but the curves, ready for strict JSON: None takes the place of NaN."""
        numbers = ("offset", "offset_error", "spread", "scale", "reduced_chi2")
        problem = self.solution.problem
        return {
            "lines": _rows(self.lines),
            "new": _rows(self.new),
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
            "notices": list(self.notices),
        }

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        statuses, counts = np.unique(self.lines.status, return_counts=True)
        parts = [f"{count} {status}" for status, count in zip(statuses, counts, strict=True)]
        parts += [f"{len(self.new)} new", f"convex step {self.solution.status}"]
        return f"LineFit({', '.join(parts)})"


def _cells(row: Any, error: float, shift: float) -> list[str]:
    """Position, shift, mass and width. The error goes with the shift, if there is one."""
    if math.isnan(row.position):
        return [""] * 4
    position = _measured(row.position, error)
    place = (
        [position, ""] if math.isnan(shift) else [position.split()[0], _measured(shift, error, "+")]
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


def _rows(table: Records) -> list[dict[str, Any]]:
    return [dict(zip(table.dtype.names, map(_plain, row), strict=True)) for row in table.tolist()]


def _plain(value: float | str) -> float | str | None:
    if isinstance(value, str):
        return value
    return float(value) if math.isfinite(value) else None
