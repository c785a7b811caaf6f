"""A table's cells as text, and which separator a file puts between them."""

import csv
import io
import re
from typing import NamedTuple

import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu.io._numbers import is_missing, is_number

MAX_CELLS = 10**8

_SPREADSHEET_ERROR = re.compile(r"#[A-ZÀ-Ý/0_]+[!?]|#N/?[ADV]|#{3,}")


class Row(NamedTuple):
    line: int
    cells: list[str]
    quoted: bool = False
    """Whether the first cell stood in quotation marks."""

    @property
    def filled(self) -> int:
        """The number of cells without trailing separators."""
        return next((i + 1 for i in reversed(range(len(self.cells))) if self.cells[i]), 0)

    @property
    def marked(self) -> bool:
        """Whether it starts as a comment does."""
        return self.cells[0].startswith(("#", "%")) and not _SPREADSHEET_ERROR.fullmatch(self.cells[0])


def check_cells(count: int) -> None:
    check_limit(count, MAX_CELLS, "the number of cells", "split the file")


def find_separator(text: str) -> str:
    """The separator, judged by the last lines; `" "` stands for any run of white space."""
    lines = [line for line in text[-200_000:].split("\n") if line.strip()][-40:]
    lines = [line for line in lines if not line.lstrip().startswith(("#", "%"))] or lines
    body = "\n".join(lines[len(lines) // 2 :])
    scores = {separator: _score(body, separator) for separator in "\t;|, "}
    if scores[" "] > max(scores[","], 0.999):  # Spaces between numbers with decimal commas.
        scores[","] = -1
    best = max(scores.values())
    separator = next((s for s, score in scores.items() if score >= 0 and score >= best / 2), "\t")
    title, _, rest = text[:200_000].lstrip().partition("\n")
    if (
        separator == ","
        and "," not in title
        and re.fullmatch(
            r"(?:\s*[-+]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?[ \t]*(?:\n|$))+\s*",
            rest[:10_000].rpartition("\n")[0] or rest,
        )
    ):
        separator = ";"  # One column with decimal commas.
    cells = text.count(separator) if separator != " " else text.count("\n") * len("".join(lines[-1:]).split())
    check_cells(max(cells, text.count("\n")))
    return separator


def split_rows(text: str, separator: str, first: int = 1) -> list[Row]:
    """The rows that are not blank, of text that starts in line `first` of its file."""
    if separator == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, line, lines = [], first, text.split("\n") if '"' in text else None
    try:
        for cells in reader:
            if reader.line_num > line - first + 1 and any(
                cell.count("\n") > 1 and cell.count(separator) > 1 and re.search(r"\d\n", cell)
                for cell in cells
            ):
                raise InputError(f"line {line} opens a quotation that swallows the rows below it; close it")
            # A table that was copied from a page may bring its Markdown fences.
            if any(cells := [cell.strip() for cell in cells]) and not cells[0].startswith("```"):
                rows.append(Row(line, cells, lines is not None and lines[line - first].startswith('"')))
            line = first + reader.line_num
    except csv.Error as error:
        raise InputError(f"line {line} cannot be split into cells ({error})") from error
    return rows


def _score(body: str, separator: str) -> float:
    """The share of cells that are numbers, or -1 if most lines lack the separator."""
    try:
        rows = split_rows(body, separator)
    except InputError:
        return -1
    if not rows or np.mean([len(row.cells) > 1 for row in rows]) <= 0.5:
        return -1
    return float(np.mean([is_number(cell) or is_missing(cell) for row in rows for cell in row.cells if cell]))
