"""What a fitted process checks of its own assumptions. Each check gives the same verdict under a trace."""

import contextlib
import contextvars
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxemu._model.report import Check
from jaxemu._model.structure import explains_structure
from jaxemu._staging.tracing import Data, float_type, is_traced, namespace
from jaxemu._types import PyTree

from ._data import Training
from ._levels import Layout

_JUDGED_OUTPUTS = 16
_LEAST_RUNS = 25
_MEMBER = contextvars.ContextVar("member", default=False)


@contextlib.contextmanager
def as_member() -> Iterator[None]:
    """Inside this, a fit checks only its own search, and leaves out every site in turn, however many there are.

    It is for a caller that models the law and the scales itself.
    """
    token = _MEMBER.set(True)
    try:
        yield
    finally:
        _MEMBER.reset(token)


def is_member() -> bool:
    return _MEMBER.get()


class LeftOutRuns(NamedTuple):
    """What is predicted for each run without its site, as `(runs, k)` in standardised units."""

    error: Data
    """Zero for a missing run."""
    epistemic: Data
    noise: Data
    noise_at_site: Data
    """The noise variance that the fit gives the site, having seen it."""
    floor: Data
    """The part of either that is the factorisation's jitter."""


def assumptions(training: Training, left: LeftOutRuns, error: Data, *, noisy: bool) -> list[Check]:
    """The checks of a fit whose relative leave-one-out error is `error`, `(k,)`."""
    if is_member():
        return []
    some = slice(None, None, -(-len(error) // _JUDGED_OUTPUTS))
    training, error = training._replace(values=training.values[:, some]), error[some]
    left = LeftOutRuns(*(part[:, some] for part in left))
    if is_traced(left):
        training, left, error = _constant(training), _constant(left), _constant(error)
    remedy = "use je.fit, which tries other scales and methods, or give a rougher covariance"
    checks = [
        explains_structure(training.points, training.values, error, remedy, training.weights > 0),
        _scales_suit(training, error),
    ]
    return [*checks, _normal_noise(training, left), _noise_is_resolved(training, left)] if noisy else checks


def _constant(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def departure_from_normal(scores: Data, used: Data) -> Data:
    """For each column, Anderson and Darling's statistic of the `used` scores, with their own mean and deviation."""
    xp = namespace(scores, used)
    if xp is np:
        from scipy.special import ndtr
    else:
        from jax.scipy.special import ndtr
    count = xp.maximum(used.sum(axis=0, keepdims=True), 1).astype(scores.dtype)
    centred = xp.where(used, scores - xp.where(used, scores, 0).sum(axis=0, keepdims=True) / count, 0)
    standard = centred / xp.sqrt((centred**2).sum(axis=0, keepdims=True) / count + 1e-30)
    ordered = xp.clip(xp.sort(xp.where(used, standard, np.inf), axis=0), -10, 10)
    below = (np.arange(len(scores), dtype=scores.dtype)[:, None] + 0.5) / count
    terms = below * xp.log(ndtr(ordered)) + (1 - below) * xp.log(ndtr(-ordered))
    return -count[0] - 2 * xp.where(below < 1, terms, 0).sum(axis=0)


def _normal_noise(training: Training, left: LeftOutRuns) -> Check:
    """Whether the runs' standardised errors could be normal: all together, and by thirds of the prediction."""
    groups, weights = training.groups, training.weights[:, None]
    xp = namespace(left, weights)
    counts = xp.maximum(groups.spread(groups.total(weights)), 1)
    site_error = groups.spread(groups.average(left.error, weights))
    # A site's runs share its error. Weighted so, they are independent standard normal numbers under the model.
    within = (left.error - site_error) / xp.sqrt(left.noise_at_site + 1e-30)
    scores = within + site_error / xp.sqrt(counts * left.epistemic + left.noise + 1e-30)
    # Where the error is mostly the mean's own, its law says nothing of the simulator's.
    used = (weights > 0) & (left.noise > xp.maximum(left.epistemic, 1e-8))
    # Skew that changes its sign with the level of the response would cancel among all the runs.
    level = xp.where(used, groups.spread(groups.average(training.values - left.error, weights)), np.inf)
    total = used.sum(axis=0, keepdims=True).astype(np.int32)
    ranks = xp.concatenate([total // 3, 2 * total // 3])
    cuts = xp.take_along_axis(xp.sort(level, axis=0), ranks, axis=0)
    low, high = level < cuts[:1], level >= cuts[1:]
    used = xp.concatenate([used, used & low, used & ~low & ~high, used & high], axis=1)
    count = used.sum(axis=0).astype(scores.dtype)
    # Normal scores pass 2.75 once in a million tests, and each further 1 is 300 times rarer. The term in the count
    # lets a departure pass that is certain but slight: about that of Student's law with five degrees of freedom.
    bound = 2.75 + math.log(scores.shape[1]) / 5.7 + 0.012 * count
    failed = (count >= _LEAST_RUNS) & (departure_from_normal(xp.tile(scores, (1, 4)), used) > bound)
    return Check(
        ~failed.any(),
        "the runs' scatter is plainly not normal (it is skewed, heavy-tailed, bounded, split in two, or varies in size "
        "more than this fit allows), so quantiles and probabilities will be wrong; use je.fit, which learns the law",
    )


def _noise_is_resolved(training: Training, left: LeftOutRuns) -> Check:
    """Whether float32's jitter is so far above the noise that the bands are much too wide."""
    weights, count = training.weights, training.weights.sum()
    squares = weights @ (left.error**2 / (left.epistemic + left.noise + 1e-30))
    wide = (squares > 0) & (squares < 0.55 * count) & (2 * (weights @ left.floor) > weights @ left.noise)
    return Check(
        ~(wide.any() & (count >= 2 * _LEAST_RUNS) & (float_type() == np.float32)),
        "the noise is smaller than float32 can resolve, so the bands are too wide; switch float64 on with "
        "jax.config.update('jax_enable_x64', True), or use fit_gp with noise=False if there is none",
    )


def _regression_error(training: Training, features: Data) -> Data:
    """The `(k,)` relative error of predicting each site by least squares on the others."""
    groups, weights, values = training.groups, training.weights[:, None], training.values
    xp = namespace(features, weights, values)
    design = xp.concatenate([xp.ones_like(features[:, :1]), features], axis=1) * weights
    gram = design.T @ design
    ridge = xp.diag(1e-6 * xp.diagonal(gram) + 1e-6)
    solved = xp.linalg.solve(gram + ridge, design.T).T
    residual = values - design @ (solved.T @ values)
    leverage = groups.spread(groups.total((design * solved).sum(axis=1, keepdims=True)))
    of_site = groups.spread(groups.average(residual, weights))
    error = residual + of_site * leverage / xp.maximum(1 - leverage, 1e-3)
    return (weights * error**2).sum(axis=0) / xp.maximum((values**2).sum(axis=0), 1e-30)


def _scales_suit(training: Training, error: Data) -> Check:
    """Whether the process beats a plane in the logarithms of the inputs that span decades."""
    reason = (
        "y follows the logarithm of inputs that span decades, and a plane in those predicts as well as this process, "
        "which will turn back to its average at large inputs; take their logarithms, or use je.fit, which tries them"
    )
    layout, x, seen = Layout.of(training.columns), training.runs.x, training.weights[:, None] > 0
    x = x[:, np.array(layout.column)]
    if len(x) < max(4 * x.shape[1], _LEAST_RUNS) or x.shape[1] > 100:
        return Check(True, reason)
    xp = namespace(x, seen, training.points, error)
    low, high = xp.where(seen, x, np.inf).min(axis=0), xp.where(seen, x, 0).max(axis=0)
    crowded = (training.weights @ training.points) < -0.3 * training.weights.sum()  # At their lower end.
    wide = ((low > 0) & (high > 30 * low) & crowded & ~layout.indicators)[None, :]
    if xp is np and not wide.any():
        return Check(True, reason)
    logs = xp.log(xp.where(wide & seen, x / xp.where(wide, high[None, :], 1), 1))
    plain, logged = (
        _regression_error(training, f) for f in (training.points, xp.where(wide, logs, training.points))
    )
    failed = (logged < 1.1 * error) & (1.5 * logged < plain) & (error > 1e-4)
    return Check(~failed.any() | (training.weights.sum() < _LEAST_RUNS), reason)
