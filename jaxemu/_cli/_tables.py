"""The tables that the command reads: columns by name, and errors by line."""

import argparse
import dataclasses
import functools
import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.columns import find_column
from jaxemu.io._numbers import is_missing, is_number, is_word, rough_value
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

    def select(self, text: str) -> list[int]:
        """The columns that a flag lists between commas, each as a name, as FIRST:LAST or as a pattern with `*`."""
        words, found = text.split(","), []
        while words:
            # A name may have commas of its own.
            count = next((n for n in range(len(words), 1, -1) if self.has(",".join(words[:n]).strip())), 1)
            found += self._matching(",".join(words[:count]).strip())
            del words[:count]
        return list(dict.fromkeys(found))

    def _matching(self, word: str) -> list[int]:
        if not self.has(word):
            for colon in re.finditer(":", word):
                ends = word[: colon.start()].strip(), word[colon.end() :].strip()
                if all(map(self.has, ends)):
                    first, last = sorted(map(self.find, ends))
                    return list(range(first, last + 1))
            pattern = re.compile(".*".join(map(re.escape, word.split("*"))), re.IGNORECASE)
            if found := [j for j, name in enumerate(self.names) if pattern.fullmatch(name)]:
                return found
        return [self.find(word)]

    def unused(self, used: Sequence[int]) -> list[str]:
        """A remark on the other columns, if there are any."""
        names = [self.names[j] for j in sorted(set(range(len(self.names))) - set(used))]
        return [f"Columns not used: {listed(names)}"] if names else []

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
        hint = "; leave a failed run blank, or name its mark with --missing" * missing
        for j in columns:
            values = self.columns[j]
            if not isinstance(values, np.ndarray):
                given = np.array([not is_missing(cell or "") for cell in values])
                words = given & [not is_number(cell or "") for cell in values]
                self.refuse(
                    np.array([cell in self.names for cell in values]) & words,
                    j,
                    "that line is a header with its columns in another order, so move the cells below it into "
                    "the columns of the first header, and delete the line",
                )
                self.refuse(words if words.any() else given, j, "it must hold numbers" + hint)
            values = np.asarray(values, float)
            self.refuse(np.isinf(values), j, "it must hold finite numbers")
            self.refuse(np.isnan(values) & (not missing), j, "an input cannot be missing")
        return np.stack([np.asarray(self.columns[j], float) for j in columns], axis=1)

    def labels(self, column: int) -> list[str]:
        """A column of text, without the apostrophe that kept a label from being run as a formula."""
        cells = self.columns[column]
        self.refuse(np.array(list(map(_absent, cells))), column, "an input cannot be missing")
        labels = {
            cell: re.sub(r"^'(?=[=+\-@])", "", unicodedata.normalize("NFC", str(cell)))
            for cell in dict.fromkeys(cells)
        }
        spellings = {}
        for label in dict.fromkeys(labels.values()):
            if (other := spellings.setdefault(_folded(label.rstrip(".,;")), label)) != label:
                text = f"column {self.names[column]!r} has {other!r} and {label!r}, which count as two categories"
                warnings.warn(text, stacklevel=1)
        return [labels[cell] for cell in cells]

    def positions(self, column: int, levels: Sequence[str]) -> np.ndarray:
        """Each row's place among the categories `levels`."""
        known: dict[object, int] = {_folded(level): i for i, level in enumerate(levels)}
        if len(known) < len(levels) and isinstance(self.columns[column], np.ndarray):
            twins = [repr(level) for level in levels if list(map(_folded, levels)).count(_folded(level)) > 1]
            raise InputError(
                f"{self.path}: column {self.names[column]!r} holds numbers, which cannot tell the categories "
                f"{listed(twins)} apart; give them names with a letter"
            )
        known |= {mark + level: i for i, level in enumerate(levels) for mark in ("'", "")}
        cells = self.columns[column]
        # Among numbers, a label such as "none" has been read as a missing value.
        blanks = [i for i, level in enumerate(levels) if is_missing(level) and isinstance(cells, np.ndarray)]

        @functools.cache
        def position(cell: object) -> int:
            if _absent(cell):
                return blanks[0] if len(blanks) == 1 else -1
            return known.get(cell, known.get(_folded(str(cell)), -1))

        positions = np.array(list(map(position, cells)))
        self.refuse(positions < 0, column, f"its categories are {listed(map(repr, levels))}")
        return positions

    def groups(self, column: int) -> list[list[int]]:
        """The rows that share each value of a column."""
        values, rows = self.columns[column], {}
        self.refuse(np.array(list(map(_absent, values))), column, "every row must name its trajectory")
        for row, value in enumerate(values):
            rows.setdefault(value, []).append(row)
        return list(rows.values())


def _absent(value: object) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def _folded(label: str) -> str | float:
    """What stays of a label that a spreadsheet has saved again: TRUE for true, and 1 for 1.0."""
    label = unicodedata.normalize("NFKC", label)
    return rough_value(label) if is_number(label) else " ".join(label.split()).casefold()


def listed(items: Iterable[object], most: int = 20) -> str:
    texts = list(map(str, items))
    return ", ".join(texts[:most]) + ", ..." * (len(texts) > most)
