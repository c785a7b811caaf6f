"""Draws of an emulator's inputs, for each of several scenarios."""

import jax

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array
from jaxemu._model.view import View
from jaxemu._types import Numbers


def read_draws(view: View, x: Numbers) -> jax.Array:
    """`(num, n, d)` draws of the inputs at each of n scenarios, in the model's own units."""
    draws = as_array(x, "x")
    wanted = "x must have shape (num, n, d), num draws of the d inputs for each of n scenarios"
    if draws.ndim != 3 or 0 in draws.shape:
        raise InputError(f"{wanted}, but has shape {draws.shape}")
    try:
        points = view.locate(draws.reshape(-1, draws.shape[2]), "each draw")
    except InputError as error:
        raise InputError(f"{wanted}; {error}") from None
    return points.reshape(*draws.shape[:2], -1)
