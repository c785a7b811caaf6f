"""The steps of adaptive importance sampling, for chances of failure at T thresholds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel

from .proposal import Proposal, log_weights, refit

SUMS = 6
_MIN_POINTS = 32


class Integral(NamedTuple):
    """Probabilities at `(T,)` thresholds."""

    value: Array
    error: Array
    """The standard error over the value."""
    missed: Array
    """The same as judged from failures that were found in another way. It is large if the proposal misses some."""
    undefined: Array
    """The probability that there is no output."""


@kernel()
def balanced(logs: Array, chances: Array) -> Array:
    """`(n,)` weights of the points in which each column of `chances` has a total of one, unless it is all zero."""
    terms = logs[:, None] + jnp.log(jnp.fmax(chances, 0))
    terms = jnp.exp(terms - jnp.maximum(terms.max(axis=0, keepdims=True), -1e30))
    return safe.divide(terms, terms.sum(axis=0, keepdims=True)).sum(axis=1)


@kernel()
def improve(proposal: Proposal, points: Array, weights: Array, independence: Array | float) -> Proposal:
    """`refit` to weights of any size and spread. If all are zero, the proposal stays."""
    # Capping the largest weights keeps a few points from deciding the fit (Koblents and Míguez 2015).
    largest = lax.top_k(weights.astype(jnp.float32), _MIN_POINTS)[0].astype(weights.dtype)
    weights = jnp.minimum(weights, jnp.where(largest > 1e-30, largest, 1).min())
    new = refit(proposal, points, weights / weights.sum(), independence)
    return jax.tree.map(lambda a, b: jnp.where(largest[0] > 0, a, b), new, proposal)


@kernel()
def own_terms(proposal: Proposal, failures: Array, chances: Array) -> Array:
    """`(n, T)` logarithms of what each of `failures` would add to the estimate at its own threshold, i mod T."""
    count = chances.shape[1]
    own = jnp.arange(len(failures))[:, None] % count == jnp.arange(count)[None, :]
    return jnp.where(own, log_weights(proposal, failures)[:, None] + jnp.log(jnp.fmax(chances, 0)), -jnp.inf)


@kernel()
def accumulate(
    sums: Array, size: Array | int, logs: Array, chances: Array, known: Array
) -> tuple[Array, Integral]:
    """Add a batch to the `(SUMS, T)` logarithms of the running sums, which then hold `size` points.

    `chances` are NaN where there is no output. `known` are the `own_terms` of draws given failure that did not
    come from the proposal.
    """
    logs, size = jnp.broadcast_to(logs[:, None], chances.shape), jnp.asarray(size).astype(sums.dtype)
    terms = logs + jnp.log(jnp.fmax(chances, 0))
    rows = [terms, 2 * terms, terms + logs, logs, 2 * logs, jnp.where(jnp.isnan(chances), logs, -jnp.inf)]
    sums = jnp.logaddexp(sums, jax.nn.logsumexp(jnp.stack(rows), axis=1))

    log_mean, log_square, log_cross, log_total, log_total_square, log_undefined = sums - jnp.log(size)
    seen = log_mean > -jnp.inf
    log_mean = jnp.where(seen, log_mean, 0)
    # The weights average one. As a control variate that matters near certainty, and vanishes for rare events.
    control = jnp.exp(log_mean - 2 * log_total)
    value = jnp.exp(log_mean) * (1 - control * jnp.expm1(log_total))
    square = (
        jnp.exp(log_square - 2 * log_mean)
        - 2 * control * jnp.exp(log_cross - log_mean)
        + control**2 * jnp.exp(log_total_square)
    )
    variance = jnp.maximum(square - (1 - control * jnp.exp(log_total)) ** 2, 0)
    # The mean term of a failure, over the probability, is the relative second moment too.
    beyond = jnp.minimum(jnp.exp(known - log_mean[None, :]), size).mean(axis=0) * known.shape[1]
    parts = (
        jnp.minimum(value, 1),
        jnp.sqrt(variance / size + size**-2),
        jnp.sqrt(jnp.maximum(beyond - 1, 0) / size),
    )
    value, error, missed = (jnp.where(seen, part, 0) for part in parts)
    return sums, Integral(value, error, missed, jnp.exp(log_undefined))


def resample(key: Array, weights: Array, num: int) -> tuple[Array, Array]:
    """The indices of `num` points drawn systematically by `weights`, and how many points each stands for."""
    ladder = jnp.cumsum(weights)
    levels = (jnp.arange(num, dtype=ladder.dtype) + jax.random.uniform(key, (), ladder.dtype)) / num
    index = jnp.minimum(jnp.searchsorted(ladder, levels * ladder[-1]), len(weights) - 1)
    return index, safe.divide(ladder[-1] / num, weights[index])
