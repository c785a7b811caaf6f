"""Tables, from text files and spreadsheets."""

import io
import re
import warnings
import zipfile
from typing import TYPE_CHECKING, Any

from .._core.checks import as_choice, check_limit
from .._core.encodings import decode
from .._core.errors import InputError
from .._core.files import MAX_FILE_BYTES, PathLike, read_bytes
from ._cells import MAX_CELLS, Row, split_header, split_text
from ._numbers import decimal_mark, parse_column

if TYPE_CHECKING:
    import pandas


def read_table(
    path: PathLike,
    *,
    header: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> "pandas.DataFrame":
    """Read a text table or an `.xlsx` sheet into a pandas frame.

    The encoding, separator, decimal mark and header are found from the file; titles, comments and blank rows are
    passed over. An empty cell or `NA` becomes NaN, and a column with any text in it stays text.

    Args:
        path: the file.
        header: whether the file has a header, where a first row of numbers leaves that in doubt. Without one,
            the columns are numbered from 0.
        decimal: `"."` or `","`, where numbers such as 1,234 leave that in doubt.
        sheet: the name of a workbook's sheet; by default the first that is not empty.
        encoding: such as `"cp1251"` or `"shift_jis"`, where the names come out garbled.
    """
    return read_with_lines(path, header=header, decimal=decimal, sheet=sheet, encoding=encoding)[0]


def read_with_lines(
    path: PathLike, *, header: bool | None, decimal: str | None, sheet: str | None, encoding: str | None
) -> tuple["pandas.DataFrame", list[int]]:
    """The table, and the line of the file that each of its rows came from."""
    import pandas

    as_choice(decimal, "decimal", (None, ".", ","))
    if header not in (None, True, False) or type(header) is int:
        raise InputError(
            f"header says whether there is one, so it must be True, False or None, not {header!r}"
        )
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel workbook; save it as .xlsx or CSV")
    text = None if data.startswith(b"PK\x03\x04") else decode(data, path, encoding)
    try:
        rows, separator = (_read_sheet(data, sheet), ",") if text is None else split_text(text)
        if not rows:
            raise InputError("it has no rows")
        names, body = split_header(rows, separator, header)
        lines, columns = [row.line for row in body], list(zip(*(row.cells for row in body), strict=True))
        decimal = decimal or decimal_mark(columns, lines, separator)
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from error

    parsed = [parse_column(cells, decimal) for cells in columns]
    texts = ([cell or None for cell in cells] for cells in columns)
    frame = pandas.DataFrame(
        {j: a if a is not None else b for j, (a, b) in enumerate(zip(parsed, texts, strict=True))}
    )
    if names:
        # An apostrophe is how jaxemu, like a spreadsheet, keeps a name from being read as a formula.
        frame.columns = [
            re.sub(r"^'(?=[=+\-@])", "", name) or f"unnamed {j + 1}" for j, name in enumerate(names)
        ]
    return frame, lines


def _read_sheet(data: bytes, name: str | None) -> list[Row]:
    import openpyxl

    def text(value: Any) -> str:
        return "" if value is None else str(value).strip()

    try:
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        check_limit(size, MAX_FILE_BYTES, "its unpacked size in bytes", "save it as CSV")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which hold no values.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            if name is not None and name not in book.sheetnames:
                raise InputError(f"it has no sheet {name!r}; its sheets are {', '.join(book.sheetnames)}")
            for sheet in [book[name]] if name else book.worksheets:
                sheet.reset_dimensions()  # pyright: ignore[reportAttributeAccessIssue]
                rows = [
                    Row(i + 1, list(map(text, row)))
                    for i, row in enumerate(sheet.iter_rows(values_only=True))
                ]
                if rows := [row for row in rows if any(row.cells)]:
                    left = min(next(j for j, cell in enumerate(row.cells) if cell) for row in rows)
                    right = max(len(row.cells) for row in rows)
                    check_limit(len(rows) * right, MAX_CELLS, "the number of cells", "split the sheet")
                    return [
                        Row(row.line, (row.cells + [""] * (right - len(row.cells)))[left:]) for row in rows
                    ]
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in any of openpyxl's parsers.
        raise InputError(f"it is not a readable .xlsx workbook ({error})") from error
    return []
