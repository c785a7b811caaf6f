"""The inputs as the members see them: some as logarithms, and each category as one column for each level."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxemu._inputs.columns import span
from jaxemu._saved import saved
from jaxemu._staging.tracing import Data, namespace


@saved("auto.features")
class Features(eqx.Module):
    """A map from a model's standardised points to columns that span [-1, 1] on the data."""

    knees: Data
    """`(d,)`: zero for an input that is taken as it is. Otherwise its logarithm is, and goes on as a straight line
    below this value, so that it is finite everywhere."""
    centre: Data
    rate: Data
    """Zero for a column that never varied."""
    levels: tuple[int, ...] = eqx.field(static=True)
    """Each input's number of levels, or zero if it is a number."""

    @classmethod
    def of(cls, points: Data, logs: np.ndarray, levels: tuple[int, ...]) -> "Features":
        """`logs` marks the positive inputs whose logarithm is taken."""
        xp = namespace(points)
        knees = xp.where(logs, points.min(axis=0) / 2, 0)
        centre, half, varies = span(cls(knees, knees, knees, levels)._raw(points))
        return cls(knees, centre, xp.where(varies, 1 / half, 0), levels)

    def _raw(self, points: Data) -> Data:
        xp, knees = (
            np if isinstance(points, np.ndarray) and isinstance(self.knees, np.ndarray) else jnp,
            self.knees[None, :],
        )
        knee = xp.where(knees > 0, knees, 1)
        logs = xp.log(xp.maximum(points, knee)) + xp.minimum(points / knee - 1, 0)
        numbers = xp.where(knees > 0, logs, points)
        matches = [
            (xp.round(points[:, i, None]) == xp.arange(count, dtype=points.dtype)[None, :]).astype(
                points.dtype
            )
            for i, count in enumerate(self.levels)
            if count
        ]
        return (
            xp.concatenate([numbers[:, np.equal(self.levels, 0)], *matches], axis=1) if matches else numbers
        )

    def __call__(self, points: Data) -> Data:
        """`(n, p)`. The inputs that are numbers come first."""
        return (self._raw(points) - self.centre[None, :]) * self.rate[None, :]


def spans_decades(x: Data) -> Data:
    """Which of the `(n, d)` inputs are positive and vary at least tenfold."""
    lower, upper = x.min(axis=0), x.max(axis=0)
    return (lower > 0) & (upper >= 10 * lower)


def is_log_spaced(x: np.ndarray) -> np.ndarray:
    """Which positive inputs have their median nearer the middle of their logarithm's range than of their own."""
    lower, upper, median = x.min(axis=0), x.max(axis=0), np.median(x, axis=0)
    return np.abs(np.log(median / lower) / np.log(upper / lower) - 0.5) < 0.5 - (median - lower) / (
        upper - lower
    )


def log_candidates(points: np.ndarray, eligible: np.ndarray) -> list[np.ndarray]:
    """The sets of inputs worth trying as logarithms: those that were sampled so, and all that are `eligible`."""
    spaced = eligible.copy()
    spaced[eligible] = is_log_spaced(points[:, eligible])
    return [
        chosen for chosen in ([spaced, eligible] if (spaced != eligible).any() else [spaced]) if chosen.any()
    ]
