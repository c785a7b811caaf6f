"""What the words around a table's numbers mean: units, codes for missing values, and labels of summary rows."""

import re
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from jaxemu.io._numbers import is_number, rough_value

_BRACKETED = re.compile(r"([\[(].*[\])]|-+)?")
_SYMBOL = (
    r"(?:[GMkhdcmuµμnp]?(?:m|g|s|N|Pa|J|W|Wh|V|A|Hz|[Ll]|mol|bar|rad|S|Ω|eV|Nm|Bq|Sv)|[KCFTthd]"
    r"|(?i:[kmg]pa|kn|[pkt]s[if]|pcf|kips?|lb[fs]?|ft|feet|in|inch(?:es)?|met(?:er|re)s?|ppm|ppb|ppt|rpm|atm|db"
    r"|secs?|seconds?|mins?|minutes?|hrs?|hours?|days?|yrs?|years?|deg(?:rees?)? ?[cfk]?|celsius|kelvin|ohm-?m?"
    r"|percent|pct|fraction|frac|blows|counts?|cycles|g?api|md|cp|cc|bbl|gal|mph|ha|tons?|tonnes?|usd|eur"
    r"|none|unitless|dimensionless|units?|v/v|a\.u\.)|°[CFK]?|[%‰$€])"
)
_POWER = r"(?:(?:\^|\*\*)?-?[1-4]|⁻?[¹²³])?"
_UNIT = re.compile(rf"(?:1/|{_SYMBOL}{_POWER}[/*·. ] ?\(?)*{_SYMBOL}{_POWER}\)?|[\[(].*[\])]")
# These are units, but as often the names of columns.
_ALSO_A_NAME = re.compile(
    r"[A-Za-z]{1,2}_?1|[A-Za-z]\d?|d[a-zA-Z]|(?i:(?:min|in|hour|day|year|count|cycle|unit)s?|fraction|percent|cp)"
)

_SUMMARY = re.compile(
    r"(?:(?P<certain>(?:grand |sub-? ?)?tota(?:l[es]?|al|ux)|sum(?:me|a|ma)?|somme|gesamt(?:summe)?|razem|итого|всего"
    r"|[合总總小][計计]|mean|average|avg|mittelwert|moyenne|promedio|среднее|平均)"
    r"|min(?:imum)?|max(?:imum)?|median|sd|st(?:an)?d(?:ard)?\.? ?(?:dev(?:iation)?)?|var(?:iance)?|count)"
    r"\.?(?: ?\(.*\))? ?:?",
    re.IGNORECASE,
)

_NULL = r"null(?! (?:hyp|model|point))|no[ _-]?data|fehlwert"
_NULL_VALUE = (
    rf"(?:{_NULL}|missing|absent|undefined|invalid|void|dummy|fill|blank|nan?)"
    r"(?:[ _-]data)?[ _-]?(?:value|code|flag)"
)
_DECLARATION = re.compile(rf"\W*(?:{_NULL_VALUE}|{_NULL})(?: code| is)?[\s:=.]*(\S+)", re.IGNORECASE)
_MENTION = re.compile(
    rf"(?<![a-z])(?:{_NULL_VALUE}|{_NULL}|missing|not (?:available|measured|recorded))", re.IGNORECASE
)
# A number that no count of missing values would be.
_CODE = re.compile(
    r"(?<![\w.-])(?<!\d )(?:[-−]\d+(?:[.,]\d+)?(?:e\+?\d+)?"
    r"|9{3,}(?:[.,]\d+)?|99[.,]9+|32767|65535|\d[.\d]*e\+?\d\d)(?!\w)",
    re.IGNORECASE,
)
# Quantities that often head a table, and are no percentages.
_NO_PERCENTAGE = re.compile(
    r"(?i)(?:time|year|day|hour|step|iter\w*|run|case|trial|sample|index|node|seed|depth|height|length|width|span"
    r"|dist\w*|position|angle|temp\w*|pressure|freq\w*|lat\w*|lon\w*|alpha|beta|theta|input|param\w*"
    r"|load|force|mass|dose|speed|velocity|radius|diameter|thickness|size|stress|modulus|density|rate|voltage|current"
    r"|energy|power|flow|wave\w*|duration|age|mean|min|max|value|count)$|.*[(\[]"
)


def is_unit(cell: str) -> bool:
    return len(cell) < 30 and _UNIT.fullmatch(cell) is not None


def are_bracketed_units(cells: Sequence[str]) -> bool:
    return all(_BRACKETED.fullmatch(cell) for cell in cells)


def are_bare_units(cells: Sequence[str]) -> bool:
    """Whether a line below a possible header holds units, such as `m,MPa,kPa`, rather than names."""
    given = [cell for cell in cells if cell.strip("-") and cell != "1"]
    units = [cell for cell in given if is_unit(cell)]
    telling = any(not _ALSO_A_NAME.fullmatch(unit) or (unit in "ms" and len(cells) > 1) for unit in units)
    repeated = len(set(units)) < len(units) or "-" in cells
    return 2 * len(units) > len(given) and (telling or repeated)


def starts_a_name(cells: Sequence[str], comments: Sequence[str], values: np.ndarray) -> bool:
    """Whether a header's leading `#` or `%` means "number of" or "percent", and so marks no comment.

    `comments` are the other marked lines above the data, and `values` some of the first column's.
    """
    mark, name = cells[0][0], cells[0][1:]
    if re.match(r" ?of \w", name, re.IGNORECASE) or any(cell.startswith(mark) for cell in cells[1:]):
        return True
    if any(line.startswith(mark) for line in comments) or not len(values):
        return False
    if mark == "#":
        plural = re.fullmatch(r" ?[^\W\d_]{2,}[^\W\dsui_]s(?: \w+)*", name)
        return bool(plural and (values >= 0).all() and (values == np.round(values)).all())
    if re.fullmatch(r" ?(?:RH|CV|RSD|CO2|O2|(?i:yield|error|change|diff\w*|growth|return|bias)\b.*)", name):
        return True
    prose = re.fullmatch(r" [^\W\d_]{3,}(?: .*)?", name) and not _NO_PERCENTAGE.match(name.strip())
    return bool(prose and np.nanmedian(np.append(values, 0)) <= 100 and not (values < 0).any())


def summary_kind(cell: str) -> Literal["certain", "possible"] | None:
    """Whether a cell labels a row of totals or statistics. "Max" and "SD" may as well be a name and a state."""
    found = _SUMMARY.fullmatch(cell)
    return None if found is None else "certain" if found["certain"] else "possible"


def declared_codes(lines: Iterable[str]) -> list[float]:
    """The numbers that stand for a missing value, by lines such as "Null value: -9999" or "-999 = no data"."""
    codes = []
    for line in lines:
        if (found := _DECLARATION.fullmatch(line.strip())) and is_number(found[1]):
            codes.append(found[1])
        elif _MENTION.search(line):
            codes += _CODE.findall(line)
    return [rough_value(code) for code in codes]
