"""The names above a table's columns, and what they say."""

import re
from collections.abc import Sequence

from kr_cvx._io.cells import SEPARATORS, WHITESPACE, is_comment, is_number, split

HEADER_ROWS = 3  # Group names, names and units.

_UNIT = re.compile(r"|[(\[].*[)\]]|-|%|°|deg(rees?)?|[nµμ]m|å|1/\w+|cm\W*1|[km]?ev|a\.?u\.?", re.I)
_WORD_AND_UNIT = re.compile(r'"[^"]*"|\S+(?:\s+(?:\([^()]*\)|\[[^\[\]]*\]|/\s+\S+))*')
_SIGMA_WORD = re.compile(
    r"sig|[yi]?sigmas?[yi]?|sig[yi]|σ[yi]?|su|esds?|sd|std(d?ev|err)?|deviation|[yi]?err(ors?)?|unc"
    r"|uncertaint(y|ies)"
)
_SIGMA_NAME = re.compile(r"e|[dδse]y|[dδ]i|su|e?sd")
_NOT_SIGMA_OF_Y = re.compile(r"x|rel|relative|percent|%|squared|variance|flag|code")
_SIGNAL_WORD = re.compile(r"counts|cps|intensity|absorbance|sigma|σ|su|esd|err|error")


def header_rows(above: Sequence[str], separator: str, least: int, most: int) -> list[list[str]]:
    """The lines at the end of `above` that name `least` to `most` columns, the best one first."""
    rows: list[list[str]] = []
    for line in [line for line in above if re.search(r"[^\W\d_]|%|°", line)][::-1][:HEADER_ROWS]:
        for names in _splittings(line, separator):
            filled = max((k + 1 for k, name in enumerate(names) if name), default=0)
            if len(names) >= least and 0 < filled <= most:
                rows.append(names)
                break
    return sorted(rows, key=lambda names: _are_units(names) or any(map(is_number, names[:2])))


def _splittings(line: str, separator: str) -> list[list[str]]:
    bare = re.sub(r"^\s*([#%!]+|//)[ ]*", "", line)
    spaced = [
        re.split(r"\s{2,}|\t", bare.strip()),
        [word.strip('"') for word in _WORD_AND_UNIT.findall(bare)],
    ]
    if separator == WHITESPACE:
        return spaced
    ways = [split(bare, separator)]
    if is_comment(line):  # Programs write such a header with spaces, whatever parts the numbers.
        ways += [split(bare, other) for other in SEPARATORS[:-1]] + spaced
    return ways


def _are_units(names: list[str]) -> bool:
    return bool(_UNIT.fullmatch(next(filter(None, names))))


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+|%", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def comparable(name: str) -> str:
    """A name without the differences of case and spacing that people overlook."""
    return " ".join(name.casefold().replace("_", " ").split())


def names_sigma(name: str, x_name: str = "") -> bool:
    """Whether a column's name says that it holds the standard error of y."""
    words = _words(name)
    of_x = _words(re.split(r"[(\[/]", x_name)[0])
    if any(map(_NOT_SIGMA_OF_Y.fullmatch, words)) or (of_x and of_x < words):
        return False
    letters = re.sub(r"[\W_]", "", re.split(r"[(\[]", name)[0].casefold())
    return any(map(_SIGMA_WORD.fullmatch, words)) or bool(_SIGMA_NAME.fullmatch(letters))


def names_signal(name: str) -> bool:
    """Whether a column's name says that it holds measured values, and so no positions."""
    return any(map(_SIGNAL_WORD.fullmatch, _words(re.split(r"[(\[]", name)[0])))
