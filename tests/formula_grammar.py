"""Random formulas from the whole grammar, each of which runs in NumPy and in mpmath."""

import operator
from dataclasses import dataclass
from functools import reduce

import mpmath
import numpy as np
from hypothesis import strategies as st
from scipy import special

from kr_cvx._formulas.intervals import Interval

mp = mpmath.mp.clone()
mp.dps = 50


class Undefined(Exception):
    """The exact formula has no finite, real value here, or none that a double can hold."""


def _exact(value):
    if not (isinstance(value, mp.mpf) and abs(value) < 1e150) or 0 < abs(value) < 1e-150:
        raise Undefined
    return value


def _truth(compare):
    return lambda a, b: mp.mpf(compare(a, b))


def _power(p):
    return (lambda a: a**p), (lambda a: a ** mp.mpf(p))


# Each operation in NumPy, and in mpmath.
SMOOTH_UNARY = {
    **{name: (getattr(np, name), getattr(mp, name)) for name in ("exp", "expm1", "sin", "cos")},
    **{name: (getattr(np, name), getattr(mp, name)) for name in ("sinh", "cosh", "tanh")},
    "arctan": (np.arctan, mp.atan),
    "arcsinh": (np.arcsinh, mp.asinh),
    "expit": (special.expit, lambda a: 1 / (1 + mp.exp(-a))),
    "erf": (special.erf, mp.erf),
    "erfc": (special.erfc, mp.erfc),
    "ndtr": (special.ndtr, mp.ncdf),
    "exp2": (np.exp2, lambda a: 2**a),
    "negative": (operator.neg, operator.neg),
    **{f"power {p}": _power(p) for p in (0, 2, 3, 6)},
}
PARTIAL_UNARY = {
    **{name: (getattr(np, name), getattr(mp, name)) for name in ("log", "log1p", "log10")},
    "sqrt": (np.sqrt, mp.sqrt),
    "tan": (np.tan, mp.tan),
    "arcsin": (np.arcsin, mp.asin),
    "arccos": (np.arccos, mp.acos),
    "arctanh": (np.arctanh, mp.atanh),
    "arccosh": (lambda a: np.arccosh(1 + a), lambda a: mp.acosh(1 + a)),
    **{f"power {p}": _power(p) for p in (-1, -2, 0.3, 2.5, -0.5)},
}
KINKED_UNARY = {"abs": (abs, abs), "sign": (np.sign, mp.sign)}
SMOOTH_BINARY = {name: (getattr(operator, name),) * 2 for name in ("add", "sub", "mul")}
PARTIAL_BINARY = {
    "divide": (operator.truediv,) * 2,
    "power": (operator.pow, lambda a, b: mp.exp(b * mp.log(a))),
}
KINKED_BINARY = {
    "maximum": (np.maximum, max),
    "minimum": (np.minimum, min),
    "logaddexp": (np.logaddexp, lambda a, b: mp.log(mp.exp(a) + mp.exp(b))),
    "at least": (lambda a, b: 1.0 * (a >= b), _truth(operator.ge)),
    "below": (lambda a, b: 1.0 * (a < b), _truth(operator.lt)),
}
WEIGHTS = np.array([[0.7, -1.3, 0.4], [0.2, 0.9, -0.6], [-0.5, 0.1, 1.1]])
DATA = np.array([-0.8, 0.1, 0.45, 1.2])
ON_ARRAYS = {
    "matrix": (
        lambda *v: (WEIGHTS @ np.array(v))[1],
        lambda *v: mp.fdot(WEIGHTS[1].tolist(), v),
    ),
    "outer": (
        lambda *v: np.sum(WEIGHTS * np.outer(np.stack(v), np.array(v))),
        lambda *v: sum(w * v[i] * v[j] for (i, j), w in np.ndenumerate(WEIGHTS.astype(object))),
    ),
    "product": (lambda *v: np.prod(np.hstack(v)), lambda *v: reduce(operator.mul, v)),
    "data": (
        lambda a, b, c: np.mean(b * np.exp(-((a - DATA) ** 2)) + c),
        lambda a, b, c: sum(b * mp.exp(-((a - y) ** 2)) + c for y in DATA.tolist()) / len(DATA),
    ),
}
WHERE = {"where": (lambda a, b, c: np.where(a > 0.25, b, c), lambda a, b, c: b if a > 0.25 else c)}
OPERATIONS = (
    SMOOTH_UNARY | PARTIAL_UNARY | KINKED_UNARY | SMOOTH_BINARY | PARTIAL_BINARY | KINKED_BINARY
) | (ON_ARRAYS | WHERE)


@dataclass(frozen=True)
class Affine:
    """slope·x[axis] + shift."""

    axis: int
    slope: float
    shift: float

    def __call__(self, x):
        return self.slope * (x[self.axis % len(x)] if np.ndim(x) else x) + self.shift

    def exact(self, x):
        return self.slope * x[self.axis % len(x)] + self.shift


@dataclass(frozen=True)
class Call:
    name: str
    args: tuple

    def __call__(self, x):
        return OPERATIONS[self.name][0](*(arg(x) for arg in self.args))

    def exact(self, x):
        """Its value at a list of mpmath's numbers. Raises `Undefined`."""
        args = [arg.exact(x) for arg in self.args]
        if max(map(abs, args)) > 1e4 and self.name not in SMOOTH_BINARY:
            raise Undefined  # mpmath would take long over the digits of such an exponent.
        try:
            return _exact(OPERATIONS[self.name][1](*args))
        except ZeroDivisionError:
            raise Undefined from None


@dataclass(frozen=True)
class Squeezed:
    """A formula brought into [0.1, 0.9], where every operation is smooth."""

    inner: object

    def __call__(self, x):
        return 0.5 + 0.4 * np.sin(self.inner(x))

    def exact(self, x):
        return 0.5 + 0.4 * mp.sin(self.inner.exact(x))


def formulas(kinks=True, poles=True, most_leaves=6):
    """Without `poles` they are finite everywhere, and without `kinks` too they are smooth."""
    numbers = st.integers(-200, 200).map(lambda n: n / 97)
    leaves = st.builds(Affine, st.integers(0, 5), numbers.filter(bool), numbers)

    def calls(table, parts, count):
        return st.builds(Call, st.sampled_from(sorted(table)), st.tuples(*[parts] * count))

    def extended(parts):
        safe = parts.map(Squeezed)
        partial = parts | safe if poles else safe
        whole = parts if poles else leaves | safe
        options = [
            calls(SMOOTH_UNARY, whole, 1),
            calls(PARTIAL_UNARY, partial, 1),
            calls(SMOOTH_BINARY, parts, 2),
            calls(PARTIAL_BINARY, partial, 2),
            calls(ON_ARRAYS, parts, 3),
        ]
        if kinks:
            options += [calls(KINKED_UNARY, parts, 1), calls(KINKED_BINARY, parts, 2)]
            options.append(calls(WHERE, parts, 3))
        return st.one_of(options)

    return extended(st.recursive(leaves, extended, max_leaves=most_leaves))


def each_operation():
    """Each one on arguments that are curved, and within its domain."""
    parts = [Squeezed(Affine(k, 1.3 - k, 0.2 * k)) for k in (0, 1, 2)]
    tables = [
        SMOOTH_UNARY | PARTIAL_UNARY | KINKED_UNARY,
        SMOOTH_BINARY | PARTIAL_BINARY | KINKED_BINARY,
        ON_ARRAYS | WHERE,
    ]
    return [Call(name, tuple(parts[:k])) for k, table in enumerate(tables, 1) for name in table]


def breaches(tree, formula, centres, half, degree, random):
    """Which bounds of the formula's enclosures on these cells its exact values break, if any."""
    boxes = Interval(np.nextafter(centres - half, -np.inf), np.nextafter(centres + half, np.inf))
    ranges = formula.ranges(boxes)[0]
    model = formula.enclosure(centres, half, boxes, degree)
    d = len(half)
    found = set()
    for k, centre in enumerate(centres):

        def at(t, k=k, centre=centre):
            """The exact value, and what the polynomial misses of it."""
            value = tree.exact(
                [c + h * s for c, h, s in zip(centre.tolist(), half.tolist(), t, strict=True)]
            )
            terms = model.jet.terms.items()
            return value, value - sum(
                float(c[k, 0]) * mp.fprod(t[a] for a in key) for key, c in terms
            )

        for place in [*random.choice([-1.0, 1.0], (2, d)), random.uniform(-1, 1, d), np.zeros(d)]:
            t = list(map(mp.mpf, place))
            way = np.where(place == 0, 1, -np.sign(place)).tolist()
            step = mp.mpf(2) ** -40
            try:
                value, miss = at(t)
                slope = (at([s + step * v for s, v in zip(t, way, strict=True)])[1] - miss) / step
            except Undefined:
                continue
            noise = 1e-45 * (1 + abs(value))  # That of mpmath.
            for name, own in ("range", ranges), ("model's range", model.range):
                if not float(own.low[k, 0]) - noise <= value <= float(own.high[k, 0]) + noise:
                    found.add(name)
            if abs(miss) > float(model.error[k, 0]) + noise:
                found.add("error")
            if abs(slope) > float(model.slope[k, 0]) + noise / step:
                found.add("slope")
    return found
