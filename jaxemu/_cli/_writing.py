"""What the command writes: files that it may replace, and CSV in which text stays text."""

import csv
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from jaxemu._errors import InputError
from jaxemu._files.paths import check_writable, replacing
from jaxemu._inputs.columns import Columns
from jaxemu.io._numbers import is_number

_NOT_CSV = (".xlsx", ".xls", ".ods", ".npy", ".npz", ".mat", ".parquet", ".json", ".toml", ".jaxemu")
_BLOCK = 4096


def check_target(path: str, *sources: str | None) -> None:
    """Refuse, before any work, a file that cannot be written or that the command is reading."""
    if any(s and os.path.exists(s) and os.path.exists(path) and os.path.samefile(s, path) for s in sources):
        raise InputError(f"{path} is an input of this command and would be overwritten; name another file")
    folder = os.path.dirname(path) or "."
    if os.path.isdir(path or "."):
        raise InputError(f"cannot write {path!r}: it is a folder")
    if not os.path.isdir(folder):
        raise InputError(f"cannot write {path}: its folder does not exist")
    # A pipe or a device needs no scratch file beside it.
    if os.path.isfile(path) or not os.path.exists(path):
        check_writable(os.path.dirname(os.path.realpath(path)), path)


def check_runs_target(path: str | None, names: Sequence[str], *sources: str | None) -> None:
    """The same for a table of runs to make. It may replace an earlier one, but never a table with results."""
    from jaxemu.io._tables import parse_table

    if path is None:
        return
    check_target(path, *sources)
    if Path(path).suffix.lower() in _NOT_CSV:
        raise InputError(f"cannot write {path}: the runs are written as CSV; end the name in .csv")
    if os.path.isfile(path) and os.path.getsize(path):
        try:
            table = parse_table(path)
        except InputError as error:
            raise InputError(
                f"{path} exists and is no list of runs; delete it, or name another file"
            ) from error
        held = table.names or list(map(str, range(1, len(table.columns) + 1)))
        if others := [name for name in held if name not in map(str.strip, names)]:
            raise InputError(
                f"{path} exists and has the column {others[0]!r}, which would be lost; delete the file, or name "
                "another"
            )


def beside(inputs: Sequence[str], results: Sequence[str], output: str) -> list[str]:
    """A header of both. If an input has a result's name, such as `mean`, the output's name goes before them all."""
    while not set(inputs).isdisjoint(results):
        results = [f"{output}_{name}" for name in results]
    return [*inputs, *results]


def _as_text(text: str) -> str:
    """Behind an apostrophe if a spreadsheet would run it as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def labelled(points: np.ndarray, columns: Columns, *, integers: bool = False) -> list[np.ndarray]:
    """The columns of `(n, d)` points, with each category as its label and, on request, `3` in place of `3.0`."""
    found = list(np.asarray(points, float).T)
    for i, values in enumerate(found):
        if levels := columns.categorical.get(i):
            found[i] = np.array(levels, object)[values.round().astype(int)]
        elif integers:
            whole = (values == values.round()) & (np.abs(values) < 2**53)
            found[i] = np.where(whole, np.where(whole, values, 0).astype(np.int64).astype(object), values)
    return found


def write_csv(path: str | None, names: Sequence[str] | None, parts: Sequence[np.ndarray]) -> None:
    """Every digit of these `(rows,)` or `(rows, columns)` parts side by side, to a file or to standard output."""
    if path is None:
        return _write(sys.stdout, names, parts)
    with replacing(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        _write(file, names, parts)


def _write(stream: TextIO, names: Sequence[str] | None, parts: Sequence[np.ndarray]) -> None:
    plain = csv.writer(stream, lineterminator="\n")
    quoted = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)

    def write(row: Sequence[object]) -> None:
        # Without quotes, such a line would be read as a comment, or be split at another separator.
        texts = [cell for cell in row if isinstance(cell, str)]
        unsafe = str(row[0]).startswith(("#", "%")) or any(mark in text for text in texts for mark in ";\t|")
        (quoted if unsafe or (len(row) == 1 and " " in str(row[0])) else plain).writerow(row)

    if names is not None:
        write([_as_text(name) for name in names])
    for start in range(0, len(parts[0]), _BLOCK):
        block = np.column_stack([part[start : start + _BLOCK] for part in parts])
        if block.dtype != object:
            plain.writerows(block.tolist())
            continue
        for row in block.tolist():
            write([_as_text(cell) if isinstance(cell, str) and not is_number(cell) else cell for cell in row])
