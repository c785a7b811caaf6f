"""What a table's rows of data look like, which tells them from comments and summaries."""

import collections
import itertools
import re
from typing import NamedTuple

from jaxemu._errors import InputError
from jaxemu.io._numbers import is_number, is_word

from .cells import Row
from .wording import are_bracketed_units, summary_kind

_TITLES = 20


class Layout(NamedTuple):
    """What the rows of data look like."""

    separator: str
    width: int
    numeric: list[int]
    """The columns that mostly hold numbers."""
    sample: list[Row]
    """Rows from the table's second half, which no title reaches."""

    @classmethod
    def of(cls, rows: list[Row], separator: str) -> "Layout":
        numbered = sum(re.fullmatch(r"#\d+", row.cells[0]) is not None for row in rows)  # Runs #1, #2, ...
        plain = [row for row in rows if 2 * numbered > len(rows) or not row.marked] or rows
        sample = plain[len(plain) // 2 :][-200:]
        sample = [row for row in sample if not _label(row)[1]] or sample
        common = collections.Counter(len(row.cells) for row in sample).most_common(1)[0][0]
        width = max(row.filled for row in sample if len(row.cells) == common)
        columns = itertools.zip_longest(*(row.cells[:width] for row in sample), fillvalue="")
        numeric = [
            j for j, cells in enumerate(columns) if sum(map(is_number, cells)) > sum(map(is_word, cells))
        ]
        return cls(separator, width, numeric, sample)

    def where_numbers_belong(self, row: Row) -> list[str]:
        return [row.cells[j] for j in self.numeric if j < len(row.cells)]

    def is_data(self, row: Row) -> bool:
        cells = self.where_numbers_belong(row)
        numbers, words = sum(map(is_number, cells)), sum(map(is_word, cells))
        short = len(row.cells) < self.width
        comment = row.marked and (0 in self.numeric or short or row.cells[0][1:2] in " #%")
        blank = not words and not short and any(cells) and not are_bracketed_units(row.cells)
        return not comment and (blank or numbers >= max(words, 1))

    def first_data(self, rows: list[Row], start: int) -> int:
        return next((i for i in range(start, len(rows)) if self.is_data(rows[i])), len(rows))

    def sort(self, rows: list[Row], names: list[str] | None) -> tuple[list[Row], list[Row], list[Row]]:
        """Rows below the header as data, comments and summaries. A repeated header, or its start, is dropped."""
        data, comments, summaries = [], [], []
        header = names if names and self.numeric and len(set(names)) > 1 else []
        for row in rows:
            if row.marked and not self.is_data(row):
                comments.append(row)
            elif header and _starts(row, header) and not self.is_data(row):
                continue
            elif (label := _label(row))[1] and label[0] in self.numeric:
                summaries.append(row)
            else:
                data.append(row)
        return data, comments, summaries

    def check(self, data: list[Row]) -> None:
        """Refuse a row of another length, and drop trailing separators."""
        for row in data:
            if len(row.cells) < self.width or any(row.cells[self.width :]):
                raise InputError(
                    f"line {row.line} has {row.filled} cell(s) where the table has {self.width} columns; "
                    "write NA for a missing value, and start a line of remarks with #"
                )
            del row.cells[self.width :]


def _starts(row: Row, names: list[str]) -> bool:
    """Whether it holds these names, or the first few of them."""
    return row.cells[0] == names[0] and row.cells[: row.filled][: len(names)] == names[: row.filled]


def pad_appended(rows: list[Row]) -> None:
    """Give blank results to runs that were appended under a header of their own, which names only the inputs."""
    tops = itertools.takewhile(lambda row: not any(map(is_number, row.cells)), rows[:_TITLES])
    headers, short, width = {row.cells[0]: row.cells for row in reversed(list(tops))}, 0, 0
    for row in rows:
        if len(row.cells) < len(header := headers.get(row.cells[0], [])) and _starts(row, header):
            short, width = len(row.cells), len(header)
        if len(row.cells) == short and not row.marked:
            row.cells.extend([""] * (width - short))


def _label(row: Row) -> tuple[int, str | None]:
    """The row's first cell that is not empty, and which kind of summary it names, if any."""
    for j, cell in enumerate(row.cells):
        if cell:
            return j, summary_kind(cell) if cell[0].isalpha() else None
    return 0, None


def above_summaries(data: list[Row]) -> int:
    """Where the closing rows such as "Total" and "Mean" start, if their labels are no values of their column."""

    def labels(row: Row) -> list[str]:
        return [cell for cell in row.cells if summary_kind(cell)]

    end = len(data)
    while end and labels(data[end - 1]):
        end -= 1
    closing = {label for row in data[end:] for label in labels(row)}
    certain = any(summary_kind(label) == "certain" for label in closing)
    if end < 2 or not certain or any(not closing.isdisjoint(row.cells) for row in data[:end]):
        return len(data)
    return end
