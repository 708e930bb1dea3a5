"""JCAMP-DX: a block's numbers, held against the checks that the format builds in."""

import re
from collections.abc import Iterator
from decimal import Decimal

import numpy as np

from kr_cvx._io.text import FEWER
from kr_cvx._util.arrays import Array
from kr_cvx._util.limits import check_memory

Block = dict[str, str]  # The text after each label.

REMEDY = "export it again, or save the data as CSV"
SPECTRA, PEAK_TABLES = ("XYDATA", "XYPOINTS"), ("PEAKTABLE",)
POINT_BYTES = 300  # The peak memory for each point that a block declares.

# An exponent needs its sign: without one, E is the first digit of a squeezed value.
_TOKEN = re.compile(
    r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]\d{1,3}(?!\d))?|[@%A-Za-s]\d*\.?\d*|[^\s,;]"
)
# The letters that stand for the sign and the first digit of a value, a difference and a count.
_SQUEEZED = dict(zip("ihgfedcba@ABCDEFGHI", range(-9, 10), strict=True))
_DIFFERENCE = dict(zip("rqponmlkj%JKLMNOPQR", range(-9, 10), strict=True))
_REPEAT = dict(zip("STUVWXYZs", range(1, 10), strict=True))


class _Unsound(ValueError):
    def __init__(self, fault: str) -> None:
        super().__init__(f"it is JCAMP-DX whose values fail their own checks: {fault}; {REMEDY}")


def read_jcamp(text: str) -> tuple[list[str], Array, list[str]]:
    """The names of x and y, their values (n, 2), and notices.

    They are those of the first spectrum, or if there is none, of the first table of peaks.
    """
    blocks = list(_blocks(text))
    found = [
        (block, label)
        for labels in (SPECTRA, PEAK_TABLES)
        for block in blocks
        for label in labels
        if label in block
    ]
    if not found:
        raise ValueError(f"it is JCAMP-DX in a form that is not read, such as NTUPLES; {REMEDY}")
    block, label = found[0]
    form, *lines = block[label].split("\n")
    form = "".join(form.split()).upper()
    try:
        if form == "(X++(Y..Y))":
            values = _evenly_spaced(block, lines)
        elif tuples := re.fullmatch(r"\((XY[WM]?)(\.\.\1)?\)", form):
            values = _listed(block, lines, len(tuples[1]))
        else:
            raise ValueError(
                f"it is JCAMP-DX in the form {form!r:.40}, which is not read; {REMEDY}"
            )
    except ArithmeticError:
        raise _Unsound("one of them is no number") from None
    names = [f"{axis} ({block.get(f'{axis.upper()}UNITS', '').strip()})" for axis in "xy"]
    notices = [f"Read the first {label} of {len(found)} blocks."] if found[1:] else []
    return [name.removesuffix(" ()") for name in names], values, notices


def _blocks(text: str) -> Iterator[Block]:
    """The runs of labelled records. Each title or end starts another."""
    block: Block = {}
    for record in re.split(r"(?m)^[ \t]*##", re.sub(r"\$\$.*", "", text))[1:]:
        label, _, value = record.partition("=")
        label = re.sub(r"[\s/_-]", "", label).upper()
        if label in ("TITLE", "END"):
            yield block
            block = {}
        block.setdefault(label, value)
    yield block


def _number(block: Block, label: str, default: float | None = None) -> Decimal:
    words = block.get(label, "").split()
    if not words and default is None:
        raise _Unsound(f"{label} is missing")
    number = Decimal(words[0].replace(",", ".") if words else str(default))
    if not number.is_finite():
        raise _Unsound(f"{label} is no number")
    return number


def _listed(block: Block, lines: list[str], width: int) -> Array:
    """Points that each have their own x. A third entry, the width or multiplicity, is not read."""
    cells = re.findall(r"[^\s,;()]+", " ".join(lines))
    if len(cells) != width * _number(block, "NPOINTS", len(cells) // width):
        raise _Unsound("their number is not NPOINTS")
    columns = [
        [float(Decimal(cell) * factor) for cell in cells[k::width]]
        for k, factor in enumerate([_number(block, "XFACTOR", 1), _number(block, "YFACTOR", 1)])
    ]
    return np.transpose(columns)


def _evenly_spaced(block: Block, lines: list[str]) -> Array:
    """Points from FIRSTX to LASTX. Each line starts with an x, which only serves as a check."""
    count = int(_number(block, "NPOINTS"))
    check_memory(POINT_BYTES * count, "it", FEWER)
    y: list[Decimal] = []
    checks: list[tuple[int, float]] = []
    repeats_last = False
    for start, *tokens in filter(None, map(_TOKEN.findall, lines)):
        values, ends_in_difference = _unpacked(tokens, count - len(y) + 1)
        checks.append((len(y) - repeats_last, float(Decimal(start))))
        # Some programs close the table with a check value of 0.
        closing = len(y) == count and values == [0]
        if repeats_last and values[:1] != y[-1:] and not closing:
            raise _Unsound(f"the line at {start} does not begin with the value before it")
        y += values[repeats_last:]
        repeats_last = ends_in_difference
    if len(y) != count or not count:
        raise _Unsound(f"there are {len(y)} for NPOINTS = {count}")
    x, step = np.linspace(
        float(_number(block, "FIRSTX")), float(_number(block, "LASTX")), count, retstep=True
    )
    unit = float(_number(block, "XFACTOR", 1))
    for place, written in checks:
        # Programs round it, and differ on whether it belongs to a repeated value or the next.
        if abs(written * unit - x[min(place, count - 1)]) > 1.5 * abs(step) + abs(unit):
            raise _Unsound(f"the line at {written:g} disagrees with FIRSTX and LASTX")
    factor = _number(block, "YFACTOR", 1)
    return np.column_stack([x, [float(value * factor) for value in y]])


def _unpacked(tokens: list[str], most: int) -> tuple[list[Decimal], bool]:
    """A line's values, of which there may be `most`, and whether the last was a difference."""
    values: list[Decimal] = []
    difference: Decimal | None = None
    for token in tokens:
        letter, digits = token[0], token[1:]
        if not values and (letter in _DIFFERENCE or letter in _REPEAT):
            raise _Unsound(f"a line begins with {token!r:.20}, which needs a value before it")
        if letter in _DIFFERENCE:
            difference = Decimal(f"{_DIFFERENCE[letter]}{digits}")
            values.append(values[-1] + difference)
        elif letter in _REPEAT:
            further = int(Decimal(f"{_REPEAT[letter]}{digits}")) - 1
            if len(values) + further > most:
                raise _Unsound("there are more than NPOINTS")
            values += [values[-1] + k * (difference or 0) for k in range(1, further + 1)]
        else:
            difference = None
            values.append(Decimal(f"{_SQUEEZED.get(letter, letter)}{digits}".replace("?", "NaN")))
    return values, difference is not None
