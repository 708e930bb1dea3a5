"""From a spectrum and a line list to a table of shifts. See docs/method/line-fit.md."""

from kr_cvx._spectra.result import LineFit
from kr_cvx._spectra.workflow import fit

__all__ = ["LineFit", "fit"]
