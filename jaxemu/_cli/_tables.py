"""Tables in and out of the command: columns by name, errors by line, and CSV in which text stays text."""

import argparse
import csv
import dataclasses
import os
import re
from collections.abc import Sequence
from typing import Any, TextIO

import numpy as np
import pandas

from .._core.columns import find_column
from .._core.errors import InputError
from ..io._numbers import is_missing, is_number
from ..io._table import read_with_lines

_SUMMARY = re.compile(
    r"(?:(?:grand )?total[e]?|totaal|sum|summe|somme|suma|gesamt|итого|合[計计]|mean|average|mittelwert|moyenne):?",
    re.IGNORECASE,
)


@dataclasses.dataclass(frozen=True)
class Table:
    path: str
    frame: pandas.DataFrame
    lines: Sequence[int]

    @classmethod
    def read(cls, options: argparse.Namespace) -> "Table":
        found = read_with_lines(
            options.table,
            header=options.header,
            decimal=options.decimal,
            sheet=options.sheet,
            encoding=options.encoding,
        )
        table = cls(options.table, *found)
        for cell in table.frame.iloc[-1]:
            if isinstance(cell, str) and _SUMMARY.fullmatch(cell):
                raise InputError(
                    f"{table.path}, line {table.lines[-1]}: {cell!r} marks a summary row; delete it"
                )
        return table

    @property
    def names(self) -> tuple[str, ...]:
        """Without a header, the columns are called 1, 2, ..."""
        return tuple(name if isinstance(name, str) else str(name + 1) for name in self.frame.columns)

    def has(self, name: str) -> bool:
        return name.casefold() in map(str.casefold, self.names)

    def find(self, name: str) -> int:
        try:
            return find_column(self.names, name, self.path)
        except InputError as error:
            if name.isascii():
                raise
            raise InputError(f"{error}; if these look garbled, give --encoding") from error

    def numeric(self, without: Sequence[int] = ()) -> list[int]:
        """The columns meant to hold numbers. One with a few words among them is kept, to be refused by line."""

        def holds_numbers(j: int) -> bool:
            column = self.frame.iloc[:, j]
            if column.dtype.kind in "if":
                return not self.names[j].startswith("unnamed ")  # A row index, as pandas and R write it.
            return 4 * sum(map(is_number, column.dropna())) >= column.count()

        return [j for j in range(len(self.names)) if j not in without and holds_numbers(j)]

    def refuse(self, bad: np.ndarray, column: int, problem: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            value: Any = self.frame.iloc[:, column].tolist()[row]
            shown = (
                "no value" if pandas.isna(value) else repr(value if isinstance(value, str) else float(value))
            )
            raise InputError(
                f"{self.path}, line {self.lines[row]}: column {self.names[column]!r} has {shown}; {problem}"
            )

    def numbers(self, columns: Sequence[int], *, missing: bool = False) -> np.ndarray:
        """`(rows, columns)` finite numbers; with `missing`, NaN too."""
        for j in columns:
            column = self.frame.iloc[:, j]
            if column.dtype.kind not in "if":
                text = [
                    isinstance(cell, str) and not is_number(cell) and not is_missing(cell) for cell in column
                ]
                self.refuse(
                    np.array(text) if any(text) else column.notna().to_numpy(), j, "it must hold numbers"
                )
            values = column.to_numpy(float)
            self.refuse(np.isinf(values), j, "it must hold finite numbers")
            self.refuse(np.isnan(values) & (not missing), j, "an input cannot be missing")
        return self.frame.iloc[:, list(columns)].to_numpy(float)

    def inputs(self, columns: Sequence[int]) -> pandas.DataFrame:
        return pandas.DataFrame(self.numbers(columns), columns=[self.names[j] for j in columns])


def check_target(path: str, *sources: str | None) -> None:
    """Refuse, before any work, a file that cannot be written or that the command is reading."""
    if any(s and os.path.exists(s) and os.path.exists(path) and os.path.samefile(s, path) for s in sources):
        raise InputError(f"{path} is an input of this command and would be overwritten; name another file")
    folder = os.path.dirname(path) or "."
    if os.path.isdir(path):
        raise InputError(f"cannot write {path}: it is a folder")
    if not os.path.isdir(folder):
        raise InputError(f"cannot write {path}: its folder does not exist")
    if not os.path.exists(path) and not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: its folder is read-only")


def write_csv(stream: TextIO, names: Sequence[str], values: np.ndarray) -> None:
    """Every digit of `(rows, columns)` numbers, under names that a spreadsheet will not run as formulas."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow("'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name for name in names)
    for start in range(0, len(values), 4096):
        writer.writerows(values[start : start + 4096].tolist())
