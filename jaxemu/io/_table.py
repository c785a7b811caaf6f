"""Tables, from text files and spreadsheets."""

import io
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxemu._errors import InputError
from jaxemu._files.encodings import decode
from jaxemu._files.paths import PathLike, read_bytes
from jaxemu._inputs.checks import as_choice

from ._cells import Row, check_cells, split_header, split_text
from ._numbers import decimal_mark, parse_column
from ._sheets import read_sheet

if TYPE_CHECKING:
    import pandas

# How many lines of a long file show its layout.
_HEAD = 1000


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
    import pandas

    table = parse_table(path, header=header, decimal=decimal, sheet=sheet, encoding=encoding)
    frame = pandas.DataFrame(dict(enumerate(table.columns)))
    if table.names:
        frame.columns = table.names
    return frame


class Parsed(NamedTuple):
    """A table without pandas, which the command would wait for."""

    names: list[str] | None
    columns: list[Any]
    """Each is an array of numbers, or a list of text with `None` for an empty cell."""
    lines: Sequence[int]
    """The line of the file that each row came from."""
    decimal: str


def parse_table(
    path: PathLike, *, header: bool | None, decimal: str | None, sheet: str | None, encoding: str | None
) -> Parsed:
    """What `read_table` makes its frame of."""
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
        if text is None:
            table = _parse(read_sheet(data, sheet), ",", header, decimal)
        else:
            table = _long_and_plain(text, header, decimal) or _parse(*split_text(text), header, decimal)
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from error
    names = [_unquoted(name) or f"unnamed {j + 1}" for j, name in enumerate(table.names or ())]
    return table._replace(names=names or None)


def _unquoted(name: str) -> str:
    """A leading apostrophe is how jaxemu, like a spreadsheet, keeps a name from being read as a formula."""
    return re.sub(r"^'(?=[=+\-@])|^'(.*)'$", r"\1", name)


def _parse(rows: list[Row], separator: str, header: bool | None, decimal: str | None) -> Parsed:
    if not rows:
        raise InputError("it has no rows")
    names, body = split_header(rows, separator, header)
    lines, columns = [row.line for row in body], list(zip(*(row.cells for row in body), strict=True))
    decimal = decimal_mark(columns, lines, separator, decimal)
    parsed = [
        [cell or None for cell in cells] if (numbers := parse_column(cells, decimal)) is None else numbers
        for cells in columns
    ]
    return Parsed(names, parsed, lines, decimal)


def _long_and_plain(text: str, header: bool | None, decimal: str | None) -> Parsed | None:
    """A long table that goes on in plain numbers as it began, which NumPy reads far faster. Else `None`."""
    *top, rest = text.split("\n", _HEAD)
    if len(top) < _HEAD or not (rest := rest.rstrip()):
        return None
    try:
        rows, separator = split_text("\n".join(top))
        head = _parse(rows, separator, header, decimal)
    except InputError:
        return None
    if len(head.lines) < _HEAD // 2 or not all(isinstance(column, np.ndarray) for column in head.columns):
        return None
    count, whole = rest.count("\n") + 1, [column.dtype.kind == "i" for column in head.columns]
    check_cells((count + len(head.lines)) * len(whole))
    plain = rest.encode()
    if (
        head.decimal != "."
        or (all(whole) and separator in ";\t" and b"." in plain)  # Such a point may group thousands.
        or plain.translate(None, b"0123456789+-.eE \n" + separator.encode())
    ):
        return None
    try:
        values = np.loadtxt(io.BytesIO(plain), delimiter=None if separator == " " else separator, ndmin=2)
    except ValueError:
        return None
    if values.shape != (count, len(whole)) or (np.abs(values[:, whole]) >= 2**53).any():
        return None
    columns = [
        np.concatenate([first, more.astype(np.int64) if counts and not (more % 1).any() else more])
        for first, more, counts in zip(head.columns, values.T, whole, strict=True)
    ]
    return head._replace(columns=columns, lines=[*head.lines, *range(_HEAD + 1, _HEAD + 1 + count)])
