"""The choice of a kind of law by cross-validation."""

import math

import numpy as np

from jaxemu._staging.host import placed, run
from jaxemu._staging.tracing import on_host
from jaxemu_kernels.copulas import autoregression
from jaxemu_kernels.distributions import marginals, monotone
from jaxemu_kernels.distributions.backend import Backend, Values

# Simplest first: a later one must be clearly better.
_CANDIDATES = ("gaussian", "parametric", "nonparametric")
_FEWEST_ROWS = 8
_FOLDS = 4
# Folds are tried until this many rows have been held out.
_ENOUGH_ROWS = 1000


def choose(samples: np.ndarray, weights: np.ndarray) -> str:
    """The kind with the best held-out log density, for standardised `(r, n)` samples.

    The density of each variable given the earlier ones counts with its weight.
    """
    varies = samples.std(axis=1) > marginals.CONSTANT
    samples, weights = samples[varies], weights[varies]
    count = samples.shape[1]
    if count < _FEWEST_ROWS or not varies.any():
        return "gaussian"
    # Sorting forgets the rows' order. Dealing them out in turn would make the folds too much alike.
    samples = samples[:, np.lexsort(samples[::-1].round(5))]
    # Equal rows share a fold, or a law that copies its data would win. A few distinct rows are true atoms.
    groups = np.cumsum(np.r_[0, np.diff(samples.round(5), axis=1).any(axis=0)])
    groups = groups if groups[-1] + 1 >= _FEWEST_ROWS else np.arange(count)
    distinct = groups[-1] + 1
    folds = np.random.RandomState(0).permutation(distinct)[groups] % _FOLDS
    tried = range(min(_FOLDS, math.ceil(_FOLDS * _ENOUGH_ROWS / count)))
    splits = [(samples[:, folds != fold], samples[:, folds == fold]) for fold in tried]

    # A little of a Cauchy law is mixed in, so that one stray row cannot decide.
    floor = -np.log(10 * count * np.pi * (1 + np.hstack([test for _, test in splits]) ** 2))
    found = on_host([run(_log_densities, placed(train), test) for train, test in splits])
    best, best_scores = "gaussian", None
    for kind, densities in zip(_CANDIDATES, np.concatenate(found, axis=2, dtype=float), strict=True):
        scores = weights @ np.logaddexp(densities, floor)
        gain = scores if best_scores is None else scores - best_scores
        if best_scores is None or gain.mean() > 0.5 * gain.std() / math.sqrt(len(gain) * distinct / count):
            best, best_scores = kind, scores
    return best


def cholesky(on: Backend, covariance: Values) -> Values:
    """The Cholesky factor of a covariance with a diagonal of about one, which may be singular."""
    ridge = 1e-10 + 8 * len(covariance) * float(on.xp.finfo(covariance.dtype).eps)
    return on.xp.linalg.cholesky(covariance + ridge * on.xp.eye(len(covariance), dtype=covariance.dtype))


def _log_densities(on: Backend, train: Values, test: Values) -> Values:
    """`(candidates, r, n)` log densities of each variable of `test` given the earlier ones."""
    xp, mean = on.xp, train.mean(axis=1, keepdims=True)
    factor = cholesky(on, (train - mean) @ (train - mean).T / train.shape[1])
    gaussian = (
        monotone.log_normal(xp.linalg.solve(factor, test - mean)) - xp.log(xp.diagonal(factor))[:, None]
    )

    scores, log_rates = monotone.to_scores(on, marginals.best_family(on, train), test)
    parametric = log_rates + monotone.log_normal(scores)

    table = marginals.smoothed_plot(on, train)
    scores, log_rates = monotone.to_scores(on, table, test)
    if len(train) == 1:
        return xp.stack([gaussian, parametric, log_rates + monotone.log_normal(scores)])
    model = autoregression.fit(on, marginals.scores(on, table, train))
    return xp.stack([gaussian, parametric, log_rates + autoregression.log_densities(on, model, scores)])
