"""How far an emulator's own uncertainty could move a failure probability."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxemu._model.view import map_keys
from jaxemu._staging.tracing import is_traced, namespace, on_host, to_device
from jaxemu_kernels import safe
from jaxemu_kernels.reliability import importance, proposal
from jaxemu_kernels.staging import kernel

from .response import OfEmulator, chances
from .sampling import Stream, adapt

_DRAWS, _RANK = 119, 6
"""The sixth of 119 draws from either end has, on average, a twentieth of their law beyond it."""
_MARGIN = 0.05
"""The share of the data's range by which a point must lie beyond it to count as outside."""


class Uncertainty(NamedTuple):
    """At `(T,)` thresholds."""

    lower: jax.Array
    upper: jax.Array
    """The 5% and 95% quantiles of the probability over the simulators that the data allow."""
    outside: jax.Array
    """The share of the failures that lie outside the box of the data."""
    unexplored: jax.Array
    """The probability of lying outside that box on the sides where those failures do."""


def uncertainty(
    response: OfEmulator, key: jax.Array, thresholds: jax.Array, value: jax.Array, best: proposal.Proposal
) -> Uncertainty:
    """`value` is the best estimate, and `best` the proposal that it was sampled from."""
    # A field that is sampled by its latent variables has no law that holds its own uncertainty.
    predictive = response if response.latent else response.predictive()
    # The predictive law fails wherever some plausible simulator does, even where the best estimate never would.
    traced = is_traced(response, key, thresholds, results=True)
    wider = adapt(lambda noise: chances(predictive, noise, thresholds), best, key, Stream.WIDEN, 3, traced)

    def batch(number: int, own: proposal.Proposal, other: proposal.Proposal) -> tuple[jax.Array, ...]:
        noise, logs = proposal.draw(own, key, Stream.SPREAD.value + number)
        both = (chances(each, noise, thresholds) for each in (predictive, response))
        return noise, logs, proposal.log_weights(other, noise), *both

    outside, sample = _sample(response, key, value, batch(0, best, wider), batch(1, wider, best))
    if sample is None:
        return Uncertainty(value, value, *outside)

    def one(key: jax.Array) -> jax.Array:
        return _weighted_sum(response.plausible(key), sample.noise, sample.weights, thresholds)

    draws = map_keys(one, sample.keys, response)
    draws = namespace(draws).sort(draws, axis=0) * on_host(sample.correction)[None]
    return Uncertainty(to_device(draws[_RANK - 1]), to_device(draws[-_RANK]), *outside)


class _Sample(NamedTuple):
    """The weighted points at which every plausible simulator is run, and a key for each simulator."""

    noise: jax.Array
    weights: jax.Array
    correction: jax.Array
    """These points' error is nearly the same for every simulator, and the best estimate shows what it is."""
    keys: jax.Array


@kernel()
def _sample(
    response: OfEmulator, key: jax.Array, value: jax.Array, *batches: tuple[jax.Array, ...]
) -> tuple[tuple[jax.Array, jax.Array], _Sample | None]:
    noise, own, other, possible, expected = map(jnp.concatenate, zip(*batches, strict=True))
    # The two batches together are a sample of the even mixture of their proposals.
    logs = math.log(2 / len(noise)) - jnp.logaddexp(-own, -other)
    weights, possible, expected = jnp.exp(logs), jnp.fmax(possible, 0), jnp.fmax(expected, 0)
    outside = _outside(response, noise, weights, jnp.where((value > 0)[None, :], expected, possible))
    if response.latent and not response.view.uncertain:
        return outside, None

    keys = jax.random.split(jax.random.fold_in(key, Stream.PLAUSIBLE.value), _DRAWS + 1)
    if not response.latent:
        # A plausible simulator is costly, so it gets few points: half where it may differ, and half where it fails.
        worth = importance.balanced(logs, jnp.concatenate([possible * (1 - possible), expected], axis=1))
        index, counts = importance.resample(keys[0], worth, 1024 if len(value) == 1 else 2048)
        noise, weights, expected = noise[index], weights[index] * counts, expected[index]
    best = weights @ expected
    correction = jnp.where((best > 0) & (value > 0), safe.divide(value, best), 1)
    return outside, _Sample(noise, weights, correction, keys[1:])


@kernel()
def _weighted_sum(
    response: OfEmulator, noise: jax.Array, weights: jax.Array, thresholds: jax.Array
) -> jax.Array:
    return weights @ jnp.fmax(response.prepared().chances(noise, thresholds), 0)


def _outside(
    response: OfEmulator, noise: jax.Array, weights: jax.Array, failing: jax.Array
) -> tuple[jax.Array, jax.Array]:
    extent = response.view.columns.extent
    if extent is None:
        return jnp.zeros_like(failing[0]), jnp.zeros_like(failing[0])
    points, margin = response.points(noise), _MARGIN * (extent[1:] - extent[:1]) + 1e-5
    sides = jnp.concatenate([points < extent[:1] - margin, points > extent[1:] + margin], axis=1)
    sides, failures = sides.astype(weights.dtype), weights[:, None] * failing
    shares = safe.divide(failures, failures.sum(axis=0, keepdims=True))
    return sides.max(axis=1) @ shares, (weights @ sides) @ (sides.T @ shares)
