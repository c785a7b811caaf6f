"""A fitted model that a caller hands to a score, a figure or a measure of risk, and outputs to set beside it."""

from typing import Any

from .checks import Data, as_array, column_names
from .columns import by_name
from .emulator import Emulator
from .errors import InputError


def check_model(model: Any) -> None:
    """Refuse anything but a fitted emulator or field."""
    if not isinstance(model, Emulator):
        raise InputError(
            f"model must be a fitted emulator, such as fit_hetgp gives, not {type(model).__name__}"
        )


def read_outputs(model: Emulator, y: Any, name: str = "y") -> Data:
    """Observed outputs, which may be NaN. A frame's columns are matched by name to a model's several outputs."""
    if len(column_names(y) or ()) > 1:
        y = by_name(y, getattr(model, "_outputs", None), name)
    return as_array(y, name, missing=True)
