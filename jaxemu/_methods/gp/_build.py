"""The step from fitted parts to a model with its report."""

import functools
import math
import weakref
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._errors import InputError
from jaxemu._model.report import Check, judged
from jaxemu._staging.threads import with_one_blas_thread
from jaxemu._staging.tracing import Data, is_traced, namespace, on_host, to_device
from jaxemu._types import PyTree
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel

from ._checks import LeftOutRuns, assumptions, is_member
from ._data import Training
from ._families import FAMILIES, GAUSSIAN, Chosen, describe
from ._levels import Layout
from ._mixing import estimate_mixing
from ._model import GaussianProcess
from ._neighbours import Neighbours
from ._noise import Noise
from ._patches import scales_of
from ._posterior import Fitted, with_residuals
from ._search import Found, training_sites

_LEFT_OUT: dict[int, LeftOutRuns] = {}


class Part(NamedTuple):
    """One factorisation of a model."""

    fit: Fitted
    found: Found
    noise: Noise
    unseen: Data
    """`(n,)` relative noise variances that were predicted for the sites when left out."""
    inflation: Data


@kernel()
def stack(parts: list[PyTree]) -> PyTree:
    """Give pytrees of one structure a common first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)


@kernel()
def _judged_everywhere(parts: Part, counts: jax.Array) -> Part:
    """The noise was learned without the other sites, so what it gives them is a prediction."""
    posteriors = parts.fit.posterior
    unseen = (posteriors.noise * counts[None, :]).at[:, posteriors.judged].set(parts.unseen)
    return parts._replace(fit=lax.map(lambda fit: with_residuals(fit, True), parts.fit), unseen=unseen)


def _by_output(values: Data) -> Data:
    """`(factorisations, n, outputs each)` to `(n, k)`."""
    return values.transpose(1, 0, 2).reshape(values.shape[1], -1)


def _left_out_runs(training: Training, parts: Part, judged: np.ndarray | slice) -> LeftOutRuns:
    """Of `training`, which holds the runs of the `judged` sites."""
    fit, spread = parts.fit, training.groups.spread
    values, residual, scale, of_means = on_host(
        (fit.posterior.values, fit.residual, fit.posterior.scale, fit.posterior.noise)
    )
    values, of_means = values[:, judged], of_means[:, judged]
    epistemic, floor, unseen, inflation = on_host((fit.epistemic, fit.floor, parts.unseen, parts.inflation))
    counts = training.groups.total(training.weights)[None, :]
    floor = namespace(floor).broadcast_to(floor[:, None], epistemic.shape)
    variances = (inflation[:, None] * epistemic, unseen + floor, of_means * counts + floor, floor)
    return LeftOutRuns(
        (training.values - spread(_by_output(values - residual))) * training.weights[:, None],
        *(spread(_by_output(variance[:, :, None] * scale[:, None, :])) for variance in variances),
    )


def _covariance_entries(training: Training, parts: Part) -> tuple[str | tuple[str, ...] | None, Data | None]:
    """The family's name, and the lengthscales in the caller's units: of a categorical input, its levels' mean."""
    covariances, family = parts.fit.posterior.prior.covariance, on_host(parts.found.family)
    each, names = slice(None) if len(family) > 1 else 0, None
    if not isinstance(covariances, Chosen):
        names = describe(training.covariance)
    elif not is_traced(family):
        names = tuple(FAMILIES[round(index)].name for index in family)[each]
    if terms := on_host(scales_of(covariances)):  # Those of the term with the most variance.
        stacked = namespace(terms).stack
        lengths, variances = stacked([t.lengthscale for t in terms]), stacked([t.variance for t in terms])
        lengths = lengths[variances.argmax(axis=0), np.arange(len(family))]
    elif hasattr(covariances, "lengthscale"):
        lengths = on_host(covariances.lengthscale)  # pyright: ignore[reportAttributeAccessIssue]
    else:
        return names, None
    layout = Layout.of(training.columns)
    lengths = lengths * layout.scales(training.columns)[None, :]
    xp = namespace(lengths, family)
    if isinstance(covariances, Chosen):  # As `covariance.Gaussian` counts them.
        lengths = lengths * xp.where(family == GAUSSIAN, math.sqrt(2), 1.0)[:, None]
    return names, (
        xp.exp(xp.log(lengths) @ layout.averaging(lengths.dtype)) if layout.categorical else lengths
    )[each]


def build(
    title: str,
    training: Training,
    parts: Part,
    entries: dict[str, PyTree],
    *,
    transform: str | None = None,
    dof: jax.Array | None = None,
    whole_draws: bool = False,
) -> GaussianProcess:
    """The model of stacked `parts`. `entries` lead its report."""
    runs, several, outputs = training.runs, training.runs.y.ndim == 2, training.values.shape[1]
    posteriors, total = parts.fit.posterior, training.weights.sum()
    sites = posteriors.judged
    if is_member() and not isinstance(sites, slice):
        counts = to_device(training.groups.total(training.weights))
        parts, sites = with_one_blas_thread(functools.partial(_judged_everywhere, parts, counts)), slice(None)
    some = training.among(sites)
    left, count = _left_out_runs(some, parts, sites), some.weights.sum()
    xp, each = namespace(left), slice(None) if several else 0
    converged, likelihood, present = on_host(
        (parts.found.converged, parts.fit.log_likelihood, parts.fit.posterior.present)
    )
    if xp is np and not np.isfinite(left.epistemic + left.noise).all():
        raise InputError(
            "covariance is not positive definite on the rows of x, or not finite there; check its formula, "
            "or use one from jaxemu.covariance"
        )
    scores, squares = left.error / xp.sqrt(left.epistemic + left.noise), (left.error**2).sum(axis=0) / count
    spread = (some.values**2).sum(axis=0) / count
    error = squares / xp.where(spread > 0, spread, 1)
    searched = Check(
        converged.all() & xp.isfinite(likelihood).all(),
        "the search for hyperparameters ran out of steps; try a simpler covariance or a larger tol",
    )
    names, lengthscale = _covariance_entries(training, parts)
    report = judged(
        title,
        [searched, *assumptions(some, left, error, noisy=entries.get("noise") != "none")],
        runs=total.astype(np.int32),
        missing=runs.missing + len(runs.rows) - total.astype(np.int32),
        sites=(present[0] > 0.5).sum(),
        training_sites=training_sites(training.groups.size, training.counts),
        solver="neighbours" if isinstance(posteriors, Neighbours) else "dense",
        neighbours=posteriors.many if isinstance(posteriors, Neighbours) else None,
        outputs=runs.outputs or (outputs if several else None),
        ignored=training.ignored,
        covariance=names,
        **entries,
        lengthscale=lengthscale,
        log_likelihood=(likelihood.reshape(-1) - total * xp.log(training.unit))[each],
        error=error[each],
        loo_rmse=((np.sqrt if xp is np else safe.sqrt)(squares) * training.unit)[each],
        loo_coverage_90=(1 - xp.where(xp.abs(scores) < 1.6449, 0.0, 1.0).sum(axis=0) / count)[each],
    )
    model = GaussianProcess(
        _columns=training.columns,
        _active=to_device(training.active),
        _design=to_device(training.groups.first(runs.x, training.weights)),
        _posteriors=parts.fit.posterior,
        _noises=parts.noise,
        _inflations=to_device(parts.inflation),
        _centre=to_device(training.centre),
        _unit=to_device(training.unit),
        _dof=dof,
        _mixing=to_device(estimate_mixing(scores, count)) if outputs > 1 else None,
        report=report,
        _transform=transform,
        _outputs=runs.outputs,
        _several=several,
        _whole_draws=whole_draws,
    )
    if xp is np:
        unit = np.asarray(training.unit)[None, :]
        _LEFT_OUT[id(model)] = LeftOutRuns(left.error * unit, *(variance * unit**2 for variance in left[1:]))
        weakref.finalize(model, _LEFT_OUT.pop, id(model), None)
    return model


def left_out_runs(model: GaussianProcess) -> LeftOutRuns:
    """How the fit that has just returned `model` predicted each run without its site, on the transformed scale."""
    return _LEFT_OUT[id(model)]
