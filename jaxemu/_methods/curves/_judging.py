"""How well a model's draws match the runs that it did not see. Lower is better."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._staging.tracing import to_device
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel

from ._laws import envelope
from ._model import Decoder
from ._residuals import Residuals


class Verdict(NamedTuple):
    energy: float
    """The energy score of whole runs. It rewards draws that look like runs, which the error of the mean does not."""
    extremes: float
    """The same of each run's least and greatest value."""
    error: float
    """The squared error of the draws' mean."""
    widening: float
    """The factor on the draws' 90% band with which it holds nine whole runs in ten."""


def judge(
    decoder: Decoder,
    residuals: Residuals,
    barred: np.ndarray,
    scores: np.ndarray,
    expected: np.ndarray,
    places: np.ndarray,
    runs: np.ndarray,
    measure: np.ndarray,
    unit: float,
) -> Verdict:
    """For m `runs` with their held-out `scores`, whose errors may not be drawn from the `barred` residuals."""
    arrays = tuple(map(to_device, (scores, expected, places, runs, measure, unit)))
    found = np.asarray(_scores(decoder, residuals, jax.device_put(barred), *arrays), np.float64)
    energy, extremes, error = found[:, :3].mean(axis=0)
    return Verdict(energy * unit, extremes * unit, error * unit**2, float(np.quantile(found[:, 3], 0.9)))


@kernel()
def _scores(
    decoder: Decoder,
    residuals: Residuals,
    barred: jax.Array,
    scores: jax.Array,
    expected: jax.Array,
    places: jax.Array,
    runs: jax.Array,
    measure: jax.Array,
    unit: jax.Array,
) -> jax.Array:
    def energy(misses: jax.Array, measure: jax.Array) -> jax.Array:
        apart = misses - jnp.roll(misses, 1, axis=0)
        return (safe.sqrt(misses**2 @ measure) - safe.sqrt(apart**2 @ measure) / 2).mean()

    def one(row: tuple[jax.Array, ...]) -> jax.Array:
        key, code, weights, run = row
        half = residuals.errors(weights[None], residuals.shocks(key, (32, 1)))
        draws = decoder.values(code[None, None] + jnp.concatenate([half, -half]))[:, 0]
        draws = jnp.clip(draws, decoder.lower, decoder.upper)
        misses = (draws - run[None]) / unit
        extremes = jnp.stack([draws.min(axis=1) - run.min(), draws.max(axis=1) - run.max()], axis=1) / unit
        middle, reach = envelope(misses, 0.9)
        widening = safe.divide(jnp.stack([middle, -middle]), reach).max()
        error = misses.mean(axis=0) ** 2 @ measure
        return jnp.stack([energy(misses, measure), energy(extremes, jnp.ones(2, run.dtype)), error, widening])

    codes, weights = decoder.centre[None] + scores @ decoder.modes, residuals.weights(places, barred)
    keys = jax.random.split(jax.random.key(0), len(codes))
    return lax.map(one, (keys, codes, weights * expected[:, None], runs))
