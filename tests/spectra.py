"""What instruments and their software do to a spectrum, drawn from formulas.

Lengths are in peak widths. Each trouble changes a `Recording` in place.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import dawsn, erf

ROOT_LN2 = np.sqrt(np.log(2))


def profile(offsets, fwhm=1.0, eta=0.3):
    """The pseudo-Voigt of unit area, written out so that the truth owes nothing to the package."""
    u = (2 * offsets / fwhm) ** 2
    return (eta / np.pi / (1 + u) + (1 - eta) * np.sqrt(np.log(2) / np.pi) * 2.0**-u) * 2 / fwhm


@dataclass
class Recording:
    """Samples, and the pseudo-Voigt peaks in them."""

    x: np.ndarray
    y: np.ndarray
    places: np.ndarray
    areas: np.ndarray
    fwhm: np.ndarray | float
    eta: float

    @property
    def offsets(self):
        """From each peak to each sample, in half widths."""
        return 2 * (self.x[:, None] - self.places) / self.fwhm


def stepped(rng, scan):
    """Each peak raises the ground on one side by a share of its area, as in photoemission."""
    u = rng.choice([-1, 1]) * scan.offsets
    passed = 1 / 2 + scan.eta * np.arctan(u) / np.pi + (1 - scan.eta) * erf(ROOT_LN2 * u) / 2
    scan.y += rng.uniform(0.02, 0.15) * passed @ scan.areas


def lopsided(rng, scan):
    """A phase error of 2° to 10° mixes in each peak's dispersion, as in NMR."""
    u, phase = scan.offsets, np.radians(rng.choice([-1, 1]) * rng.uniform(2, 10))
    dispersion = scan.eta * u / (1 + u**2) + (1 - scan.eta) * 2 * ROOT_LN2 * dawsn(ROOT_LN2 * u)
    scan.y += np.tan(phase) * (dispersion * 2 / np.pi / scan.fwhm) @ scan.areas


def one_dip(rng, scan):
    """An absorption line, at least two widths from every peak."""
    free = scan.x[np.abs(scan.x[:, None] - scan.places).min(axis=1) > 2]
    place = rng.choice(free[(free > scan.x[0] + 2) & (free < scan.x[-1] - 2)])
    shape = profile(scan.x - place, rng.uniform(0.8, 2), scan.eta)
    scan.y -= rng.uniform(0.4, 0.9) * scan.y.min() * shape / shape.max()


def clipped(rng, scan):
    """The detector's limit lies at 20% to 70% of the highest peak."""
    ground = np.quantile(scan.y, 0.75)
    top = np.max(scan.areas / scan.fwhm)
    scan.y = np.minimum(scan.y, np.round(ground + rng.uniform(0.2, 0.7) * top))


def dead_pixels(rng, scan):
    """Up to six pixels in a row, and two more, are written as 0."""
    start = rng.integers(len(scan.x) - 6)
    scan.y[start : start + rng.integers(1, 7)] = 0
    scan.y[rng.integers(len(scan.x), size=2)] = 0


def resampled(rng, scan):
    """Linear interpolation onto a grid 2 to 6 times finer."""
    fine = np.arange(scan.x[0], scan.x[-1], (scan.x[1] - scan.x[0]) / rng.uniform(2, 6))
    scan.x, scan.y = fine, np.interp(fine, scan.x, scan.y)


OF_THE_LIGHT = (stepped, lopsided, one_dip)  # These come before the noise,
OF_THE_DETECTOR = (clipped, dead_pixels, resampled)  # and these after it.
