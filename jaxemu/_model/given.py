"""A fitted model that a caller hands to a score, a figure or a measure of risk, and outputs to set beside it."""

from typing import Any

import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array, as_fraction, column_names
from jaxemu._inputs.columns import by_name
from jaxemu._staging.tracing import Data

from .emulator import Emulator


def check_model(model: Any) -> None:
    """Refuse anything but a fitted emulator or field."""
    if not isinstance(model, Emulator):
        raise InputError(
            f"model must be a fitted emulator, such as fit_hetgp gives, not {type(model).__name__}"
        )


def read_observed(model: Emulator, y: Any, shape: tuple[int, ...], name: str = "y") -> Data:
    """`(R, *shape)` outputs, which may be NaN, from values of that shape or from several rows of them.

    A frame's columns are matched by name to a model's several outputs.
    """
    if len(column_names(y) or ()) > 1:
        y = by_name(y, getattr(model, "_outputs", None), name)
    values = as_array(y, name, missing=True)
    if values.shape == (*shape, 1):
        values = values[..., 0]
    if shape not in (values.shape, values.shape[1:]):
        raise InputError(
            f"{name} must have the predictions' shape {shape}, or rows of that shape, but has {values.shape}"
        )
    if isinstance(values, np.ndarray) and np.isnan(values).all():
        raise InputError(f"{name} has no values: all are NaN")
    return values.reshape(-1, *shape)


def band_levels(level: Any) -> list[float]:
    """The levels of the quantiles that bound a central band of probability `level`."""
    share = as_fraction(level, "level")
    if share == 1:
        raise InputError("level must be below 1, since a band that holds every run has no ends")
    return [(1 - share) / 2, (1 + share) / 2]
