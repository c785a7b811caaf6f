"""Where a design contradicts what an expansion assumes of its inputs: that they are independent, or uniform."""

import dataclasses

import jax
import numpy as np

from jaxemu._errors import warn_accuracy
from jaxemu._inputs.columns import Columns, span
from jaxemu._staging.tracing import Data, is_traced

from .basis import Space

_MOST_SITES = 2048


def distinct_sites(points: np.ndarray) -> np.ndarray:
    """The distinct rows of `(n, d)` points, or a fair sample of them."""
    if len(points) > _MOST_SITES:
        points = points[np.random.default_rng(0).choice(len(points), _MOST_SITES, replace=False)]
    return np.unique(np.asarray(points, np.float64), axis=0)


def _legendre(values: np.ndarray) -> np.ndarray:
    """The orthonormal polynomials of degrees one and two, on a new first axis."""
    return np.stack([3**0.5 * values, 5**0.5 * (1.5 * values**2 - 0.5)])


def _beyond_chance(effects: np.ndarray, count: int, least: float) -> np.ndarray:
    """Which of these means of `count` terms of unit variance are not luck, and are large enough to matter."""
    return np.abs(effects) > max(least, np.sqrt(2 * np.log(300 * effects.size) / count))


def _not_uniform(sites: np.ndarray) -> np.ndarray:
    """Neyman's smooth test on each column of points in [-1, 1]. Evenly spaced levels stand for equal cells."""
    levels = np.array([len(np.unique(column)) for column in sites.T])
    means = _legendre(sites * (1 - 1 / levels)).mean(axis=1)
    return _beyond_chance(means, len(sites), 0.15).any(axis=0) & (levels > 1)


def _dependent(sites: np.ndarray) -> np.ndarray:
    """Which columns go with another, by the correlations of their ranks and of the ranks' squares."""
    count, dimension = sites.shape
    ordered = np.sort(sites, axis=0)
    ranks = [
        np.searchsorted(ordered[:, i], sites[:, i]) + np.searchsorted(ordered[:, i], sites[:, i], "right")
        for i in range(dimension)
    ]
    features = _legendre(np.array(ranks) / count - 1).reshape(2 * dimension, count)
    features = features - features.mean(axis=1, keepdims=True)
    features = features / np.maximum(np.linalg.norm(features, axis=1, keepdims=True), 1e-9)
    correlations = np.abs(features @ features.T).reshape(2, dimension, 2, dimension).max(axis=(0, 2))
    np.fill_diagonal(correlations, 0)
    return _beyond_chance(np.arctanh(np.minimum(correlations, 0.999)), max(count - 3, 1), 0.2).max(axis=1)


def contradictions(space: Space, points: Data) -> np.ndarray:
    """`(2, d)` flags of the inputs that depend on others, and of those wrongly taken to be uniform.

    `points` may be in any units. Nothing is flagged where they are traced.
    """
    flags, inputs = np.zeros((2, space.columns.dimension), bool), space.columns.inputs
    if inputs is not None and inputs.copula is not None:
        flags[0] = True
    elif isinstance(points, np.ndarray):
        sites = distinct_sites(points)
        flags[0] = _dependent(sites)
        if inputs is None:
            middle, half, _ = span(sites)
            sites = (sites - middle) / half
            levels = np.array([len(np.unique(column)) for column in sites.T])
            # Two values among inputs that have more are a switch, whose variance is three times a uniform law's.
            switches = (levels == 2) & (levels.max() > 2)
            flags[1] = (_not_uniform(sites) | switches) & [family.continuous for family in space.families]
    return flags


def is_uneven(space: Space, points: np.ndarray) -> bool:
    """Whether an input that is taken to be uniform has a gap, a crowded part or a few unevenly spaced values."""
    sites = distinct_sites(points)[:, [family.name == "uniform" for family in space.families] & space.varying]
    for column in sites.T:
        gaps = np.diff(np.unique(np.r_[-1, column.round(6), 1]))
        # The widest gap between k random points is about log k mean gaps. Levels are meant to be even.
        on_levels = len(gaps) < 24 and (2 * len(gaps) < len(sites) or sites.shape[1] == 1)
        if gaps.max() > gaps.mean() * (1.5 if on_levels else np.log(len(gaps)) + 7):
            return True
    return bool(sites.size and _not_uniform(sites).any())


def crossed(space: Space, points: np.ndarray) -> Space:
    """The space of an uneven design, marked if its columns are independent."""
    return dataclasses.replace(space, crossed=not _dependent(distinct_sites(points)).any())


def warn_of(flags: jax.Array | None, columns: Columns, total: jax.Array) -> None:
    """Warn if Sobol' indices rest on a contradicted assumption about an input with a `total` share that matters."""
    if flags is None or is_traced(flags, total):
        return
    matters = np.asarray(jax.device_get(total)).reshape(columns.dimension, -1).max(axis=1) > 0.01
    found = np.asarray(jax.device_get(flags)) > 0.5
    labels = np.array(columns.labels)
    dependent, not_uniform = (", ".join(labels[flagged][:8]) for flagged in (found[0], found[1] & matters))
    if (found[0] & matters).any():
        laws = "inputs" if columns.inputs is not None and columns.inputs.copula else "je.Inputs.from_data(x)"
        warn_accuracy(
            f"sobol() takes the inputs to be independent, but {dependent} depend on each other, so its shares "
            f"are not those of these inputs; call je.sensitivity(model, {laws}, key=key) and read its Shapley shares"
        )
    elif not_uniform:
        warn_accuracy(
            f"sobol() takes each input to be uniform on its range, but the values of {not_uniform} are not; fit with "
            "inputs=je.Inputs(...), or call je.sensitivity(model, je.Inputs.from_data(x), key=key)"
        )
