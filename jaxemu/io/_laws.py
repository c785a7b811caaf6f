"""The TOML file that gives each input its law, by the parameters that an engineer knows."""

import math
import re
import tomllib
from collections.abc import Callable, Mapping

from jaxemu._errors import InputError, check_limit
from jaxemu._files.paths import PathLike, read_text
from jaxemu._inputs.joint import Inputs
from jaxemu._inputs.marginals import InputLaw
from jaxemu._inputs.reading import MAX_ATOMS, read_law
from jaxemu._types import Distribution

_MOMENTS, _ENDS = ("mean", "sd"), ("lower", "upper")
_PARAMETERS = {
    **dict.fromkeys(("normal", "lognormal", "gumbel", "weibull", "gamma"), _MOMENTS),
    **dict.fromkeys(("uniform", "loguniform", "integer"), _ENDS),
}
_POSITIVE = ("lognormal", "weibull", "gamma", "loguniform")
_PAIRS = "a table [correlation] with lines such as modulus.load = 0.5"


def read_laws(path: PathLike, *, encoding: str | None = None) -> Inputs:
    """The inputs that a TOML file describes, one table each, in the file's order.

    | a table holds | and |
    |---|---|
    | `law = "normal"`, `"lognormal"`, `"gumbel"`, `"weibull"` or `"gamma"` | `mean` and `sd`, of the variable itself |
    | `law = "uniform"`, `"loguniform"` or `"integer"` | `lower` and `upper`, both included |
    | `categories = ["clay", "sand"]`, or `values = [8, 10, 12]` | `chances = [...]`, unless they are equal |

    A table `[correlation]` with lines such as `modulus.load = 0.5` joins inputs by a Gaussian copula.
    """
    tables = _parse(read_text(path, encoding), path)
    try:
        pairs = tables.pop("correlation") if _holds_pairs(tables.get("correlation")) else {}
        if not tables:
            raise InputError('it names no input; begin each with a table such as [load] and law = "uniform"')
        laws = {name: _law(name, table) for name, table in tables.items()}
        return Inputs(laws, _correlations(pairs, laws) or None)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _parse(text: str, path: PathLike) -> dict[str, object]:
    try:
        return tomllib.loads(text)
    except RecursionError as error:
        raise InputError(f"{path} nests its brackets too deeply to be a file of laws") from error
    except ValueError as error:
        if "\xa0" in text:  # Text that is copied from a page or a document has these in place of spaces.
            return _parse(text.replace("\xa0", " "), path)
        found = re.search(r"at line (\d+)", str(error))
        lines = text.rstrip().split("\n")
        number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[number - 1].strip()
        if re.search("twice|overwrite", str(error)):
            remedy = "give each input, and each of its keys, once"
        elif line.startswith("["):
            remedy = 'put a name with spaces or signs in straight quotes, as in ["wall thickness"]'
        else:
            remedy = 'write key = value, with text in straight quotes, "normal", and numbers as 0.5 or 2e11'
        raise InputError(f"{path}, line {number}: {line[:80]!r} is not valid TOML; {remedy}") from error


def _holds_pairs(table: object) -> bool:
    """Whether a table called `correlation` is that, and not an input of this name."""
    own = ("law", "categories", "values")
    return table is not None and not (
        isinstance(table, dict) and any(isinstance(table.get(key), str | list) for key in own)
    )


def _law(name: str, table: object) -> InputLaw:
    where = f"input {name!r}"
    if not isinstance(table, dict):
        raise InputError(f"{name!r} is not a table; begin each input with its name in brackets, [{name}]")
    if not name.strip():
        raise InputError("an input has an empty name; give it one")
    if "correlation" in table:
        raise InputError(f"{where} has the key 'correlation'; give correlations in {_PAIRS}")
    if "law" not in table:
        for key in ("categories", "values"):
            if key in table:
                return read_law(_listed(table, key, where), where)
        nested = any(isinstance(value, dict) for value in table.values())
        raise InputError(
            f"{where} has no key 'law'; set it to one of {', '.join(_PARAMETERS)}, or list 'categories' or "
            "'values'" + ('. A name with a dot needs quotes, as in ["a.b"]' if nested else "")
        )
    family = re.sub(r"[-_ ]", "", str(table["law"])).lower()
    if family not in _PARAMETERS:
        raise InputError(
            f"{where}: 'law' is {table['law']!r}, but must be one of {', '.join(_PARAMETERS)}; for a list, "
            "give 'categories' or 'values' in place of 'law'"
        )
    keys = _PARAMETERS[family]
    takes = f"the law {family!r} takes {keys[0]!r} and {keys[1]!r}"
    _refuse_others(table, ("law", *keys), where, takes)
    for key in keys:
        if key not in table:
            raise InputError(f"{where} has no key {key!r}; {takes}")
    first, second = (_number(table[key], where, key) for key in keys)
    _check(family, first, second, where)
    try:
        return read_law(_distribution(family, first, second), where)
    except (ArithmeticError, ValueError) as error:
        raise InputError(
            f"{where}: no {family} law can be computed with {keys[0]!r} = {first:g} and {keys[1]!r} = "
            f"{second:g}; check that both are in the same unit"
        ) from error


def _refuse_others(table: Mapping[str, object], allowed: tuple[str, ...], where: str, takes: str) -> None:
    for key in table:
        if key not in allowed:
            raise InputError(f"{where} has the unknown key {key!r}; {takes}")


def _number(value: object, where: str, key: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
        quotes = ", without quotes" if isinstance(value, str) else ""
        raise InputError(f"{where}: {key!r} must be a finite number{quotes}, not {value!r}")
    return float(value)


def _check(family: str, first: float, second: float, where: str) -> None:
    keys = _PARAMETERS[family]
    if family in _POSITIVE and first <= 0:
        itself = "; it is that of the variable itself, not of its logarithm"
        raise InputError(
            f"{where}: {keys[0]!r} must be above 0 for the law {family!r}, not {first:g}{itself}"
        )
    fixed = f"; for an input that never varies, write values = [{first:g}] in place of the law"
    if keys == _MOMENTS and second <= 0:
        raise InputError(f"{where}: 'sd' must be above 0, not {second:g}{fixed * (second == 0)}")
    if keys == _ENDS and second <= first:
        raise InputError(
            f"{where}: 'upper' must be above 'lower', {first:g}, not {second:g}{fixed * (second == first)}"
        )
    if family == "integer":
        for key, value in zip(keys, (first, second), strict=True):
            if value % 1:
                raise InputError(
                    f"{where}: {key!r} must be a whole number for the law 'integer', not {value}"
                )
        span = f"{where}: the number of integers from 'lower' to 'upper'"
        check_limit(int(second - first) + 1, MAX_ATOMS, span, "use the law 'uniform'")


def _distribution(family: str, first: float, second: float) -> Distribution:
    from scipy import stats

    def lognormal(mean: float, sd: float) -> Distribution:
        variance = math.log1p((sd / mean) ** 2)
        return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))

    def gumbel(mean: float, sd: float) -> Distribution:
        scale = sd * math.sqrt(6) / math.pi
        return stats.gumbel_r(mean - 0.5772156649015329 * scale, scale)

    def weibull(mean: float, sd: float) -> Distribution:
        inverse = _weibull_inverse_shape(sd / mean)
        return stats.weibull_min(1 / inverse, scale=mean / math.gamma(1 + inverse))

    families: dict[str, Callable[[float, float], Distribution]] = {
        "normal": stats.norm,
        "lognormal": lognormal,
        "gumbel": gumbel,
        "weibull": weibull,
        "gamma": lambda mean, sd: stats.gamma((mean / sd) ** 2, scale=sd * (sd / mean)),
        "uniform": lambda lower, upper: (lower, upper),
        "loguniform": stats.loguniform,
        "integer": lambda lower, upper: range(int(lower), int(upper) + 1),
    }
    return families[family](first, second)


def _weibull_inverse_shape(variation: float) -> float:
    """The `1 / k` that solves `1 + variation**2 = Gamma(1 + 2 / k) / Gamma(1 + 1 / k)**2`."""
    from scipy.optimize import brentq

    if variation < 1e-5:  # The two log gammas cancel, and their limit is that of a Gumbel law.
        return variation * math.sqrt(6) / math.pi

    def excess(inverse: float) -> float:
        return math.lgamma(1 + 2 * inverse) - 2 * math.lgamma(1 + inverse) - math.log1p(variation**2)

    return float(brentq(excess, 1e-6, 50.0, xtol=1e-15))  # pyright: ignore[reportArgumentType]


def _listed(table: Mapping[str, object], key: str, where: str) -> dict[str | float, float]:
    """From each category, or each value, to its chance."""
    _refuse_others(table, (key, "chances"), where, f"{key!r} goes only with 'chances'")
    items = table[key]
    example = '["clay", "sand"]' if key == "categories" else "[8, 10, 12]"
    if not isinstance(items, list) or not items or not all(isinstance(i, str | int | float) for i in items):
        raise InputError(f"{where}: {key!r} must be a list such as {example}, not {items!r}")
    labels = [_number(item, where, key) if key == "values" else str(item).strip() for item in items]
    if "" in labels or len(set(labels)) < len(labels):
        raise InputError(f"{where}: {key!r} must list each once, and none empty, but is {items!r}")
    chances = table.get("chances", [1 / len(items)] * len(items))
    if not isinstance(chances, list) or len(chances) != len(items):
        raise InputError(f"{where}: 'chances' must list {len(items)} numbers, one for each of {key!r}")
    return dict(zip(labels, (_number(chance, where, "chances") for chance in chances), strict=True))


def _correlations(table: object, laws: Mapping[str, InputLaw]) -> dict[tuple[str, str], float]:
    pairs: dict[tuple[str, str], float] = {}
    if not isinstance(table, dict):
        raise InputError(f"'correlation' must be {_PAIRS}")
    for first, row in table.items():
        if not isinstance(row, dict):
            raise InputError(f"[correlation] has the key {first!r}, but must be {_PAIRS}, for two inputs")
        for second, given in row.items():
            key = f"{first}.{second}"
            for name in (first, second):
                if name not in laws:
                    raise InputError(
                        f"[correlation]: {key!r} names no input {name!r}; the inputs are {', '.join(laws)}"
                    )
            value = _number(given, "[correlation]", key)
            if first == second or not -1 < value < 1:
                raise InputError(
                    f"[correlation]: {key!r} must join two different inputs by a number between -1 and 1, "
                    f"both excluded, not {value:g}"
                )
            if pairs.pop((second, first), value) != value:
                raise InputError(
                    f"[correlation]: {key!r} differs from '{second}.{first}'; give each pair once"
                )
            pairs[first, second] = value
    return pairs
