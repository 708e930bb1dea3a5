"""The files that a command is asked to write: checked before the work, and never lost."""

import itertools
import os
import warnings
from collections.abc import Callable
from pathlib import Path


def check_outputs(
    inputs: list[str | None],
    csv: str | None = None,
    plot: str | None = None,
    corrected: str | None = None,
) -> None:
    """Refuse now what would fail after a long run, or would overwrite an input or an output."""
    sources = [name for name in inputs if name is not None]
    flags = {"--csv": csv, "--plot": plot, "--corrected": corrected}
    outputs = [(flag, name) for flag, name in flags.items() if name is not None]
    for (first, name), (second, other) in itertools.combinations(outputs, 2):
        if _same_file(name, other):
            raise ValueError(f"{first} and {second} both name {other}; give each a file of its own")
    for flag, name in outputs:
        path, folder = Path(name), Path(os.path.realpath(name)).parent
        if path.is_dir() or not (path.exists() or folder.is_dir()):
            raise ValueError(f"{flag} must name a file in a folder that exists, not {name!r}")
        if path.is_file() and any(_same_file(name, source) for source in sources):
            raise ValueError(f"{flag} would overwrite the input {name}; choose another name")
        # A file is replaced through its folder. A pipe or a device is written to.
        needed = [path] * path.exists() + [folder] * (path.is_file() or not path.exists())
        if not all(os.access(each, os.W_OK) for each in needed):
            raise ValueError(f"{flag}: {name} or its folder is read-only; choose another place")
    if plot is not None:
        from kr_cvx.plot._files import figure_format

        figure_format(plot)


def _same_file(first: str, second: str) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    # Before a file exists, nothing tells whether its disk tells capitals from small letters.
    return os.path.realpath(first).casefold() == os.path.realpath(second).casefold()


def beside_earlier(name: str) -> str:
    """A name for an unfinished result: this one, or a new one if it would replace a file."""
    path = Path(name)
    if not path.is_file():
        return name
    marks = (f"partial{count if count > 1 else ''}" for count in itertools.count(1))
    names = (path.with_stem(f"{path.stem}.{mark}") for mark in marks)
    free = next(each for each in names if not os.path.lexists(each))
    warnings.warn(f"{name} is kept, and the unfinished result goes to {free}", stacklevel=1)
    return str(free)


def deliver(*outputs: Callable[[], object] | None) -> None:
    """Write every output even if some fail, then raise the first failure and warn of the rest."""
    failures = []
    for write in filter(None, outputs):
        try:
            write()
        except Exception as failure:
            failures.append(failure)
    # That the reader of a pipe has seen enough matters least.
    failures.sort(key=lambda failure: isinstance(failure, BrokenPipeError))
    for other in failures[1:]:
        warnings.warn(str(other), stacklevel=1)
    if failures:
        raise failures[0]
