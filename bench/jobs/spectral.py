"""Spectral fits of Ishigami trajectories, beside OpenTURNS' LARS."""

from collections.abc import Iterator

import numpy as np

import jaxemu as je

from ..harness import Row, Setting, timed
from ._chaos import median_error, openturns_lars, trajectories


def run(setting: Setting) -> Iterator[Row]:
    count, simulator = (14 if setting.quick else 300) * setting.scale, je.simulators.ishigami
    x, y, new, truth = trajectories(simulator, count, 100)
    ours = {
        name: timed(
            lambda name=name: je.fit_spectral(x, y, simulator.inputs, selection=name), repeats=repeats
        )
        for name, repeats in ([("joint", 0)] if setting.quick else [("joint", 5), ("separate", 1)])
    }
    other = timed(lambda: je.fit_spectral(x[:-3, :-2], y[:-3, :-2], simulator.inputs), repeats=0)
    rival, theirs, error = "", None, ""
    if setting.scale == 1:
        rival, theirs = "OpenTURNS LARS", timed(lambda: openturns_lars(x, y, 14), repeats=0)
        predicted = [np.ravel(result.getMetaModel()(new)) for result in theirs.result[:100]]
        error = f" against {median_error(predicted, truth):.1e}"
    for name, timing in ours.items():
        job = f"spectral fit, {count} × 100 points, {name}"
        errors = f"{median_error(timing.result.trajectories(new), truth):.1e}{error}"
        yield Row(job, timing, rival, theirs, "50×" if name == "joint" else "10×", errors)
    yield Row(f"a second spectral fit, {count - 3} × 98 points", other, target="little compiling")
