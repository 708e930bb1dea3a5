"""Many atoms or peaks as few."""

import numpy as np

from kr_cvx._geometry.measure import Measure
from kr_cvx._lines.peaks import Peaks
from kr_cvx._lines.samples import Samples, fwhm_of
from kr_cvx._operators.kernels import FWHM_PER_SIGMA
from kr_cvx._util.arrays import Array, Indices, chunks

APART = 2.0  # In widths. Atoms this far apart are two peaks, even if one is only a shoulder.
PROBES = 9  # Points from one atom to the next, at which the curve may turn upward.


def group_atoms(samples: Samples, measure: Measure) -> Peaks:
    """One peak for the atoms under each maximum of the curve that they make."""
    atoms = Peaks.at(measure.points[:, 0], measure.weights)[measure.weights > 0].in_order()
    if len(atoms) < 2:
        return atoms
    gaps, fwhm = np.diff(atoms.position), samples.fwhm(atoms)
    probes = (atoms.position[:-1, None] + gaps[:, None] * np.linspace(0, 1, PROBES)).ravel()
    stretch, slope = fwhm / fwhm_of(samples.kernel), np.empty(len(probes))
    for part in chunks(len(probes), len(atoms)):
        offsets = (probes[part, None] - atoms.position) / stretch
        slopes = samples.kernel.derivatives(offsets[..., None], 1)[1][..., 0]
        slope[part] = slopes @ (atoms.mass / stretch**2)
    rising = slope.reshape(-1, PROBES) > 0
    cuts = (~rising[:, :-1] & rising[:, 1:]).any(axis=1) | (gaps > APART * fwhm[1:])
    return merged(samples, atoms, np.append(0, np.cumsum(cuts)))


def merged(samples: Samples, peaks: Peaks, group: Indices) -> Peaks:
    """For each group, the peak with its mass, its centre and about its spread."""

    def total(values: Array) -> Array:
        return np.bincount(group, values).astype(float)

    mass = total(peaks.mass)
    evenly = 1 / np.bincount(group)[group]
    share = np.divide(peaks.mass, mass[group], out=evenly, where=mass[group] > 0)
    position = total(share * peaks.position)
    spread = FWHM_PER_SIGMA * (peaks.position - position[group]) / samples.fwhm_at(peaks.position)
    return Peaks.at(position, mass, np.sqrt(total(share * (peaks.width**2 + spread**2))))
