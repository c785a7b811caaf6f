"""Adaptive importance sampling of the chances of failure at several thresholds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxemu_kernels import safe

from .proposal import Proposal, draw, log_weights, refit

Chances = Callable[[Array], Array]
"""From `(n, d)` standard normal variables to `(n, T)` chances of failure, which are NaN where there is no output."""

BATCH = 4096
_MIN_BATCHES, _MAX_BATCHES = 4, 256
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
    evaluations: Array


def balanced(logs: Array, chances: Array) -> Array:
    """`(n,)` weights of the points in which each column of `chances` has a total of one, unless it is all zero."""
    terms = logs[:, None] + jnp.log(jnp.fmax(chances, 0))
    terms = jnp.exp(terms - jnp.maximum(terms.max(axis=0, keepdims=True), -1e30))
    return safe.divide(terms, terms.sum(axis=0, keepdims=True)).sum(axis=1)


def adapt(chances: Chances, proposal: Proposal, key: Array, rounds: int) -> Proposal:
    """Fit `proposal` to the law of the variables given failure, with equal weight on each threshold."""

    def improve(proposal: Proposal, key: Array) -> tuple[Proposal, None]:
        points, logs = draw(proposal, key, BATCH)
        weights = balanced(logs, chances(points))
        # Capping the largest weights keeps a few points from deciding the fit (Koblents and Míguez 2015).
        largest = lax.top_k(weights.astype(jnp.float32), _MIN_POINTS)[0].astype(weights.dtype)
        weights = jnp.minimum(weights, jnp.where(largest > 1e-30, largest, 1).min())
        new = refit(proposal, points, weights / weights.sum())
        return jax.tree.map(lambda a, b: jnp.where(largest[0] > 0, a, b), new, proposal), None

    return lax.scan(improve, proposal, jax.random.split(key, rounds))[0]


def integrate(chances: Chances, proposal: Proposal, key: Array, tol: Array, failures: Array) -> Integral:
    """Average over new batches until every relative standard error is below `tol`.

    `failures` are draws given failure that did not come from the proposal, row i for threshold i mod T.
    """
    known = jnp.fmax(chances(failures), 0)
    count = known.shape[1]
    own = jnp.arange(len(failures))[:, None] % count == jnp.arange(count)[None, :]
    known = jnp.where(own, log_weights(proposal, failures)[:, None] + jnp.log(known), -jnp.inf)

    def summarise(sums: Array, batches: Array) -> Integral:
        size = BATCH * batches.astype(sums.dtype)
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
        # The mean weight of a failure, over the probability, is the relative second moment too.
        beyond = jnp.minimum(jnp.exp(known - log_mean[None, :]), size).sum(axis=0) / own.sum(0, sums.dtype)
        return Integral(
            jnp.where(seen, jnp.minimum(value, 1), 0),
            jnp.where(seen, jnp.sqrt(variance / size + size**-2), 0),
            jnp.where(seen, jnp.sqrt(jnp.maximum(beyond - 1, 0) / size), 0),
            jnp.exp(log_undefined),
            size,
        )

    def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, batches = state
        points, logs = draw(proposal, jax.random.fold_in(key, batches), BATCH)
        found, logs = chances(points), logs[:, None]
        terms = logs + jnp.log(jnp.fmax(found, 0))
        rows = (
            terms,
            2 * terms,
            terms + logs,
            logs,
            2 * logs,
            jnp.where(jnp.isnan(found[:, :1]), logs, -jnp.inf),
        )
        new = jnp.stack([jnp.broadcast_to(jax.nn.logsumexp(row, axis=0), (count,)) for row in rows])
        return jnp.logaddexp(sums, new), batches + 1

    def wanted(state: tuple[Array, Array]) -> Array:
        result, batches = summarise(*state), state[1]
        rough = (jnp.maximum(result.error, result.missed / 2) > tol).any()
        return (batches < _MIN_BATCHES) | (rough & (batches < _MAX_BATCHES))

    return summarise(
        *lax.while_loop(wanted, add, (jnp.full((6, count), -jnp.inf, known.dtype), jnp.int32(0)))
    )


def resample(key: Array, weights: Array, num: int) -> tuple[Array, Array]:
    """The indices of `num` points drawn systematically by `weights`, and how many points each stands for."""
    ladder = jnp.cumsum(weights)
    levels = (jnp.arange(num, dtype=ladder.dtype) + jax.random.uniform(key, (), ladder.dtype)) / num
    index = jnp.minimum(jnp.searchsorted(ladder, levels * ladder[-1]), len(weights) - 1)
    return index, safe.divide(ladder[-1] / num, weights[index])
