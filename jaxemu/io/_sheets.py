"""The cells of an `.xlsx` sheet."""

import io
import warnings
import zipfile
from typing import Any

from jaxemu._errors import InputError, check_limit
from jaxemu._files.paths import MAX_FILE_BYTES

from ._cells import Row, check_cells


def read_sheet(data: bytes, name: str | None) -> list[Row]:
    """The rows that are not blank, of the sheet `name` or else of the first that has any."""
    import openpyxl

    try:
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        check_limit(size, MAX_FILE_BYTES, "its unpacked size in bytes", "save it as CSV")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which hold no values.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            if name is not None and name not in book.sheetnames:
                raise InputError(f"it has no sheet {name!r}; its sheets are {', '.join(book.sheetnames)}")
            return next(filter(None, map(_rows, [book[name]] if name else book.worksheets)), [])
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in any of openpyxl's parsers.
        raise InputError(f"it is not a readable .xlsx workbook ({error})") from error


def _rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()
    rows, right = [], 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = ["" if value is None else str(value).strip() for value in values]
        if any(cells):
            rows.append(Row(line, cells))
            right = max(right, len(cells))
            check_cells(len(rows) * right)
    left = min((next(j for j, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [Row(row.line, (row.cells + [""] * (right - len(row.cells)))[left:]) for row in rows]
