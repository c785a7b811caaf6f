"""Coordinates such as 1e7 + [0, 1] keep their digits in float32 as a rounded value and what it lost."""

import jax
import numpy as np

from jaxemu._staging.tracing import Data, float_type, to_device


def rounding(value: Data) -> jax.Array | None:
    """What the cast to the working type takes from `value`; `None` in float64."""
    if float_type() == np.float64:
        return None
    return to_device(
        value - value.astype(np.float32) if isinstance(value, np.ndarray) else np.zeros(value.shape)
    )


def exact(value: Data, lost: jax.Array | None) -> np.ndarray:
    """The coordinates as they were given, on the host."""
    value, lost = jax.device_get((value, lost))
    return np.asarray(value, np.float64) + (0 if lost is None else np.asarray(lost, np.float64))


def centred(points: jax.Array, lost: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """An origin amid `(n, d)` points, and their offsets from it."""
    origin = jax.lax.stop_gradient(points.min(axis=0) / 2 + points.max(axis=0) / 2)
    offsets = points - origin[None, :]
    return origin, offsets if lost is None else offsets + lost
