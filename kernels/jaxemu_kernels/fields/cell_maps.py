"""Rising maps, one a cell, that give a generator's values the ensemble's own law in that cell."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jaxemu_kernels import safe

KNOTS = 40
_EVEN_KNOTS = 16


def quantiles(ordered: Float[Array, "s cells"], levels: Float[Array, "l cells"]) -> Float[Array, "l cells"]:
    """Each cell's quantiles, between its sorted values, which stand at the middles of equal shares."""
    place = jnp.clip(levels * len(ordered) - 0.5, 0, len(ordered) - 1)
    below = jnp.minimum(jnp.floor(place), len(ordered) - 2)
    lower, upper = (jnp.take_along_axis(ordered, below.astype(int) + i, axis=0) for i in (0, 1))
    return lower + (place - below) * (upper - lower)


def even_knots(
    lower: Float[Array, " cells"], upper: Float[Array, " cells"], count: int
) -> Float[Array, "l cells"]:
    """`count` evenly spaced knots in each cell."""
    return lower[None, :] + jnp.linspace(0, 1, count, dtype=lower.dtype)[:, None] * (upper - lower)[None, :]


def quantile_knots(ordered: Float[Array, "s cells"]) -> Float[Array, "l cells"]:
    """Knots where each cell's values lie, and others across the gaps between their clusters."""
    levels = ndtr(jnp.linspace(-2.8, 2.8, KNOTS - _EVEN_KNOTS, dtype=ordered.dtype))
    dense = quantiles(ordered, jnp.broadcast_to(levels[:, None], (len(levels), ordered.shape[1])))
    margin = 0.01 * (ordered[-1] - ordered[0])
    even = even_knots(ordered[0] - margin, ordered[-1] + margin, _EVEN_KNOTS)
    return jnp.sort(jnp.concatenate([dense, even]), axis=0)


def shares_below(values: Float[Array, "n cells"], knots: Float[Array, "l cells"]) -> Float[Array, "l cells"]:
    """The share of each cell's values below each knot, counted with a step that is smooth in both."""
    gaps = jnp.pad(jnp.diff(knots, axis=0), ((1, 1), (0, 0)), mode="edge")
    slope = 1 / (jnp.minimum(gaps[1:], gaps[:-1]) + 1e-6)

    def add(total: Array, row: Array) -> tuple[Array, None]:
        t = jnp.clip((knots - row[None, :]) * slope + 0.5, 0, 1)
        return total + t * t * (3 - 2 * t), None

    return lax.scan(jax.checkpoint(add), jnp.zeros_like(knots), values)[0] / len(values)  # pyright: ignore[reportPrivateImportUsage]


def interpolate(
    x: Float[Array, "n cells"], knots: Float[Array, "l cells"], heights: Float[Array, "l cells"]
) -> Float[Array, "n cells"]:
    """The broken line through each cell's knots and heights, level beyond its ends."""
    slopes = safe.divide(jnp.diff(heights, axis=0), jnp.diff(knots, axis=0))
    x = jnp.clip(x, knots[:1], knots[-1:])

    def at(table: Array, index: Array) -> Array:
        return jnp.take_along_axis(table, index, axis=0, mode="clip")

    piece = jnp.zeros(x.shape, jnp.int32)
    for bit in reversed(range((len(slopes) - 1).bit_length())):
        trial = jnp.minimum(piece + 2**bit, len(slopes) - 1)
        piece = jnp.where(at(lax.stop_gradient(knots), trial) <= x, trial, piece)
    return at(heights, piece) + at(slopes, piece) * (x - at(knots, piece))


def thresholds(
    shares: Float[Array, "k cells"], knots: Float[Array, "l cells"], below: Float[Array, "l cells"]
) -> Float[Array, "k cells"]:
    """The values that have the given `shares` below them; far out for none or all, so that no draw crosses."""
    inner = interpolate(shares, below + 1e-6 * jnp.arange(len(below), dtype=below.dtype)[:, None], knots)
    return jnp.where(shares <= 0, -1e4, jnp.where(shares >= 1, 1e4, inner))


def staircase(
    x: Float[Array, "n cells"], cuts: Float[Array, "k cells"], codes: Float[Array, " codes"]
) -> Float[Array, "n cells"]:
    """The code above the highest cut that `x` exceeds."""
    result = jnp.broadcast_to(codes[0], x.shape)
    for i in range(len(cuts)):
        result = jnp.where(x > cuts[i, None], codes[i + 1], result)
    return result


def soft_staircase(
    x: Float[Array, "n cells"],
    cuts: Float[Array, "k cells"],
    codes: Float[Array, " codes"],
    width: Float[Array, ""],
) -> Float[Array, "n cells"]:
    """`staircase` with logistic steps of the given `width`."""
    result = jnp.broadcast_to(codes[0], x.shape)
    for i in range(len(cuts)):
        result += jax.nn.sigmoid((x - cuts[i, None]) / width) * (codes[i + 1] - codes[i])
    return result


def balanced_biases(
    layers: Float[Array, "n cells k"], shares: Float[Array, "cells k"]
) -> Float[Array, "cells k"]:
    """What to add to each layer so that it is the highest in its share of the draws; far down for a share of none."""
    spread = jnp.sqrt(shares * (1 - shares)) + 0.05
    absent = jnp.where(shares > 0, 0, -1e4).astype(shares.dtype)

    def step(biases: Array, rate: Array) -> tuple[Array, None]:
        def count(total: Array, draw: Array) -> tuple[Array, None]:
            scores = draw.astype(biases.dtype) + biases
            return total + (scores == scores.max(axis=1, keepdims=True)).astype(total.dtype), None

        won = lax.scan(count, jnp.zeros_like(shares), layers)[0] / len(layers)
        return biases + rate * (shares - won) / spread, None

    return lax.scan(step, absent, jnp.linspace(0.6, 0.1, 24, dtype=shares.dtype))[0]
