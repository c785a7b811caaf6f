"""The one place that imports TensorFlow Probability, which takes seconds and so waits until it is needed."""

import contextlib
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxemu_kernels.distributions import mixture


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


def normal_mixture(centres: jax.Array, width: jax.Array) -> Any:
    """Equal mixtures of normals with `(*batch, m)` centres and `(*batch,)` standard deviations."""
    return _normal_mixture_class()(centres, width)


@functools.cache
def _normal_mixture_class() -> Any:
    tfp, tfd = substrate(), distributions()

    class NormalMixture(tfd.Distribution):
        """TFP's own mixture has no quantile, and its draws cost every component's."""

        def __init__(self, centres: jax.Array, width: jax.Array, name: str = "NormalMixture") -> None:
            self.centres, self.width = centres, width
            parameters = {"centres": centres, "width": width, "name": name}
            super().__init__(centres.dtype, tfd.FULLY_REPARAMETERIZED, False, True, parameters, name=name)

        @classmethod
        def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict[str, Any]:
            properties = tfp.util.ParameterProperties
            return {"centres": properties(event_ndims=1), "width": properties()}

        def _event_shape(self) -> tuple[int, ...]:
            return ()

        def _event_shape_tensor(self) -> jax.Array:
            return jnp.zeros(0, jnp.int32)

        def _default_event_space_bijector(self) -> Any:
            return tfp.bijectors.Identity()

        def _scores(self, value: jax.Array) -> jax.Array:
            value, centres, width = jnp.broadcast_arrays(
                value[..., None], self.centres, self.width[..., None]
            )
            return (value - centres) / width

        def _log_prob(self, value: jax.Array) -> jax.Array:
            total = jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(self._scores(value)), axis=-1)
            return total - jnp.broadcast_to(jnp.log(self.width * self.centres.shape[-1]), total.shape)

        def _cdf(self, value: jax.Array) -> jax.Array:
            return jax.scipy.special.ndtr(self._scores(value)).mean(axis=-1)

        def _survival_function(self, value: jax.Array) -> jax.Array:
            return jax.scipy.special.ndtr(-self._scores(value)).mean(axis=-1)

        def _mean(self) -> jax.Array:
            return self.centres.mean(axis=-1)

        def _variance(self) -> jax.Array:
            return self.centres.var(axis=-1) + self.width**2

        def _quantile(self, level: jax.Array) -> jax.Array:
            def one(centres: jax.Array, width: jax.Array, level: jax.Array) -> jax.Array:
                mean, sd = centres.mean(), jnp.sqrt(centres.var() + width**2)
                return mean + sd * mixture.quantile((centres - mean)[None] / sd, width[None] / sd, level)[0]

            with jax.numpy_rank_promotion("allow"):
                return jnp.vectorize(one, signature="(m),(),()->()")(self.centres, self.width, level)

        def _sample_n(self, n: Any, seed: jax.Array) -> jax.Array:
            first, second = jax.random.split(seed)
            shape = (int(n), *self.width.shape)
            picks = jax.random.randint(first, (*shape, 1), 0, self.centres.shape[-1])
            centres = jnp.take_along_axis(self.centres[None], picks, axis=-1)[..., 0]
            return centres + self.width[None] * jax.random.normal(second, shape, self.width.dtype)

    return NormalMixture
