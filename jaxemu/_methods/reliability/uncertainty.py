"""How far an emulator's own uncertainty could move a failure probability."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxemu_kernels import safe
from jaxemu_kernels.reliability import importance, proposal
from jaxemu_kernels.staging import kernel

from .response import OfEmulator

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


@kernel()
def uncertainty(
    response: OfEmulator, key: jax.Array, thresholds: jax.Array, value: jax.Array, best: proposal.Proposal
) -> Uncertainty:
    """`value` is the best estimate, and `best` the proposal that it was sampled from."""
    keys, predictive = jax.random.split(jax.random.fold_in(key, 3), 4), response.predictive()

    def chances(noise: jax.Array) -> jax.Array:
        return predictive.chances(noise, thresholds)

    # The predictive law fails wherever some plausible simulator does, even where the best estimate never would.
    mixture = proposal.joined(best, importance.adapt(chances, best, keys[0], 3))
    noise, logs = proposal.draw(mixture, keys[1], 2 * importance.BATCH)
    possible, expected = (
        jnp.fmax(chances(noise), 0),
        jnp.fmax(response.prepared().chances(noise, thresholds), 0),
    )
    weights = jnp.exp(logs) / len(logs)
    outside = _outside(response, noise, weights, jnp.where((value > 0)[None, :], expected, possible))
    if not response.view.uncertain:
        return Uncertainty(value, value, *outside)

    # A plausible simulator is costly, so it gets few points: half where it may differ, and half where it fails.
    worth = importance.balanced(logs, possible * (1 - possible)) + importance.balanced(logs, expected)
    index, counts = importance.resample(keys[2], worth, 1024 if len(thresholds) == 1 else 2048)
    noise, weights = noise[index], weights[index] * counts

    def one(key: jax.Array) -> jax.Array:
        return weights @ jnp.fmax(response.plausible(key).chances(noise, thresholds), 0)

    draws, own = jnp.sort(lax.map(one, jax.random.split(keys[3], _DRAWS)), axis=0), weights @ expected[index]
    # These points' error is nearly the same for every simulator, and the best estimate shows what it is.
    correction = jnp.where((own > 0) & (value > 0), safe.divide(value, own), 1)
    return Uncertainty(draws[_RANK - 1] * correction, draws[-_RANK] * correction, *outside)


def _outside(
    response: OfEmulator, noise: jax.Array, weights: jax.Array, chances: jax.Array
) -> tuple[jax.Array, jax.Array]:
    extent = response.view.columns.extent
    if extent is None:
        return jnp.zeros_like(chances[0]), jnp.zeros_like(chances[0])
    points, margin = response.points(noise), _MARGIN * (extent[1:] - extent[:1]) + 1e-5
    sides = jnp.concatenate([points < extent[:1] - margin, points > extent[1:] + margin], axis=1)
    sides, failures = sides.astype(weights.dtype), weights[:, None] * chances
    shares = safe.divide(failures, failures.sum(axis=0, keepdims=True))
    return sides.max(axis=1) @ shares, (weights @ sides) @ (sides.T @ shares)
