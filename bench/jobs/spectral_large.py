"""The memory of a spectral fit of many trajectories."""

from collections.abc import Iterator

import jaxemu as je

from ..harness import Row, Setting, timed
from ._chaos import median_error, trajectories


def run(setting: Setting) -> Iterator[Row]:
    if setting.quick or setting.scale > 1:
        return
    x, y, new, truth = trajectories(je.simulators.ishigami, 10_000, 100)
    ours = timed(lambda: je.fit_spectral(x, y, je.simulators.ishigami.inputs), repeats=1)
    error = median_error(ours.result.trajectories(new), truth)
    yield Row("spectral fit, 10000 × 100 points", ours, target="2048 MiB", errors=f"{error:.1e}")
