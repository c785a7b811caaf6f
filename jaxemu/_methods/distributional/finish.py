"""Cross-validate a fit, judge its law by the held-out runs, and build the model."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import chdtri

from jaxemu._model.report import Check, judged
from jaxemu._staging.tracing import Data, float_type, namespace, on_host, to_device
from jaxemu_kernels.staging import kernel

from .likelihood import least_spread, maximise, predict, uncertainty
from .model import PolynomialLaw
from .runs import FOLDS, Sample
from .search import TOLERANCE, Fit

M = TypeVar("M", bound=PolynomialLaw)

_WAVES = 8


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


@kernel()
def _departure(levels: Data, points: Data, weights: Data) -> jax.Array:
    """Neyman's smooth statistic for the runs' `levels` in their own laws, along the input where it is largest.

    Under the right laws the levels are uniform at every input. So their cosines, regressed on a quadratic in an
    input's rank, explain only a chi-square's worth.
    """
    waves = 2**0.5 * jnp.cos(jnp.pi * jnp.outer(levels, jnp.arange(1, _WAVES + 1, dtype=levels.dtype)))

    def along(column: jax.Array) -> jax.Array:
        ordered = jnp.sort(jnp.where(weights > 0, column, jnp.inf))
        ranks = jnp.searchsorted(ordered, column) + jnp.searchsorted(ordered, column, side="right")
        design = jnp.vander(ranks.astype(levels.dtype) / weights.sum() - 1, 3) * weights[:, None]
        moments, gram = design.T @ waves, design.T @ design
        ridge = (
            1e-4 * weights.sum() * jnp.eye(3, dtype=gram.dtype)
        )  # An input may have only one or two values.
        return (moments * jnp.linalg.solve(gram + ridge, moments)).sum()

    return lax.map(along, points.T).max()


def _follows_law(sample: Sample, held: HeldOut) -> Data:
    """A test that errs about three times in a thousand, and lets a small departure pass however many the runs are."""
    levels = namespace(held).pad(held.below, (0, len(sample.y) - sample.count))
    critical = chdtri(3 * _WAVES, 3e-3 / sample.points.shape[1])
    limit = max(float(critical), 3 * _WAVES + 0.02 * sample.count)
    return on_host(_departure(levels, sample.points, sample.weights)) < limit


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
            exact | _follows_law(sample, held),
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
