"""A default `fit_pce` of Friedman's function with noise on ever more runs. Time should grow as their number does."""

import functools
from collections.abc import Iterator

import numpy as np

import jaxemu as je

from ..harness import Row, Setting, timed
from ..studies.chaos import friedman


def run(setting: Setting) -> Iterator[Row]:
    rng, before = np.random.default_rng(0), None
    new, cube = rng.uniform(size=(2000, 8)), je.domains.Box([0] * 8, [1] * 8)
    for runs in [60] if setting.quick else [2000 * setting.scale, 20_000 * setting.scale]:
        x = rng.uniform(size=(runs, 8))
        fit = timed(functools.partial(je.fit_pce, x, friedman(x) + rng.normal(size=runs), cube), repeats=1)
        error = np.mean((fit.result(new) - friedman(new)) ** 2) / friedman(new).var()
        growth = "" if before is None else f"; {fit.warm / before.warm:.1f}× the time of a tenth of the runs"
        errors, before = f"{error:.1e} with {len(fit.result.exponents)} terms{growth}", fit
        yield Row(f"`fit_pce`, {runs} runs of 8 inputs", fit, target="linear time", errors=errors)
