"""The derivative of a failure probability, which a count of failures does not have."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri

from jaxemu_kernels import safe
from jaxemu_kernels.reliability import design
from jaxemu_kernels.reliability.proposal import Proposal, draw
from jaxemu_kernels.staging import kernel, precise

from .response import Response
from .sampling import Stream

_BATCHES = 16
_WIDTH = 0.3
"""Of the smoothing, as a share of the distance over which the normal density falls by e at the design point."""


def with_derivative(
    value: jax.Array, response: Response, thresholds: jax.Array, proposal: Proposal, key: jax.Array
) -> jax.Array:
    """`value` itself, whose logarithm has the derivative of a smoothed probability's.

    Smoothing the failure boundary multiplies a probability in an exponential tail by a constant, so it leaves
    this derivative nearly as it is.
    """
    return value * jnp.exp(_zero((response, thresholds), (value, proposal, key)))


@jax.custom_jvp
def _zero(moving: tuple[Response, jax.Array], fixed: tuple) -> jax.Array:
    return jnp.zeros_like(moving[1])


@_zero.defjvp
@precise
def _zero_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    moving, fixed = primals
    change = jax.jvp(lambda parts: _log_smoothed(*parts, *fixed), (moving,), (tangents[0],))[1]
    return jnp.zeros_like(change), change


@kernel()
def _log_smoothed(
    response: Response, thresholds: jax.Array, value: jax.Array, proposal: Proposal, key: jax.Array
) -> jax.Array:
    response, value = response.prepared(), jnp.where(value > 0, value, 1)
    # The width is a distance in the normal variables, so the output's units may differ from region to region.
    width = _WIDTH / jnp.maximum(-ndtri(jnp.minimum(value, 0.5)), 2.5)
    gradient = design.with_gradient(lambda noise: lax.stop_gradient(response).moments(noise)[0])

    def batch(number: jax.Array) -> jax.Array:
        noise, logs = draw(proposal, key, number)
        values, slopes = gradient(noise)
        # A point without a value is moved to one that has, since a NaN would reach the derivative even unweighted.
        defined = jnp.isfinite(values)
        noise = jnp.where(defined[:, None], noise, noise[jnp.argmax(defined)][None, :])
        blur = design.length_and_direction(slopes)[0][:, None] * width[None, :]
        mean, variance = response.moments(noise)
        # A run whose own scatter is wider than the smoothing needs none.
        sharp = safe.sqrt(variance)[:, None] < blur
        blur = jnp.where(sharp, blur, 1)
        scores = (mean[:, None] - thresholds[None, :]) / blur
        near = jnp.abs(scores) < 30
        scores = jnp.where(near, scores, 30 * jnp.sign(scores))
        smoothed = ndtr(scores / jnp.sqrt(1 + jnp.where(sharp, variance[:, None] / blur / blur, 0)))
        chances = jnp.where(sharp, smoothed, response.chances(noise, thresholds))
        weights = jnp.exp(jnp.minimum(logs[:, None] - jnp.log(value)[None, :], 60))
        return jnp.where(defined[:, None], weights * chances, 0).mean(axis=0)

    numbers = Stream.DERIVATIVE.value + jnp.arange(_BATCHES)
    total = lax.map(jax.checkpoint(batch, prevent_cse=False), numbers).mean(axis=0)  # pyright: ignore[reportPrivateImportUsage]
    return jnp.log(jnp.where(total > 0, total, 1))
