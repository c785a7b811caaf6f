"""Cross-validate a fit, judge its law by the held-out runs, and build the model."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import chdtri

from jaxemu._model.report import Check, judged
from jaxemu._staging.tracing import Data, float_type, namespace, on_host, to_device

from .likelihood import least_spread, maximise, predict, uncertainty
from .model import PolynomialLaw
from .runs import FOLDS, Sample
from .search import TOLERANCE, Fit

M = TypeVar("M", bound=PolynomialLaw)

_BINS = 10


class HeldOut(NamedTuple):
    """For each run, under the law that was fitted without its fold, on the same terms."""

    log_density: Data
    below: Data
    above: Data


def cross_validate(sample: Sample, fit: Fit) -> HeldOut:
    problem, first = (
        lax.stop_gradient((fit.problem, fit.maximum.coefficients))
        if sample.traced
        else (fit.problem, fit.maximum.coefficients)
    )

    def without(fold: Data | int) -> tuple[Data, ...]:
        xp, left_out = jnp if sample.traced else np, sample.fold == fold
        rest = problem._replace(weights=xp.where(left_out, 0, problem.weights))
        coefficients = maximise(rest, first, TOLERANCE).coefficients
        found = on_host(predict(rest, coefficients, uncertainty(rest, coefficients)))
        return tuple(xp.where(left_out, values, 0)[: sample.count] for values in found)

    if sample.traced:
        return HeldOut(*(a.sum(axis=0) for a in lax.map(without, jnp.arange(FOLDS, dtype=jnp.int32))))
    return HeldOut(*np.sum([without(fold) for fold in range(FOLDS)], axis=0))


def _uniform(levels: Data, points: Data) -> Data:
    """Whether the runs' `levels` in their own laws may be uniform: overall, and at either end of each input.

    This is a chi-square test that errs at most once in two hundred times, and lets a small departure pass.
    """
    xp, ranks = namespace(levels, points), (len(levels) * np.array([1, 2, 4, 5])) // 6
    ends = xp.sort(points, axis=0)[ranks].T[:, :, None]
    column = points.T[:, None, :]
    groups = xp.concatenate([column <= ends[:, :2], column >= ends[:, 2:]]).reshape(-1, len(levels))
    groups = xp.concatenate([groups, xp.ones_like(groups[:1])]).astype(levels.dtype)
    bins = (
        xp.minimum(xp.floor(levels * _BINS), _BINS - 1)[:, None] == np.arange(_BINS, dtype=levels.dtype)[None]
    )
    counts = (groups[:, :, None] * bins.astype(levels.dtype)[None]).sum(axis=1)
    expected = counts.mean(axis=1, keepdims=True) + 1e-9
    excess = ((counts - expected) ** 2 / (expected + 1)).sum(axis=1) - 0.02 * counts.sum(axis=1)
    return excess.max() < float(chdtri(_BINS - 1, 5e-3 / len(groups)))


def _largest_tie(y: Data) -> Data:
    """How many runs share the commonest value."""
    xp = namespace(y)
    ordered = xp.sort(y)
    return (xp.searchsorted(ordered, ordered, side="right") - xp.searchsorted(ordered, ordered)).max()


def finish(
    cls: type[M],
    title: str,
    sample: Sample,
    fit: Fit,
    held: HeldOut,
    wrong_shape: str,
    /,
    **entries: Data | str | int,
) -> M:
    """The model of `fit`. `wrong_shape` says why the family may not fit the runs, and what to use instead."""
    count, spread = sample.count, on_host(uncertainty(fit.problem, fit.maximum.coefficients))
    xp, y = namespace(held, sample.y), sample.y[:count]
    outside = (xp.minimum(held.below, held.above) < 0.01 / count).sum()
    exact = sample.spread(fit.terms) < 3 * least_spread()  # A polynomial leaves no law to judge.
    tied = _largest_tie(y)
    checks = [
        Check(
            fit.maximum.converged | exact,
            "the likelihood's maximum was not found; give a lower degree, or use method='auto'",
        ),
        Check(
            exact | (tied <= max(4, count // 10)),
            "over a tenth of the runs have one and the same value, which a continuous law cannot give; use "
            "method='auto', which gives such values their own probability",
        ),
        Check(
            exact | _uniform(held.below, sample.points[:count]),
            f"held-out runs do not follow the fitted law: {wrong_shape}",
        ),
        Check(
            exact | (outside <= 1 + count // 250),
            "held-out runs lie outside the fitted law's support, or where it gives next to no probability; add "
            "runs, look for outliers, or use method='auto'",
        ),
    ]
    report = judged(
        title,
        checks,
        runs=count,
        missing=sample.runs.missing,
        ignored=sample.space.ignored,
        **entries,
        cv_log_score=xp.log(xp.where(sample.unit > 0, sample.unit, 1)) - held.log_density.mean(),
        cv_coverage_90=(xp.minimum(held.below, held.above) > 0.05).astype(float_type()).mean(),
        cv_outside=outside,
    )
    return cls(
        _columns=sample.space.columns,
        _basis=sample.space.basis(fit.terms.exponents, fit.terms.padded_size),
        _family=fit.problem.family,
        _owner=to_device(fit.problem.owner),
        _coefficients=to_device(fit.maximum.coefficients),
        _root=to_device(spread.root),
        _widening=to_device(spread.widening),
        _centre=to_device(sample.centre),
        _unit=to_device(sample.unit),
        _outputs=sample.runs.outputs,
        report=report,
    )
