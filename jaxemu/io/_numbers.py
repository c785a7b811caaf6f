"""Numbers as spreadsheets, other locales and Fortran write them."""

import re
from collections.abc import Sequence

import numpy as np

from .._core.errors import InputError

_MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "#na", "<na>", "missing", "-", ".", "?"}
_GROUPING = "[ '’\u00a0\u202f\u2009]"
_EXPONENT = r"(?:[eE][-+]?\d+|[dD][-+]\d+)?"
_NUMBER = re.compile(
    rf"[-+−]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?<!,){_EXPONENT}|\d*\.\d*[dD]\d+"
    rf"|\d{{1,3}}(?:(?:[.,]|{_GROUPING})\d{{3}})+(?:[.,]\d+)?|(?i:inf|infinity))",
    re.ASCII,
)
# A mark that cannot be grouping thousands, and so is the decimal one.
_DECIMAL = {
    mark: re.compile(
        rf"^[-+−]?(?:0?[{mark}]\d|\d{{4,}}[{mark}]|\d+[{mark}](?!\d{{3}}(?:$|[.,]))|\d+(?:(?:[{other}]|{_GROUPING})\d{{3}})+[{mark}])"
        rf"|[{other}]\d{{3}}[{other}]\d{{3}}$",
        re.MULTILINE,
    )
    for mark, other in (".,", ",.")
}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _plain(text: str, decimal: str) -> str:
    text = re.sub(_GROUPING, "", text).replace("," if decimal == "." else ".", "")
    return text.replace(",", ".").replace("−", "-").replace("d", "e").replace("D", "e")


def rough_value(cell: str) -> float:
    """A cell's value before the file's decimal mark is known; NaN if it has none."""
    try:
        return float(_plain(cell, "," if cell.rfind(",") > cell.rfind(".") else "."))
    except ValueError:
        return np.nan


def decimal_mark(columns: Sequence[Sequence[str]], lines: Sequence[int], separator: str) -> str:
    """Whether the numbers in these columns use a decimal point or a decimal comma."""
    if not any("," in "".join(cells) for cells in columns):
        return "."
    numbers = [
        (cell, line) for cells in columns for cell, line in zip(cells, lines, strict=True) if is_number(cell)
    ]
    point, comma = (next((n for n in numbers if _DECIMAL[mark].search(n[0])), None) for mark in ".,")
    if point and comma:
        raise InputError(
            f"line {point[1]} has {point[0]} but line {comma[1]} has {comma[0]}; use one decimal mark"
        )
    unsure = next((n for n in numbers if "," in n[0]), None)
    if point or not unsure:
        return "."
    if comma or (separator == ";" and not any("." in cell for cell, _ in numbers)):
        return ","
    raise InputError(
        f"the comma of {unsure[0]} in line {unsure[1]} may mark decimals or thousands; say which with decimal"
    )


def parse_column(cells: Sequence[str], decimal: str) -> np.ndarray | None:
    """Integers or floats, with NaN for missing values; `None` if any cell is text."""
    joined = "\n".join(cells)
    if (
        re.search(r"[^-+.\deE\n]" if decimal == "." else r"[^-+\d\n]", joined)
        or "" in cells
        or "-" in cells
        or "." in cells
    ):
        if not all(is_missing(cell) or is_number(cell) for cell in cells):
            return None
        cells = _plain("\n".join("nan" if is_missing(cell) else cell for cell in cells), decimal).split("\n")
    for kind in (np.int64, np.float64):
        try:
            return np.array(cells, kind)
        except (ValueError, OverflowError):
            continue
    return None
