"""Find the one table of numbers in a text file, and account for each of its rows."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise, takewhile

from kr_cvx._io import cells
from kr_cvx._io.cells import WHITESPACE, is_number, is_text, quoted
from kr_cvx._io.decimals import Cell, to_numbers
from kr_cvx._io.header import header_rows
from kr_cvx._io.separator import best_separator, likely_rows
from kr_cvx._io.text import SAMPLED_LINES
from kr_cvx._util.arrays import Array

# So few lines of numbers, set apart by text from ten times as many, belong to a title or trailer.
STRAY_ROWS = 3
NUMBERED_ROWS = 10  # Above fewer rows of decimals than this, a row 0, 1 may well be data.

_CONTENT = re.compile(r'[^\s,;|"]')
_DIGIT = re.compile(r"\d")
_SUMMARY = re.compile(r'[\s,;|"]*((grand )?totals?|sum|mean|average):?"?\s*[\s,;|]', re.IGNORECASE)


class Table:
    """The table among a file's lines. Columns count from 0 here, and from 1 in messages.

    Attributes
    ----------
    separator : str
    numeric : list of int
        The columns that hold numbers.
    width : int
        The number of columns, text included.
    headers : list of list of str
        The rows of names above the table, the likeliest first.
    notices : list of str
        What was left out or assumed so far.
    """

    def __init__(self, lines: list[str], separator: str | None = None) -> None:
        self._lines = lines
        self.notices: list[str] = []
        content = [k for k, line in enumerate(lines) if _has_content(line)]
        digits = [k for k in content if _DIGIT.search(lines[k])]
        sample = [lines[k] for k in digits[:: max(1, len(digits) // SAMPLED_LINES)]]
        self.separator = separator or best_separator(sample)
        self._sample = likely_rows(sample, self.separator)
        if not self._sample:
            raise ValueError(_why_no_rows(lines, content, digits))
        self._count = _commonest(map(len, self._sample))
        self._extent = _commonest(map(_extent, self._sample))
        self.width = max(map(_filled, self._sample))
        self.numeric = _numeric_columns(self._sample)
        self._rows = self._find_rows(content)
        above = lines[max(0, self._rows[0] - 50) : self._rows[0]]
        self.headers = self._headers_among(above) or self._take_numbered_header()
        self._check_commas(above)

    def names(self, column: int) -> list[str]:
        """What the header rows call a column, the likeliest name first."""
        return [row[column] for row in self.headers if column < len(row) and row[column]]

    def sampled(self, column: int) -> list[str]:
        """Some of a column's cells, in order."""
        return [row[column] if column < len(row) else "" for row in self._sample]

    def counts_rows(self) -> bool:
        """Whether the first column holds whole numbers only, as one that numbers the rows does."""
        return all(map(str.isdigit, self.sampled(0)))

    def first_rows(self) -> list[list[str]]:
        """The cells of the table's first rows."""
        return [self._cells(k) for k in self._rows[:SAMPLED_LINES]]

    def rows(self) -> Iterator[tuple[int, str]]:
        """Each row's line number and text."""
        return ((k + 1, self._lines[k]) for k in self._rows)

    def take(self, columns: Sequence[int]) -> tuple[Array, list[int]]:
        """The values in some columns, shape (len(columns), n), and each row's line number."""
        taken: list[list[str]] = [[] for _ in columns]
        kept, left_out = [], []
        for number, line in self.rows():
            row = cells.split_row(line, self.separator)
            chosen = [row[k] if k < len(row) else "" for k in columns]
            if all(map(is_number, chosen)):
                self._check_shape(number, row)
                kept.append(number)
                for column, cell in zip(taken, chosen, strict=True):
                    column.append(cell)
                continue
            for k, cell in zip(columns, chosen, strict=True):
                if is_text(cell):
                    raise ValueError(
                        f"line {number}: {quoted(cell)} in column {k + 1} is not a number; "
                        "correct it, or start the line with # to leave it out"
                    )
            left_out.append(number)
        where = " or ".join(str(k + 1) for k in columns)
        if not kept:
            raise ValueError(f"every row lacks a number in column {where}; choose other columns")
        if left_out:
            self.leave_out(left_out, f"no number in column {where}")
        values, notices = to_numbers(taken, kept, self._sampled_numbers(), self.separator)
        self.notices += notices
        return values, kept

    def leave_out(self, numbers: Sequence[int], reason: str) -> None:
        """Note the lines that are not used."""
        count = "1 row" if len(numbers) == 1 else f"{len(numbers)} rows"
        self.notices.append(f"Left out {count} with {reason}: {_spans(numbers)}.")

    def _sampled_numbers(self) -> Iterator[Cell]:
        for k in self._rows[:: max(1, len(self._rows) // SAMPLED_LINES)]:
            yield from ((k + 1, cell) for cell in self._cells(k) if is_number(cell))

    def _cells(self, k: int) -> list[str]:
        return cells.split_row(self._lines[k], self.separator)

    def _numeric_cells(self, k: int) -> list[str]:
        row = self._cells(k)
        return [row[column] if column < len(row) else "" for column in self.numeric]

    def _is_row(self, k: int) -> bool:
        row = self._numeric_cells(k)
        numbers = sum(map(is_number, row))
        if numbers == len(row):
            return numbers > 0
        return numbers > 0 and not is_text(row[0]) and (numbers > 1 or not any(map(is_text, row)))

    def _find_rows(self, content: list[int]) -> list[int]:
        """The indices of the lines from the table's first row to its last."""
        runs: list[list[int]] = [[]]  # Of rows, broken or not, between lines of mere text.
        sound = set()
        for k in content:
            if self._is_row(k):
                sound.add(k)
            elif not any(map(is_number, row := self._numeric_cells(k))) and any(map(is_text, row)):
                runs.append([])
                continue
            runs[-1].append(k)
        blocks = [rows for run in runs if (rows := [k for k in run if k in sound])]
        if not blocks:
            raise ValueError("no column holds numbers throughout; save the data as a plain table")
        main = max(blocks, key=len)
        strays = sorted(sound.difference(main))
        if len(strays) > min(STRAY_ROWS, len(main) / 10):
            end = blocks[max(blocks.index(main) - 1, 0)][-1]
            between = next(k for k in content if k > end)
            raise ValueError(
                f"line {between + 1}: {quoted(self._lines[between])} stands between rows of "
                "numbers; keep one table in the file, or start that line with #"
            )
        run = next(run for run in runs if main[0] in run)
        if len(main) > 1 and _SUMMARY.match(self._lines[main[-1]]):
            self.leave_out([main.pop() + 1], "a total or a mean in place of data")
            run = [k for k in run if k <= main[-1]]
        edges = [k for k in run if not main[0] <= k <= main[-1] and self._may_be_row(k)]
        before, after = content.index(main[0]), content.index(main[-1]) + 1
        for outwards in (reversed(content[:before]), content[after:]):
            edges += takewhile(lambda k: k not in sound and self._hides_number(k), outwards)
        if doubtful := sorted({*strays, *edges}):
            self.notices.append(
                f"Left out {_spans([k + 1 for k in doubtful])} as a title or trailer, though "
                f"{quoted(self._lines[doubtful[0]])} may be data."
            )
        return [k for k in run if main[0] <= k <= main[-1]]

    def _may_be_row(self, k: int) -> bool:
        """Whether a line next to the table looks like a damaged row, not like `name, value`."""
        row = self._numeric_cells(k)
        if set(row) <= {"", "-"}:  # A row of units, none of them known.
            return False
        return not re.fullmatch(r"\D{4,}", row[0]) or sum(map(is_number, row)) > 1

    def _hides_number(self, k: int) -> bool:
        """Whether a line of text is mostly digits, or is a row with a value like `about 620.9`."""
        signs = [sign for sign in self._lines[k] if sign.isalnum()]
        if 2 * sum(map(str.isdigit, signs)) >= len(signs) > 0:
            return True
        row, value = self._cells(k), r"\D*(\d+[.,]\d+|\d{3,})\D*(-1)?"
        if len(self.numeric) == 1 and self._count == 1:
            return re.fullmatch(value, self._lines[k].strip()) is not None
        return len(row) == self._count and bool(re.fullmatch(value, self._numeric_cells(k)[0]))

    def _take_numbered_header(self) -> list[list[str]]:
        """Take out a first row 0, 1, 2, ... above decimals: pandas names columns so by default."""
        names, *rest = self.first_rows()
        columns = range(names[0] == "", len(names))
        if not rest or len(columns) < 2 or any(names[k] != str(k - columns[0]) for k in columns):
            return []
        indexed = not names[0] and all(row[0].isdigit() for row in rest)
        marked = all(re.search("[.,e]", cell) for row in rest for cell in row if cell)
        if not indexed and not (marked and len(rest) >= NUMBERED_ROWS):
            return []
        self.leave_out([self._rows.pop(0) + 1], "the columns' numbers in place of data")
        self._sample = [row for row in self._sample if row != names] or self._sample
        return [names]

    def _headers_among(self, above: list[str]) -> list[list[str]]:
        named = header_rows(above, self.separator, self._extent, max(self.width, self._count))
        if named or not all(line.startswith('"') for _, line in self.rows()):
            return named
        # R puts a quoted number before each row, and no name above those.
        shorter = header_rows(above, self.separator, self._extent - 1, self._extent - 1)
        return [["", *names] for names in shorter] if self.counts_rows() else []

    def _check_shape(self, number: int, row: list[str]) -> None:
        """Refuse a row in which a value more or less may have pushed others into wrong columns."""
        if len(row) == self._count or (extent := _extent(row)) == self._extent:
            return
        named = self.headers and extent <= _filled(self.headers[0])
        if self.separator == WHITESPACE:
            safe = named and extent > self._extent
        else:
            safe = named or (self.separator != "," and extent < self._extent)
        if not safe:
            raise ValueError(
                f"line {number} has {extent} values where most rows have {self._extent}, so it is "
                "unclear which belongs to which column; mark gaps with NaN, and check for decimal "
                "commas or thousands separators"
            )

    def _check_commas(self, above: list[str]) -> None:
        """Refuse commas that serve both as the decimal mark and as the separator."""
        last = next(filter(_has_content, reversed(above)), "")
        names = _filled(cells.split(last, ","))
        whole = not any("." in cell for row in self._sample for cell in row)
        if self.separator == "," and whole and 2 <= names < self._extent <= 2 * names:
            raise ValueError(
                f"line {self._rows[0] + 1}: the rows have {self._extent} values under {names} "
                "names, so commas seem to be both decimal marks and separators; save the file "
                "with decimal points, or with semicolons between the columns"
            )


def _has_content(line: str) -> bool:
    return _CONTENT.search(line) is not None and not cells.is_comment(line)


def _numeric_columns(rows: list[list[str]]) -> list[int]:
    """The columns with more numbers than words. A title like `12 March 2024` adds none."""
    numbers = Counter(k for row in rows for k, cell in enumerate(row) if is_number(cell))
    texts = Counter(k for row in rows for k, cell in enumerate(row) if is_text(cell))
    likely = {k for k in numbers if numbers[k] >= texts[k]}
    sound = [row for row in rows if not any(is_text(row[k]) for k in likely if k < len(row))]
    return sorted(likely & {k for row in sound or rows for k, c in enumerate(row) if is_number(c)})


def _why_no_rows(lines: list[str], content: list[int], digits: list[int]) -> str:
    if not content:
        return "it is empty, or holds only comments"
    k = (digits or content)[len(digits or content) // 2]
    return (
        f"it has no rows of numbers (line {k + 1} is {quoted(lines[k])}); put the numbers in "
        "columns, with commas, semicolons, tabs or spaces between them"
    )


def _commonest(values: Iterator[int]) -> int:
    counts = Counter(values)
    return max(counts, key=lambda value: (counts[value], value))


def _filled(row: Sequence[str]) -> int:
    """The length of a row without the blank cells at its end."""
    return max((k + 1 for k, cell in enumerate(row) if cell), default=0)


def _extent(row: Sequence[str]) -> int:
    """The length of a row up to the end of its first run of values."""
    start = next((k for k, cell in enumerate(row) if is_number(cell)), 0)
    return _filled(row[: next((k for k in range(start, len(row)) if is_text(row[k])), len(row))])


def _spans(numbers: Sequence[int]) -> str:
    """Line numbers in brief: lines 3–7, 12."""
    breaks = [0, *(k for k in range(1, len(numbers)) if numbers[k] > numbers[k - 1] + 1)]
    spans = [(numbers[a], numbers[b - 1]) for a, b in pairwise([*breaks, len(numbers)])]
    parts = [str(a) if a == b else f"{a}-{b}" for a, b in spans]
    listed = ", ".join(parts[:5]) + (" and others" if len(parts) > 5 else "")
    return f"line {listed}" if len(numbers) == 1 else f"lines {listed}"
