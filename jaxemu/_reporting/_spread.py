"""The law of an output when the inputs vary by theirs, from runs of the model."""

from typing import NamedTuple

import jax
import numpy as np

from jaxemu._inputs.joint import Inputs, from_normal
from jaxemu._inputs.quasi import normal_points
from jaxemu._model.view import View, map_keys
from jaxemu._staging.tracing import Data, to_device
from jaxemu_kernels.staging import kernel, map_blocks

_BLOCK, _BLOCKS = 2048, 16
_DRAWS = 39
"""The second of 39 draws from either end has, on average, a twentieth of their law beyond it."""


class Spread(NamedTuple):
    """Runs of one output."""

    runs: np.ndarray
    """`(n,)`, of the best estimate of the simulator."""
    drawn: np.ndarray
    """`(draws, m)`, of simulators that the data allow, at the inputs and random numbers of the first m runs."""

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """`(3, len(levels))`: the quantiles, and the ends of the 90% intervals that the model's uncertainty leaves."""
        best = np.quantile(self.runs, levels, method="inverted_cdf")
        if not len(self.drawn):
            return np.array([best] * 3)
        # The few shared runs err alike for every simulator, so their differences are far more exact than they are.
        shared = np.vstack([self.runs[: self.drawn.shape[1]], self.drawn])
        own = np.quantile(shared, levels, axis=1, method="inverted_cdf").T
        lower, upper = best + np.sort(own[1:] - own[0], axis=0)[[1, -2]]
        return np.array([best, np.clip(lower, min(shared.min(), best.min()), best), np.maximum(upper, best)])


def spreads(view: View, inputs: Inputs, places: tuple[int, ...], key: jax.Array) -> list[Spread]:
    """Those of the outputs at these places among the flattened ones."""
    variables = inputs.dimension + view.latent_dimension + 1
    noise = [to_device(part) for part in np.split(normal_points(_BLOCK * _BLOCKS, variables), _BLOCKS)]
    inputs, columns, best = jax.tree.map(to_device, inputs), np.array(places, np.int32), view.drawn(None)
    runs = np.concatenate(jax.device_get([_runs(best, inputs, part, columns) for part in noise]), dtype=float)
    drawn = np.zeros((0, _BLOCK, len(places)))
    if view.uncertain:
        keys = jax.random.split(key, _DRAWS)
        drawn = np.asarray(
            map_keys(lambda key: _runs(view.drawn(key), inputs, noise[0], columns), keys, view), float
        )
    return [Spread(runs[:, k], drawn[..., k]) for k in range(len(places))]


@kernel()
def _runs(view: View, inputs: Inputs, noise: jax.Array, places: Data) -> jax.Array:
    """One run for each row of `noise`: the inputs, any latent variables, and the run's score in its own law."""
    latent, size = view.latent_dimension, inputs.dimension
    view = view if latent else view.prepared()

    def block(rows: jax.Array) -> jax.Array:
        points = from_normal(inputs, rows[:, :size], view.columns)
        law = view.laws_given(points, rows[:, size:-1]) if latent else view.laws(points)
        return law.at_score(rows[:, -1].reshape(-1, *[1] * len(view.output_shape))).reshape(len(rows), -1)[
            :, places
        ]

    return map_blocks(block, noise, size=512 if latent else view.block_size)
