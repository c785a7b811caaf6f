"""The one place that imports TensorFlow Probability, which takes seconds and so waits until it is needed."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from types import ModuleType

import jax


@functools.cache
def substrate() -> ModuleType:
    """`tensorflow_probability.substrates.jax`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            from tensorflow_probability.substrates import jax as tfp

            _ = tfp.distributions.Normal  # Its modules load, and warn, at first use.
        except (AttributeError, ImportError, TypeError) as error:
            raise ImportError(_diagnosis(error)) from error
    return tfp


def _diagnosis(error: Exception) -> str:
    """Two packages install the same module, each over the other's files, and the stable one lags behind JAX."""
    from importlib import metadata

    installed = []
    for name in ("tensorflow-probability", "tfp-nightly"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            installed.append(f"{name} {metadata.version(name)}")
    if len(installed) == 2:
        cause = f"{' and '.join(installed)} are both installed, and overwrite each other's files"
    else:
        cause = f"{installed[0]} does not suit JAX {jax.__version__}" if installed else "it is not installed"
    return (
        f"TensorFlow Probability cannot be loaded: {cause} ({error}). Run "
        "`pip uninstall -y tensorflow-probability tfp-nightly` and then `pip install tfp-nightly`"
    )


@contextlib.contextmanager
def promoting() -> Iterator[None]:
    """TFP relies on JAX's implicit promotions, which a caller may have switched off."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def distributions() -> ModuleType:
    """`tensorflow_probability.substrates.jax.distributions`."""
    return substrate().distributions
