"""Draws of an emulator's inputs, for each of several scenarios."""

from typing import Any

import jax

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array
from jaxemu._model.emulator import Emulator


def read_draws(model: Emulator, x: Any) -> jax.Array:
    """`(num, n, d)` draws of the inputs at each of n scenarios, in the model's own units."""
    draws = as_array(x, "x")
    wanted = "x must have shape (num, n, d), num draws of the d inputs for each of n scenarios"
    if draws.ndim != 3 or 0 in draws.shape:
        raise InputError(f"{wanted}, but has shape {draws.shape}")
    try:
        points = model._locate(draws.reshape(-1, draws.shape[2]), "each draw")[0]
    except InputError as error:
        raise InputError(f"{wanted}; {error}") from None
    return points.reshape(*draws.shape[:2], -1)
