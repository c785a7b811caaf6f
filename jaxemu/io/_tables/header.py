"""Where a table's data start, and which of the lines above them is the header."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from jaxemu._errors import InputError
from jaxemu.io._numbers import is_missing, is_number, is_word, rough_value

from .cells import Row
from .layout import Layout, above_summaries, pad_appended
from .wording import are_bare_units, are_bracketed_units, is_unit, starts_a_name

# How many rows below the first numbers the header may stand.
_PREAMBLE = 100


class Sections(NamedTuple):
    """A table's rows, by what they are."""

    layout: Layout
    names: list[str] | None
    data: list[Row]
    notes: list[Row]
    """Titles, the header, units and comments."""
    summaries: list[Row]
    """Totals, means and the like."""
    remarks: list[str]
    """What the user must be told about this reading."""


def split_header(rows: list[Row], separator: str, header: bool | None) -> Sections:
    """`header` says whether there is one, if the user knows."""
    if not rows:
        raise InputError("it has no rows")
    rows, remarks = _without_netlogo_preamble(rows), []
    pad_appended(rows)
    layout = Layout.of(rows, separator)
    if layout.numeric:
        start = layout.first_data(rows, 0)
        start = start if header is False else _below_preamble(rows, start, layout, remarks)
    else:
        start = next(i for i, row in enumerate(rows) if row.filled >= layout.width) + (header is not False)
    above = rows[:start]
    names = None if header is False else _named_header(above, layout, remarks)
    data, comments, summaries = layout.sort(rows[start:], names)
    if names is None and data and above and header is not False:
        names = _above_row_names(above[-1], data, layout, remarks)
    if names is None and data and header is not False:
        if header or _first_is_header(data, layout.numeric):
            names, data = data[0].cells[: data[0].filled], data[1:]
        elif above and not (last := above[-1]).marked and last.line == data[0].line - 1 and last.filled > 1:
            raise InputError(
                f"line {last.line} has {last.filled} names but the rows below it have {layout.width} cells; "
                "name every column, and quote a name that holds the separator"
            )
    if not data:
        raise InputError("it has a header but no rows")
    end = above_summaries(data)
    layout = layout._replace(width=max(layout.width, len(names or ())))
    layout.check(data[:end])
    names = names and names + [""] * (layout.width - len(names))
    return Sections(layout, names, data[:end], above + comments, summaries + data[end:], remarks)


def _without_netlogo_preamble(rows: list[Row]) -> list[Row]:
    """BehaviorSpace writes the size of its world as a small table above the results."""
    for index, row in enumerate(rows[:10]):
        if row.cells[0] == "min-pxcor" and index + 2 < len(rows) and is_word(rows[index + 2].cells[0]):
            if all(map(is_number, rows[index + 2].cells[1:2])):
                raise InputError("BehaviorSpace wrote it as a spreadsheet; have it write a table instead")
            return rows[index + 2 :]
    return rows


def _below_preamble(rows: list[Row], start: int, layout: Layout, remarks: list[str]) -> int:
    """Where the data start, if the first numbers, in `rows[start]`, belong to titles such as "Seed,42"."""
    for index in range(start + 1, min(start + _PREAMBLE, len(rows) - 1)):
        row, following = rows[index], rows[index + 1]
        if index <= start or len(row.cells) < layout.width:
            continue
        if not all(map(is_word, layout.where_numbers_belong(row))):
            continue
        between = rows[start:index]
        named = any(_fits(title, layout) for title in rows[:start])
        titles = not any(_could_be_a_run(other, layout) for other in between)
        if named or not titles:
            # The row may be a run that failed, so it must stand out as the start of another table.
            apart = row.line - between[-1].line > following.line - row.line
            new = len(set(row.cells)) >= layout.width and all(
                row.cells != other.cells for other in rows[:start]
            )
            settings = len(between) == 1 and len(layout.numeric) > 2  # Their names, and one row of values.
            if row.marked or not new or not (apart or settings or are_bare_units(following.cells)):
                continue
            if not titles:
                if len(between) >= len(rows) - index or (named and len(layout.numeric) < 2):
                    break
                remarks.append(f"the numbers above the header in line {row.line} were taken for titles")
        start = layout.first_data(rows, index + 1)
    return start


def _could_be_a_run(row: Row, layout: Layout) -> bool:
    """Unlike a label with its value, which a spreadsheet pads to the table's width."""
    if len(row.cells) < layout.width or row.filled > layout.width:
        return False
    if row.filled <= 2 and is_word(row.cells[0]) and (0 in layout.numeric or layout.width > 2):
        return False
    return layout.is_data(row)


def _uncommented(row: Row, layout: Layout) -> list[str]:
    cells = row.cells[: row.filled]
    if row.marked and ((first := cells[0].lstrip("#% ")) or layout.separator == " "):
        return [first, *cells[1:]] if first else cells[1:]
    return cells


def _fits(row: Row, layout: Layout) -> bool:
    """Whether a line of text has as many cells as a header needs."""
    size = len(_uncommented(row, layout))
    # More names than the rows fill are columns of missing values, which only separators can mark.
    enough = size == layout.width or (size > layout.width and layout.separator != " " and not row.marked)
    return enough and not _is_rule(row) and not (layout.numeric and layout.is_data(row))


def _is_rule(row: Row) -> bool:
    return all(re.fullmatch(r"[-=_ ]*", cell) for cell in row.cells)


def _are_units(row: Row, upper: Row, layout: Layout) -> bool:
    """Whether `row` gives the units of the names in `upper`, which would otherwise be a title."""
    cells = _uncommented(row, layout)
    spacing = min((b.line - a.line for a, b in itertools.pairwise(layout.sample)), default=1)
    below_names = row.line - upper.line <= spacing and not is_number(upper.cells[upper.filled - 1])
    return are_bracketed_units(cells) or (below_names and are_bare_units(cells))


def _named_header(above: list[Row], layout: Layout, remarks: list[str]) -> list[str] | None:
    """The header among the lines of text above the data."""
    found = [row for row in above if _fits(row, layout)]
    if len(found) > 1 and layout.separator == " " and found[-1].line > found[-2].line + 1:
        found = found[-1:]  # The words of a title may number as many as the columns.
    if len(found) > 1 and _are_units(found[-1], found[-2], layout):
        found.pop()

    def is_comment(row: Row) -> bool:
        if not row.marked or row.quoted:
            return False
        others = [
            other.cells[0] for other in above if other is not row and other.marked and len(other.cells[0]) > 1
        ]
        values = [rough_value(run.cells[0]) for run in layout.sample if not is_missing(run.cells[0])]
        return layout.separator == " " or not starts_a_name(row.cells, others, np.array(values))

    found = [row for row in found if not is_comment(row)] or found[-1:]
    if not found:
        return None
    if len(found) > 1 and found[-1].line == found[-2].line + 1 and _in_doubt(found[-2], found[-1], layout):
        raise InputError(
            f"lines {found[-2].line} and {found[-1].line} both look like a header; start one with #"
        )
    for row in above:
        units = are_bracketed_units(row.cells) or any(map(is_unit, row.cells))
        if row.line > found[-1].line and not (row.marked or units or _is_rule(row)):
            remarks.append(f"line {row.line}, {row.cells[0][:40]!r}, has no numbers and was left out")
    return _uncommented(found[-1], layout) if is_comment(found[-1]) else found[-1].cells[: found[-1].filled]


def _above_row_names(row: Row, data: list[Row], layout: Layout, remarks: list[str]) -> list[str] | None:
    """The names, if `row` is a header as R writes it, with no cell above the rows' own names."""
    labels = [run.cells[0] for run in data]
    quoted = row.quoted and data[0].quoted
    if row.marked or row.filled != layout.width - 1 or not (quoted or row.line == data[0].line - 1):
        return None
    if len(set(labels)) < len(labels) or not (quoted or row.filled > 1):
        return None
    if not quoted and any(" " in cell or is_number(cell) for cell in row.cells):
        return None  # It is a title.
    if not quoted and 0 in layout.numeric:
        if not all(map(str.isdecimal, labels)):
            return None
        remarks.append(f"line {row.line} has one name too few, so the first column was taken for row numbers")
    return ["", *row.cells[: row.filled]]


def _in_doubt(upper: Row, lower: Row, layout: Layout) -> bool:
    """Whether `lower` may be units, or a run that failed, as well as the header below a title."""
    if len(lower.cells) > 1 and len(set(lower.cells)) == 1:
        return True
    # A title often has as many words as a table has columns, or one comma, but seldom two.
    has_text = len(layout.numeric) < layout.width
    return (layout.separator != " " and lower.filled > 2) or (has_text and " " not in "".join(upper.cells))


@np.errstate(over="ignore", invalid="ignore")
def _first_is_header(body: list[Row], numeric: list[int]) -> bool:
    """Whether a first row of numbers holds the points, such as wavelengths, at which the others were observed."""
    first = body[0].cells
    if any(j < len(first) and not is_number(first[j]) and not is_missing(first[j]) for j in numeric):
        return True
    numeric = [j for j in numeric if j < len(first) and not is_missing(first[j])]
    rows = [row.cells for row in body[:200] if len(row.cells) > max(numeric, default=0)]
    if len(numeric) < 3 or len(rows) < 3:
        return False
    values = np.array([[rough_value(cells[j]) for j in numeric] for cells in rows])
    steps = np.diff(values, axis=1)
    ordered = np.asarray((steps > 0).all(axis=1) | (steps < 0).all(axis=1))
    if not ordered[0]:
        return False
    even = ordered & (np.ptp(steps, axis=1) <= 0.05 * np.abs(steps[:, 0]))
    lower, upper = np.fmin.reduce(values[1:]), np.fmax.reduce(values[1:])
    apart = np.abs(values[0] - (lower + upper) / 2) > 1.5 * (upper - lower)
    unlike = ordered[1:].mean() < 0.1
    if (
        (apart.mean() > 0.5 and len(rows) > 4)
        or (len(numeric) > 3 and even[0] and not even[1:].any())
        or (unlike and len(numeric) > 7)
    ):
        return True
    if unlike and len(numeric) > 4:
        raise InputError(
            f"line {body[0].line} may be a header of numbers or a row of data; say which with header=, "
            "--header or --no-header"
        )
    return False
