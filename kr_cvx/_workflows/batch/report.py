"""One warning for each distinct trouble in a batch, however many items had it."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

Trouble = tuple[type[Warning], str]

# A warning names this many of the items that it is about.
_NAMED = 5


class Report:
    """Troubles by their text. Items are numbers, of shape (n,), or pairs, of shape (n, 2)."""

    def __init__(self, noun: str, fate: str) -> None:
        self._noun, self._fate = noun, fate
        self._counts: Counter[Trouble] = Counter()
        self._named: dict[Trouble, list[object]] = defaultdict(list)

    def add_warnings(self, caught: Iterable[Warning], items: ArrayLike = ()) -> None:
        for trouble in dict.fromkeys((type(warning), str(warning)) for warning in caught):
            self._add(trouble, items)

    def add_failures(self, why: str, items: ArrayLike) -> None:
        if np.size(items):
            self._add((RuntimeWarning, f"{self._fate} ({why})"), items)

    def warn(self) -> None:
        """Issue the warnings, from the line that called this method's caller."""
        for (category, text), named in self._named.items():
            count = self._counts[category, text]
            more = f" and {count - _NAMED} more" * (count > _NAMED)
            subject = f"{self._noun}{'s' * (count > 1)} {', '.join(map(str, named))}{more}: "
            warnings.warn(subject + text if count else text, category, stacklevel=3)

    def _add(self, trouble: Trouble, items: ArrayLike) -> None:
        listed, named = np.asarray(items), self._named[trouble]
        self._counts[trouble] += len(listed)
        named += listed[: _NAMED - len(named)].tolist()


def reason(error: BaseException) -> str:
    """An error in one line."""
    interrupted = isinstance(error, KeyboardInterrupt)
    return "interrupted" if interrupted else f"{type(error).__name__}: {error}"
