"""Tail probabilities and quantiles of equally weighted normal mixtures, one mixture a point."""

import math

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float


def exceedance(
    centres: Float[Array, "n m"], width: Float[Array, " n"], threshold: Float[Array, " n"]
) -> Float[Array, " n"]:
    """P(Y > threshold) where Y is one of the `centres` plus normal noise of standard deviation `width`."""
    scaled = (threshold[:, None] - centres) * (math.sqrt(0.5) / width)[:, None]
    return lax.erfc(scaled).mean(axis=1) / 2


def _density(centres: Array, width: Array, value: Array) -> Array:
    scaled = (value[:, None] - centres) / width[:, None]
    return jnp.exp(-(scaled**2) / 2).mean(axis=1) / (width * math.sqrt(2 * math.pi))


def quantile(
    centres: Float[Array, "n m"], width: Float[Array, " n"], level: Float[Array, ""]
) -> Float[Array, " n"]:
    """The inverse of `exceedance` at probability 1 - `level`, for mixtures of about unit variance."""
    # Work in the nearer tail, where the probability keeps its relative precision.
    side = jnp.where(level < 0.5, -1, 1).astype(centres.dtype)
    centres, tail = side * centres, jnp.where(level < 0.5, level, 1 - level)
    root = _solve(*lax.stop_gradient((centres, width, tail)))
    # A Newton step of length zero carries the implicit function theorem's derivative.
    miss = exceedance(centres, width, root) - tail
    slope = jnp.maximum(lax.stop_gradient(_density(centres, width, root)), jnp.finfo(width.dtype).eps ** 2)
    return side * (root + (miss - lax.stop_gradient(miss)) / slope)


def _solve(centres: Array, width: Array, tail: Array) -> Array:
    """Newton's method on the normal scores, which falls back on bisection when it leaves the bracket."""
    info = jnp.finfo(centres.dtype)
    target = -ndtri(jnp.maximum(tail, info.tiny))
    lower, upper = centres.min(axis=1) + target * width, centres.max(axis=1) + target * width

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        value, lower, upper, _, count = state
        score = -ndtri(exceedance(centres, width, value))
        lower, upper = jnp.where(score < target, value, lower), jnp.where(score < target, upper, value)
        slope = _density(centres, width, value) * math.sqrt(2 * math.pi) * jnp.exp(score**2 / 2)
        new = value - (score - target) / slope
        new = jnp.where((new >= lower) & (new <= upper), new, (lower + upper) / 2)
        return new, lower, upper, jnp.abs(new - value).max(), count + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[3] > float(info.eps) ** 0.6) & (state[4] < 60)

    start = (jnp.clip(target, lower, upper), lower, upper, jnp.ones_like(tail), jnp.zeros((), jnp.int32))
    return lax.while_loop(unfinished, step, start)[0]
