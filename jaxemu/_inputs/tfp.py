"""The one place that imports TensorFlow Probability, which takes seconds and so waits until it is needed."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import jax


@functools.cache
def substrate() -> Any:
    """`tensorflow_probability.substrates.jax`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        from tensorflow_probability.substrates import jax as tfp

        _ = tfp.distributions.Normal  # Its modules load, and warn, at first use.
    return tfp


@contextlib.contextmanager
def promoting() -> Iterator[None]:
    """TFP relies on JAX's implicit promotions, which a caller may have switched off."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def distributions() -> Any:
    """`tensorflow_probability.substrates.jax.distributions`."""
    return substrate().distributions
