"""The law of a simulator's output at given inputs."""

import abc
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array, as_key
from jaxemu._inputs.columns import Columns
from jaxemu._staging.tracing import Data, to_device
from jaxemu_kernels.staging import kernel, map_blocks

from .latent_law import as_draws
from .report import Report

Shape = tuple[int, ...]


class Emulator(eqx.Module):
    """The law of a simulator's output at given inputs.

    `x` is `(n, d)`, or `(n,)` for one input: an array, a list or a pandas frame. Several outputs add a last
    axis to every result. A model that lives on a grid or a mesh may be called without `x`, and then gives
    results in that grid's shape; levels or thresholds may then stand first, as in `field.quantile(0.9)`.
    """

    # A subclass writes the abstract methods, as pure functions of `(n, d)` points that `_columns` has
    # standardised. The public methods check the input, compile, and cut the points into blocks.

    _columns: eqx.AbstractVar[Columns]
    report: eqx.AbstractVar[Report]
    """What the fit chose, whether it converged, and its error estimate."""

    @abc.abstractmethod
    def _mean(self, points: jax.Array) -> jax.Array:
        """`(n, ...)`."""

    @abc.abstractmethod
    def _variance(self, points: jax.Array) -> jax.Array:
        """`(n, ...)`."""

    @abc.abstractmethod
    def _quantile(self, points: jax.Array, levels: jax.Array) -> jax.Array:
        """`(m, n, ...)` for `(m,)` levels."""

    @abc.abstractmethod
    def _exceedance(self, points: jax.Array, thresholds: jax.Array) -> jax.Array:
        """`(m, n, ...)` for `(m,)` thresholds."""

    @abc.abstractmethod
    def _sample(self, key: jax.Array, points: jax.Array, num: int) -> jax.Array:
        """`(num, n, ...)`. This one gets all the points at once."""

    @abc.abstractmethod
    def _distribution(self, points: jax.Array, shape: Shape) -> Any:
        """A TFP distribution in which `shape` stands for the points. It is not called under `jit`."""

    @property
    def _block_size(self) -> int:
        """How many points to evaluate together."""
        return 4096

    def _grid(self) -> tuple[jax.Array, Shape]:
        """The standardised points, and their shape, that stand for an `x` left out."""
        raise InputError("x is needed: this model has no grid or mesh of its own")

    def _locate(self, x: Any, name: str = "x") -> tuple[jax.Array, Shape]:
        if x is None:
            return self._grid()
        points = self._columns.read(x, name)
        return points, points.shape[:1]

    def _at(self, method: str, x: Any, *arguments: jax.Array, axis: int = 0) -> jax.Array:
        """`self.<method>(points, *arguments)`, compiled and in blocks; the points lie on its `axis`."""
        points, shape = self._locate(x)
        return _blockwise(self, points, arguments, method, axis, shape)

    def mean(self, x: Any = None) -> jax.Array:
        """The mean of a new run at each point, `(n,)`."""
        return self._at("_mean", x)

    def variance(self, x: Any = None) -> jax.Array:
        """The variance of a new run, `(n,)`, with noise and fitting uncertainty."""
        return self._at("_variance", x)

    def quantile(self, x: Any = None, q: Any = None) -> jax.Array:
        """The quantile at level `q` in (0, 1): `(n,)`, or `(len(q), n)` for several levels."""
        x, levels = (None, as_levels(x)) if q is None else (x, as_levels(q))
        return self._at("_quantile", x, to_device(levels), axis=levels.ndim)

    def exceedance(self, x: Any = None, threshold: Any = None) -> jax.Array:
        """P(Y > threshold): `(n,)`, or `(len(threshold), n)` for several thresholds."""
        x, threshold = (None, x) if threshold is None else (x, threshold)
        thresholds = as_list(threshold, "threshold")
        return self._at("_exceedance", x, to_device(thresholds), axis=thresholds.ndim)

    def sample(self, key: Any, x: Any = None, *, num: int) -> jax.Array:
        """`(num, n)` new runs. Gradients flow to `x` and to the model."""
        points, shape = self._locate(x)
        return _sample(self, as_key(key), points, as_draws(num, len(points)), shape)

    def distribution(self, x: Any = None) -> Any:
        """The law at each point as a TensorFlow Probability distribution with batch shape `(n,)`."""
        return self._distribution(*self._locate(x))

    def __repr__(self) -> str:
        return repr(self.report)

    def _repr_html_(self) -> str:
        return self.report._repr_html_()


def as_list(values: Any, name: str) -> Data:
    """A number, or a list of them."""
    array = as_array(values, name)
    if array.ndim > 1 or array.size == 0:
        raise InputError(f"{name} must be a number or a list of numbers, but has shape {array.shape}")
    return array


def as_levels(q: Any) -> Data:
    """The level of a quantile, or a list of them."""
    levels = as_list(q, "q")
    if isinstance(levels, np.ndarray) and ((levels <= 0) | (levels >= 1)).any():
        raise InputError(f"q must lie strictly between 0 and 1 (0.95, not 95), but is {levels}")
    return levels


def unflatten(result: jax.Array, axis: int, shape: Shape) -> jax.Array:
    """Give the points' axis of `result` the grid's `shape`."""
    return result.reshape(result.shape[:axis] + shape + result.shape[axis + 1 :])


@kernel("method", "axis", "shape")
def _blockwise(
    model: Emulator, points: jax.Array, arguments: tuple[jax.Array, ...], method: str, axis: int, shape: Shape
) -> jax.Array:
    def block(rows: jax.Array) -> jax.Array:
        if [argument.ndim for argument in arguments] == [0]:  # One level or threshold, not a list.
            return getattr(model, method)(rows, arguments[0][None])[0]
        return getattr(model, method)(rows, *arguments)

    return unflatten(map_blocks(block, points, size=model._block_size, axis=axis), axis, shape)


@kernel("num", "shape")
def _sample(model: Emulator, key: jax.Array, points: jax.Array, num: int, shape: Shape) -> jax.Array:
    return unflatten(model._sample(key, points, num), 1, shape)
