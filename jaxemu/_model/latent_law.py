"""The law of a field's latent vector: a differentiable map of normal noise."""

import abc
import math

import equinox as eqx
import jax

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import MAX_VALUES, as_array, as_count, as_key
from jaxemu._saved import saved
from jaxemu._staging.padding import by_points
from jaxemu._staging.tracing import float_type, to_device
from jaxemu._types import Key, Numbers
from jaxemu_kernels.staging import kernel


def as_draws(num: int, size: int) -> int:
    """How many draws to make, of `size` values each."""
    count = as_count(num, "num")
    check_limit(count * size, MAX_VALUES, "the number of values to draw", "lower num, and draw in parts")
    return count


class Law(eqx.Module):
    """The law of a random vector of `dimension` entries."""

    dimension: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _transform(self, noise: jax.Array) -> jax.Array:
        """`(num, dimension)` standard normal noise to draws of that shape."""

    @abc.abstractmethod
    def _log_prob(self, z: jax.Array) -> jax.Array:
        """`(num, dimension)` to `(num,)`."""

    def transform(self, noise: Numbers) -> jax.Array:
        """Map standard normal `noise`, `(..., dimension)`, to draws of that shape."""
        return _at(self, "_transform", _as_vectors(noise, "noise", self.dimension))

    def sample(self, key: Key, *, num: int) -> jax.Array:
        """`(num, dimension)` independent draws."""
        return _sample(self, as_key(key), as_draws(num, self.dimension))

    def log_prob(self, z: Numbers) -> jax.Array:
        """The log density at `z`, `(..., dimension)`, with shape `(...)`."""
        return _at(self, "_log_prob", _as_vectors(z, "z", self.dimension))


@saved("latent.normal")
class StandardNormal(Law):
    """Independent standard normal entries."""

    dimension: int = eqx.field(static=True)  # pyright: ignore[reportIncompatibleVariableOverride]

    @property
    def kind(self) -> str:
        return "gaussian"

    def _transform(self, noise: jax.Array) -> jax.Array:
        return noise

    def _log_prob(self, z: jax.Array) -> jax.Array:
        return -((z**2).sum(axis=1) + self.dimension * math.log(2 * math.pi)) / 2


def _as_vectors(value: Numbers, name: str, size: int) -> jax.Array:
    array = as_array(value, name)
    if array.shape[-1:] != (size,):
        raise InputError(f"{name} must have {size} entries on its last axis, but has shape {array.shape}")
    return to_device(array)


def _at(law: Law, method: str, vectors: jax.Array) -> jax.Array:
    if vectors.ndim == 1:
        return _apply(law, method, vectors)
    size = math.prod(vectors.shape[1:])
    return by_points(lambda law, rows: _apply(law, method, rows), law, vectors, size=size)


@kernel("method")
def _apply(law: Law, method: str, vectors: jax.Array) -> jax.Array:
    batch = vectors.shape[:-1]
    result = getattr(law, method)(vectors.reshape(math.prod(batch), vectors.shape[-1]))
    return result.reshape(batch + result.shape[1:])


@kernel("num")
def _sample(law: Law, key: jax.Array, num: int) -> jax.Array:
    return law._transform(jax.random.normal(key, (num, law.dimension), float_type()))
