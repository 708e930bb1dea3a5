"""From spectra and a line list to a table of shifts. See docs/fit-and-track/spectra.md."""

from kr_cvx._spectra.result import LineFit
from kr_cvx._spectra.series import LineSeries, fit_series
from kr_cvx._spectra.workflow import fit

__all__ = ["LineFit", "LineSeries", "fit", "fit_series"]
