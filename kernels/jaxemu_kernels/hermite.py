"""Hermite chaos of one-dimensional laws (Ma and Zabaras, section 3.2)."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from . import monotone
from .staging import kernel

DEGREE = 10


def _polynomials(points: Array) -> list[Array]:
    """The orthonormal Hermite polynomials of degrees 1 to `DEGREE`."""
    terms = [jnp.ones_like(points), points]
    for k in range(1, DEGREE):
        terms.append((points * terms[k] - math.sqrt(k) * terms[k - 1]) / math.sqrt(k + 1))
    return terms[1:]


@kernel()
def project(table: monotone.Table) -> Float[Array, "r degree"]:
    """Eq. 31 for laws of zero mean, scaled to unit variance."""
    # The trapezoidal rule: a kernel density's quantile function is too rough for a few Gauss points.
    nodes = jnp.linspace(-8, 8, 1024, dtype=table[0].dtype)
    values = monotone.to_values(table, jnp.broadcast_to(nodes, (len(table[0]), len(nodes))))
    weighted = jnp.stack(_polynomials(nodes), axis=1) * jnp.exp(monotone.log_normal(nodes))[:, None]
    coefficients = values @ weighted
    return coefficients / jnp.linalg.norm(coefficients, axis=1, keepdims=True)


def evaluate(coefficients: Float[Array, "r degree"], noise: Float[Array, "num r"]) -> Float[Array, "num r"]:
    """Eq. 28."""
    terms = (coefficients[None, :, k] * term for k, term in enumerate(_polynomials(noise)))
    return sum(terms, jnp.zeros_like(noise))
