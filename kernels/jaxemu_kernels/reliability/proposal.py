"""A mixture of normal laws to sample failures from, and its fit to weighted points.

Its components are, in order: some that are fitted freely; a copy of each that is nowhere narrower than the standard
normal law, which keeps the weights bounded; one of unit variance at each design point; the standard normal law
itself; and a wide one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel

from .design import distinct
from .subset import normal

BATCH = 4096
_WIDE = 2.5


class Proposal(NamedTuple):
    """Normal laws with diagonal covariances."""

    means: Array
    """`(K, d)`."""
    scales: Array
    """`(K, d)`."""
    shares: Array
    """`(K,)`."""


def _free(dimension: int) -> int:
    """How many components to fit. Each costs samples in proportion to the dimension."""
    return min(max(64 // dimension, 2), 12)


def _reserved(free_shares: Array, centres: int) -> Array:
    """The shares at the start, of which a part is always kept so that no region can be starved."""
    fixed = jnp.asarray([0.45 / centres] * centres + [0.08, 0.04], free_shares.dtype)
    return jnp.concatenate([0.2 * free_shares, 0.23 * free_shares, fixed])


@kernel()
def around(candidates: Array, log_worth: Array, failures: Array | None = None) -> Proposal:
    """A first proposal, centred on the worthiest distinct `candidates`. Its free components start at `failures`."""
    dimension = candidates.shape[1]
    centres = distinct(candidates, log_worth, min(max(2 * dimension, 16), 256))
    # The stride, a prime, takes failures from thresholds all along a curve.
    free, origin = (
        (centres if failures is None else failures[::83])[: _free(dimension)],
        jnp.zeros_like(centres[:2]),
    )
    means = jnp.concatenate([free, free, centres, origin])
    even = jnp.full_like(free[:, 0], 1 / len(free))
    return Proposal(means, jnp.ones_like(means).at[-1].set(_WIDE), _reserved(even, len(centres)))


def _log_ratios(proposal: Proposal, points: Array) -> Array:
    """`(n, K)` logarithms of each component's weighted density over the standard normal one."""
    means, scales, shares = proposal
    precision = scales**-2
    constant = jnp.log(shares) - (jnp.log(scales) + means**2 * precision / 2).sum(axis=1)
    return points**2 @ ((1 - precision) / 2).T + points @ (means * precision).T + constant[None, :]


@kernel()
def log_weights(proposal: Proposal, points: Array) -> Array:
    """`(n,)` logarithms of the standard normal density over the proposal's."""
    return -jax.nn.logsumexp(_log_ratios(proposal, points), axis=1)


@kernel()
def draw(proposal: Proposal, key: Array, batch: Array | int) -> tuple[Array, Array]:
    """`(BATCH, d)` independent draws, which are new for each number `batch`, and their `log_weights`."""
    noise = normal(jax.random.fold_in(key, batch), (BATCH, proposal.means.shape[1] + 1), proposal.means)
    levels = lax.erfc(noise[:, :1] * 0.5**0.5) / 2
    component = (levels > jnp.cumsum(proposal.shares)[None, :-1]).sum(axis=1, dtype=jnp.int32)
    points = proposal.means[component] + proposal.scales[component] * noise[:, 1:]
    return points, log_weights(proposal, points)


def _shrunk(estimates: Array, error: Array) -> Array:
    """James and Stein's estimate of each row, whose entries have the variance `error`."""
    excess = max(estimates.shape[1] - 2, 0) * error
    return estimates * jnp.maximum(1 - safe.divide(excess, (estimates**2).sum(axis=1, keepdims=True)), 0)


def refit(proposal: Proposal, points: Array, weights: Array, independence: Array | float) -> Proposal:
    """One step of expectation-maximisation towards weighted points (Cappé and others 2008).

    `weights` sum to one. Correlated points count as `independence` of a point each.
    """
    free, dimension = _free(points.shape[1]), points.shape[1]
    logs = _log_ratios(proposal, points)
    # The free components describe the whole target among themselves, and so each gets as many points as can be.
    parts = jax.nn.softmax(logs[:, :free], axis=1) * weights[:, None] + 1e-12 * weights[:, None]
    totals = parts.sum(axis=0)
    parts = parts / totals[None, :]
    size = independence / (parts**2).sum(axis=0)[:, None]
    means = parts.T @ points
    variances = jnp.maximum(parts.T @ points**2 - means**2, 0)
    overall = jnp.clip(weights @ (points - (weights @ points)[None, :]) ** 2, 1e-4, 1)
    log_variances = jnp.log((size * variances + 4 * overall[None, :]) / (size + 3))
    level = log_variances.mean(axis=1, keepdims=True)
    scales = jnp.exp((level + _shrunk(log_variances - level, 3 / size)) / 2) * (1 + 0.3 / dimension)
    scales = jnp.maximum(scales, 0.02)  # Below this, float32 loses the density to rounding.
    means = _shrunk(means, jnp.exp(level) / size)

    reserved = _reserved(0.9 * totals / totals.sum() + 0.1 / free, len(proposal.shares) - 2 * free - 2)
    shares = 0.6 * weights @ jax.nn.softmax(logs, axis=1) + 0.4 * reserved
    return Proposal(
        jnp.concatenate([means, means, proposal.means[2 * free :]]),
        jnp.concatenate([scales, jnp.maximum(scales, 1), proposal.scales[2 * free :]]),
        shares / shares.sum(),
    )
