"""Numbers as spreadsheets, other locales and Fortran write them."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np

from jaxemu._errors import InputError

MISSING = {
    "",
    "na",
    "n/a",
    "nan",
    "-nan",
    "-nan(ind)",
    "null",
    "none",
    "#n/a",
    "#na",
    "<na>",
    "missing",
    "-",
    ".",
    "?",
}
_GROUPING = "[ '’\u00a0\u202f\u2009]"
_EXPONENT = r"(?:[eE][-+]?\d+|[dD][-+]\d+)?"
_NUMBER = re.compile(
    rf"[-+−]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?<!,){_EXPONENT}|\d*\.\d*[dD]\d+|\d?\.\d+[-+]\d{{3}}"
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
_SMALL = re.compile(r"^[-+−]?[1-9]\d{0,2}$", re.MULTILINE)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def with_exponents(text: str) -> str:
    """Put back the letter that Fortran drops before an exponent of three digits, as in 1.5-100."""
    return re.sub(r"([-+](?<=\d[-+])\d{3})(?!\d)", r"e\1", text)


def _plain(text: str, decimal: str) -> str:
    text = re.sub(_GROUPING, "", text).replace("," if decimal == "." else ".", "")
    return with_exponents(text).replace(",", ".").replace("−", "-").replace("d", "e").replace("D", "e")


def rough_value(cell: str) -> float:
    """A cell's value before the file's decimal mark is known; NaN if it has none."""
    with contextlib.suppress(ValueError):
        if is_number(cell):
            return float(_plain(cell, "," if cell.rfind(",") > cell.rfind(".") else "."))
    return np.nan


def decimal_mark(
    columns: Sequence[Sequence[str]], lines: np.ndarray, separator: str, given: str | None
) -> str:
    """Whether the numbers in these columns use a decimal point or a decimal comma."""
    columns = [cells for cells in columns if _holds_numbers(cells)]
    texts = ["\n".join(cells) for cells in columns]

    def first(pattern: re.Pattern[str], among: Sequence[str] = texts) -> tuple[str, int] | None:
        """The first number in which `pattern` is found, and its line."""
        for text in among:
            for found in pattern.finditer(text):
                start, end = text.rfind("\n", 0, found.start()) + 1, text.find("\n", found.end())
                if is_number(cell := text[start : end if end >= 0 else None]):
                    return cell, lines[min(text.count("\n", 0, start), len(lines) - 1)]
        return None

    point, unsure = first(_DECIMAL["."]), first(re.compile(","))
    comma = first(_DECIMAL[","]) if unsure or not point else None
    if point and comma:
        raise InputError(
            f"line {point[1]} has {point[0]} but line {comma[1]} has {comma[0]}; use one decimal mark"
        )
    if against := {".": comma, ",": point}.get(given or ""):
        raise InputError(f"line {against[1]} has {against[0]}, but the decimal mark was given as {given!r}")
    if given:
        return given
    if point or comma:
        return "." if point else ","
    if unsure and separator == ";" and not first(re.compile(r"\.")):
        return ","
    if not unsure and separator in ";\t":
        # 548 beside 1.102 is how much of Europe writes counts. Decimals of three places would give 548.000.
        unsure = first(re.compile(r"\.\d{3}$", re.MULTILINE), [text for text in texts if _SMALL.search(text)])
    if unsure:
        raise InputError(
            f"the {'comma' if ',' in unsure[0] else 'point'} of {unsure[0]} in line {unsure[1]} may mark "
            "decimals or thousands; give the decimal mark with decimal= or --decimal"
        )
    return "."


def _holds_numbers(cells: Sequence[str]) -> bool:
    """Whether a column is meant for numbers, unlike one of remarks that holds a few."""
    sample = [cell for cell in cells[:: 1 + len(cells) // 200] if not is_missing(cell)]
    return 2 * sum(map(is_number, sample)) >= len(sample)


def parse_column(cells: Sequence[str], decimal: str) -> np.ndarray | None:
    """Integers or floats, with NaN for missing values; `None` if any cell is text."""
    odd = re.search(r"[^-+.\deE\n]" if decimal == "." else r"[^-+\d\n]", "\n".join(cells), re.ASCII)
    if not odd and (values := _as_numbers(cells)) is not None:
        return values
    if any(map(is_word, cells)):
        return None
    return _as_numbers(
        _plain("\n".join("nan" if is_missing(cell) else cell for cell in cells), decimal).split("\n")
    )


def _as_numbers(cells: Sequence[str]) -> np.ndarray | None:
    for kind in (np.int64, np.float64):
        with contextlib.suppress(ValueError, OverflowError):
            return np.array(cells, kind)
    return None
