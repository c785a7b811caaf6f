"""A predictive law as a TensorFlow Probability distribution."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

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
            self._law, dtype = law, jnp.result_type(float)
            super().__init__(
                dtype, tfd.FULLY_REPARAMETERIZED, False, True, {"law": law, "name": name}, name=name
            )

        @property
        def _batch(self) -> jax.ShapeDtypeStruct:
            return jax.eval_shape(self._law.mean)

        def __getitem__(self, index: object) -> Distribution:
            batch = self._batch.shape
            rows = np.arange(np.prod(batch)).reshape(batch)[index]  # pyright: ignore[reportCallIssue, reportArgumentType]

            def is_table(part: object) -> bool:
                return isinstance(part, eqx.Module) and not isinstance(part, Predictive)

            def take(part: jax.Array) -> jax.Array:
                if is_table(part) or not part.ndim:
                    return part
                own = part.shape[len(batch) :]
                return jnp.broadcast_to(part, batch + own).reshape(-1, *own)[rows]

            return as_distribution(jax.tree.map(take, self._law, is_leaf=is_table))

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

    jax.tree_util.register_pytree_node(
        PredictiveLaw, lambda own: ((own._law,), None), lambda _, parts: PredictiveLaw(*parts)
    )
    return PredictiveLaw
