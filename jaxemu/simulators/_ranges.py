"""The values that the simulators accept. The limits are wide, and mostly catch a wrong unit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array, as_points
from jaxemu._inputs.columns import by_name
from jaxemu._staging.tracing import Data
from jaxemu._types import Distribution, Numbers


class Range(NamedTuple):
    """An input's name, its limits, and its unit in words."""

    name: str
    lower: float
    upper: float
    unit: str

    def __str__(self) -> str:
        if self.upper == np.inf:
            return f"at or above {self.lower:g} ({self.unit})"
        return f"between {self.lower:g} and {self.upper:g} ({self.unit})"


def read_rows(x: Numbers, ranges: Sequence[Range], name: str = "x") -> Data:
    """`(n, d)` rows within their ranges. A frame's columns are matched by name."""
    x = by_name(x, [column.name for column in ranges], name)
    rows, _ = as_points(x, name)
    if rows.shape[1] != len(ranges):
        raise InputError(
            f"{name} must have shape (n, {len(ranges)}), one run a row with the columns "
            f"{', '.join(column.name for column in ranges)}, but has shape {as_array(x, name).shape}"
        )
    check_rows(rows, ranges, name)
    return rows


def check_rows(rows: Data, ranges: Sequence[Range], name: str = "x") -> None:
    """Refuse a value outside its column's range. Traced rows cannot be checked."""
    if isinstance(rows, np.ndarray):
        for values, column in zip(rows.T, ranges, strict=True):
            outside = (values < column.lower) | (values > column.upper)
            if outside.any():
                row = int(outside.argmax())
                raise InputError(
                    f"{name} has {values[row]:.6g} in row {row}, column {column.name!r}, which must lie "
                    f"{column}; check its unit and the order of the columns"
                )


def as_number(value: Any, allowed: Range) -> float:
    """A Python number within its range."""
    number = as_array(value, allowed.name)
    if not isinstance(number, np.ndarray) or number.ndim or not allowed.lower <= number <= allowed.upper:
        raise InputError(f"{allowed.name} must be a Python number {allowed}, not {value!r}")
    return float(number)


def set_number(owner: Any, allowed: Range) -> None:
    """Check a frozen dataclass's field, and store it as a float, which can be hashed."""
    object.__setattr__(owner, allowed.name, as_number(getattr(owner, allowed.name), allowed))


def uniform_laws(bounds: Any) -> tuple[Distribution, ...]:
    """A frozen uniform law for each pair of bounds."""
    from scipy import stats

    return tuple(stats.uniform(float(lower), float(upper - lower)) for lower, upper in bounds)
