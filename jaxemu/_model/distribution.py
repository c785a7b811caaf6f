"""A predictive law as a TensorFlow Probability distribution."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxemu._inputs import tfp
from jaxemu._types import Distribution, Shape
from jaxemu_kernels.staging import kernel

from .predictive import Predictive


def as_distribution(law: Predictive) -> Distribution:
    """One of TFP's own classes where it has the law, and otherwise one that calls the law's methods."""
    own = law.to_tfp()
    return _wrapper()(law) if own is None else own


@kernel("method")
def _call(law: Predictive, method: str, *arguments: jax.Array | float) -> jax.Array:
    """A method at values that broadcast against the batch, as TFP's do, and may have more axes."""
    if not arguments:
        return getattr(law, method)()
    batch = jax.eval_shape(law.mean)
    shape = jnp.broadcast_shapes(jnp.shape(arguments[0]), batch.shape)
    rows = jnp.broadcast_to(jnp.asarray(arguments[0], batch.dtype), shape)
    rows = rows.reshape(-1, *shape[len(shape) - batch.ndim :])
    return jax.lax.map(lambda row: getattr(law, method)(row, *arguments[1:]), rows).reshape(shape)


@kernel("shape", "dtype")
def _draw(law: Predictive, key: jax.Array, shape: Shape, dtype: jnp.dtype) -> jax.Array:
    return law.draw(key, shape, dtype)


@functools.cache
def _wrapper() -> Callable[[Predictive], Distribution]:
    substrate, tfd = tfp.substrate(), tfp.distributions()

    class PredictiveLaw(tfd.Distribution):
        def __init__(self, law: Predictive, name: str = "PredictiveLaw") -> None:
            self._law, self._batch = law, jax.eval_shape(law.mean)
            parameters = {"law": law, "name": name}
            super().__init__(self._batch.dtype, tfd.FULLY_REPARAMETERIZED, False, True, parameters, name=name)

        @classmethod
        def _parameter_properties(cls, dtype: object, num_classes: object = None) -> dict[str, object]:
            return {"law": substrate.util.BatchedComponentProperties()}

        def _batch_shape(self) -> Shape:
            return self._batch.shape

        def _batch_shape_tensor(self) -> jax.Array:
            return jnp.asarray(self._batch.shape, jnp.int32)

        def _event_shape(self) -> Shape:
            return ()

        def _event_shape_tensor(self) -> jax.Array:
            return jnp.zeros(0, jnp.int32)

        def _default_event_space_bijector(self) -> object:
            return substrate.bijectors.Identity()

        def _log_prob(self, value: jax.Array) -> jax.Array:
            return _call(self._law, "log_density", value)

        def _cdf(self, value: jax.Array) -> jax.Array:
            return _call(self._law, "tail", value, -1.0)

        def _survival_function(self, value: jax.Array) -> jax.Array:
            return _call(self._law, "tail", value, 1.0)

        def _quantile(self, level: jax.Array) -> jax.Array:
            return _call(self._law, "quantile", level)

        def _mean(self) -> jax.Array:
            return _call(self._law, "mean")

        def _variance(self) -> jax.Array:
            return _call(self._law, "variance")

        def _sample_n(self, n: int, seed: jax.Array) -> jax.Array:
            return _draw(self._law, seed, (int(n), *self._batch.shape), self._batch.dtype)

    return PredictiveLaw
