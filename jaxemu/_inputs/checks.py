"""Every check of a caller's arguments. Values are checked where they are known, and shapes always.

Concrete data comes back as NumPy float64, so that it can be centred and scaled before any cast to float32.
Traced data comes back as it is.
"""

import math
import operator
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxemu._errors import InputError, check_limit
from jaxemu._staging.tracing import Data, is_traced, to_device

Names = tuple[str, ...] | None

MAX_VALUES = 2**31


def as_array(
    value: Any, name: str, *, missing: bool = False, names: Names = None, limit: int = MAX_VALUES
) -> Data:
    """Finite real numbers of any shape. With `missing`, NaN (or a masked entry) is let through."""
    if isinstance(value, Tracer) or (isinstance(value, list | tuple) and is_traced(value)):
        return to_device(value)
    if value is None:
        raise InputError(f"{name} is None; pass an array of numbers")
    if isinstance(value, str | os.PathLike) and os.path.isfile(value):
        raise InputError(f"{name} must be numbers, not a file's name; read the file with jaxemu.io")
    check_limit(math.prod(getattr(value, "shape", ())), limit, f"the size of {name}", "work on a part of it")
    try:
        array = _to_numpy(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be real numbers in rows of equal length: {error}") from error
    bad = np.isinf(array) if missing else ~np.isfinite(array)
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        what = "NaN" if np.isnan(array[index]) else "an infinite value"
        raise InputError(f"{name} has {what}{_place(index, names)}; remove or correct it")
    return array


def _to_numpy(value: Any) -> np.ndarray:
    if hasattr(value, "to_numpy") and hasattr(value, "dtypes"):
        for label, column in value.items() if value.ndim == 2 else [(value.name, value)]:
            if column.dtype.kind in "cmM":
                raise ValueError(f"column {label!r} holds {column.dtype}")
            try:
                column.to_numpy(np.float64, na_value=np.nan)
            except (TypeError, ValueError) as error:
                raise ValueError(f"column {label!r} holds text ({error})") from error
        return value.to_numpy(np.float64, na_value=np.nan)
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.float64), np.nan)
    array = np.asarray(jax.device_get(value) if isinstance(value, jax.Array) else value)
    if array.dtype.kind in "cmM":
        raise ValueError(f"it holds {array.dtype}")
    return array.astype(np.float64, copy=False)


def _place(index: tuple[int, ...], names: Names) -> str:
    if len(index) == 2:
        return f" in row {index[0]}, {column_label(names, index[1])}"
    return {0: "", 1: f" in row {index and index[0]}"}.get(len(index), f" at index {index}")


def column_label(names: Names, index: int) -> str:
    """How a message names a column."""
    return f"column {names[index]!r}" if names else f"column {index}"


def column_names(value: Any) -> Names:
    """The names that a pandas frame or series gives its columns, unless they only count them."""
    if not hasattr(value, "to_numpy"):
        return None
    labels = list(value.columns) if hasattr(value, "columns") else [getattr(value, "name", None)]
    if labels == [None] or labels == list(range(len(labels))):
        return None
    return tuple(str(label) for label in labels)


def as_points(x: Any, name: str = "x", *, most: int = MAX_VALUES) -> tuple[Data, Names]:
    """At `most` points as `(n, d)`, and their columns' names. A 1-D array is `n` points of one input."""
    rows = len(x) if isinstance(x, list | tuple) else max(getattr(x, "shape", ())[:1], default=1)
    check_limit(rows, most, f"the number of rows of {name}", "use fewer")
    names = column_names(x)
    if names and len(set(names)) < len(names):
        raise InputError(f"{name} has two columns of one name, in {list(names)}; rename one")
    points = as_array(x, name, names=names)
    if points.ndim > 2:
        raise InputError(f"{name} must have shape (n, d), one point a row, but has shape {points.shape}")
    if points.size == 0:
        raise InputError(f"{name} is empty (shape {points.shape}); give at least one row and one column")
    return (points if points.ndim == 2 else points.reshape(-1, 1)), names


def check_paired(x: object, y: object, x_name: str = "x", y_name: str = "y") -> None:
    """Refuse two pandas objects whose indexes hold the same labels in different orders.

    Rows are paired by position. Here pandas would pair them by label, and either may be what the caller means.
    """
    first, second = (getattr(value, "index", None) if hasattr(value, "iloc") else None for value in (x, y))
    if first is None or second is None or len(first) != len(second) or first.equals(second):
        return
    if first.nlevels == second.nlevels and first.isin(second).all() and second.isin(first).all():
        raise InputError(
            f"{x_name} and {y_name} have the same index in different orders, as after sorting one of them; pass "
            f"{y_name}.loc[{x_name}.index] to pair rows by label, or {y_name}.to_numpy() to pair them by position"
        )


class Runs(NamedTuple):
    """Independent runs, one a row, without those whose output is missing."""

    x: Data
    """`(n, d)`."""
    y: Data
    """`(n,)` or `(n, k)`, as given."""
    names: Names
    outputs: Names
    rows: np.ndarray
    """The row that each run had in the caller's data."""
    missing: int
    """How many rows were left out. A report must show it."""


def as_runs(x: Any, y: Any, *, minimum: int = 2) -> Runs:
    """Check the `x` and `y` of a fit. NaN in `y` marks a run that gave no result."""
    check_paired(x, y)
    points, names = as_points(x)
    outputs = column_names(y)
    values = as_array(y, "y", missing=True, names=outputs)
    if values.ndim not in (1, 2) or 0 in values.shape[1:]:
        raise InputError(f"y must have shape (n,) or (n, k), but has shape {values.shape}")
    if len(values) != len(points):
        raise InputError(f"x has {len(points)} rows but y has {len(values)}; give one row of each for a run")
    rows = np.arange(len(points))
    if isinstance(values, np.ndarray):
        rows = rows[~np.isnan(values).reshape(len(rows), -1).any(axis=1)]
    missing = len(points) - len(rows)
    if len(rows) < minimum:
        left_out = f" ({missing} more have a missing y)" if missing else ""
        raise InputError(f"x and y hold {len(rows)} run(s){left_out}; at least {minimum} are needed")
    if missing:
        points, values = points[rows], values[rows]
    return Runs(points, values, names, outputs, rows, missing)


def as_count(value: Any, name: str, *, minimum: int = 1) -> int:
    """A whole number of at least `minimum`. A float such as `1e4` will do."""
    if isinstance(value, Tracer):
        raise InputError(f"{name} fixes an array's shape, so it cannot be traced; pass a Python int")
    try:
        count = operator.index(int(value) if isinstance(value, float) and value.is_integer() else value)  # pyright: ignore[reportArgumentType]
    except TypeError:
        count = None
    if count is None or isinstance(value, bool) or count < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return count


def as_fraction(value: Any, name: str) -> float:
    """A number in (0, 1]."""
    number = as_array(value, name)
    if not isinstance(number, np.ndarray) or number.ndim or not 0 < number <= 1:
        raise InputError(f"{name} must be a Python number above 0 and at most 1, not {value!r}")
    return float(number)


def as_list(values: object, name: str) -> Data:
    """A number, or a list of them."""
    array = as_array(values, name)
    if array.ndim > 1 or array.size == 0:
        raise InputError(f"{name} must be a number or a list of numbers, but has shape {array.shape}")
    return array


def as_levels(q: object) -> Data:
    """The level of a quantile, or a list of them."""
    levels = as_list(q, "q")
    if isinstance(levels, np.ndarray) and ((levels <= 0) | (levels >= 1)).any():
        raise InputError(f"q must lie strictly between 0 and 1 (0.95, not 95), but is {levels}")
    return levels


def band_levels(level: object) -> list[float]:
    """The levels of the quantiles that bound a central band of probability `level`."""
    share = as_fraction(level, "level")
    if share == 1:
        raise InputError("level must be below 1, since a band that holds every run has no ends")
    return [(1 - share) / 2, (1 + share) / 2]


def as_choice(value: Any, name: str, options: Sequence[Any]) -> Any:
    """One of `options`."""
    if not isinstance(value, str | None) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def as_key(key: Any) -> jax.Array:
    """One random key, from `jax.random.key` or `jax.random.PRNGKey`."""
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
        return key
    if isinstance(key, Data) and key.dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(jnp.asarray(key))
    raise InputError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}")
