"""Elementary functions whose values and gradients stay finite at zero."""

import jax.numpy as jnp
from jax import Array


def sqrt(value: Array) -> Array:
    """The square root, taken as zero with a zero gradient where `value` is not positive."""
    zero = value <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, value)))


def divide(numerator: Array | float | int, denominator: Array) -> Array:
    """The quotient, taken as zero with a zero gradient where `denominator` is zero."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))
