"""From rows of cells to columns. The middle of a long file goes through pandas' parser, which is far faster."""

import io
import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxemu.io._numbers import MISSING, decimal_mark, parse_column

from .cells import Row, find_separator, split_rows
from .columns import Column, Parsed, with_accounting_signs, without_codes
from .header import Sections, split_header
from .layout import Layout
from .wording import declared_codes

# So many lines at each end of a long file show its layout, and it is long if so many characters lie between.
_ENDS = 500
_BLOCK = 2**20


class Options(NamedTuple):
    """What the user has said about the file."""

    header: bool | None = None
    decimal: str | None = None
    missing_words: Collection[str] = ()


class _Chunk(NamedTuple):
    """Some rows, in columns that are either parsed already or still cells."""

    lines: np.ndarray
    columns: Sequence[np.ndarray | Sequence[str]]

    @classmethod
    def of(cls, rows: list[Row], width: int) -> "_Chunk":
        columns = list(zip(*(row.cells for row in rows), strict=True)) or [()] * width
        return cls(np.array([row.line for row in rows], int), columns)


def parse_text(text: str, options: Options) -> Parsed:
    separator = find_separator(text)
    return _parse_long(text, separator, options) or parse_rows(
        split_rows(text, separator), separator, options
    )


def parse_rows(rows: list[Row], separator: str, options: Options) -> Parsed:
    sections = split_header(_with_missing(rows, options), separator, options.header)
    chunk = _Chunk.of(sections.data, sections.layout.width)
    return _table(sections, [chunk], _decimal([chunk], separator, options))


def _with_missing(rows: list[Row], options: Options) -> list[Row]:
    if options.missing_words:
        for row in rows:
            row.cells[:] = ["NA" if cell in options.missing_words else cell for cell in row.cells]
    return rows


def _decimal(chunks: list[_Chunk], separator: str, options: Options) -> str:
    """The decimal mark, from chunks that are still cells."""
    columns = [[*itertools.chain(*parts)] for parts in zip(*(chunk.columns for chunk in chunks), strict=True)]
    return decimal_mark(
        columns, np.concatenate([chunk.lines for chunk in chunks]), separator, options.decimal
    )


def _table(sections: Sections, chunks: list[_Chunk], decimal: str) -> Parsed:
    chunks = [chunk for chunk in chunks if len(chunk.lines)]
    columns = [_column(parts, decimal) for parts in zip(*(chunk.columns for chunk in chunks), strict=True)]
    lines = np.concatenate([chunk.lines for chunk in chunks])
    table = with_accounting_signs(
        Parsed(sections.names, columns, lines, sections.remarks, sections.summaries), decimal
    )
    codes = declared_codes(" ".join(row.cells) for row in sections.notes if row.cells != sections.names)
    return table._replace(columns=[without_codes(column, codes) for column in table.columns])


def _column(parts: Sequence[np.ndarray | Sequence[str]], decimal: str) -> Column:
    numbers = []
    for part in parts:
        if (parsed := part if isinstance(part, np.ndarray) else parse_column(part, decimal)) is None:
            return [cell or None for cells in parts for cell in cells]
        numbers.append(parsed)
    return np.concatenate(numbers)


def _parse_long(text: str, separator: str, options: Options) -> Parsed | None:
    """What `parse_rows` would give; `None` if the file is short, or its ends do not show how to read it."""
    start, stop = 0, len(text)
    for _ in range(_ENDS):
        start, stop = text.find("\n", start) + 1 or len(text), max(text.rfind("\n", 0, stop), 0)
    if stop - start < _BLOCK:
        return None
    # pandas' cost for each column of a block must be spread over enough rows.
    blocks = list(_blocks(text, start, stop + 1, max(_BLOCK, 4 * start)))
    head, tail = text[:start], text[stop + 1 :]
    if any('"' in part and part.count('"') % 2 for part in (head, tail, *blocks)):
        return None  # A cell of several lines may have been cut.
    firsts = list(itertools.accumulate((block.count("\n") for block in blocks), initial=_ENDS + 1))
    rows = split_rows(head, separator) + split_rows(tail, separator, firsts[-1])
    try:
        sections = split_header(_with_missing(rows, options), separator, options.header)
        layout = sections.layout
        top = _Chunk.of([row for row in sections.data if row.line <= _ENDS], layout.width)
        bottom = _Chunk.of([row for row in sections.data if row.line > _ENDS], layout.width)
        decimal = _decimal([top, bottom], separator, options)
    except ValueError:
        return None
    if not len(top.lines):
        return None
    worded = _worded(top, decimal) | _worded(bottom, decimal)
    # Where the ends show no decimal mark, a point in the middle may yet group thousands.
    cells = "".join(cell for j in layout.numeric for end in (top, bottom) for cell in end.columns[j])
    doubtful = separator in ";\t" and not options.decimal and decimal not in cells

    def read(block: str, first: int) -> _Chunk | None:
        if doubtful and "." in block:
            return None
        return _read_block(block, first, layout, decimal, worded, options)

    middle, slow = [], []
    for block, first in zip(blocks, firsts, strict=False):
        if (chunk := read(block, first)) is None:
            rows = _with_missing(split_rows(block, separator, first), options)
            data, comments, summaries = layout.sort(rows, sections.names)
            layout.check(data)
            sections.notes.extend(comments)
            sections.summaries.extend(summaries)
            slow.append(chunk := _Chunk.of(data, layout.width))
            worded |= _worded(chunk, decimal)
        middle.append(chunk)
    if slow and (found := _decimal([top, *slow, bottom], separator, options)) != decimal:
        return _parse_long(text, separator, options._replace(decimal=found))
    # A column that turned out to be text needs the cells of the blocks that were read before.
    for i, chunk in enumerate(middle):
        if any(isinstance(chunk.columns[j], np.ndarray) for j in worded):
            if (again := read(blocks[i], firsts[i])) is None:
                return None
            middle[i] = again
    return _table(sections, [top, *middle, bottom], decimal)


def _blocks(text: str, start: int, stop: int, size: int) -> Iterator[str]:
    """Whole lines, of about `size` characters at a time."""
    while start < stop:
        end = text.find("\n", start + size, stop) + 1 or stop
        yield text[start:end]
        start = end


def _worded(chunk: _Chunk, decimal: str) -> set[int]:
    """The columns that hold text, of a chunk that is still cells."""
    return {
        j
        for j, cells in enumerate(chunk.columns)
        if len(cells) and parse_column(list(cells), decimal) is None
    }


def _read_block(
    block: str, first: int, layout: Layout, decimal: str, worded: set[int], options: Options
) -> _Chunk | None:
    """Lines of plain data, of which the columns `worded` stay text. `None` if any line needs a closer look."""
    import pandas

    data, spaced = block.encode(), layout.separator == " "
    characters = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(characters == ord("\n"))
    starts = np.concatenate([[0], ends[:-1] + 1])
    lines = first + np.flatnonzero(ends > starts)
    spellings = [*MISSING, *map(str.upper, MISSING), *map(str.title, MISSING), "NaN", *options.missing_words]
    by_column = {j: [] if j in worded else spellings for j in range(layout.width + 1)}
    settings: dict[str, Any] = {"na_values": by_column if worded else spellings}
    if tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1):
        settings["float_precision"] = "round_trip"  # Until then the last digit is only right on request.
    try:
        frame = pandas.read_csv(
            io.BytesIO(data),
            sep=r"\s+" if spaced else layout.separator,
            decimal=decimal,
            header=None,
            dtype=dict.fromkeys(worded, object),
            keep_default_na=False,
            skipinitialspace=True,
            low_memory=False,
            **settings,
        )
    except (ValueError, OverflowError):
        return None
    arrays = [frame[j].to_numpy() for j in frame.columns]
    if len(frame) != len(lines) or len(arrays) < layout.width:
        return None
    if any(array.dtype.kind not in "if" for j, array in enumerate(arrays) if j not in worded):
        return None
    empty = [array == "" if j in worded else np.isnan(array) for j, array in enumerate(arrays)]
    if not all(map(np.all, empty[layout.width :])) or np.all(empty, axis=0).any():
        return None
    if empty[-1].any() or (len(arrays) - 1 in worded and frame.iloc[:, -1].isna().any()):
        # pandas fills a short row with missing values, so count the cells.
        cells = len(block.split()) if spaced else block.count(layout.separator) + len(frame)
        if cells != frame.size:
            return None
    columns: list[np.ndarray | Sequence[str]] = list(arrays[: layout.width])
    for j in worded:
        columns[j] = cells = list(map(str.strip, arrays[j].tolist()))
        if options.missing_words:
            cells[:] = ["NA" if cell in options.missing_words else cell for cell in cells]
        if j == 0 and ("\n#" in (joined := "\n" + "\n".join(cells)) or "\n%" in joined):
            return None
    return _Chunk(lines, columns)
