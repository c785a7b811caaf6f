"""A table's columns of numbers, and what in them the user must be told of."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxemu._errors import InputError
from jaxemu.io._numbers import decimal_mark, is_number, is_word, parse_column

from .cells import Row

Column = np.ndarray | list[str | None]
"""An array of numbers, or a list of text with `None` for an empty cell."""

_ACCOUNTING = re.compile(r"\( ?([\d.,][^()]*?) ?\)|([\d.,].*?) ?[-−]")
_DECORATED = re.compile(r"[<>≤≥~$€£¥]? ?(.*?) ?[%*€]?")
_USUAL_CODES = (
    -999,
    -999.25,
    -999.9,
    -999.99,
    -9999,
    -9999.9,
    -9999.99,
    -32768,
    -99999,
    -999999,
    9999,
    99999,
)


class Parsed(NamedTuple):
    """A table without pandas, which the command would wait for."""

    names: list[str] | None
    columns: list[Column]
    lines: np.ndarray
    """The line of the file that each row came from, or the row's number where the file has no lines."""
    remarks: Sequence[str] = ()
    """What the user must be told about this reading."""
    summaries: Sequence[Row] = ()
    """The rows of totals and statistics, which were left out."""

    def label(self, column: int) -> str:
        return repr(self.names[column]) if self.names else str(column + 1)


def without_codes(column: Column, codes: Sequence[float]) -> Column:
    """The column with NaN for each of the codes for a missing value."""
    if isinstance(column, np.ndarray) and len(codes) and (coded := np.isin(column, codes)).any():
        return np.where(coded, np.nan, column)
    return column


def with_accounting_signs(table: Parsed, decimal: str) -> Parsed:
    """Read `(1.75)` and `1.75-` as -1.75, in a column of numbers that has no other negative ones."""
    columns, remarks = list(table.columns), list(table.remarks)
    for j, column in enumerate(columns):
        if isinstance(column, np.ndarray) or not any(is_number(cell or "") for cell in _sample(column)):
            continue
        cells = [cell or "" for cell in column]
        signed = {i: found for i, cell in enumerate(cells) if (found := _ACCOUNTING.fullmatch(cell))}
        if not signed or any(cell.startswith(("-", "−")) and is_number(cell) for cell in cells):
            continue
        for i, found in signed.items():
            cells[i] = "-" + (found[1] or found[2])
        with contextlib.suppress(InputError):
            decimal_mark([cells], table.lines, ",", decimal)
            if (numbers := parse_column(cells, decimal)) is not None:
                first, columns[j] = min(signed), numbers
                remarks.append(
                    f"column {table.label(j)} has {column[first]!r} in line {table.lines[first]}, which was read "
                    f"as {cells[first]}, as in accounting ({len(signed)} such cell(s))"
                )
    return table._replace(columns=columns, remarks=remarks)


def _sample(column: Sequence[str | None]) -> list[str]:
    filled = list(filter(None, column))
    return filled[:: 1 + len(filled) // 200]


def words_among_numbers(table: Parsed) -> Iterator[str]:
    """A remark on each column that was meant for numbers but stayed text."""

    def is_meant_as_number(cell: str) -> bool:
        found = _DECORATED.fullmatch(cell)
        return found is not None and is_number(found[1])

    for j, column in enumerate(table.columns):
        if isinstance(column, np.ndarray):
            continue
        sample = _sample(column)
        numbers = sum(map(is_meant_as_number, sample))
        others = sum(is_word(cell) and not is_meant_as_number(cell) for cell in sample)
        first = next((i for i, cell in enumerate(column) if is_word(cell or "")), None)
        if first is not None and numbers > max(others, 2):
            yield (
                f"column {table.label(j)} stays text, because line {table.lines[first]} has {column[first]!r}; "
                "correct such cells, or give missing= if they mark missing values"
            )


def undeclared_codes(table: Parsed) -> Iterator[str]:
    """A remark on each column that holds a usual code for a missing value, or huge ones, far from the others."""
    for j, column in enumerate(table.columns):
        if not isinstance(column, np.ndarray):
            continue
        for end in {np.fmin.reduce(column), np.fmax.reduce(column)}.intersection(_USUAL_CODES):
            if (column / end)[column != end].max(initial=0, where=~np.isnan(column[column != end])) < 0.2:
                yield (
                    f"column {table.label(j)} has {end:g} in line {table.lines[(column == end).argmax()]}, which "
                    f"often marks a missing value; if it does here, give missing={end:g} or --missing={end:g}"
                )
        if (huge := _huge(column)).any():
            value = float(column[huge.argmax()])
            yield (
                f"column {table.label(j)} has {huge.sum()} value(s) over a million times the others, the first in "
                f"line {table.lines[huge.argmax()]}; if these mark failed runs, leave them blank, or give "
                f"missing={value!r} or --missing={value!r}"
            )


def _huge(column: np.ndarray) -> np.ndarray:
    """Marks such as 1e30, and the results of runs that diverged: a few sizes above a gap of six decades."""
    sizes = np.where(np.isfinite(column), np.abs(column), 0)
    if sizes.max() >= 1e9:
        usual = np.unique(sizes[sizes > 0])
        first = max(len(usual) // 2, 2)
        if (gaps := usual[first + 1 :] / 1e6 > np.maximum(usual[first:-1], 1)).any():
            return sizes > usual[first + gaps.argmax()]
    return np.zeros(len(column), bool)


@np.errstate(all="ignore")
def unmarked_totals(table: Parsed) -> list[str]:
    """A remark on the first row, of those that were kept, whose numbers are the sums of other rows."""
    numbers = [column for column in table.columns if isinstance(column, np.ndarray)]
    count, labelled = len(table.lines), set()
    for column in table.columns:
        if not isinstance(column, np.ndarray) and "total" in "".join(filter(None, column)).lower():
            labelled |= {i for i, cell in enumerate(column) if cell and "total" in cell.lower()}
    rows = sorted(labelled)[:100]
    # Each candidate, with the rows that it would add up: a group above it, or all the others.
    candidates = [(row, slice(above + 1, row)) for above, row in zip([-1, *rows], rows, strict=False)]
    for row, others in [*candidates, (0, slice(1, count)), (count - 1, slice(0, count - 1))]:
        if others.stop - others.start < (2 if row in labelled else 5):
            continue
        agree = []
        for column in numbers:
            if not np.isnan(column[row]):
                total, largest = np.nansum(column[others]), np.fmax.reduce(np.abs(column[others]))
                # Every term of 1, 2, 4, 8, ... is nearly the sum of those before it.
                plain = row in labelled or abs(abs(total) / largest - 2) > 0.01
                agree.append(plain and abs(total) > 1.2 * largest and np.isclose(column[row], total, 2e-3, 0))
        if any(agree) and (row in labelled or 2 * sum(agree) > len(agree)):
            return [f"line {table.lines[row]} holds the sums of other rows; if it is no run, delete it"]
    return []
