"""The stand-in for a point, which records what NumPy does with it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NoReturn

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.mixins import NDArrayOperatorsMixin

from kr_cvx._formulas import nodes
from kr_cvx._formulas.functions import FUNCTIONS, Elementary, Power
from kr_cvx._formulas.nodes import Known, Node, elementwise, gathered, known, positions


class Untraceable(Exception):
    """Names an operation that cannot be traced. No library takes it for an error of its own."""


class Traced(NDArrayOperatorsMixin):
    """An array that depends on the point."""

    def __init__(self, node: Node, is_truth: bool = False) -> None:
        self.node = node
        self.is_truth = is_truth

    @property
    def shape(self) -> tuple[int, ...]:
        return self.node.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return self.node.size

    @property
    def T(self) -> Traced:
        return self.transpose()

    def __len__(self) -> int:
        return len(positions(self.node))

    def __iter__(self) -> Iterator[Traced]:
        return iter([self._taken(index) for index in positions(self.node)])

    def __getitem__(self, key: Any) -> Traced:
        return self._taken(positions(self.node)[_plain_index(key)])

    def __setitem__(self, key: Any, value: Any) -> None:
        new = traced(value)
        index = positions(self.node)
        index[_plain_index(key)] = self.size + positions(new.node)
        self.node = gathered([self.node, new.node], index)

    def _taken(self, index: Any) -> Traced:
        return Traced(gathered([self.node], index), self.is_truth)

    def reshape(self, *shape: Any, **options: Any) -> Traced:
        return self._taken(positions(self.node).reshape(*shape, **options))

    def transpose(self, *axes: Any) -> Traced:
        return self._taken(positions(self.node).transpose(*axes))

    def flatten(self, order: Any = "C") -> Traced:
        return self._taken(positions(self.node).flatten(order))

    def copy(self) -> Traced:
        return Traced(self.node, self.is_truth)

    def astype(self, kind: Any) -> Traced:
        if np.dtype(kind) == bool:
            return _truth(self)
        if np.dtype(kind) != float and not (self.is_truth and np.dtype(kind).kind in "iuf"):
            raise Untraceable(f"a conversion to {np.dtype(kind)}")
        return Traced(self.node)

    def __getattr__(self, name: str) -> Any:
        """An array's methods, and those by which NumPy applies a ufunc to an array of objects."""
        if name in UFUNCS:
            return lambda *others: UFUNCS[name](self, *map(traced, others))
        if name in ROUTINES or name in REARRANGING:
            return partial(getattr(np, name), self)
        raise AttributeError(f"the point of a formula has no attribute {name!r}")

    def __bool__(self) -> NoReturn:
        raise Untraceable(
            "a decision on x, as by if, and, or, max or min (use np.where or np.maximum)"
        )

    def __float__(self) -> NoReturn:
        raise Untraceable("a conversion of x to a plain number, as by float or math (use NumPy)")

    __int__ = __index__ = __complex__ = __round__ = __float__

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if dtype not in (None, object):
            raise Untraceable(f"a conversion of x to an array of {np.dtype(dtype)}")
        entries = np.empty(self.size, dtype=object)
        for k in range(self.size):
            entries[k] = self._taken(k)
        return entries.reshape(self.shape)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        (out,) = options.pop("out", (None,))
        if name not in UFUNCS or method not in ("__call__", "outer") or options:
            called = name if method == "__call__" else f"{name}.{method}"
            raise Untraceable(called + "".join(f" with {option}=" for option in options))
        args = list(map(traced, inputs))
        if method == "outer":
            args[0] = args[0].reshape(args[0].shape + (1,) * args[1].ndim)
        result = UFUNCS[name](*args)
        if (
            isinstance(out, Traced) and out.ndim
        ):  # An array changes in place, and a number does not.
            vars(out).update(vars(result))
            return out
        return result

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        name = function.__name__
        if name in REARRANGING:
            return _rearranged(function, *args, **options)
        if name not in ROUTINES:
            raise Untraceable(f"{function.__module__}.{name}")
        return ROUTINES[name](*args, **options)


def _plain_index(key: Any) -> Any:
    if depends(key):
        raise Untraceable("an index that depends on x (use np.where)")
    return key


def depends(value: Any) -> bool:
    """Whether a value, or anything in its lists, depends on the point."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    return (
        any(map(depends, value)) if isinstance(value, list | tuple) else isinstance(value, Traced)
    )


def traced(value: Any) -> Traced:
    """A number, an array or nested lists, of which any part may depend on the point."""
    if isinstance(value, Traced):
        return value
    if depends(value):
        if isinstance(value, np.ndarray):
            return traced(value.tolist())
        return _rearranged(np.stack, list(map(traced, value)))
    array = np.asarray(value)
    if array.dtype.kind == "c":
        raise Untraceable("complex numbers (write the real and imaginary parts)")
    if value is None or array.dtype.kind not in "biufO" or np.ma.is_masked(value):
        raise Untraceable(f"a {type(value).__name__} that is not made of numbers")
    return Traced(known(array), array.dtype == bool)


def _rearranged(function: Any, *args: Any, **options: Any) -> Any:
    """The result of a function that only moves entries, from what it does to their numbers."""
    sources = [Traced(known(0.0), True)]  # Such a function may fill in zeros.

    def numbered(value: Any) -> Any:
        start = sum(source.size for source in sources)
        sources.append(traced(value))
        return start + positions(sources[-1].node)

    def nested(value: Any) -> Any:
        return list(map(nested, value)) if isinstance(value, list) else numbered(value)

    count = REARRANGING[function.__name__]
    if function is np.block:
        data = [nested(args[0])]
    else:
        data = list(map(numbered, args[:count])) if count else [list(map(numbered, args[0]))]
    index = function(*data, *_plain_index(args[len(data) :]), **options)
    node = gathered([source.node for source in sources], index)
    return Traced(node, all(source.is_truth for source in sources))


def _elementwise(kind: type[nodes.Elementwise], *args: Traced) -> Traced:
    return Traced(elementwise(kind, *(arg.node for arg in args)))


def _composed(function: Elementary, a: Traced) -> Traced:
    return Traced(elementwise(nodes.Composed, a.node, function=function))


def _power(base: Traced, exponent: Traced) -> Traced:
    if not isinstance(exponent.node, Known):
        return np.exp(exponent * np.log(base))
    p = exponent.node.value
    if p.shape == () and p in (1, 2):
        return Traced(base.node) if p == 1 else base * base
    shape = np.broadcast_shapes(base.shape, p.shape)
    aligned = nodes.reshaped(base.node, (1,) * (len(shape) - base.ndim) + base.shape)
    return Traced(nodes.Composed(shape, (aligned,), Power(p)))


def _exceeds(a: Traced, b: Traced, or_equals: bool, is_kink: bool = False) -> Traced:
    node = elementwise(nodes.Positive, (a - b).node, or_zero=or_equals, is_kink=is_kink)
    return Traced(node, True)


def _maximum(a: Traced, b: Traced) -> Traced:
    return _elementwise(nodes.Larger, _exceeds(a, b, True, is_kink=True), a, b)


def _absolute(a: Traced) -> Traced:
    sign = elementwise(nodes.Positive, a.node, or_zero=True, is_kink=True)
    return _elementwise(nodes.Absolute, Traced(sign), a)


def _truth(a: Traced) -> Traced:
    return a if a.is_truth else a != 0


def _where(condition: Any, chosen: Any, otherwise: Any) -> Traced:
    a = traced(chosen)
    b = traced(otherwise)
    node = _elementwise(nodes.Chosen, _truth(traced(condition)), a, b).node
    return Traced(node, a.is_truth and b.is_truth)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for ufunc, limit in (
        (np.maximum, a_min),
        (np.maximum, min),
        (np.minimum, a_max),
        (np.minimum, max),
    ):
        a = a if limit is None else ufunc(traced(a), limit)
    return a


def _matmul(a: Traced, b: Traced) -> Traced:
    shape = np.matmul(*(np.broadcast_to(False, each.shape) for each in (a, b))).shape
    if isinstance(b.node, Known) and b.ndim <= 2:
        product = Traced(nodes.mixed(a.node, b.node.value.reshape(len(b), -1)))
    elif isinstance(a.node, Known) and a.ndim <= 2 and b.ndim <= 2:
        product = _matmul(b.T, a.T).T
    else:
        left = a[None] if a.ndim == 1 else a
        right = b[None] if b.ndim == 1 else np.swapaxes(b, -1, -2)
        product = Traced(nodes.summed((left[..., None, :] * right[..., None, :, :]).node))
    return product.reshape(shape)


def _dot(first: Any, second: Any) -> Traced:
    a = traced(first)
    b = traced(second)
    if b.ndim > 2:
        raise Untraceable("numpy.dot with more than two axes (use @)")
    return a @ b if a.ndim and b.ndim else a * b


def _reduced(
    along_last: Callable[[Traced], Traced], value: Any, axis: Any = None, keepdims: bool = False
) -> Traced:
    a = traced(value)
    axes = normalize_axis_tuple(range(a.ndim) if axis is None else axis, a.ndim)
    kept = [k for k in range(a.ndim) if k not in axes]
    rows = a.transpose([*kept, *axes]).reshape([a.shape[k] for k in kept] + [-1])
    result = along_last(rows)
    return (
        result.reshape([1 if k in axes else n for k, n in enumerate(a.shape)])
        if keepdims
        else result
    )


def _sum(rows: Traced) -> Traced:
    return Traced(nodes.summed(rows.node))


def _pairwise(ufunc: np.ufunc, rows: Traced) -> Traced:
    """The reduction along the last axis, in as many operations as its length has binary digits."""
    while (count := rows.shape[-1]) > 1:
        half = count // 2
        paired = ufunc(rows[..., :half], rows[..., half : 2 * half])
        rows = _rearranged(np.concatenate, [paired, rows[..., 2 * half :]], axis=-1)
    return rows[..., 0]


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Traced:
    a = traced(x)
    if ord is not None and np.size(range(a.ndim) if axis is None else axis) > 1:
        raise Untraceable("numpy.linalg.norm of a matrix, with ord=")
    if ord in (None, 2):
        return np.sqrt(np.sum(a * a, axis, keepdims=keepdims))
    if ord == np.inf:
        return np.max(abs(a), axis, keepdims=keepdims)
    if not ord > 0:
        raise Untraceable(f"numpy.linalg.norm with ord={ord}")
    return np.sum(abs(a) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def _along(linear: Callable[..., Any], value: Any, axis: int, **options: Any) -> Traced:
    """A linear function along one axis, from what it does to the identity."""
    a = _rearranged(np.moveaxis, value, axis, -1)
    return np.moveaxis(a @ linear(np.eye(a.shape[-1]), axis=1, **options), -1, axis)


def _logaddexp(a: Traced, b: Traced) -> Traced:
    return np.maximum(a, b) + np.log1p(np.exp(-abs(a - b)))


def _filled(fill: float, a: Traced, dtype: Any = None) -> Traced:
    return traced(np.full(a.shape, fill))


UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: partial(_composed, function) for name, function in FUNCTIONS.items()},
    "add": partial(_elementwise, nodes.Plus),
    "multiply": partial(_elementwise, nodes.Times),
    "divide": partial(_elementwise, nodes.Over),
    "negative": lambda a: (
        traced(-a.node.value) if isinstance(a.node, Known) else _elementwise(nodes.Negative, a)
    ),
    "subtract": lambda a, b: a + -b,
    "positive": Traced.copy,
    "conjugate": Traced.copy,
    "matmul": _matmul,
    "vecdot": lambda a, b: np.sum(a * b, axis=-1),
    "power": _power,
    "float_power": _power,
    "square": lambda a: a * a,
    "sqrt": lambda a: a**0.5,
    "reciprocal": lambda a: 1 / a,
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "exp2": lambda a: 2**a,
    "log2": lambda a: np.log(a) / math.log(2),
    "log10": lambda a: np.log(a) / math.log(10),
    "logit": lambda a: np.log(a / (1 - a)),
    "logaddexp": _logaddexp,
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "absolute": _absolute,
    "fabs": _absolute,
    "maximum": _maximum,
    "minimum": lambda a, b: -_maximum(-a, -b),
    "sign": lambda a: _where(a > 0, 1, _where(a < 0, -1, 0)),
    "heaviside": lambda a, at_zero: _where(a > 0, 1, _where(a < 0, 0, at_zero)),
    "greater": lambda a, b: _exceeds(a, b, False),
    "greater_equal": lambda a, b: _exceeds(a, b, True),
    "less": lambda a, b: b > a,
    "less_equal": lambda a, b: b >= a,
    "equal": lambda a, b: (a >= b) & (a <= b),
    "not_equal": lambda a, b: ~(a == b),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: _where(a, _truth(b), False)),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: _where(a, True, _truth(b))),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), lambda a, b: _where(a, ~b, _truth(b))),
    **dict.fromkeys(("logical_not", "invert"), lambda a: _where(a, False, True)),
}

ROUTINES: dict[str, Callable[..., Any]] = {
    "where": _where,
    "select": _select,
    "clip": _clip,
    "dot": _dot,
    "inner": lambda a, b: _dot(a, traced(b).T),
    "outer": lambda a, b: traced(a).reshape(-1, 1) * traced(b).reshape(1, -1),
    "sum": partial(_reduced, _sum),
    "mean": partial(_reduced, lambda rows: _sum(rows) / rows.shape[-1]),
    "prod": partial(_reduced, partial(_pairwise, np.multiply)),
    **dict.fromkeys(("max", "amax"), partial(_reduced, partial(_pairwise, np.maximum))),
    **dict.fromkeys(("min", "amin"), partial(_reduced, partial(_pairwise, np.minimum))),
    "all": partial(_reduced, lambda rows: _pairwise(np.logical_and, _truth(rows))),
    "any": partial(_reduced, lambda rows: _pairwise(np.logical_or, _truth(rows))),
    "trace": lambda a, offset=0: np.sum(np.diagonal(a, offset), axis=-1),
    "cumsum": lambda a, axis=None: _along(np.cumsum, a.ravel() if axis is None else a, axis or 0),
    "diff": lambda a, n=1, axis=-1: _along(np.diff, a, axis, n=n),
    "norm": _norm,
    "polyval": lambda p, x: reduce(lambda total, c: total * x + c, p, 0.0),
    "zeros_like": partial(_filled, 0.0),
    "ones_like": partial(_filled, 1.0),
    "shape": lambda a: a.shape,
    "ndim": lambda a: a.ndim,
    "size": lambda a, axis=None: np.size(positions(a.node), axis),
}

# How many arrays each takes first. With 0, it takes one list of them.
REARRANGING = {
    **dict.fromkeys(("stack", "concatenate", "hstack", "vstack", "column_stack", "block"), 0),
    **dict.fromkeys(("reshape", "ravel", "squeeze", "expand_dims", "atleast_1d", "atleast_2d"), 1),
    **dict.fromkeys(("transpose", "swapaxes", "moveaxis", "flip", "roll", "copy", "delete"), 1),
    **dict.fromkeys(
        ("broadcast_to", "tile", "repeat", "take", "diag", "diagonal", "triu", "tril"), 1
    ),
    "append": 2,
}
