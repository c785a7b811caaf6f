"""Fields as a function of the inputs, beside principal components with scikit-learn's processes."""

import warnings
from collections.abc import Iterator

import jax
import numpy as np

import jaxemu as je

from ..harness import Row, Setting, timed
from ..studies.curves import components_with_processes, error


def run(setting: Setting) -> Iterator[Row]:
    runs, side = (20, 5) if setting.quick else (500, round(316 * setting.scale**0.5))
    grid, x = je.domains.Grid((side, side), 1 / side), np.random.default_rng(0).uniform(size=(runs + 20, 5))
    u, v = grid.points.T
    y = np.stack(
        [
            np.sin(4 * a * u + 3 * b * v) + c * np.exp(-((u - d) ** 2 + (v - e) ** 2) / 0.2)
            for a, b, c, d, e in x
        ]
    )
    y = y.reshape(len(x), side, side)
    ours = timed(lambda: je.fit(x[:runs], y[:runs], domain=grid), repeats=1)
    draws = timed(lambda: ours.result.sample(jax.random.key(0), x[-1:], num=100))
    yield Row(f"100 fields of {side**2} nodes at one input", draws, target="0.5 s")
    name, errors = (
        f"fit to {runs} fields of {side**2} nodes",
        f"{error(ours.result.mean(x[runs:]), y[runs:]):.2g}",
    )
    if setting.scale > 1:
        yield Row(name, ours, errors=errors)
        return
    with warnings.catch_warnings(action="ignore"):
        theirs = timed(lambda: components_with_processes(x[:runs], y[:runs], x[runs:], 16), repeats=0)
    errors += f" against {error(theirs.result, y[runs:]):.2g}"
    yield Row(name, ours, "scikit-learn, 16 components", theirs, "60 s, 3 GiB", errors)
