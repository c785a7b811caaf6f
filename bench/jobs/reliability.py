"""Small failure probabilities of the eight published problems, beside OpenTURNS' subset sampling."""

import math
from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

import jaxemu as je

from ..harness import Row, Setting, Timing, timed
from ..reliability_problems import PUBLISHED

FORMULAS = {
    "four branches": "min(3 + 0.1 * (x0 - x1)^2 - abs(x0 + x1) / sqrt(2), 7 / sqrt(2) - abs(x0 - x1))",
    "RP22": "2.5 - (x0 + x1) / sqrt(2) + 0.1 * (x0 - x1)^2",
    "RP25": "max(x0^2 - 8 * x1 + 16, x1 - 16 * x0 + 32)",
    "RP53": "sin(2.5 * x0) + 2 - (x0^2 + 4) * (x1 - 1) / 20",
    "RP54": " + ".join(f"x{i}" for i in range(20)) + " - 8.951",
    "RP63": "0.1 * (" + " + ".join(f"x{i}^2" for i in range(1, 100)) + ") - 4.5 - x0",
    "RP107": "5 * sqrt(10) - (" + " + ".join(f"x{i}" for i in range(10)) + ")",
    "RP111": "12.5 - abs(x0 * x1)",
}
"""As symbolic functions, which are the fastest that OpenTURNS has."""


def ours(name: str, seeds: int) -> tuple[Timing, float]:
    """The timing, and the RMS error over seeds."""
    (g, laws, truth), keys = PUBLISHED[name], [jax.random.key(seed) for seed in range(seeds)]
    inputs = je.Inputs(laws)
    timing = timed(lambda: je.risk.probability(g, inputs, 0.0, key=keys[0], below=True))
    values = np.array([je.risk.probability(g, inputs, 0.0, key=key, below=True).value for key in keys])
    return timing, math.sqrt(np.mean((values / truth - 1) ** 2))


def theirs(name: str, size: int) -> Timing:
    """One run with `size` points a level, whose result is its own estimate of its relative error."""
    import openturns as ot

    laws = PUBLISHED[name].laws
    joint = ot.JointDistribution(
        [ot.Exponential() if law.dist.name == "expon" else ot.Normal(law.mean(), 1.0) for law in laws]
    )
    g = ot.SymbolicFunction([f"x{i}" for i in range(len(laws))], [FORMULAS[name]])
    event = ot.ThresholdEvent(ot.CompositeRandomVector(g, ot.RandomVector(joint)), ot.Less(), 0.0)

    def once() -> float:
        algorithm = ot.SubsetSampling(event)
        algorithm.setMaximumOuterSampling(1)
        algorithm.setBlockSize(size)
        algorithm.run()
        return algorithm.getResult().getCoefficientOfVariation()

    return timed(once, repeats=0)


def run(setting: Setting) -> Iterator[Row]:
    names, size = (["RP22"], 1000) if setting.quick else (list(PUBLISHED), 10_000)
    found = {name: ours(name, 2 if setting.quick else 20) for name in names}
    for name, (timing, error) in found.items():
        job = f"failure probability, {name}"
        if setting.scale > 1:
            yield Row(job, timing)
            continue
        # Its variance falls as its time grows. The error is the one that it reports itself.
        rival = theirs(name, size)
        scaled = replace(rival, warm=rival.warm * (rival.result / max(error, 0.01)) ** 2)
        errors = f"RMS error {error:.1%}; theirs {rival.result:.0%} in {rival.warm:.2g} s"
        yield Row(job, timing, "OpenTURNS subset sampling, scaled to our error", scaled, "20×", errors)
