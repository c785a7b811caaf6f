"""Tables whose header is a block of its own: LAS well logs, GEF cone tests and GSLIB points."""

import io
import logging
import re
import warnings

import numpy as np

from jaxemu._errors import InputError
from jaxemu._files.paths import PathLike
from jaxemu.io._gslib import without_missing
from jaxemu.io._gslib_text import is_row, read_header, read_rows

from .cells import split_rows
from .columns import Column, Parsed, without_codes
from .text import Options, parse_rows


def parse_log(text: str, path: PathLike, default_codes: bool) -> Parsed | None:
    """The table, if the text is in one of these formats. `default_codes` turns GSLIB's -999 and the like to NaN."""
    head = text[:100_000]
    if re.match(r"(?:\s*#.*\n)*\s*~[VW]", head, re.IGNORECASE):
        return _parse_las(text)
    if re.match(r"\s*#GEFID", head):
        return _parse_gef(text)
    if re.match(r'\s*"?GROUP"?,"?[A-Z]{4}"?,*\n"?HEADING', head):
        raise InputError("AGS files hold many tables and are not supported; export one group as CSV")
    if re.match(r"# Created by Octave.*\n# name:", head) and head.count("\n# name:") > 1:
        raise InputError("Octave's text format is not supported; save it with save -v7")
    return _parse_gslib(text, path, default_codes)


def _data_lines(text: str, start: int) -> np.ndarray:
    """The numbers of the lines that hold anything but a comment, below the one with the character `start`."""
    first, lines = text.count("\n", 0, start) + 2, text[start:].split("\n")[1:]
    return np.array([i for i, line in enumerate(lines, first) if line.strip(' \t,;"')[:1] not in "#"], int)


def _parse_las(text: str) -> Parsed:
    import lasio

    section = re.search(r"(?im)^[ \t]*~(?:A|Log_Data)", text)
    lines = _data_lines(text, section.start()) if section else np.zeros(0, int)
    if not len(lines):
        raise InputError("it is a LAS file with no data below a ~A line")
    logger = logging.getLogger("lasio")
    level = logger.level
    logger.setLevel(logging.ERROR)  # What matters among its warnings is checked below.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Given a string, lasio would take it for a file's name or an address.
            log = lasio.read(io.StringIO(_spaced(text)), mnemonic_case="preserve", ignore_header_errors=True)
    except Exception as error:  # Its parsers raise anything.
        cause = str(error).strip().rpartition("\n")[2]
        raise InputError(
            f"its LAS data are cut short, or in a form that is not supported ({cause})"
        ) from error
    finally:
        logger.setLevel(level)
    names = [str(curve.mnemonic) for curve in log.curves]
    nulls = [item.value for item in log.well if item.mnemonic.upper() == "NULL"]
    codes = [value for value in nulls if not isinstance(value, str)]
    columns: list[Column] = [
        curve.data if curve.data.dtype.kind in "if" else [str(cell) for cell in curve.data]
        for curve in log.curves
    ]
    first = _spaced(text).split("\n", lines[0])[lines[0] - 1]
    count = len(columns[0]) if columns else 0
    if not count or (count == len(lines) and len(first.split()) < len(names)) or "UNKNOWN" in names[-1]:
        raise InputError(f"its ~C section and line {lines[0]} differ in their number of curves; correct one")
    lines = lines[:: len(lines) // count] if len(lines) % count == 0 else np.arange(1, count + 1)
    return Parsed(names, [without_codes(column, codes) for column in columns], lines)


def _spaced(text: str) -> str:
    """lasio miscounts the columns of LAS 3 data with commas between them, so make those spaces."""
    found = re.search(r"(?ims)^\s*DLM\s*\.\s*COMMA.*?^[ \t]*~(?:A|Log_Data)[^\n]*", text)
    if found is None:
        return text
    data = re.sub(r"(?m),[ \t]*(?=,|$)", ",nan", text[found.end() :]).replace(",", " ")
    return re.sub(r"(?i)(DLM\s*\.\s*)COMMA", r"\1SPACE", text[: found.end()]) + data


def _parse_gef(text: str) -> Parsed:
    """Each column has its own name and its own code for a missing value."""
    if (end := re.search(r"(?m)^#EOH.*\n", text)) is None:
        raise InputError("it is a GEF file with no #EOH line, so it is cut short")
    header, body = text[: end.end()], text[end.end() :]
    for mark in re.findall(r"(?m)^#(?:COLUMN|RECORD)SEPARATOR *= *(\S)", header):
        body = body.replace(mark, " ")
    table = parse_rows(split_rows(body, " ", header.count("\n") + 1), " ", Options(header=False))
    names = dict(re.findall(r"(?m)^#COLUMNINFO *= *(\d+) *,[^,\n]*, *([^,\n]*)", header))
    voids = dict(re.findall(r"(?m)^#COLUMNVOID *= *(\d+) *, *([-+]?[\d.]+(?:[eE][-+]?\d+)?)", header))
    places = [str(j + 1) for j in range(len(table.columns))]
    columns = [
        without_codes(c, [float(voids.get(j, "nan"))]) for j, c in zip(places, table.columns, strict=True)
    ]
    return table._replace(names=[names.get(j, "").strip() for j in places], columns=columns)


def _parse_gslib(text: str, path: PathLike, default_codes: bool) -> Parsed | None:
    """It has no mark of its own: a count must be followed by as many names, and then by as many numbers."""
    try:
        header = read_header(text[: 2**20], path)
    except InputError:
        return None
    count, first = len(header.names), text[header.end : header.end + 2**20].lstrip().partition("\n")[0]
    sizes = [len(re.findall(words, first)) for words in (r'[^\s,;"]+', r'[^\s;"]+')]
    titles = [line for line in text[: header.end].split("\n") if line.strip()][: -count - 1]
    if not is_row(first) or count not in sizes or (len(titles) > 1 and any(map(is_row, titles))):
        return None
    cells, words = re.split("[,;\t]", last := header.names[-1]), last.split()
    if (len(cells) > 1 and len(cells) in sizes) or (len(words) == count and any(map(is_row, words))):
        return None  # The last name is rather a table's header, or one of its rows with a word in it.
    if count == 1 and header.grid is None and not str(path).lower().endswith((".gslib", ".dat", ".out")):
        return None  # As likely a column with a word in its second row.
    rows = read_rows(text, header, "it")
    rows = without_missing(rows, None) if default_codes else rows
    return Parsed(header.names, list(rows.T.copy()), _data_lines(text, header.end))
