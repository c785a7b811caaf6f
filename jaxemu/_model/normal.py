"""Quantiles and tails of normal marginals, which may have no variance."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from jaxemu_kernels import safe


def spread(mean: jax.Array, variance: jax.Array) -> jax.Array:
    """The standard deviation, with a floor far below the mean's rounding so that it can divide."""
    info = jnp.finfo(mean.dtype)
    floor = jnp.maximum(float(info.eps) ** 2 * jnp.abs(mean), float(info.tiny) ** 0.45)
    return jnp.maximum(safe.sqrt(variance), jax.lax.stop_gradient(floor))


def scores(mean: jax.Array, sd: jax.Array, thresholds: jax.Array) -> jax.Array:
    """`(m, n, ...)` distances from the mean to `(m,)` thresholds, in standard deviations, cut off at 1e6."""
    gap = jnp.expand_dims(thresholds, range(1, mean.ndim + 1)) - mean[None]
    far = jnp.abs(gap) > 1e6 * sd[None]
    return jnp.where(far, 1e6 * jnp.sign(gap), jnp.where(far, 0, gap) / jnp.where(far, 1, sd[None]))


def quantile(mean: jax.Array, variance: jax.Array, levels: jax.Array) -> jax.Array:
    """`(m, n, ...)` for `(m,)` levels."""
    return mean[None] + safe.sqrt(variance)[None] * jnp.expand_dims(ndtri(levels), range(1, mean.ndim + 1))


def exceedance(mean: jax.Array, variance: jax.Array, thresholds: jax.Array) -> jax.Array:
    """`(m, n, ...)` for `(m,)` thresholds."""
    return ndtr(-scores(mean, spread(mean, variance), thresholds))
