"""Fixed-point numbers of about 100 bits, whose sums and differences are exact.

A number is a coarse part plus a fine part, each a whole multiple of its own power of two. They
are kept as the real and imaginary part of a complex number, only because Python, NumPy and
Numba all add those part by part at full speed. Nothing here is ever multiplied.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kr_cvx._arrays import Array
from kr_cvx._loops import subroutine

Exact = NDArray[np.complex128]


class Format(NamedTuple):
    """Two large numbers: adding and subtracting one rounds to the coarse or the fine step."""

    coarse: float
    fine: float

    @classmethod
    def for_sums(cls, bound: float, terms: int) -> "Format":
        """The finest format that is exact for sums of so many terms, up to `bound` in size."""
        if not bound < 1e300:
            raise ValueError("the weights or the costs are too large to add up; use larger units")
        coarse = math.ldexp(6, math.frexp(bound)[1])
        return cls(coarse, math.ldexp(coarse, terms.bit_length() - 51))

    @property
    def step(self) -> float:
        """The smallest difference that the format can tell."""
        return math.ulp(self.fine)


@subroutine
def to_exact(number: Any, form: Format) -> Any:
    """Round floats to the format."""
    coarse = (number + form.coarse) - form.coarse
    return coarse + 1j * ((number - coarse + form.fine) - form.fine)


def exact_weights(weights: Array) -> Exact:
    """The weights, in a format in which any sum of them is exact."""
    with np.errstate(over="ignore"):
        total = np.abs(weights).sum()
    return to_exact(weights, Format.for_sums(total, len(weights)))


@subroutine
def to_float(number: Any) -> Any:
    """The nearest floats, which always have the right sign."""
    return number.real + number.imag
