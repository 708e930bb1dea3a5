"""From the user's function of one point to its graph."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy as np

from kr_cvx._formulas.formula import Formula, shared
from kr_cvx._formulas.nodes import Coordinate, Node, gathered
from kr_cvx._formulas.traced import Traced, Untraceable, depends, traced
from kr_cvx._util.arrays import Array
from kr_cvx._util.errors import TooLargeError

LIBRARIES = ("numpy", "scipy", "math", "pandas")
REMEDY = "write it with NumPy's operations, or tabulate it with SplineOperator.from_function"
AGREEMENT = 1e-6  # Relative to the largest value. It only has to tell another function.


def trace(function: Callable[[Any], Any], dimension: int) -> Node:
    """The graph of a function of a number, or in more dimensions of a vector."""
    if not callable(function):
        raise ValueError(
            f"the formula must be a function of one point, such as lambda x: x**2, not "
            f"{type(function).__name__}"
        )
    coordinates = [Coordinate((), (), axis) for axis in range(dimension)]
    point = Traced(gathered(coordinates, np.arange(dimension) if dimension > 1 else 0))
    try:
        with np.errstate(all="ignore"):
            output = traced(_with_traced_arrays(function, {})(point)).node
    except (MemoryError, TooLargeError):
        raise
    except Exception as error:
        raise ValueError(_explanation(error, dimension)) from error
    if not output.size:
        raise ValueError("the formula returns an empty array; return at least one number")
    return shared(output)


def check_agreement(function: Callable[[Any], Any], formula: Formula, points: Array) -> None:
    """Refuse a function whose plain calls give other values than its graph."""
    values = formula.values(points)
    allowed = AGREEMENT * np.abs(values).max(where=np.isfinite(values), initial=1e-6)
    for point, value in zip(points, values, strict=True):
        plain = value
        with np.errstate(all="ignore"), suppress(ArithmeticError, AttributeError, TypeError):
            plain = np.ravel(function(point.copy() if len(point) > 1 else point.item())).astype(
                float
            )
        with np.errstate(invalid="ignore"):
            if plain.shape != value.shape or (np.abs(plain - value) > allowed).any():
                raise ValueError(
                    f"the formula cannot be traced: at x = {point.squeeze().tolist()} a plain call "
                    "gives another value. It may draw random numbers, change a view of an array "
                    f"in place, or add truth values without .astype(float); {REMEDY}"
                )


def _explanation(error: Exception, dimension: int) -> str:
    """Which operation failed, and on which line of the user's."""
    line = ""
    routine = ""
    for frame, number in traceback.walk_tb(error.__traceback__):
        module = frame.f_globals.get("__name__", "")
        if module.startswith(__package__):
            continue
        if module.partition(".")[0] not in LIBRARIES:
            (summary,) = traceback.StackSummary.extract([(frame, number)])
            line = summary.line or ""
            routine = ""
        elif not routine and "mixins" not in module:
            package = ".".join(part for part in module.split(".") if not part.startswith("_"))
            routine = f"the routine {frame.f_code.co_name} of {package}"
    where = f", in `{line}`" if line else ""
    cause = error if isinstance(error, Untraceable) else error.__cause__
    if routine or isinstance(cause, Untraceable):
        return f"the formula cannot be traced through {routine or cause}{where}; {REMEDY}"
    point = "a number" if dimension == 1 else f"an array of {dimension} coordinates"
    return (
        f"the formula fails with {type(error).__name__}: {error}{where}. It takes one point, "
        f"which is {point}; {REMEDY}"
    )


def _array(plain: Callable[..., Any], value: Any, dtype: Any = None, **options: Any) -> Any:
    """``np.array`` or its like, which keeps what depends on the point in one piece."""
    if not depends(value):
        return plain(value, dtype, **options)
    array = traced(value).copy()
    array = array.reshape((1,) * (options.get("ndmin", 0) - array.ndim) + array.shape)
    return array if dtype in (None, object) else array.astype(dtype)


class _Numpy:
    """NumPy as a formula sees it."""

    def __getattr__(self, name: str) -> Any:
        return _with_traced_arrays(getattr(np, name), {})


def _with_traced_arrays(value: Any, copies: dict[FunctionType, FunctionType]) -> Any:
    """A copy of a function in which, as in those that it names, ``np.array`` can be traced.

    NumPy asks no argument of ``np.array`` what to do, and makes an array of objects. Those serve
    where no copy reaches, but they are slow, and cannot be compared or go into ``expit``.
    """
    if value is np:
        return _Numpy()
    if value is np.array or value is np.asarray:
        return partial(_array, value)
    if not isinstance(value, FunctionType) or str(value.__module__).partition(".")[0] in LIBRARIES:
        return value
    if value not in copies:
        namespace = dict(value.__globals__)
        cells = [CellType() for _ in value.__closure__ or ()]
        copy = FunctionType(value.__code__, namespace, None, value.__defaults__, tuple(cells))
        copy.__kwdefaults__ = value.__kwdefaults__
        vars(copy).update(vars(value))
        copies[value] = copy
        for name in namespace.keys() & set(_names(value.__code__)):
            namespace[name] = _with_traced_arrays(namespace[name], copies)
        for cell, own in zip(cells, value.__closure__ or (), strict=True):
            with suppress(ValueError):  # The cell is still empty.
                cell.cell_contents = _with_traced_arrays(own.cell_contents, copies)
    return copies[value]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
