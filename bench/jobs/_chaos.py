"""Data and the OpenTURNS rival that the polynomial chaos jobs and studies share."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np


def trajectories(
    simulator: Any, count: int, points: int, *, seed: int = 0, new: int = 1000
) -> tuple[np.ndarray, ...]:
    """Independent designs and their outputs; then new points, and the first 100 trajectories' true values there."""
    rng, keys = np.random.default_rng(seed), jax.random.split(jax.random.key(seed), count)
    x, fresh = (
        np.stack([law.rvs(size=size, random_state=rng) for law in simulator.inputs], axis=-1)
        for size in [(count, points), new]
    )
    truth = jax.vmap(simulator, (0, None))(keys[:100], fresh)
    return x, np.asarray(jax.vmap(simulator)(keys, x)), fresh, np.asarray(truth)


def median_error(predicted: Any, truth: np.ndarray) -> float:
    """The median over trajectories of the relative mean squared error."""
    return float(
        np.median(((np.asarray(predicted)[: len(truth)] - truth) ** 2).mean(axis=1) / truth.var(axis=1))
    )


def openturns_lars(x: Sequence[np.ndarray], y: Sequence[np.ndarray], degree: int) -> list[Any]:
    """OpenTURNS' sparse fit of each Ishigami trajectory. It is told the degree, so it has no search to pay for."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    law = ot.JointDistribution([ot.Uniform(-np.pi, np.pi)] * 3)
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * 3)
    size = basis.getEnumerateFunction().getBasisSizeFromTotalDegree(degree)
    results = []
    for points, values in zip(x, y, strict=True):
        selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
        strategies = ot.FixedStrategy(basis, size), ot.LeastSquaresStrategy(selection)
        algorithm = ot.FunctionalChaosAlgorithm(points, values[:, None], law, *strategies)
        algorithm.run()
        results.append(algorithm.getResult())
    return results
