"""Files that appear whole or not at all, and CSV that a spreadsheet will not run."""

import codecs
import csv
import math
import numbers
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from kr_cvx._io.text import PathLike, as_path

# A spreadsheet set to another separator starts a new cell after a semicolon or a tab.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` only once it is complete."""
    given = as_path(path)
    if given.exists() and not given.is_file():
        # A pipe or a device cannot be replaced, and a folder fails here under its own name.
        with given.open("wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(given))
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        if target.exists():
            target.open("ab").close()  # Renaming would pass over a file's write protection.
        file = draft.open("xb")
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(given)) from None
    try:
        with file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table in UTF-8. Numbers keep every digit, and None and NaN become empty cells.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    with atomic_write(path) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file, "replace"))
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return "" if math.isnan(value) else repr(float(value))
    text = str(value)
    return text if _NUMBER.fullmatch(text) else _FORMULA.sub(r"\1'", text)
