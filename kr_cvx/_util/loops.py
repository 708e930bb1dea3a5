"""Run a scalar loop in Python while that is quicker than loading Numba, and compiled after.

Both ways do the same arithmetic in the same order, so they give the same bits.
"""

import functools
import hashlib
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

# Python takes about a second over this many steps, as Numba does to load its cached code.
_STEPS_WORTH_COMPILING = 1e7
# Work that takes Python some seconds: enough to tell the user what is missing.
_STEPS_WORTH_A_WARNING = 1e8

_subroutines: list[Callable[..., Any]] = []
_registered: set[Callable[..., Any]] = set()
_compiling = threading.Lock()


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let a `Loop` call this function, which must not use or make lists or make arrays."""
    _subroutines.append(function)
    return function


class Loop:
    """A function of numbers, flat arrays and named tuples of them, which it changes in place."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.steps = 0.0
        self._versions: dict[Any, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any, steps: float) -> Any:
        """Run the function; `steps` is a rough count of the lines that it will execute."""
        self.steps += steps
        if self.steps > _STEPS_WORTH_COMPILING and self._numba:
            return self._compiled(self._numba, arguments)(*arguments)
        if steps > _STEPS_WORTH_A_WARNING:
            warnings.warn(
                "work this large is slow without Numba: run `pip install numba`",
                stacklevel=2,
            )
        lists = [_as_lists(argument) for argument in arguments]
        result = self.function(*lists)
        for argument, changed in zip(arguments, lists, strict=True):
            _write_back(argument, changed)
        return result

    @functools.cached_property
    def _numba(self) -> ModuleType | None:
        """Numba, or None where it cannot be had."""
        try:
            import numba.extending
        except ImportError:
            return None
        return numba

    def _compiled(self, numba: ModuleType, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        """The machine code for arguments of these types."""
        layout = _layout(arguments)
        with _compiling:
            if layout not in self._versions:
                self._versions[layout] = _compile(numba, self.function, arguments)
            return self._versions[layout]


def _compile(numba: ModuleType, function: Any, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """Compile before the first call, so that a fault of the cache never meets a run half done."""
    for callee in set(_subroutines) - _registered:
        # Without its runtime Numba counts no references, which doubles the search's speed.
        numba.extending.register_jitable(_nrt=False, forceinline=True)(callee)
        _registered.add(callee)
    # Numba watches only the function's own file. It names the cache after the function, so a name
    # that holds a digest of everything that is compiled can never find old code.
    inputs = numba.__version__, _layout(arguments), _definition(function)
    named = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    named.__qualname__ += "_" + hashlib.sha256(repr(inputs).encode()).hexdigest()[:16]
    signature = tuple(map(numba.typeof, arguments))
    # Unpickling can raise anything. An error in the function itself comes again without the cache.
    with suppress(Exception):
        cached = numba.njit(named, cache=True, nogil=True)
        with suppress(Exception):
            cached.compile(signature)
        if not cached.signatures:  # Loading failed. If only saving did, the code is there.
            cached.recompile()  # Empties the cache.
            cached.compile(signature)
        return cached
    return numba.njit(function, nogil=True)


def _layout(value: Any) -> Any:
    """All that compiled code assumes about an argument."""
    if isinstance(value, tuple):
        return type(value), getattr(value, "_fields", ()), *map(_layout, value)
    if isinstance(value, np.ndarray):
        flags = value.flags
        order = flags.c_contiguous, flags.f_contiguous
        return value.dtype, value.ndim, order, flags.aligned, flags.writeable
    return type(value)


def _definition(value: Any, callers: tuple[Any, ...] = ()) -> Any:
    """A function's code with its subroutines and constants, in terms that every process shares."""
    if isinstance(value, FunctionType) and (
        not callers or (value in _registered and value not in callers)
    ):
        names = sorted(set(_names(value.__code__)))
        used = [value.__globals__[name] for name in names if name in value.__globals__]
        used += [cell.cell_contents for cell in value.__closure__ or ()]
        modules = [each for each in used if isinstance(each, ModuleType)]
        for module in modules:  # The list grows, for the sake of `package.module.name`.
            members = [vars(module)[name] for name in names if name in vars(module)]
            modules += [m for m in members if isinstance(m, ModuleType) and m not in modules]
            used += members
        return _definition((value.__code__, value.__defaults__, *used), (*callers, value))
    if isinstance(value, CodeType):
        parts = value.co_code, value.co_names, value.co_varnames, value.co_consts
        return _definition(parts, callers)
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), [_definition(item, callers) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    # Classes, modules and libraries' functions go by name, since their repr may hold an address.
    return getattr(value, "__name__", value), getattr(value, "_fields", ())


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that code reads, also in its inner functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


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
