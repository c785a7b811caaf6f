"""Which columns of a table of runs are its inputs, where the user has not said so."""

import itertools
import re
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.categories import MAX_LEVELS

from ._tables import DataFile, listed

_REMEDY = "name the inputs with --inputs or --laws"
_SEEDS = re.compile(r"(random|rng)?seed")
_RUN_NUMBERS = re.compile(
    r"(run|eval|evaluation|sim|simulation|job|row|rep|replicate|replication|reali[sz]ation)(number|num|no|nr|id|index)?"
    r"|unnamed\d+"
)
# These name the runs only if they differ in nearly every row, unlike a load case or the number of a material.
_LABELS = re.compile(r"(case|sample|trial|test|point|design|experiment|obs)?(number|num|no|nr|id|index|idx)?")
# What a solver or a queue records of a run.
_RECORDS = re.compile(
    r"(run|job|solver|exit|return|error)?status|(exit|return|error)(code|flag)|converged|success|failed|crashed"
    r"|(run|wall|wallclock|cpu|elapsed|solve|solver|compute)time(s|sec|seconds|min|h)?|elapsed(s|sec|seconds)?"
)
_LEAST_ROWS, _MOST_COMPARED = 5, 20


def guess_inputs(table: DataFile, outputs: Sequence[int], worked: np.ndarray) -> list[int]:
    """The columns of numbers and of categories, less those that number the runs. `worked` marks rows with results."""
    numbers = [j for j in table.numeric(without=outputs) if not is_bookkeeping(table, j)]
    numbers = [j for j in numbers if not _is_empty(table, j, worked)]
    texts = set(range(len(table.names))) - {*outputs, *table.numeric()}
    categories = [j for j in sorted(texts) if _holds_categories(table, j, worked)]
    try:
        values = {j: table.numbers([j])[:, 0] for j in numbers}
    except InputError as error:
        raise InputError(f"{error}. If it is no input, {_REMEDY}") from error
    varying = [j for j in numbers if np.ptp(values[j]) > 0]
    for j in list(varying):
        if len(varying) + len(categories) > 1 and _counts_rows(table, j, values[j]):
            _warn(
                table, j, f"seems only to number the rows, so it was left out; if it is an input, {_REMEDY}"
            )
            numbers.remove(j)
            varying.remove(j)
    seen = {j: values[j][worked] for j in varying}
    if responses := _likely_responses(seen, categories, outputs, table.names):
        others = listed((repr(table.names[j]) for j in responses[1:]), 8)
        text = "was taken as an input, but may be a response" + f", and so may {others}" * bool(others)
        _warn(table, responses[0], f"{text}; add it to --output, or {_REMEDY}")
    return sorted(numbers + categories)


def _warn(table: DataFile, column: int, text: str) -> None:
    warnings.warn(f"column {table.names[column]!r} {text}", stacklevel=1)


def _word(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _is_label(name: str, values: np.ndarray) -> bool:
    named = (
        _LABELS.fullmatch(_word(name))
        or _RUN_NUMBERS.fullmatch(_word(name))
        or re.search(r"(?i)[ _.-]id$", name)
    )
    return bool(named) and 2 * len(np.unique(values)) > len(values)


def is_bookkeeping(table: DataFile, column: int) -> bool:
    """Whether its name and its values agree that it numbers the runs, or holds their seeds."""
    name, values = table.names[column], table.columns[column]
    if (
        not isinstance(values, np.ndarray)
        or not len(given := values[~np.isnan(values)])
        or (given != given.round()).any()
    ):
        return False
    if name == "[step]":  # NetLogo's, which is an input only if a run has a row for each step.
        return not np.ptp(given)
    named = _RUN_NUMBERS.fullmatch(_word(name)) or _is_label(name, given)
    return bool(_SEEDS.fullmatch(_word(name)) or (named and given.min() in (0, 1)))


def _is_empty(table: DataFile, column: int, worked: np.ndarray) -> bool:
    """Whether it has no values at all, or lacks them in just the runs that failed, as only a result does."""
    values = table.columns[column]
    blank = (
        np.isnan(values) if isinstance(values, np.ndarray) else np.array([cell is None for cell in values])
    )
    if result := bool(blank.any() and (blank == ~worked).all()):
        _warn(
            table,
            column,
            "is blank where the runs failed, so it is a response and was left out; see --inputs",
        )
    return result or bool(blank.all())


def _holds_categories(table: DataFile, column: int, worked: np.ndarray) -> bool:
    """Whether a column of text has a few labels that recur. Names of runs, dates and remarks have not."""
    counts = Counter(itertools.compress(table.columns[column], worked))
    blanks, rows = counts.pop(None, 0), worked.sum()
    if len(counts) < 2 or len(counts) == rows - blanks or 2 * blanks > rows:
        return False
    if table.names[column].startswith("unnamed "):
        return False
    if len(counts) > min(rows / 2, MAX_LEVELS):
        _warn(
            table,
            column,
            f"has {len(counts)} categories in {rows} runs, so it was left out; to use it, {_REMEDY}",
        )
    elif None in table.columns[column]:
        line = table.lines[list(table.columns[column]).index(None)]
        _warn(
            table,
            column,
            f"has categories but is blank in line {line}, so it was left out; fill it in to use it",
        )
    else:
        return True
    return False


def _counts_rows(table: DataFile, column: int, values: np.ndarray) -> bool:
    """Whether it holds the numbers of the rows in any order, or those that were left when some were dropped."""
    steps = np.diff(np.sort(values))
    if len(values) < _LEAST_ROWS or (values % 1).any() or values.min() < 0:
        return False
    if _is_label(table.names[column], values):
        return True
    first = all(name.startswith("unnamed ") for name in table.names[:column])
    # R calls the row names of a table that it has read X, and readr calls them ...1.
    renamed = re.fullmatch(r"X(\.\d+)?|\.\.\.\d+", table.names[column]) and not table.has("Y")
    if renamed and (column > 0 or table.names[column] != "X") and first and steps.all():
        return True
    # One table after another, each counted from its own start.
    restarts = values[0] <= 1 and ((np.diff(values) == 1) | (values[1:] == values[0])).all()
    lengths = np.diff(np.flatnonzero(np.r_[values == values[0], True]))
    appended = restarts and lengths[0] >= 2 * _LEAST_ROWS and (lengths[1:] < lengths[0]).all()
    thinned = (np.diff(values) > 0).all() and 4 * (steps == 1).sum() >= len(steps)
    return bool((steps == 1).all() or (first and (thinned or appended)))


def _likely_responses(
    values: dict[int, np.ndarray], categories: Sequence[int], outputs: Sequence[int], names: Sequence[str]
) -> list[int]:
    """A table has its inputs on one side and its results on the other, and the results depend on the inputs."""
    stems = {re.sub(r"\d+$", "", names[j]) for j in outputs} - {""}
    siblings = {j for j in values if re.sub(r"\d+$", "", names[j]) in stems}
    found = siblings if len(siblings) < len(values) else set()
    found.update(j for j in (*values, *categories) if _RECORDS.fullmatch(_word(names[j])))
    before = [j for j in values if j < min(outputs)]
    after = [j for j in values if j > min(outputs)]
    if before and len(after) > 1:
        right = np.stack([values[j] for j in after], axis=1)
        if not _depends(right[:, 0], right[:, 1:]) and all(_depends(values[j], right) for j in before):
            return before
    if before or any(j < min(outputs) for j in categories):
        found.update(after, (j for j in categories if j > min(outputs)))
    for j in before[::-1] or after:
        if j not in found:
            others = [own for i, own in values.items() if i != j and i not in found]
            if not others or not _depends(values[j], np.stack(others, axis=1)):
                break
            found.add(j)
    # In the midst of the inputs, only a column that the others all but fix stands out from a correlated input.
    if 1 < len(rest := [j for j in values if j not in found]) <= _MOST_COMPARED:
        left = {
            j: _unexplained(values[j], np.stack([values[i] for i in rest if i != j], axis=1)) for j in rest
        }
        if left[best := min(left, key=left.__getitem__)] < 0.05:
            found.add(best)
    return sorted(found)


def _depends(y: np.ndarray, x: np.ndarray) -> bool:
    return _unexplained(y, x) < 0.7


def _unexplained(y: np.ndarray, x: np.ndarray) -> float:
    """The share of the ranks of `y` that a polynomial in those of `x` leaves; 1 unless it is far beyond chance."""
    from scipy import special, stats

    rows = slice(None, None, 1 + len(y) // 2000)
    y, x = (stats.rankdata(a[rows], axis=0) / len(a[rows]) - 0.5 for a in (y, x))
    first, second = np.triu_indices(min(x.shape[1], 20), 1)
    terms, spread, least = [np.ones((len(y), 1))], ((y - y.mean()) ** 2).sum(), 1.0
    for more in (x, np.c_[x**2, x**3], x[:, first] * x[:, second]):
        basis = np.hstack(terms := [*terms, more])
        coefficients, _, rank, _ = np.linalg.lstsq(basis, y)
        if rank < 2 or (free := len(y) - rank) < 3 or not spread:
            break
        left = min(((y - basis @ coefficients) ** 2).sum() / spread, 1)
        if special.betainc(free / 2, (rank - 1) / 2, left) < 1e-3:
            least = min(least, left * (len(y) - 1) / free)
    return least
