"""The text of a GSLIB file, as its many programs, Windows and spreadsheets write it."""

import collections
import io
import itertools
import math
import re
from typing import NamedTuple

import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._files.paths import PathLike

from ._numbers import with_exponents

MAX_VARIABLES = 100_000
MAX_CELLS = 2**31
# How many lines may stand above the number of variables.
_TITLE_LINES = 20

_LINE = re.compile(r"^[^\n]*", re.MULTILINE)
_SEPARATORS = re.compile(r'[\s,;"]+')
_NUMBER = re.compile(
    r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][-+]?\d+)?|[-+]?nan|na|#?n/a", re.IGNORECASE | re.ASCII
)
_WHOLE = re.compile(r"\+?(\d{1,30})(?:\.0*)?", re.ASCII)
# SGeMS's title, such as "grid (250x250x1)".
_CROSSED = re.compile(r"(?:^|\()(\d{1,30}) ?x ?(\d{1,30}) ?x ?(\d{1,30})(?:\)|$)", re.IGNORECASE | re.ASCII)
_PLAIN = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", ";": " ", '"': " "})


class Header(NamedTuple):
    """What stands above the rows."""

    names: list[str]
    grid: tuple[int, ...] | None
    realisations: int | None
    end: int
    """Where the rows start in the text."""


def _words(line: str) -> list[str]:
    return [word for word in _SEPARATORS.split(line.translate(_PLAIN)) if word]


def is_row(line: str) -> bool:
    """Whether the line holds only numbers, and so cannot be told from data."""
    return all(_NUMBER.fullmatch(word) for word in _words(line)) and any(c.isdigit() for c in line)


def _whole_numbers(line: str) -> list[int]:
    """Those that start the line."""
    words = _words(
        re.sub(r"(?<=\d),(?=\d+[\s;])", ".", line + " ") if re.search(r"\d[\s;]+\d", line) else line
    )
    return [int(found[1]) for found in itertools.takewhile(bool, map(_WHOLE.fullmatch, words)) if found]


def read_header(text: str, path: PathLike) -> Header:
    """The variables' names, and the grid if one is declared."""
    remaining = (found for found in _LINE.finditer(text) if found[0].strip(' \t,;"\xa0'))
    lines: list[re.Match[str]] = []

    def line(index: int) -> str | None:
        lines.extend(itertools.islice(remaining, max(index + 1 - len(lines), 0)))
        return lines[index][0] if index < len(lines) else None

    def count_at(index: int) -> int:
        return next(iter(_whole_numbers(line(index) or "")), 0)

    def names_follow(index: int) -> bool:
        count = count_at(index)
        names = (line(index + 1 + i) for i in range(count))
        return 0 < count <= MAX_VARIABLES and all(name is not None and not is_row(name) for name in names)

    # The count belongs on the second line, but a title may be blank or run over several lines.
    place = next((i for i in (1, 0, *range(2, _TITLE_LINES)) if names_follow(i)), 1)
    count = count_at(place)
    if count == 0:
        raise InputError(
            f"{path} is not a GSLIB file: its second line should give the number of variables, but is "
            f"{(line(1) or '')[:40]!r}"
        )
    check_limit(
        count, MAX_VARIABLES, f"the number of variables that {path} declares", "check its second line"
    )
    if line(place + count + 1) is None:
        raise InputError(
            f"{path} declares {count} variable(s) but has no rows below their names; it is cut short"
        )
    names = [found[0] for found in lines[place + 1 : place + count + 1]]
    odd = next((name for name in names if is_row(name)), None)
    if odd is not None:
        raise InputError(
            f"{path} declares {count} variable(s), but has the numbers {odd.strip()[:40]!r} in place of a name; "
            "correct the count, or give each variable a name with a letter in it"
        )
    titles = [found[0] for found in lines[:place]]
    grid, realisations = _declared(titles, lines[place][0], path)
    return Header(_distinct(names), grid, realisations, lines[place + count].end())


def _declared(
    titles: list[str], count_line: str, path: PathLike
) -> tuple[tuple[int, ...] | None, int | None]:
    """The grid and the number of realisations, from the count's line or else from the title."""
    sizes, realisations = _whole_numbers(count_line)[1:4], None
    if len(sizes) == 3 and all(sizes):
        words = count_line.replace(";", " ").split()
        # The last of "count nx ny nz, the origin, the spacing, realisations", with or without the middle.
        last = _WHOLE.fullmatch(words[-1]) if len(words) in (5, 11) else None
        realisations = int(last[1]) if last else None
    else:
        sizes = next((found for title in reversed(titles) if (found := _title_sizes(title))), [])
    if not sizes:
        return None, None
    check_limit(
        math.prod(sizes), MAX_CELLS, f"the number of cells that {path} declares", "correct its header"
    )
    return tuple(sizes[:2] if sizes[2:] == [1] else sizes), realisations


def _title_sizes(title: str) -> list[int]:
    title = title.strip(' \t,;"#%')
    crossed = _CROSSED.search(title)
    sizes = [int(size) for size in crossed.groups()] if crossed else _whole_numbers(title)[:3]
    return sizes if all(sizes) and (len(sizes) == 3 or len(sizes) == len(_words(title)) == 2) else []


def _distinct(lines: list[str]) -> list[str]:
    names: dict[str, None] = {}
    seen = collections.Counter[str]()
    for line in lines:
        name = stem = line.replace("\xa0", " ").strip().rstrip(" \t,;").strip('"').strip()
        while name in names:
            seen[stem] += 1
            name = f"{stem} ({seen[stem] + 1})"
        names[name] = None
    return list(names)


def read_rows(text: str, header: Header, path: PathLike) -> np.ndarray:
    """`(rows, variables)` numbers."""
    count = len(header.names)
    body = _plain_commas(text[header.end :].translate(_PLAIN), count, path)
    if re.search("[dDaA]", body):
        body = re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", re.sub(r"(?i)(?<!\S)(?:na|#?n/a)(?!\S)", "nan", body))
    if re.search(r"[-+](?<=\d[-+])", body):
        body = re.sub(r"(?<!\S)[-+]?\d?\.\d+[-+]\d{3}(?!\S)", lambda found: with_exponents(found[0]), body)
    if not body.strip():
        raise InputError(f"{path} has no numbers below its variables' names; it is cut short")
    try:
        rows = np.loadtxt(io.BytesIO(body.encode()), ndmin=2, comments=None, encoding="utf-8")
        if rows.shape[1] == count and not np.isinf(rows).any():
            return rows
    except ValueError:
        pass
    first = text.count("\n", 0, header.end) + 1
    for number, found in enumerate(_LINE.finditer(body), first):
        words = found[0].split()
        odd = next((w for w in words if not _NUMBER.fullmatch(w) or math.isinf(float(w))), None)
        if odd is not None:
            raise InputError(
                f"{path} has {odd[:40]!r} on line {number}, which is not a finite number; correct it, or else "
                f"the number of variables, {count}"
            )
        if words and len(words) != count:
            raise InputError(
                f"{path} has {len(words)} value(s) on line {number} but declares {count} variable(s); give "
                "each row one of each, with -999 for a missing one"
            )
    raise InputError(f"{path} has rows that are not plain numbers; save it as plain text")


def _plain_commas(body: str, count: int, path: PathLike) -> str:
    """Turn commas into spaces or decimal points: the number of variables tells which they are."""
    if "," not in body:
        return body
    body = re.sub(r",(?!\d)|(?<![\d,-])(?<=\S),", " ", body)
    first = re.search(r"^[^\n,]*,[^\n]*", body, re.MULTILINE)
    if first is None or len(first[0].split()) != count:
        return body.replace(",", " ")
    if "." in body or not re.search(r",(?!\d{3}(?!\S))|\d{4},|(?<![\d,])0?,", body):
        value = next(word for word in first[0].split() if "," in word)
        raise InputError(
            f"{path} has {value[:40]!r}, whose comma could mark decimals or thousands; write its numbers with "
            "decimal points and no commas"
        )
    return body.replace(",", ".")
