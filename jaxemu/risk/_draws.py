"""Checks of the arguments that the risk functions share."""

from typing import Any

import jax
import numpy as np

from .._core.checks import Data, as_array
from .._core.emulator import Emulator
from .._core.errors import InputError


def check_model(model: Any) -> None:
    if not isinstance(model, Emulator):
        raise InputError(
            f"model must be a fitted emulator, such as fit_hetgp gives, not {type(model).__name__}"
        )


def as_list(value: Any, name: str) -> Data:
    """A number, or a list of them."""
    array = as_array(value, name)
    if array.ndim > 1 or array.size == 0:
        raise InputError(f"{name} must be a number or a list of numbers, but has shape {array.shape}")
    return array


def read_draws(model: Emulator, x: Any) -> jax.Array:
    """`(num, n, d)` draws of the inputs at each of n scenarios, in the model's own units."""
    draws, dimension = as_array(x, "x"), model._columns.dimension
    if draws.ndim != 3 or draws.shape[2] != dimension or 0 in draws.shape:
        raise InputError(
            f"x must have shape (num, n, {dimension}), num draws of the inputs for each of n scenarios, "
            f"but has shape {np.shape(draws)}"
        )
    return model._columns.standardise(draws.reshape(-1, dimension)).reshape(draws.shape)
