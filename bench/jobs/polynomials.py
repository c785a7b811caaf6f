"""A sparse polynomial chaos at a million points, beside the faster of OpenTURNS and chaospy."""

from collections.abc import Iterator

import numpy as np

import jaxemu as je

from ..harness import Row, Setting, timed
from ._chaos import openturns_lars, trajectories


def run(setting: Setting) -> Iterator[Row]:
    num, simulator = (10_000 if setting.quick else 1_000_000) * setting.scale, je.simulators.ishigami
    x, y, _, _ = trajectories(simulator, 1, 100)
    pce = je.fit_pce(x[0], y[0], simulator.inputs, degree=14, q=1.0)
    points = np.random.default_rng(1).uniform(-np.pi, np.pi, (num, 3))
    ours, job = (
        timed(lambda: pce(points)),
        f"polynomial chaos of {len(pce.coefficients)} terms at {num} points",
    )
    if setting.scale > 1:
        yield Row(job, ours)
        return

    import chaospy
    import openturns as ot

    # Both rivals evaluate the same expansion as ours.
    basis = openturns_lars(x, y, 1)[0].getOrthogonalBasis()
    exponents, coefficients = np.asarray(pce.exponents).tolist(), np.asarray(pce.coefficients)
    terms = [basis.build(basis.getEnumerateFunction().inverse(row)) for row in exponents]
    function, sample = ot.LinearCombinationFunction(terms, coefficients), ot.Sample(points / np.pi)
    legendre = chaospy.expansion.legendre(14, normed=True)
    factors = [legendre(variable) for variable in chaospy.variable(3)]
    polynomial = sum(
        c * factors[0][i] * factors[1][j] * factors[2][k]
        for c, (i, j, k) in zip(coefficients, exponents, strict=True)
    )
    rivals = {
        "OpenTURNS": timed(lambda: np.asarray(function(sample))[:, 0], repeats=1),
        "chaospy": timed(lambda: polynomial(*(points / np.pi).T), repeats=1),
    }
    name = min(rivals, key=lambda name: rivals[name].warm)
    gap = np.abs(rivals[name].result - np.asarray(ours.result)).max()
    yield Row(job, ours, name, rivals[name], "10×", f"they differ by {gap:.0e}")
