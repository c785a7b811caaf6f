"""The inputs of a fit, checked and standardised."""

from typing import NamedTuple

import jax
import numpy as np

from jaxemu._inputs.checks import Runs
from jaxemu._inputs.columns import Columns, span
from jaxemu._inputs.points import FitPoints
from jaxemu._inputs.replicates import Replicates, site_numbers
from jaxemu._staging.tracing import Data, is_traced, namespace, to_device
from jaxemu_kernels.staging import bucket

from .features import Features, is_log_spaced, spans_decades

_REPLICABLE = 512


class Design(NamedTuple):
    """The runs' inputs. Known ones are NumPy float64."""

    x: Data
    """`(n, d)` in the caller's units."""
    columns: Columns
    points: Data
    site: Data
    """The number of each run's site."""
    decades: np.ndarray
    """The inputs whose logarithm may be taken. They are scaled but not shifted, so small values keep their digits."""
    levels: tuple[int, ...]
    """Each input's number of levels, or zero if it is a number."""

    @classmethod
    def of(cls, given: FitPoints, runs: Runs, *, logs: bool) -> "Design":
        x, xp = runs.x, namespace(runs.x)
        coded = np.isin(np.arange(x.shape[1]), list(given.levels))
        decades = np.asarray(spans_decades(x)) & ~coded if logs and not is_traced(x) else np.zeros_like(coded)
        middle, half, varies = span(x)
        origin = xp.where(decades | coded, 0, middle)
        scale = xp.where(coded, 1, xp.where(decades, x.max(axis=0), half))
        spanning = xp.where(varies[None, :], (x - middle[None, :]) / half[None, :], 0)
        points = (x - origin[None, :]) / scale[None, :]
        points = xp.where((varies | coded)[None, :], points, 0)
        if decades.any():
            spanning = np.where(decades, np.log(np.where(decades, points, 1)), spanning)
        levels = tuple(len(given.levels.get(i, ())) for i in range(x.shape[1]))
        return cls(x, given.columns(origin, scale, x), points, site_numbers(spanning), decades, levels)

    def replicable(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Some of the sites, padded to one of a few sizes."""
        xp, runs = namespace(self.site), len(self.site)
        sites, size = Replicates(self.site, runs), min(bucket(runs, minimum=32, steps=1), _REPLICABLE)
        count, slots = self.site.max() + 1, xp.arange(size, dtype=self.site.dtype)
        index = xp.where(count > size, slots * count // size, xp.minimum(slots, count - 1))
        points, x = (sites.first(rows)[index] for rows in (self.points, self.x))
        return to_device(points), to_device(slots < count), to_device(x)

    def features(self, logs: np.ndarray | None = None) -> Features:
        return Features.of(self.points, np.zeros_like(self.decades) if logs is None else logs, self.levels)

    def log_spaced(self, logs: np.ndarray) -> bool:
        """Whether all of these inputs were sampled evenly in its logarithm."""
        return bool(is_log_spaced(np.asarray(self.points)[:, logs]).all())
