"""Increasing maps between a normal score and a value: rational quadratic splines with straight tails.

The spline is that of Gregory and Delbourgo. It increases for any positive slopes and inverts in closed form.
A table is `(scores, values, log_slopes)` at the knots, each `(..., KNOTS)`.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

KNOTS = 128
# The least step between knots. It keeps ties and gaps in the data strictly increasing in float32.
_RAMP = 4e-6
# The three-point Gauss-Legendre rule on [0, 1].
_NODES = (0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15))
_WEIGHTS = (5 / 18, 8 / 18, 5 / 18)

Table = tuple[Array, Array, Array]


def log_normal(score: Array) -> Array:
    """The standard normal log density."""
    return -(score**2 + math.log(2 * math.pi)) / 2


def tabulate(scores: Array, values: Array, score_rates: Array, value_rates: Array) -> Table:
    """One table, from a curve that never falls and its derivatives with respect to the knot's index."""
    ramp = _RAMP * (jnp.arange(KNOTS, dtype=scores.dtype) - (KNOTS - 1) / 2)
    return scores + ramp, values + ramp, jnp.log((value_rates + _RAMP) / (score_rates + _RAMP))


def _cells(table: Table) -> tuple[Array, ...]:
    """Each cell's first score, first value, width, height, and end slopes over the secant's."""
    scores, values, log_slopes = table
    width, height, slopes = jnp.diff(scores), jnp.diff(values), jnp.exp(log_slopes)
    return scores[:-1], values[:-1], width, height, slopes[:-1] * width / height, slopes[1:] * width / height


def _cells_at(table: Table, knots: Array, points: Array) -> tuple[Array, ...]:
    def halve(level: Array, index: Array) -> Array:
        trial = index + ((KNOTS // 2) >> level).astype(index.dtype)
        return jnp.where(knots.at[trial].get(mode="promise_in_bounds") <= points, trial, index)

    index = lax.fori_loop(0, KNOTS.bit_length() - 1, halve, jnp.zeros(points.shape, jnp.int32))
    index = jnp.minimum(index, KNOTS - 2)
    return tuple(part.at[index].get(mode="promise_in_bounds") for part in _cells(table))


def _rise(t: Array, left: Array, right: Array) -> Array:
    return t * (t + left * (1 - t)) / (1 + (left + right - 2) * t * (1 - t))


def _rate(t: Array, left: Array, right: Array) -> Array:
    both = t * (1 - t)
    return (right * t**2 + 2 * both + left * (1 - t) ** 2) / (1 + (left + right - 2) * both) ** 2


def _unit(position: Array) -> Array:
    """`clip` to [0, 1], but with the whole derivative at the ends, where a point may fall on a knot."""
    return jnp.where(position < 0, 0, jnp.where(position > 1, 1, position))


def to_value(table: Table, points: Float[Array, " n"]) -> Float[Array, " n"]:
    """The values that one table gives to normal scores."""
    score, value, width, height, left, right = _cells_at(table, table[0], points)
    position = (points - score) / width
    t = _unit(position)
    return value + height * (_rise(t, left, right) + (position - t) * jnp.where(position < 0, left, right))


def to_score(table: Table, points: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The inverse of `to_value`, and the log of its derivative."""
    score, value, width, height, left, right = _cells_at(table, table[1], points)
    position = (points - value) / height
    y = _unit(position)
    # The odds t / (1 - t) solve a quadratic. Each form of its root is free of cancellation for one sign of b.
    b = left * (1 - y) - right * y
    root = jnp.abs(b) + jnp.sqrt(b**2 + 4 * y * (1 - y))
    t = jnp.where(b > 0, 2 * y, root) / (root + 2 * jnp.where(b > 0, y, 1 - y))
    rate = _rate(t, left, right)
    return score + width * (t + (position - y) / rate), -jnp.log(rate * height / width)


to_values = jax.vmap(to_value)
to_scores = jax.vmap(to_score)


def moments(table: Table) -> tuple[Array, Array]:
    """The mean and the variance of the value of a standard normal score."""
    score, value, width, height, left, right = (part[:, None] for part in _cells(table))
    t, rule = (jnp.asarray(numbers, score.dtype)[None, :] for numbers in (_NODES, _WEIGHTS))
    weights = rule * width * jnp.exp(log_normal(score + width * t))
    inside = value + height * _rise(t, left, right)

    side = jnp.asarray([-1, 1], score.dtype)
    edge, end, log_slope = (part[:: KNOTS - 1] for part in table)
    edge, slope = side * edge, side * jnp.exp(log_slope)
    mass, density = lax.erfc(edge / math.sqrt(2)) / 2, jnp.exp(log_normal(edge))
    first = density - edge * mass
    second = mass - edge * first

    total = weights.sum() + mass.sum()
    mean = ((weights * inside).sum() + (end * mass + slope * first).sum()) / total
    end = end - mean
    tails = end**2 * mass + 2 * end * slope * first + slope**2 * second
    return mean, ((weights * (inside - mean) ** 2).sum() + tails.sum()) / total


def with_moments(table: Table, mean: Array, sd: Array) -> Table:
    """The table, shifted and scaled to this mean and standard deviation."""
    centre, variance = moments(table)
    factor = sd * lax.rsqrt(variance)
    return table[0], mean + factor * (table[1] - centre), table[2] + jnp.log(factor)
