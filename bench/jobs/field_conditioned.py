"""Draws of a rough field through many measurements, beside GSTools and against dense kriging."""

import math
from collections.abc import Iterator

import jax
import numpy as np
from scipy.spatial.distance import cdist

import jaxemu as je

from ..harness import Row, Setting, Timing, timed


def run(setting: Setting) -> Iterator[Row]:
    side, count, num, length = (16, 10, 3, 2.0) if setting.quick else (512, 1000, 100, 20.0)
    rng, grid = np.random.default_rng(0), je.domains.Grid((side, side))
    x = rng.uniform(0, side - 1, (count, 2))
    among = np.exp(-cdist(x, x) / length)
    y = np.linalg.cholesky(among) @ rng.normal(size=count)

    def simulate() -> tuple[je.RandomField, jax.Array]:
        field = je.random_field(je.covariance.Exponential(length), grid).condition(x, y)
        return field, field.sample(jax.random.key(0), num=num)

    ours = timed(simulate, repeats=1)
    (field, draws), cells = ours.result, rng.integers(side**2, size=4000)
    cross = np.exp(-cdist(grid.points[cells], x) / length)
    gain = np.linalg.solve(among, cross.T).T
    mean, variance = gain @ y, 1 - (gain * cross).sum(axis=1)
    gap = max(
        np.abs(field.mean(grid.points[cells]) - mean).max(),
        np.abs(field.variance(grid.points[cells]) / variance - 1).max(),
    )
    spread = np.mean((np.reshape(draws, (num, -1))[:, cells] - mean) ** 2 / variance) - 1
    name = f"{num} draws of {side} × {side} through {count} measurements, with set-up"
    errors = f"mean and variance off dense kriging by {gap:.0e}; the draws' variance by {spread:+.1%}"
    if setting.scale > 1:
        yield Row(name, ours, errors=errors)
        return

    import gstools

    # Its time is proportional to the cells. It kriges for the first draw only, if the positions stay the same.
    generator = gstools.CondSRF(gstools.krige.Simple(gstools.Exponential(dim=2, len_scale=length), x.T, y))
    rows, seeds = max(side // 64, 2), iter(range(10))
    generator.set_pos([np.arange(float(rows)), np.arange(float(side))], "structured")
    part = timed(lambda: generator(seed=next(seeds)), repeats=2)
    whole = Timing(math.nan, 0.0, (part.cold + (num - 1) * part.warm) * side / rows, part.peak_mib)
    yield Row(name, ours, f"GSTools, scaled from {rows} rows and 3 draws", whole, "20×", errors)
