"""Tables in and out of the command: columns by name, errors by line, and CSV in which text stays text."""

import argparse
import csv
import dataclasses
import math
import os
import warnings
from collections.abc import Sequence
from typing import TextIO

import numpy as np

from jaxemu._errors import InputError
from jaxemu._files.paths import check_writable
from jaxemu._inputs.columns import find_column
from jaxemu.io._numbers import is_missing, is_number, is_word
from jaxemu.io._tables import Column, parse_table


@dataclasses.dataclass(frozen=True)
class DataFile:
    """A table that the command has read."""

    path: str
    names: tuple[str, ...]
    """Without a header, the columns are called 1, 2, ..."""
    has_header: bool
    columns: list[Column]
    lines: np.ndarray

    @classmethod
    def read(cls, options: argparse.Namespace) -> "DataFile":
        flags = {
            name: getattr(options, name) for name in ("header", "decimal", "sheet", "encoding", "missing")
        }
        names, columns, lines, remarks, summaries = parse_table(options.table, **flags)
        for row in summaries:
            label = next(filter(is_word, row.cells))
            raise InputError(f"{options.table}, line {row.line}: {label!r} marks a summary row; delete it")
        for remark in remarks:
            warnings.warn(f"{options.table}: {remark}", stacklevel=1)
        labels = tuple(names or (str(j + 1) for j in range(len(columns))))
        return cls(options.table, labels, names is not None, columns, lines)

    def has(self, name: str) -> bool:
        return name.casefold() in map(str.casefold, self.names)

    def find(self, name: str) -> int:
        try:
            return find_column(self.names, name, self.path)
        except InputError as error:
            # A header's leading # or % may have been read as a comment's mark where the user means the name's.
            bare = [label.lstrip("#% ").casefold() for label in self.names]
            if name.lstrip("#% ").casefold() == bare[0] and bare.count(bare[0]) == 1:
                return 0
            if name.isascii():
                raise
            raise InputError(f"{error}; if these look garbled, give --encoding") from error

    def numeric(self, without: Sequence[int] = ()) -> list[int]:
        """The columns meant to hold numbers. One with a few words among them is kept, to be refused by line."""

        def holds_numbers(j: int) -> bool:
            if isinstance(self.columns[j], np.ndarray):
                return not self.names[j].startswith("unnamed ")  # A row index, as pandas and R write it.
            cells = [cell for cell in self.columns[j] if cell]
            return 4 * sum(map(is_number, cells)) >= len(cells)

        return [j for j in range(len(self.names)) if j not in without and holds_numbers(j)]

    def refuse(self, bad: np.ndarray, column: int, problem: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            value = self.columns[column][row]
            shown = repr(value) if isinstance(value, str) else "no value" if _absent(value) else str(value)
            raise InputError(
                f"{self.path}, line {self.lines[row]}: column {self.names[column]!r} has {shown}; {problem}"
            )

    def numbers(self, columns: Sequence[int], *, missing: bool = False) -> np.ndarray:
        """`(rows, columns)` finite numbers; with `missing`, NaN too."""
        for j in columns:
            values = self.columns[j]
            if not isinstance(values, np.ndarray):
                given = np.array([not is_missing(cell or "") for cell in values])
                words = given & [not is_number(cell or "") for cell in values]
                self.refuse(words if words.any() else given, j, "it must hold numbers")
            values = np.asarray(values, float)
            self.refuse(np.isinf(values), j, "it must hold finite numbers")
            self.refuse(np.isnan(values) & (not missing), j, "an input cannot be missing")
        return np.stack([np.asarray(self.columns[j], float) for j in columns], axis=1)

    def groups(self, column: int) -> list[list[int]]:
        """The rows that share each value of a column."""
        values, rows = self.columns[column], {}
        self.refuse(np.array(list(map(_absent, values))), column, "every row must name its trajectory")
        for row, value in enumerate(values):
            rows.setdefault(value, []).append(row)
        return list(rows.values())


def _absent(value: object) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def check_target(path: str, *sources: str | None) -> None:
    """Refuse, before any work, a file that cannot be written or that the command is reading."""
    if any(s and os.path.exists(s) and os.path.exists(path) and os.path.samefile(s, path) for s in sources):
        raise InputError(f"{path} is an input of this command and would be overwritten; name another file")
    folder = os.path.dirname(path) or "."
    if os.path.isdir(path):
        raise InputError(f"cannot write {path}: it is a folder")
    if not os.path.isdir(folder):
        raise InputError(f"cannot write {path}: its folder does not exist")
    if os.path.isfile(path) or not os.path.exists(
        path
    ):  # A pipe or a device needs no scratch file beside it.
        check_writable(os.path.dirname(os.path.realpath(path)), path)


def beside(inputs: Sequence[str], results: Sequence[str], output: str) -> list[str]:
    """A header of both. If an input has a result's name, such as `mean`, the output's name goes before them all."""
    while not set(inputs).isdisjoint(results):
        results = [f"{output}_{name}" for name in results]
    return [*inputs, *results]


def write_csv(stream: TextIO, names: Sequence[str], values: np.ndarray) -> None:
    """Every digit of `(rows, columns)` numbers, under names that a spreadsheet will not run as formulas."""
    header = ["'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name for name in names]
    quoting = (
        csv.QUOTE_ALL if header[0].startswith(("#", "%")) else csv.QUOTE_MINIMAL
    )  # Else it reads as a comment.
    csv.writer(stream, lineterminator="\n", quoting=quoting).writerow(header)
    writer = csv.writer(stream, lineterminator="\n")
    for start in range(0, len(values), 4096):
        writer.writerows(values[start : start + 4096].tolist())
