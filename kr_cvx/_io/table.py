"""Find the one table of numbers in a text, and account for each of its rows.

A sample of the lines gives the separator, the columns and the decimal mark. NumPy then reads each
block of lines that holds nothing else, and only the remaining lines are looked at cell by cell.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import compress, takewhile
from statistics import multimode

import numpy as np

from kr_cvx._io import text
from kr_cvx._io.text import COMMENT, FEWER, RESAVE, WHITESPACE, Cell, TextLines, kind, kinds, quoted
from kr_cvx._util.arrays import Array, Indices
from kr_cvx._util.limits import check_memory

SAMPLE = 300  # Lines in the sample, roughly, and in a block.
BLOCKS = 30  # So many are read together, unless one has a fault.
HEADER_ROWS, HEADER_REACH = 3, 50  # Group names, names and units, within so many lines of the data.
# So few lines of numbers, set apart by text from `MANY` times as many, are a title or a trailer.
STRAY_ROWS = 3
MANY = 10  # Also the rows of decimals that it takes to call a row 0, 1 above them a header.
# The peak memory for each character and each line, and more for each character of the sample.
CHARACTER_BYTES, LINE_BYTES, SAMPLED_BYTES = 4, 100, 60

CUT_AT_COMMAS = f"commas seem to be both decimal marks and separators; {RESAVE}"
# A row starts with a number or holds several. If no line does, a label may precede a lone number.
_ROW_FORMS = ("[_-]*n|[^n]*n[^n]*n", "tn")
_COMMENT_OUT = "start that line with # to leave it out"
_TABULATE = "put the numbers in columns, with commas, semicolons, tabs or spaces between them"
_SUMMARY = re.compile(r'[\s,;|"]*((grand )?totals?|sum|mean|average):?"?\s*[\s,;|]', re.IGNORECASE)
_UNIT = re.compile(r"|[(\[].*[)\]]|-|%|°|deg(rees?)?|[nµμ]m|å|1/\w+|cm\W*1|[km]?ev|a\.?u\.?", re.I)
_WORD_AND_UNIT = re.compile(r'"[^"]*"|\S+(?:\s+(?:\([^()]*\)|\[[^\[\]]*\]|/\s+\S+))*')


class Table:
    """The table among some lines. Columns count from 0 here, and from 1 in messages.

    Attributes
    ----------
    lines : Lines
    separator : str
    sample : list of list of str
        The cells of some rows, in order.
    width : int
        The number of columns, text included.
    numeric : list of int
        The columns that hold numbers.
    rows : ndarray of int
        The line number of each row.
    headers : list of list of str
        The rows of names above the table, the likeliest first.
    notices : list of str
        What was left out or assumed so far.
    turned : bool
        Whether these are the columns of a file, written as rows.
    """

    turned = False

    def __init__(self, lines: TextLines, separator: str | None = None) -> None:
        self.lines, self.notices = lines, list[str]()
        sampled = _spread(np.flatnonzero(lines.has_digits))
        sample = [lines[k] for k in sampled]
        needed = CHARACTER_BYTES * len(lines.text) + LINE_BYTES * len(lines.has_digits)
        check_memory(needed + SAMPLED_BYTES * sum(map(len, sample)), "it", FEWER)
        for form in _ROW_FORMS:
            self.separator = separator or max(text.SEPARATORS, key=partial(_merit, sample, form))
            if rows := _likely_rows(sample, form, self.separator):
                break
        self.sample = rows
        if not self.sample:
            line = next(filter(_has_content, sample[::-1] or lines.text.split("\n")), "")
            cause = f"it has no rows of numbers, only lines like {quoted(line)}; {_TABULATE}"
            raise ValueError(cause if line else "it is empty, or holds only comments")
        shapes = list(map(kinds, self.sample))
        self._count = max(multimode(map(len, shapes)))
        self._extent = max(multimode(map(_extent, shapes)))
        self.width, self.numeric = max(map(_filled, self.sample)), _numeric_columns(shapes)
        self._mark, self._plain = "", np.full((len(lines.has_digits), self._count), np.nan)
        with suppress(ValueError):  # Where the sample leaves the mark in doubt, every cell counts.
            self._mark = text.decimal_mark(self._numbers(sampled), (), self.separator)[0]
            self._read_plain_blocks()
        self._plain[sampled] = np.nan
        self.rows = self._find_rows()
        above = lines.between(max(self.rows[0] - HEADER_REACH, 0), self.rows[0] - 1).split("\n")
        self.headers = self._named_header(above) or self._numbered_header()
        names = _filled(text.split(next(filter(_has_content, reversed(above)), ""), ","))
        if self.may_be_cut() and 2 <= names < self._extent <= 2 * names:
            cause = f"the rows have {self._extent} values under {names} names"
            raise ValueError(f"line {self.rows[0]}: {cause}, so {CUT_AT_COMMAS}")

    @property
    def is_named(self) -> bool:
        """Whether a column has a name that is more than its number."""
        return any(name and not name.isdigit() for row in self.headers for name in row)

    def names(self, column: int) -> list[str]:
        """What the header rows call a column, the likeliest name first."""
        return [row[column] for row in self.headers if column < len(row) and row[column]]

    def name(self, column: int) -> str:
        """A column's likeliest name, or ""."""
        return next(iter(self.names(column)), "")

    def sampled(self, column: int) -> list[str]:
        """Some of a column's cells, in order."""
        return [row[column] if column < len(row) else "" for row in self.sample]

    def counts_rows(self) -> bool:
        """Whether the first column holds whole numbers only, as one that numbers the rows does."""
        return all(map(str.isdigit, self.sampled(0)))

    def may_be_cut(self) -> bool:
        """Whether the commas between the columns could be decimal marks, as no point is in use."""
        return self.separator == "," and not any("." in cell for row in self.sample for cell in row)

    def odd_row(self) -> str:
        """What to say of a row that has more values than most, if the sample shows one."""
        for line in _spread(self.rows):
            if (extent := _extent(kinds(self.cells(line)))) > self._extent:
                return self._count_of(line, extent)
        return ""

    def _count_of(self, line: int, extent: int) -> str:
        return f"line {line} has {extent} values where most rows have {self._extent}"

    def cells(self, line: int) -> list[str]:
        """The cells of a line."""
        return text.split_row(self.lines[line], self.separator)

    def take(self, columns: Sequence[int]) -> tuple[Array, Indices]:
        """The values in some columns, shape (len(columns), n), and each row's line number."""
        values = self._plain.T.take(columns, 0, mode="clip").take(self.rows, 1)
        unread = ~np.isfinite(values).all(axis=0) | (max(columns) >= self._count)
        written = {k: self._chosen_cells(k, columns) for k in self.rows[unread].tolist()}
        cells = ((k, j, cell) for k, row in written.items() for j, cell in enumerate(row))
        mark, notice = text.decimal_mark(cells, self._numbers(_spread(self.rows)), self.separator)
        if mark not in self._mark and not unread.all():  # The sample misled NumPy.
            self._plain[:] = np.nan
            return self.take(columns)
        for place, row in zip(np.flatnonzero(unread), written.values(), strict=True):
            values[:, place] = [text.to_float(cell, mark) for cell in row] or np.nan
        for place, j in np.argwhere(np.isinf(values.T))[:1]:
            line = self.rows[place]
            raise ValueError(f"line {line}: {quoted(written[line][j])} is too large a number")
        where, gaps = " or ".join(str(k + 1) for k in columns), np.isnan(values[0])
        if gaps.all():
            raise ValueError(f"every row lacks a number in column {where}; choose other columns")
        self.leave_out(self.rows[gaps], f"no number in column {where}")
        self.notices += filter(None, [notice])
        return (values[:, ~gaps], self.rows[~gaps]) if gaps.any() else (values, self.rows)

    def leave_out(self, lines: Indices, reason: str) -> None:
        """Note the lines that are not used, if any."""
        if len(lines):
            count = "1 row" if len(lines) == 1 else f"{len(lines)} rows"
            self.notices.append(f"Left out {count} with {reason}: {_spans(lines)}.")

    def _read_plain_blocks(self) -> None:
        """Let NumPy read the blocks whose rows all have the sample's form."""
        count = len(self.lines.has_digits)
        for start in range(0, count, BLOCKS * SAMPLE):
            end = min(start + BLOCKS * SAMPLE, count)
            if not self._read_plain(start, end):
                for first in range(start, end, SAMPLE):
                    self._read_plain(first, min(first + SAMPLE, end))

    def _read_plain(self, first: int, end: int) -> bool:
        """Whether NumPy could read the rows among some lines."""
        used = self.lines.has_digits[first:end]
        block = self.lines.between(first, end - 1)
        if not (used.any() and block.isascii() and (self._mark == "." or "." not in block)):
            return False
        labels: dict[int | str, Callable[[str], float]] = {
            k: lambda _: np.nan for k in range(self._count) if k not in self.numeric
        }
        lines = block.replace(self._mark or ".", ".").split("\n")
        try:
            found = np.loadtxt(
                lines if used.all() else compress(lines, used),
                delimiter=self.separator.strip(WHITESPACE) or None,
                converters=labels or None,
                comments=None,
                quotechar='"',
            ).reshape(np.count_nonzero(used), self._count)
        except ValueError:
            return False
        self._plain[first:end][slice(None) if used.all() else used] = found
        return True

    def _numbers(self, lines: Iterable[int]) -> Iterator[Cell]:
        cells = ((k, j, cell) for k in lines for j, cell in enumerate(self.cells(k)))
        return (cell for cell in cells if kind(cell[-1]) == "n")

    def _chosen_cells(self, line: int, columns: Sequence[int]) -> list[str]:
        """The numbers in some columns of a row, or none if one is missing."""
        row = self.cells(line)
        shape = kinds(chosen := _pick(row, columns))
        if (j := shape.find("t")) >= 0:
            cause = f"{quoted(chosen[j])} in column {columns[j] + 1} is not a number"
            raise ValueError(f"line {line}: {cause}; correct it, or {_COMMENT_OUT}")
        if shape.strip("n"):
            return []
        if len(row) != self._count and (extent := _extent(kinds(row))) != self._extent:
            # A value more or less may have pushed others into the wrong columns.
            named = any(extent <= _filled(names) for names in self.headers[:1])
            safe = ("\t;|," if named else "\t;|") if extent < self._extent else ""
            if self.separator not in safe and not (named and extent > self._extent):
                cause = self._count_of(line, extent)
                raise ValueError(f"{cause}; mark gaps with NaN, or {RESAVE}")
        return chosen

    def _role(self, line: int) -> str:
        """What a line is: `r` a row, `b` a broken one, `t` mere text, or `_` blank or a comment."""
        if not _has_content(self.lines[line]):
            return "_"
        shape = kinds(_pick(self.cells(line), self.numeric))
        if "t" not in shape:
            return "r" if "n" in shape else "b"
        return "t" if "n" not in shape else "r" if shape[0] != "t" and shape.count("n") > 1 else "b"

    def _find_rows(self) -> Indices:
        """The lines from the first row to the last of the longest run that no text interrupts."""
        plain = np.isfinite(self._plain).take(self.numeric, 1, mode="clip").all(axis=1)
        check_memory(CHARACTER_BYTES * LINE_BYTES * np.sum(~plain), "it", FEWER)
        codes = np.full(len(plain), b"r")
        codes[~plain] = list(map(self._role, np.flatnonzero(~plain).tolist()))
        roles = codes.tobytes().decode()
        runs = [match.span() for match in re.finditer("r([^t]*r)?", roles)]
        if not runs:
            raise ValueError("no column holds numbers throughout; save the data as a plain table")
        first, end = main = max(runs, key=lambda run: roles.count("r", *run))
        strays = [k for run in runs if run != main for k in range(*run) if roles[k] == "r"]
        if len(strays) > min(STRAY_ROWS, roles.count("r", *main) / MANY):
            line = roles.index("t", runs[max(runs.index(main) - 1, 0)][1])
            cause = f"line {line}: {quoted(self.lines[line])} stands between rows of numbers"
            raise ValueError(f"{cause}; keep one table in the file, or {_COMMENT_OUT}")
        below = range(end, len(roles))
        if end - first > 1 and _SUMMARY.match(self.lines[end - 1]):
            self.leave_out(np.array([end - 1]), "a total or a mean in place of data")
            end, below = roles.rindex("r", first, end - 1) + 1, range(0)
        for outwards in (range(first - 1, 0, -1), below):
            beside = [k for k in outwards if roles[k] != "_"]
            strays += filter(self._may_be_row, takewhile(lambda k: roles[k] == "b", beside))
            strays += takewhile(self._hides_number, beside)
        if strays:
            doubt = f"though {quoted(self.lines[min(strays)])} may be data"
            self.notices.append(f"Left out {_spans(strays)} as a title or trailer, {doubt}.")
        return first + np.flatnonzero(codes[first:end] != b"_")

    def _may_be_row(self, line: int) -> bool:
        """Whether a broken row looks like data, not like unknown units or `name, value`."""
        row = _pick(self.cells(line), self.numeric)
        named = re.fullmatch(r"\D{4,}", row[0]) and kinds(row).count("n") <= 1
        return not (named or set(row) <= {"", "-"})

    def _hides_number(self, line: int) -> bool:
        """Whether a line of text is mostly digits, or is a row with a value like `about 620.9`."""
        signs, row = list(filter(str.isalnum, self.lines[line])), self.cells(line)
        row = [self.lines[line].strip()] if self._count == 1 else row
        value = re.fullmatch(r"\D*(\d+[.,]\d+|\d{3,})\D*(-1)?", _pick(row, self.numeric)[0])
        digits = sum(map(str.isdigit, signs))
        return 2 * digits >= len(signs) > 0 or (len(row) == self._count and bool(value))

    def _named_header(self, above: list[str]) -> list[list[str]]:
        named = _header_rows(above, self.separator, self._extent, max(self.width, self._count))
        if named or not all(self.lines[k].startswith('"') for k in self.rows[:SAMPLE]):
            return named
        # R puts a quoted number before each row, and no name above those.
        shorter = _header_rows(above, self.separator, self._extent - 1, self._extent - 1)
        return [["", *names] for names in shorter if self.counts_rows()]

    def _numbered_header(self) -> list[list[str]]:
        """Take out a first row 0, 1, 2, ... above decimals: pandas names columns so by default."""
        names, *rest = map(self.cells, self.rows[:SAMPLE])
        numbers = names if names[0] else names[1:]
        counts = rest and len(numbers) > 1 and numbers == list(map(str, range(len(numbers))))
        indexed = not names[0] and all(row[0].isdigit() for row in rest)
        marked = all(re.search("[.,e]", cell) for row in rest for cell in row if cell)
        if not (counts and (indexed or (marked and len(rest) >= MANY))):
            return []
        self.leave_out(self.rows[:1], "the columns' numbers in place of data")
        self.rows = self.rows[1:]
        self.sample = [row for row in self.sample if row != names] or self.sample
        return [names]


def _spread(lines: Indices) -> list[int]:
    """About `SAMPLE` of the lines, evenly spaced."""
    return lines[:: max(1, len(lines) // SAMPLE)].tolist()


def _pick(row: list[str], columns: Sequence[int]) -> list[str]:
    return [row[k] if k < len(row) else "" for k in columns]


def _has_content(line: str) -> bool:
    return re.search(r'[^\s,;|"]', line) is not None and not COMMENT.match(line)


def _filled(row: Sequence[str]) -> int:
    """The length of a row without the blank cells at its end."""
    return max((k + 1 for k, cell in enumerate(row) if cell), default=0)


def _extent(shape: str) -> int:
    """The length of a row up to the end of its first run of values, from the kinds of its cells."""
    return len(shape[: f"{shape}t".index("t", max(shape.find("n"), 0))].rstrip("_"))


def _likely_rows(lines: Sequence[str], form: str, separator: str) -> list[list[str]]:
    """The cells of the lines whose kinds begin in this form."""
    rows = (text.split_row(line, separator) for line in lines)
    return [row for row in rows if re.match(form, kinds(row))]


def _merit(lines: Sequence[str], form: str, separator: str) -> tuple[int, bool, bool, int]:
    """How well a separator suits: digits in numbers, any split, no odd grouping, equal rows."""
    rows = _likely_rows(lines, form, separator)
    numbers = [[cell for cell in row if kind(cell) == "n"] for row in rows]
    written = "".join(map("".join, numbers))
    # Without the split, two numbers can pass for one with a decimal comma or with thousands.
    splits = any(len(row) > 1 for row in numbers)
    # Cut at its commas, `10,5 100,2` would hold the number `5 100`.
    natural = separator != "," or " " not in written
    alike = max(Counter(map(len, rows)).values(), default=0)
    return sum(map(str.isdigit, written)), splits, natural, alike


def _numeric_columns(shapes: list[str]) -> list[int]:
    """The columns with more numbers than words. A title like `12 March 2024` adds none."""
    counts = Counter(cell for shape in shapes for cell in enumerate(shape))
    likely = {k for k, _ in counts if counts[k, "n"] >= max(counts[k, "t"], 1)}
    sound = {s for s in shapes if not any(c == "t" and k in likely for k, c in enumerate(s))}
    return sorted(likely & {k for s in sound or shapes for k, c in enumerate(s) if c == "n"})


def _header_rows(above: Sequence[str], separator: str, least: int, most: int) -> list[list[str]]:
    """The lines at the end of `above` that name `least` to `most` columns, the best one first."""
    rows = []
    for line in [line for line in above if re.search(r"[^\W\d_]|%|°", line)][::-1][:HEADER_ROWS]:
        bare = re.sub(r"^\s*([#%!]+|//)[ ]*", "", line)
        words = [word.strip('"') for word in _WORD_AND_UNIT.findall(bare)]
        ways = [re.split(r"\s{2,}|\t", bare.strip()), words]
        if separator != WHITESPACE:
            # Programs write a commented header with any separator, whatever parts the numbers.
            others = [text.split(bare, other) for other in text.SEPARATORS[:-1]] + ways
            ways = [text.split(bare, separator), *(others if COMMENT.match(line) else [])]
        rows += [names for names in ways if len(names) >= least and 0 < _filled(names) <= most][:1]
    return sorted(rows, key=_is_no_names)


def _is_no_names(row: list[str]) -> bool:
    """Whether a header row holds units or settings."""
    return bool(_UNIT.fullmatch(next(filter(None, row)))) or "n" in kinds(row[:2])


def _spans(lines: Indices | list[int]) -> str:
    """Line numbers in brief: lines 3-7, 12."""
    lines = np.unique(lines)
    runs = np.split(lines, np.flatnonzero(np.diff(lines) > 1)[:MANY] + 1)
    parts = [f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs[:MANY]]
    return f"line{'s' * (len(lines) > 1)} {', '.join(parts)}{' and others' * (len(runs) > MANY)}"
