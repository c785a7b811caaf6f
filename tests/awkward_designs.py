"""Designs as people make them, on the unit cube, and the one rule that every fit must keep on them.

Each generator takes a NumPy random generator, the number of runs and the number of inputs, and gives `(n, d)`.
"""

import warnings

import numpy as np

import jaxemu as je


def _spanning(x):
    return (x - x.min(axis=0)) / np.ptp(x, axis=0)


def clustered(rng, n, d):
    """A few settings, each repeated with small changes."""
    count = int(rng.integers(4, 7)) * d
    centres = (
        rng.permuted(np.tile(np.arange(count), (d, 1)), axis=1).T + rng.uniform(size=(count, d))
    ) / count
    return _spanning(centres[np.arange(n) % count] + 0.01 * rng.normal(size=(n, d)))


def geometric(rng, n, d):
    """The first input rises by a constant factor over two or three decades, as doses and times do."""
    x = rng.uniform(size=(n, d))
    x[:, 0] = np.geomspace(10 ** -rng.uniform(2, 3), 1, n)
    return _spanning(x)


def on_levels(rng, n, d):
    """Every input takes three to six evenly spaced values, and some runs may repeat."""
    levels = rng.integers(3, 7, d)
    return np.stack([rng.permutation(np.arange(n) % count) / (count - 1) for count in levels], axis=1)


def gappy(rng, n, d):
    """A quarter to two fifths of the first input's range has no run."""
    x, width = rng.uniform(size=(n, d)), rng.uniform(0.25, 0.4)
    x[:, 0] = (1 - width) * x[:, 0] + width * (x[:, 0] > rng.uniform(0.3, 0.7))
    return _spanning(x)


def outlying(rng, n, d):
    """One run lies far from the rest in the first input."""
    x = rng.uniform(size=(n, d))
    x[0, 0] = rng.uniform(2, 4)
    return _spanning(x)


DESIGNS = {design.__name__: design for design in (clustered, geometric, on_levels, gappy, outlying)}


def smooth_function(rng, d):
    """A decay, a wave or a saturating rise in the first input, which the others tilt and scale."""
    rate, phase, weights = rng.uniform(3, 8), rng.uniform(0, np.pi), rng.uniform(0.2, 0.6, d - 1)
    shape = [
        lambda t: np.exp(-rate * t),
        lambda t: np.sin(rate * t + phase) / 2,
        lambda t: t / (t + 0.5 / rate),
    ][rng.integers(3)]
    return lambda x: shape(x[:, 0]) * (1 + x[:, 1:] @ weights) + 0.3 * np.sin(2 * x[:, 1:]) @ weights


def fitted(fit, *arguments, **options):
    """The model, and whether the fit warned, which its report must then show as well."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", je.AccuracyWarning)
        model = fit(*arguments, **options)
    warned = any(issubclass(warning.category, je.AccuracyWarning) for warning in caught)
    assert warned != model.report.converged
    return model, warned


def is_honest(claimed, actual, *, factor=5.0, negligible=2e-3):
    """Whether a held-out mean squared error, relative to the variance, is not far above the one claimed."""
    return actual <= factor * claimed + negligible
