"""The convex step's problem."""

from dataclasses import replace

import numpy as np

from kr_cvx._geometry.domain import Box
from kr_cvx._geometry.measure import Measure, without_zeros
from kr_cvx._lines.samples import Samples
from kr_cvx._losses.losses import LeastSquares
from kr_cvx._operators.convolution import Convolution
from kr_cvx._problem import Problem
from kr_cvx._workflows.parameters import choose_gamma, choose_norm

# The convex step leaves peaks this many times weaker than the strongest to the refit. Asked for
# more, it sinks the background and covers the axis with atoms, to mend the strong peaks' shapes.
DYNAMIC_RANGE = 200.0


def convex_problem(samples: Samples, reference: Measure, max_shift: float, z: float) -> Problem:
    """The non-negative problem that admits new peaks from about `z` standard errors."""
    stretch = None if (samples.stretch == 1).all() else samples.stretch
    operator = Convolution(samples.kernel, samples.x, stretch)
    norm = choose_norm(max_shift, samples.typical_fwhm)
    box = Box(samples.x[0], samples.x[-1])
    least, most = _gamma_limits(samples, norm.alpha, z)
    gamma = min(max(choose_gamma(operator, norm, box, samples.sigma, z), least), most)
    loss = LeastSquares(samples.y, gamma, weights=samples.sigma**-2.0)
    columns = samples.columns if samples.columns.size else None
    return Problem(operator, loss, norm, box, without_zeros(reference), columns, nonnegative=True)


def _gamma_limits(samples: Samples, alpha: float, z: float) -> tuple[float, float]:
    """Limits from the dual function of the empty measure, which is γ·pull.

    A peak keeps the share 1 − α/(γ·pull) of its mass. Where σ rises with the peaks, as for counts
    on a low background, the γ that suits the background would leave nothing of them.
    """
    bare = replace(samples, y=samples.y - samples.background(samples.y), correlation=0.0)
    score, precision = bare.matched_filter(samples.lattice(per_width=2), 1.0)
    clear = score > 2 * z
    if not clear.any():
        return 0.0, np.inf
    pull = (score * precision)[clear].max()
    return 2 * alpha / pull, DYNAMIC_RANGE * alpha / pull
