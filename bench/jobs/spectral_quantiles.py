"""The 90% band of a spectral emulator whose latent law is not normal, at a hundred thousand points."""

from collections.abc import Iterator

import numpy as np

import jaxemu as je

from ..harness import Row, Setting, timed
from ._chaos import trajectories


def run(setting: Setting) -> Iterator[Row]:
    count, simulator = (1000 if setting.quick else 100_000) * setting.scale, je.simulators.ishigami
    x, y, new, _ = trajectories(simulator, 60 if setting.quick else 300, 100, new=count)
    field, levels = je.fit_spectral(x, y, simulator.inputs), [0.05, 0.95]
    ours, few = timed(lambda: field.quantile(new, levels), repeats=1), new[:256]
    gaps = (ours.result[:, : len(few)] - field.quantile(few, levels)) / np.sqrt(field.variance(few))
    errors = f"{np.abs(gaps).max():.0e} standard deviations from the mixture's own"
    yield Row(f"two quantiles of a spectral field at {count} points", ours, target="3 s", errors=errors)
