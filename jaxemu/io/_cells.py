"""A table's cells as text: which separator a file uses, and which of its rows is the header."""

import collections
import csv
import io
import itertools
import re
from typing import NamedTuple

import numpy as np

from jaxemu._errors import InputError, check_limit

from ._numbers import is_missing, is_number, rough_value

MAX_CELLS = 10**8

_SPREADSHEET_ERROR = re.compile(r"#[A-ZÀ-Ý/0_]+[!?]|#N/?[ADV]|#{3,}")
_UNIT = re.compile(r"([\[(].*[\])]|-+)?")


class Row(NamedTuple):
    line: int
    cells: list[str]


def check_cells(count: int) -> None:
    check_limit(count, MAX_CELLS, "the number of cells", "split the file")


def split_text(text: str) -> tuple[list[Row], str]:
    """The rows that are not blank, and their separator; `" "` stands for any run of white space."""
    lines = [line for line in text[-200_000:].split("\n") if line.strip()][-40:]
    lines = [line for line in lines if not line.lstrip().startswith(("#", "%"))] or lines
    body = "\n".join(lines[len(lines) // 2 :])
    scores = {separator: _score(body, separator) for separator in "\t;|, "}
    if scores[" "] > max(scores[","], 0.999):  # Spaces between numbers with decimal commas.
        scores[","] = -1
    best = max(scores.values())
    separator = next((s for s, score in scores.items() if score >= 0 and score >= best / 2), "\t")
    title, _, rest = text.lstrip().partition("\n")
    if (
        separator == ","
        and "," not in title
        and re.fullmatch(
            r"(?:\s*[-+]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?[ \t]*(?:\n|$))+\s*",
            rest[:10_000].rpartition("\n")[0] or rest,
        )
    ):
        separator = ";"  # One column with decimal commas.
    cells = text.count(separator) if separator != " " else text.count("\n") * len("".join(lines[-1:]).split())
    check_cells(max(cells, text.count("\n")))
    return _split(text, separator), separator


def _split(text: str, separator: str) -> list[Row]:
    if separator == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if reader.line_num > line and any(
                cell.count("\n") > 1 and cell.count(separator) > 1 and re.search(r"\d\n", cell)
                for cell in cells
            ):
                raise InputError(f"line {line} opens a quotation that swallows the rows below it; close it")
            if any(cells := [cell.strip() for cell in cells]):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} cannot be split into cells ({error})") from error
    return rows


def _score(body: str, separator: str) -> float:
    """The share of cells that are numbers, or -1 if most lines lack the separator."""
    try:
        rows = _split(body, separator)
    except InputError:
        return -1
    if not rows or np.mean([len(row.cells) > 1 for row in rows]) <= 0.5:
        return -1
    return float(np.mean([is_number(cell) or is_missing(cell) for row in rows for cell in row.cells if cell]))


def _filled(cells: list[str]) -> int:
    """The number of cells without trailing separators."""
    return next((i + 1 for i in reversed(range(len(cells))) if cells[i]), 0)


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith(("#", "%")) and not _SPREADSHEET_ERROR.fullmatch(row.cells[0])


def _are_units(row: Row) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in row.cells)


def _uncommented(row: Row, separator: str) -> list[str]:
    cells = row.cells
    if _is_comment(row) and (cells[0].lstrip("#% ") or separator == " "):
        first = cells[0].lstrip("#% ")
        cells = [first, *cells[1:]] if first else cells[1:]
    return cells[: _filled(cells)]


def split_header(rows: list[Row], separator: str, header: bool | None) -> tuple[list[str] | None, list[Row]]:
    """The columns' names, if any, and the rows of data, all of one length. Titles and comments are left out."""
    labelled = (
        sum(re.fullmatch(r"#\d+", row.cells[0]) is not None for row in rows) > len(rows) / 2
    )  # Runs #1, #2...
    plain = [row for row in rows if labelled or not _is_comment(row)] or rows
    sample = plain[len(plain) // 2 :][-200:]
    common = collections.Counter(len(row.cells) for row in sample).most_common(1)[0][0]
    width = max(_filled(row.cells) for row in sample if len(row.cells) == common)
    columns = itertools.zip_longest(*(row.cells[:width] for row in sample), fillvalue="")
    numeric = [
        j
        for j, cells in enumerate(columns)
        if 2 * sum(map(is_number, cells)) > sum(not is_missing(c) for c in cells)
    ]

    def is_data(row: Row) -> bool:
        cells = [row.cells[j] for j in numeric if j < len(row.cells)]
        numbers, texts = (
            sum(map(is_number, cells)),
            sum(not is_number(c) and not is_missing(c) for c in cells),
        )
        marked = _is_comment(row) and (0 in numeric or len(row.cells) < width or row.cells[0][1:2] in " #%")
        blank = not texts and len(row.cells) >= width and any(cells) and not _are_units(row)
        return not marked and (blank or numbers >= max(texts, 1))

    if numeric:
        start = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
        if header is not False and _named_header(rows[:start], width, separator, False) is None:
            start += _titles_with_numbers(rows[start : start + 100], numeric, width)
    else:
        start = next(i for i, row in enumerate(rows) if _filled(row.cells) >= width) + (header is not False)
    body = [row for row in rows[start:] if not _is_comment(row) or is_data(row)]
    names = None if header is False else _named_header(rows[:start], width, separator, len(numeric) < width)
    if names is None and body and header is not False:
        if header or _first_is_header(body, numeric):
            names, body = body[0].cells[: _filled(body[0].cells)], body[1:]
        elif (
            start
            and not _is_comment(above := rows[start - 1])
            and above.line == body[0].line - 1
            and _filled(above.cells) > 1
        ):
            raise InputError(
                f"line {above.line} has {_filled(above.cells)} names but the rows below it have {width} cells; "
                "name every column, and quote a name that holds the separator"
            )
    if not body:
        raise InputError("it has a header but no rows")
    width = max(width, len(names or ()))
    for row in body:
        if len(row.cells) < width or any(row.cells[width:]):
            raise InputError(
                f"line {row.line} has {_filled(row.cells)} cell(s) where the table has {width} columns; "
                "write NA for a missing value, and start a line of remarks with #"
            )
        del row.cells[width:]
    return names and names + [""] * (width - len(names)), body


def _titles_with_numbers(rows: list[Row], numeric: list[int], width: int) -> int:
    """How many of `rows` are titles such as "Seed,42" and the header below them; none if data comes first."""
    for index, row in enumerate(rows):
        if len(row.cells) >= width:
            words = [not is_number(row.cells[j]) and not is_missing(row.cells[j]) for j in numeric]
            if all(words) and not _is_comment(row):
                return index + 1
            if not any(words) and not any(row.cells[width:]):
                break
    return 0


def _named_header(above: list[Row], width: int, separator: str, labelled: bool) -> list[str] | None:
    """The header among the lines of text above the data, which is `labelled` if it has a column of text."""

    def fits(row: Row) -> bool:
        size = len(_uncommented(row, separator))
        # More names than the rows fill are columns of missing values, which only separators can mark.
        return size == width or (size > width and separator != " " and not _is_comment(row))

    found = [
        row for row in above if fits(row) and not all(re.fullmatch(r"[-=_ ]*", cell) for cell in row.cells)
    ]
    if len(found) > 1 and separator == " " and found[-1].line > found[-2].line + 1:
        found = found[-1:]  # The words of a title may number as many as the columns.
    found = [row for row in found if not _is_comment(row)] or found[-1:]
    if len(found) > 1 and _are_units(found[-1]):
        found.pop()
    if (
        len(found) > 1
        and found[-1].line == found[-2].line + 1
        and _in_doubt(found[-2], found[-1], separator, labelled)
    ):
        raise InputError(
            f"lines {found[-2].line} and {found[-1].line} both look like a header; start one with #"
        )
    return _uncommented(found[-1], separator) if found else None


def _in_doubt(upper: Row, lower: Row, separator: str, labelled: bool) -> bool:
    """Whether `lower` may be units, or a run that failed, as well as the header below a title."""
    if len(lower.cells) > 1 and len(set(lower.cells)) == 1:
        return True
    # A title often has as many words as a table has columns, or one comma, but seldom two.
    return (separator != " " and _filled(lower.cells) > 2) or (labelled and " " not in "".join(upper.cells))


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
