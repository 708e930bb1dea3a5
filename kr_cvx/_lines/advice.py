"""Signs in a finished fit that one of its settings is wrong."""

import numpy as np

from kr_cvx._lines.accounts import Records
from kr_cvx._lines.inputs import listing
from kr_cvx._lines.refit import Refit
from kr_cvx._solution import Solution

BESIDE = 3.0  # In largest shifts, or in widths if those are longer.
ALIKE = 3.0  # Masses within this factor may be the same line's.
WRONG_WIDTH = 1.25  # The factor by which the kernel's width may be off without a notice.


def advise(
    refit: Refit, lines: Records, new: Records, max_shift: float, survey: Solution
) -> list[str]:
    """A sentence for each."""
    notices = _beyond_reach(lines, new, max_shift)
    if not 1 / WRONG_WIDTH < (typical := refit.typical_width) < WRONG_WIDTH:
        notices.append(
            f"Most strong peaks are {typical:.2g} times as wide as the kernel, or "
            f"{'more' if typical > 1 else 'less'}; check its FWHM."
        )
    if survey.status != "optimal":
        notices.append(
            f"The first solve, without the list, ended with status {survey.status!r}; "
            "the list's scale may be off."
        )
    if not refit.converged:
        notices.append("The refit reached its limit of steps; check the kernel and the background.")
    return notices


def _beyond_reach(lines: Records, new: Records, max_shift: float) -> list[str]:
    lost = lines[np.isin(lines.status, ["vanished", "not found"])]
    distance = np.abs(new.position - lost.reference[:, None])
    unlike = np.abs(np.log(new.mass / lost.expected_mass[:, None])) > np.log(ALIKE)
    beside = (
        (distance > max_shift) & (distance < BESIDE * np.maximum(max_shift, new.fwhm)) & ~unlike
    )
    suspects = beside.any(axis=1)
    if not suspects.any():
        return []
    needed = np.where(beside, distance, np.inf).min(axis=1)[suspects].max()
    return [
        f"The largest shift, {max_shift:g}, may be too small: a new peak lies within {needed:.3g} "
        f"of the missing line{'s' * int(suspects.sum() > 1)} at {listing(lost.reference[suspects])}. "
        "If they are the same, raise max_shift (--max-shift)."
    ]
