"""Lines followed through a series of spectra, each with the one before as its reference."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kr_cvx._peaks.noise import CLEAR
from kr_cvx._spectra.lines import Lines
from kr_cvx._spectra.result import LineFit, as_dicts, as_text, cells
from kr_cvx._spectra.table import Records, records, trusted
from kr_cvx._spectra.workflow import fit
from kr_cvx._util.errors import ConvergenceWarning
from kr_cvx._util.text import escaped, printable

# Fits one spectrum. It takes the arguments of `fit` that concern the reference.
Step = Callable[..., LineFit]
MEASURED = ("position", "position_error", "mass", "mass_error", "fwhm", "fwhm_error", "note")
FIELDS = {
    "spectrum": int,
    "line": int,
    "label": str,
    "status": str,
    "shift": float,
    "shift_error": float,
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LineSeries:
    """The table of a series of spectra. Print it, or draw it with `kr_cvx.plot.series`.

    Attributes
    ----------
    table : numpy.recarray
        A row for each line in each spectrum: `spectrum` and `line`, which count from 0, `label`,
        `status`, `shift`, `shift_error`, `position`, `position_error`, `mass`, `mass_error`,
        `fwhm`, `fwhm_error` and `note`. A shift is from where the line was last seen, or listed.
    names : tuple of str
        One for each spectrum that was reached.
    fits : tuple of LineFit or None
        For each of those its own fit, or None if it failed.
    failures : dict of int to Exception
        Why each of them failed.
    interrupted : bool
        Whether Ctrl-C ended the run before the last spectrum.
    """

    table: Records
    names: tuple[str, ...]
    fits: tuple[LineFit | None, ...]
    failures: dict[int, Exception]
    interrupted: bool

    def summary(self) -> str:
        """The table as text, and the spectra that failed."""
        table = self.table
        rows = [
            [self.names[row.spectrum], str(row.line), row.label, row.status, *cells(row, row.shift)]
            for row in table
        ]
        header = ["spectrum", "line", "label", "status", "position", "shift", "mass", "fwhm"]
        text = [as_text(header, rows, table.note.tolist(), left=4), "", f"{self._counts()}."]
        text += [escaped(f"{self.names[k]} failed: {error}") for k, error in self.failures.items()]
        return printable("\n".join(text + ["Interrupted before the last."] * self.interrupted))

    def to_dict(self) -> dict[str, Any]:
        """The table, and each spectrum's name, notices and error, ready for strict JSON."""
        spectra = [
            {"name": name, "notices": list(each.notices if each else ()), "error": None}
            for name, each in zip(self.names, self.fits, strict=True)
        ]
        for k, error in self.failures.items():
            spectra[k]["error"] = str(error)
        return {"table": as_dicts(self.table), "spectra": spectra, "interrupted": self.interrupted}

    def _counts(self) -> str:
        counts = f"{len(self.names)} spectra, {len(set(self.table.line))} lines"
        return counts + f", {len(self.failures)} failed" * bool(self.failures)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return f"LineSeries({self._counts()}{', interrupted' * self.interrupted})"


def fit_series(
    x: ArrayLike,
    spectra: Iterable[ArrayLike],
    reference: ArrayLike | LineFit | None = None,
    intensities: ArrayLike | None = None,
    *,
    max_shift: float,
    names: Sequence[str] | None = None,
    **options: Any,
) -> LineSeries:
    """Follow lines through a series of spectra, each with the one before as its reference.

    Parameters
    ----------
    x : array_like, shape (m,)
    spectra : array_like, shape (t, m), or an iterable of spectra
    reference, intensities : optional
        Those of `fit`, for the first spectrum. Without them its peaks are the lines.
    max_shift : float
        The farthest that a line can move from one spectrum to the next.
    names : sequence of t str, optional
        By default the spectra are numbered from 0.
    **options
        The other arguments of `fit`, but for `calibrate`. `sigma` may have the shape (t, m).

    Returns
    -------
    LineSeries
        A spectrum that fails gives a warning, and the next is compared with the one before it. If
        all fail, the first error is raised. On Ctrl-C the finished spectra are returned.

    Examples
    --------
    >>> import kr_cvx as kr
    >>> x, kernel = np.linspace(0, 20, 201), kr.Gaussian(0.3)
    >>> spectra = [kr.Convolution(kernel, x)(kr.Measure([5 + t / 2, 15], [2, 1])) for t in range(3)]
    >>> table = fit_series(x, spectra, kernel=kernel, max_shift=1, sigma=0.01).table
    >>> table.position[table.line == 0].round(2)
    array([5. , 5.5, 6. ])
    """
    if "calibrate" in options:
        raise ValueError("calibrate belongs to one spectrum and a list; call fit for it")
    if isinstance(spectra, str | bytes) or not np.iterable(spectra):
        raise ValueError("spectra must be a 2D array, with a spectrum in each row")
    # A DataFrame would yield the names of its columns.
    rows = list(np.asanyarray(spectra) if hasattr(spectra, "__array__") else spectra)
    names = [str(k) for k in range(len(rows))] if names is None else [*map(str, names)]
    sigma = options.pop("sigma", None)
    sigmas = list(sigma) if np.ndim(sigma) == 2 else [sigma] * len(rows)
    if not rows or len(names) != len(rows) or len(sigmas) != len(rows):
        raise ValueError(
            f"spectra must hold one or more rows, and names and a 2D sigma as many, not "
            f"{len(rows)}, {len(names)} and {len(sigmas)}"
        )
    first = {"reference": reference, "intensities": intensities}
    first |= {name: options.pop(name) for name in ("labels", "scale") if name in options}
    steps = (
        (name, partial(fit, x, y, max_shift=max_shift, sigma=noise, **options))
        for name, y, noise in zip(names, rows, sigmas, strict=True)
    )
    return follow(steps, first)


def follow(steps: Iterable[tuple[str, Step]], first: dict[str, Any]) -> LineSeries:
    """The series of some named fits. `first` holds the reference's arguments for the first."""
    known, names, fits, interrupted = _Known(), list[str](), list[LineFit | None](), False
    failures: dict[int, Exception] = {}
    said: list[tuple[str, type[Warning]]] = []
    try:
        for number, (name, step) in enumerate(steps):
            result = None
            with warnings.catch_warnings(record=True, action="always") as caught:
                try:
                    result = step(**({"reference": known.lines} if any(fits) else first))
                except Exception as error:
                    failures[number] = error
                    warnings.warn(f"it failed and is left out: {error}", stacklevel=1)
            if result and result.solution.status == "interrupted":
                raise KeyboardInterrupt
            said += [(f"Spectrum {name}: {each.message}", each.category) for each in caught]
            known = known.after(number, result) if result else known
            names.append(name)
            fits.append(result)
    except KeyboardInterrupt:
        interrupted = True
        said.append((f"interrupted; the result holds {len(fits)} spectra", ConvergenceWarning))
    if failures and not any(fits) and not interrupted:
        raise failures[0]
    for message, category in said:
        warnings.warn(escaped(message), category, stacklevel=3)
    kinds = FIELDS | {name: str if name == "note" else float for name in MEASURED}
    table = records(
        **{n: np.array([row[n] for row in known.rows], kind) for n, kind in kinds.items()}
    )
    return LineSeries(
        table=table, names=(*names,), fits=(*fits,), failures=failures, interrupted=interrupted
    )


@dataclass(frozen=True)
class _Line:
    """A line that is being followed."""

    number: int
    listed: bool
    label: str
    seen: float  # Where it was last seen or listed, with the next error.
    position_error: float
    position: float  # Where it should be now.
    mass: float = np.nan
    fwhm: float = np.nan


@dataclass(frozen=True)
class _Known:
    """The lines in ascending order, and the table so far."""

    followed: list[_Line] = field(default_factory=list)
    rows: list[dict[str, Any]] = field(default_factory=list)
    count: int = 0

    @property
    def lines(self) -> Lines:
        return Lines.measured(self.followed)

    def after(self, spectrum: int, result: LineFit) -> "_Known":
        """With the rows of one more fit.

        A missing line goes along with its neighbours, so that it keeps its number if it returns.
        Only an unlisted peak that has surely vanished is forgotten.
        """
        lines, sure, count = result.lines, result.lines[trusted(result.lines)], self.count
        if count:
            inside = np.isin(self.lines.position, lines.reference)
            before = [line for line, fitted in zip(self.followed, inside, strict=True) if fitted]
            followed = [
                line for line, fitted in zip(self.followed, inside, strict=True) if not fitted
            ]
        else:
            errors = np.nan_to_num(np.sqrt(np.abs(lines.shift_error**2 - lines.position_error**2)))
            before = [
                _Line(k, True, row.label, row.reference, errors[k], row.reference)
                for k, row in enumerate(lines)
            ]
            followed, count = [], len(lines)
        before += [_Line(count + k, False, "", *[np.nan] * 3) for k in range(len(result.new))]
        rows = []
        for line, row in zip(before, [*lines, *result.new], strict=True):
            status, shift = getattr(row, "status", "new"), row.position - line.seen
            error = np.hypot(row.position_error, line.position_error)
            if status in ("moved", "stayed"):
                status = "moved" if abs(shift) > CLEAR * error else "stayed"
            values = (spectrum, line.number, line.label, status, shift, error)
            rows.append(dict(zip(FIELDS, values, strict=True)) | {n: row[n] for n in MEASURED})
            if row.mass:
                found = {name: row[name] for name in ("position", "position_error", "mass", "fwhm")}
                followed.append(replace(line, seen=row.position, **found))
            elif line.listed or status != "vanished":
                drift = (
                    np.interp(line.position, sure["reference"], sure["shift"]) if len(sure) else 0
                )
                mass = line.mass if np.isnan(row.expected_mass) else row.expected_mass
                followed.append(replace(line, position=line.position + drift, mass=mass))
        followed.sort(key=lambda line: line.position)
        rows.sort(key=lambda row: row["line"])
        return _Known(followed, self.rows + rows, count + len(result.new))
