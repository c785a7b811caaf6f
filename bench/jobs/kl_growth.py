"""50 modes of a smooth covariance on ever more nodes. Time and memory should grow as their number does."""

import functools
from collections.abc import Iterator

import numpy as np

import jaxemu as je

from ..harness import Row, Setting, timed
from .kl import SQUARE, triangles


def run(setting: Setting) -> Iterator[Row]:
    covariance, modes = je.covariance.Gaussian(0.5 if setting.quick else 0.2), 6 if setting.quick else 50
    truth = np.asarray(je.kl(covariance, SQUARE, modes=modes).eigenvalues)
    sides = [9] if setting.quick else [100, 317] if setting.scale == 1 else [round(317 * setting.scale**0.5)]
    for side in sides:
        fit = timed(functools.partial(je.kl, covariance, triangles(side), modes=modes), repeats=1)
        error = np.abs(fit.result.eigenvalues / truth - 1).max()
        errors = f"{fit.result.report.route}; eigenvalues off by {error:.1e}"
        yield Row(
            f"KL, {modes} modes, {side**2} nodes, smooth", fit, target="2 GiB at 1e5 nodes", errors=errors
        )
