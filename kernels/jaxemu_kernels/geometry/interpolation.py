"""Smooth interpolation of a tabulated increasing function."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def cubic(
    at: Float[Array, " n"], knots: Float[Array, " m"], values: Float[Array, " m"], slopes: Float[Array, " m"]
) -> Float[Array, " n"]:
    """The cubic Hermite interpolant, continued along its end slopes."""
    inside = jnp.clip(at, knots[0], knots[-1])
    left = jnp.clip(jnp.searchsorted(knots, inside, side="right") - 1, 0, len(knots) - 2)
    width = knots[left + 1] - knots[left]
    t = (inside - knots[left]) / width
    rise, first, last = values[left + 1] - values[left], width * slopes[left], width * slopes[left + 1]
    curve = values[left] + t * (first + t * (3 * rise - 2 * first - last + t * (first + last - 2 * rise)))
    return curve + (at - inside) * jnp.where(at < knots[0], slopes[0], slopes[-1])
