"""The cells of an `.xlsx` sheet."""

import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

from jaxemu._errors import InputError, check_limit
from jaxemu._files.paths import MAX_FILE_BYTES
from jaxemu.io._numbers import is_number

from .cells import Row, check_cells

if TYPE_CHECKING:
    from openpyxl import Workbook

Place = tuple[int, int]
"""A cell's row and column, counted from 1."""


def read_sheet(data: bytes, name: str | None) -> tuple[list[Row], set[Place]]:
    """The rows that are not blank, of the sheet `name` or else of the first with more than a column of text.

    With them come the formulas that have no value, because a program wrote them and none has calculated them.
    """
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        size = sum(member.file_size for member in archive.infolist())
        check_limit(size, MAX_FILE_BYTES, "its unpacked size in bytes", "save it as CSV")
        if "[Content_Types].xml" not in archive.namelist() or "xl/workbook.bin" in archive.namelist():
            raise InputError(
                "archives, .ods and .xlsb files are not supported; save the table as .xlsx or CSV"
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which hold no values.
            book = _open(data, values=True)
            if name is not None and name not in book.sheetnames:
                raise InputError(f"it has no sheet {name!r}; its sheets are {', '.join(book.sheetnames)}")
            cover = []
            for title in [name] if name else [sheet.title for sheet in book.worksheets]:
                rows = _rows(book, title)
                if any(row.filled > 1 or is_number(row.cells[0]) for row in rows):
                    return rows, _uncalculated(data, archive, book, title)
                cover = cover or rows
            return cover, set()
    except InputError:
        raise
    except Exception as error:  # A broken workbook fails in any of openpyxl's parsers.
        raise InputError(f"it is not a readable .xlsx workbook ({error})") from error


def refuse_uncalculated(places: Collection[Place]) -> None:
    """Name the formulas without values, if there are any."""
    from openpyxl.utils import get_column_letter

    lines = defaultdict(list)
    for line, column in sorted(places, key=lambda place: place[::-1]):
        lines[get_column_letter(column)].append(line)
    spans = [f"{c}{found[0]}" + f" to {c}{found[-1]}" * (len(found) > 1) for c, found in lines.items()]
    if spans:
        raise InputError(
            f"cells {', '.join(spans[:10])} are formulas with no stored value; open the workbook in Excel or "
            "LibreOffice, let it recalculate, and save it"
        )


def _open(data: bytes, *, values: bool) -> "Workbook":
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)


def _iterate(book: "Workbook", title: str, *, values_only: bool) -> Iterable[tuple]:
    sheet = book[title]
    sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
    return sheet.iter_rows(values_only=values_only)


def _rows(book: "Workbook", title: str) -> list[Row]:
    rows, right = [], 0
    for line, values in enumerate(_iterate(book, title, values_only=True), 1):
        cells = ["" if value is None else str(value).strip() for value in values]
        if any(cells):
            rows.append(Row(line, cells))
            right = max(right, len(cells))
            check_cells(len(rows) * right)
    left = min((next(j for j, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [Row(row.line, (row.cells + [""] * (right - len(row.cells)))[left:]) for row in rows]


def _uncalculated(data: bytes, archive: zipfile.ZipFile, book: "Workbook", title: str) -> set[Place]:
    # openpyxl gives either formulas or values, so this takes two more passes. Most workbooks are spared them.
    members = [name for name in archive.namelist() if name.endswith(".xml")]
    stale = any(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(n)) for n in members if "workbook" in n)
    suspect = rb"(?:[</:]f>|[<:]f [^>]*/>)\s*(?!<(?:\w+:)?v>[^<%b])" % (b"0" if stale else b"")
    if not any(re.search(suspect, archive.read(name)) for name in members if "worksheets" in name):
        return set()
    written = _iterate(_open(data, values=False), title, values_only=False)
    formulas = {(cell.row, cell.column) for row in written for cell in row if cell.data_type == "f"}
    stored = {
        (line, column): cell
        for line, row in enumerate(_iterate(book, title, values_only=False), 1)
        for column, cell in enumerate(row, 1)
        if (line, column) in formulas
    }
    # XlsxWriter stores a zero for every formula, and asks the program that opens the workbook to recalculate.
    if stale and all(cell.value == 0 for cell in stored.values()):
        return formulas
    # A formula that gave empty text has the type of text.
    return {place for place, cell in stored.items() if cell.value is None and cell.data_type == "n"}
