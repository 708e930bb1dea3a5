"""Run a scalar loop in Python while that is quicker than loading Numba, and compiled after.

Both ways do the same arithmetic in the same order, so they give the same bits.
"""

import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from kr_cvx._norm.exact import to_exact, to_float

# Python takes about a second over this many steps, as Numba does to load its cached code.
_STEPS_WORTH_COMPILING = 1e7
# Work that takes Python some seconds: enough to tell the user what is missing.
_STEPS_WORTH_A_WARNING = 1e8

_subroutines: list[Callable[..., Any]] = [to_exact, to_float]
_registering = threading.Lock()


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let a `Loop` call this function, which must not use or make lists or make arrays."""
    _subroutines.append(function)
    return function


class Loop:
    """A function of numbers, flat arrays and named tuples of them, which it changes in place."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.steps = 0.0

    def __call__(self, *arguments: Any, steps: float) -> Any:
        """Run the function; `steps` is a rough count of the lines that it will execute."""
        self.steps += steps
        if self.steps > _STEPS_WORTH_COMPILING and self.compiled:
            return self.compiled(*arguments)
        if steps > _STEPS_WORTH_A_WARNING:
            warnings.warn(
                "a transport problem this large is slow without Numba: run `pip install numba`",
                stacklevel=2,
            )
        lists = [_as_lists(argument) for argument in arguments]
        result = self.function(*lists)
        for argument, changed in zip(arguments, lists, strict=True):
            _write_back(argument, changed)
        return result

    @functools.cached_property
    def compiled(self) -> Callable[..., Any] | None:
        """The compiled function, or None where Numba cannot be had."""
        try:
            import numba.extending
        except ImportError:
            return None
        with _registering:
            while _subroutines:
                # Without its runtime Numba counts no references, which doubles the search's speed.
                numba.extending.register_jitable(_nrt=False, forceinline=True)(_subroutines.pop())
        try:
            return numba.njit(self.function, cache=True, nogil=True)
        except RuntimeError:  # No folder for the cache can be written.
            return numba.njit(self.function, nogil=True)


def _as_lists(value: Any) -> Any:
    """Python indexes a list several times faster than an array."""
    if isinstance(value, tuple):
        return type(value)(*map(_as_lists, value))
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _write_back(value: Any, changed: Any) -> None:
    if isinstance(value, tuple):
        for pair in zip(value, changed, strict=True):
            _write_back(*pair)
    elif isinstance(value, np.ndarray):
        value[:] = changed
