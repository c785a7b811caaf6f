"""`read_table`: from a file's contents to the parser that suits them."""

import re
import warnings
from collections.abc import Iterable
from numbers import Real
from typing import TYPE_CHECKING

from jaxemu._errors import InputError
from jaxemu._files.encodings import decode
from jaxemu._files.paths import PathLike, read_bytes
from jaxemu._inputs.checks import as_choice
from jaxemu.io._numbers import is_number, rough_value

from .columns import Parsed, undeclared_codes, unmarked_totals, without_codes, words_among_numbers
from .logs import parse_log
from .matlab import parse_matlab
from .sheets import read_sheet, refuse_uncalculated
from .text import Options, parse_rows, parse_text

if TYPE_CHECKING:
    import pandas

Missing = float | str | Iterable[float | str] | None


def read_table(
    path: PathLike,
    *,
    header: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    missing: Missing = None,
) -> "pandas.DataFrame":
    """Read a text table, an `.xlsx` sheet, a LAS or GEF log, GSLIB points or a MATLAB file into a pandas frame.

    The encoding, separator, decimal mark and header are found from the file; titles, units, comments and blank
    rows are passed over. An empty cell, `NA` or a code that the file declares becomes NaN, and a column with any
    text in it stays text. A warning names a word among numbers, and a row of totals, which is left out.

    Args:
        path: the file.
        header: whether the file has a header, where a first row of numbers leaves that in doubt. Without one,
            the columns are numbered from 0.
        decimal: `"."` or `","`, where numbers such as 1,234 leave that in doubt.
        sheet: the name of a workbook's sheet; by default the first that holds a table. Of a MATLAB file, the
            variables to use, as in `"X,Y"`.
        encoding: such as `"cp1251"` or `"shift_jis"`, where the names come out garbled.
        missing: a number or a word, or a list of them, that marks a missing value although the file does not
            say so. `()` says that there is none, so that a value of -999 brings no warning.
    """
    import pandas

    table = parse_table(path, header=header, decimal=decimal, sheet=sheet, encoding=encoding, missing=missing)
    summaries = [f"line {row.line} ({' '.join(row.cells).strip()[:30]})" for row in table.summaries]
    left_out = [f"left out as a summary of other rows: {', '.join(summaries[:10])}"] if summaries else []
    for remark in [*table.remarks, *left_out, *words_among_numbers(table)]:
        warnings.warn(f"{path}: {remark}", stacklevel=2)
    frame = pandas.DataFrame(dict(enumerate(table.columns)))
    if table.names:
        frame.columns = table.names
    return frame


def parse_table(
    path: PathLike,
    *,
    header: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    missing: Missing = None,
) -> Parsed:
    """What `read_table` makes its frame of. The caller must pass on the remarks and the summaries."""
    as_choice(decimal, "decimal", (None, ".", ","))
    if header not in (None, True, False) or type(header) is int:
        raise InputError(
            f"header says whether there is one, so it must be True, False or None, not {header!r}"
        )
    codes, words = _as_codes(missing)
    data, options = read_bytes(path), Options(header, decimal, words)
    matlab = data.startswith(b"MATLAB ") or str(path).lower().endswith(".mat")
    matlab = matlab and b"\0" in data[:256]
    text = None if matlab or data.startswith(b"PK\x03\x04") else decode(data, path, encoding)
    try:
        if text is not None:
            table = parse_log(text, path, missing is None) or parse_text(text, options)
        else:
            table = parse_matlab(data, sheet) if matlab else _parse_sheet(data, sheet, options)
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from error
    names = [_unquoted(name) or f"unnamed {j + 1}" for j, name in enumerate(table.names or ())]
    table = table._replace(names=names or None, columns=[without_codes(c, codes) for c in table.columns])
    suspected = undeclared_codes(table) if missing is None else ()
    return table._replace(remarks=[*table.remarks, *suspected, *unmarked_totals(table)])


def _as_codes(missing: Missing) -> tuple[list[float], set[str]]:
    """The numbers and the words among the marks of a missing value."""
    several = isinstance(missing, Iterable) and not isinstance(missing, str)
    marks = [] if missing is None else list(missing) if several else [missing]  # pyright: ignore[reportArgumentType]
    if not all(isinstance(mark, Real | str) for mark in marks):
        raise InputError(f"missing must be a number or a word, or a list of them, not {missing!r}")
    texts = [str(mark).strip() for mark in marks]
    return [rough_value(text) for text in texts if is_number(text)], {t for t in texts if not is_number(t)}


def _parse_sheet(data: bytes, sheet: str | None, options: Options) -> Parsed:
    rows, uncalculated = read_sheet(data, sheet)
    try:
        table = parse_rows(rows, ",", options)
    except InputError:
        refuse_uncalculated(uncalculated)
        raise
    # A formula in a title or in a summary is not needed.
    unused = {row.line for row in rows}.difference(table.lines.tolist())
    refuse_uncalculated([place for place in uncalculated if place[0] not in unused])
    return table


def _unquoted(name: str) -> str:
    """A leading apostrophe is how jaxemu, like a spreadsheet, keeps a name from being read as a formula."""
    return re.sub(r"^'(?=[=+\-@])|^'(.*)'$", r"\1", name)
