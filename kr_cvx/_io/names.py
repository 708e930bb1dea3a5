"""What a column's name says that it holds."""

import re
from enum import Enum, auto

from kr_cvx._io.table import Table


class Meaning(Enum):
    UNKNOWN = auto()
    AXIS = auto()
    SIGNAL = auto()
    ERROR = auto()
    COUNTER = auto()  # It is x where no axis is named.
    SPACING = auto()  # So is this, the d that stands beside a pattern's angles.
    LABEL = auto()
    ASIDE = auto()  # Neither x nor y.


ROW_NUMBER = r"id|index|no\.?|number"
POSITION = r"(peak |line )?(pos(ition)?|cent(re|er))s?"
_SIGMA = (
    r"sig|[yi]?sigmas?[yi]?|sig[yi]|σ[yi]?|su|esds?|sd|std(d?ev|err)?|deviation|[yi]?err(ors?)?|unc"
    r"|uncertaint(y|ies)"
)
# The first entry that fits the whole name counts, or else the first that fits a word of it.
_WHOLE_NAMES = {
    Meaning.COUNTER: rf"{ROW_NUMBER}|#|n|point|pixels?|channel",
    Meaning.LABEL: r"[hkl]|h ?k ?l|labels?|names?|elements?|species|ion|assignments?|phase"
    r"|transition",
    Meaning.ERROR: r"[dδse]y|[dδ]i|s\.u\.?|(e\.)?s\.d\.?",
    Meaning.SPACING: r"d|d.?(spacing|value|hkl)",
    Meaning.SIGNAL: r"y|i|i/i(0|o|max)|[iy].?obs|mass|weight",
    Meaning.AXIS: rf"{POSITION}|x|q|e|m/?z|2 ?th?|nm|[km]?ev|cm\W*1",
}
_WORDS = {
    Meaning.ERROR: _SIGMA,
    Meaning.ASIDE: r"[iy]?calc(ulated)?|ritz|fit(ted)?|model|expected|dark|ref(erence)?|background"
    r"|bkg|baseline|residuals?|diff(erence)?|fwhm|width|eta|mult(iplicity)?|status|notes?|flags?",
    Meaning.SIGNAL: r"counts?|cps|int(ens(ity|ities)?)?|abs(orbance)?|transmi(ttance|ssion)"
    r"|reflectance|flux|area|height|amplitude|strength|abundance|signal",
    Meaning.AXIS: r"angle|(two)?theta|θ|tth|wave(length|number)?s?|wl|lambda|λ|shift|energy"
    r"|freq(uency)?|time|tof|ppm",
}


def meaning(table: Table, column: int) -> Meaning:
    """What a column's likeliest name means, without its unit."""
    name = _without_unit(table.name(column))
    if column > 1 and comparable(table.name(column)) == "e":  # As in X, Y, E.
        return Meaning.ERROR
    if _has_word(name, "subtracted|corrected"):  # It is no longer the dark or the background.
        return Meaning.UNKNOWN if _has_word(name, _WORDS[Meaning.AXIS]) else Meaning.SIGNAL
    whole = (key for key, form in _WHOLE_NAMES.items() if re.fullmatch(form, comparable(name)))
    words = (key for key, form in _WORDS.items() if _has_word(name, form))
    return next(whole, None) or next(words, Meaning.UNKNOWN)


def is_named(table: Table, column: int, pattern: str) -> bool:
    """Whether one of a column's names, without its unit, is this pattern."""
    return any(re.fullmatch(pattern, comparable(_without_unit(n))) for n in table.names(column))


def is_sigma(table: Table, column: int, x: int) -> bool:
    """Whether a column's name says that it holds the standard error of y, and not that of `x`."""
    of_x = _words(_without_unit(table.name(x)).partition("/")[0])
    for name in table.names(column):
        error = meaning(table, column) is Meaning.ERROR or _has_word(name, _SIGMA)
        other = _has_word(name, r"x|rel|relative|percent|%|squared|variance|flag|code")
        if other or (of_x and of_x < _words(name)):
            return False
        if error:
            return True
    return False


def comparable(name: str) -> str:
    """A name without the differences of case and spacing that people overlook."""
    return " ".join(name.casefold().replace("_", " ").split())


def _without_unit(name: str) -> str:
    return re.split(r"[(\[]", name)[0]


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+|%", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def _has_word(name: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in _words(name))
