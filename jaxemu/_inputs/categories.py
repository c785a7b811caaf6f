"""Columns of text or pandas categories, which a model sees as positions in a list of levels."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._staging.tracing import is_traced

from .checks import Names, column_label, column_names

MAX_LEVELS = 256


def _cells(x: object) -> list[np.ndarray] | None:
    """The columns of a frame, or of rows that hold text. Anything else gives `None`."""
    if hasattr(x, "to_numpy") and hasattr(x, "dtypes"):
        return [column for _, column in x.items()] if x.ndim == 2 else [x]  # pyright: ignore
    if not isinstance(x, list | tuple | np.ndarray) or is_traced(x):
        return None
    try:
        if np.asarray(x).dtype.kind not in "OU" or np.ndim(x) not in (1, 2) or not len(x):  # pyright: ignore
            return None
    except ValueError:
        return None
    return list(np.asarray(x, object).reshape(len(x), -1).T)


def _number(label: object) -> float | None:
    try:
        return float(label)  # pyright: ignore[reportArgumentType]
    except (TypeError, ValueError):
        return None


def find_levels(x: object, name: str = "x", *, numbered: bool = True) -> dict[int, tuple[str, ...]]:
    """The levels that occur in each categorical column: pandas categories in their own order, text sorted.

    Without `numbered`, pandas categories whose labels are all numbers count as those numbers.
    """
    found = {}
    for i, column in enumerate(_cells(x) or ()):
        where = f"{name}, {column_label(column_names(x), i)},"
        if column.dtype.name == "category":
            labels = list(map(str, column.cat.remove_unused_categories().cat.categories))  # pyright: ignore
            if not numbered and None not in map(_number, labels):
                continue
        elif column.dtype.kind in "OU":
            labels = sorted({cell for cell in column if isinstance(cell, str)})
            words = [label for label in labels if _number(label) is None]
            if not words:
                continue
            if 2 * len(words) < len(set(column)):
                raise InputError(
                    f"{where} holds numbers and also the text {words[0]!r}; correct it, or make the column "
                    "categorical with astype('category')"
                )
            if len(labels) == len(column) > 8:
                raise InputError(f"{where} holds text that differs in every row, so it is no input; drop it")
        else:
            continue
        check_limit(len(labels), MAX_LEVELS, f"the number of levels in {where[:-1]}", "merge the rare ones")
        found[i] = tuple(labels)
    return found


def level_positions(cells: np.ndarray, levels: Sequence[str], where: str, *, labelled: bool) -> np.ndarray:
    """The position of each cell in `levels`.

    A number is itself a position, unless the cells are `labelled`, as in a frame, and the levels are numbers.
    """
    known: dict[object, int] = {level: i for i, level in enumerate(levels)}
    numbers = [_number(level) for level in levels]
    by_value = labelled and None not in numbers
    known |= {(number if by_value else i): i for i, number in enumerate(numbers)}
    cells = np.asarray(cells)
    if cells.dtype.kind in "fiu":
        distinct, index = np.unique(cells, return_inverse=True)
    else:
        distinct, index = cells, np.arange(len(cells))
    found = [known.get(str(c) if isinstance(c, bool | np.bool_) else c, -1) for c in distinct.tolist()]
    positions = np.array(found, float)[index]
    if (positions < 0).any():
        row = int(positions.argmin())
        cell = cells[row : row + 1].tolist()[0]
        hint = "" if isinstance(cell, str) or by_value else f", at positions 0 to {len(levels) - 1}"
        raise InputError(
            f"{where} has the unknown level {cell!r} in row {row}; the known levels are "
            f"{', '.join(map(repr, levels))}{hint}"
        )
    return positions


def encode(x: object, levels: Mapping[int, tuple[str, ...]], names: Names, name: str) -> object:
    """`x` with positions in its categorical columns. Traced points are returned as they are."""
    if not levels or is_traced(x):
        return x
    cells, frame = _cells(x), hasattr(x, "to_numpy")
    if cells is None:
        try:
            numbers = np.asarray(x, float)
        except (TypeError, ValueError):
            return x
        cells = list(numbers.reshape(len(numbers), -1).T) if numbers.ndim in (1, 2) and numbers.size else []
    if len(cells) <= max(levels):
        return x
    for i, known in levels.items():
        cells[i] = level_positions(cells[i], known, f"{name}, {column_label(names, i)},", labelled=frame)
    if not frame:
        return np.column_stack(cells)
    import pandas as pd

    result = pd.DataFrame({i: getattr(column, "array", column) for i, column in enumerate(cells)})
    return result.set_axis(column_names(x) or range(len(cells)), axis=1)
