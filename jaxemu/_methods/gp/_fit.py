"""`fit_gp`, and the step from fitted parts to a model with its report."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_runs
from jaxemu._model.report import Check, judged
from jaxemu._model.training import refittable
from jaxemu._staging.tracing import Data, float_type, is_traced, namespace, on_host, to_device
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel

from ._data import Training, check_agreement, known_noise, prepare, tolerance, transformed
from ._families import FAMILIES, GAUSSIAN, Chosen, describe, scaled
from ._likelihood import Problem
from ._model import GaussianProcess
from ._noise import Noise
from ._posterior import Fitted, fitted
from ._search import TRAINING_SITES, Found, search
from ._sites import Sites

MAX_VALUES = 2**28


class Part(NamedTuple):
    """One factorisation of a model."""

    fit: Fitted
    found: Found
    noise: Noise
    unseen: Data
    """`(n,)` relative noise variances that were predicted for the sites when left out."""
    inflation: Data


@refittable("noise")
def fit_gp(
    x: Any,
    y: Any,
    covariance: Any = None,
    trend: Any = "constant",
    noise: Any = False,
    *,
    fixed: bool = False,
    tol: float | None = None,
) -> GaussianProcess:
    """Fit a Gaussian process with no noise, constant noise or known noise.

    Args:
        x: `(n, d)` inputs, one run a row. Equal rows are replicates.
        y: `(n,)`, or `(n, k)` for outputs that share lengthscales and one factorisation. A row with NaN is
            left out.
        covariance: The family to fit, whose parameters, in the units of `x`, are one of the starts. Of a
            plain function `k(a, b)` only the scale is fitted. Left out, cross-validation chooses.
        trend: `"constant"`, `"linear"`, or a list of the inputs that have a linear term.
        noise: `False` interpolates and `True` fits a constant variance. A number, or `(n,)` of them, gives
            each run's known variance; a new run then gets their mean.
        fixed: Use `covariance` exactly as given.
        tol: Stop when a step promises fewer nats than this.

    The trend and the scale are integrated out, so predictions are Student-t. With known noise or a fixed
    covariance they are normal. The fit works under `jit`, `vmap` and `grad`.

    >>> import numpy as np, jaxemu as je
    >>> x = np.linspace(0, 3, 12)
    >>> round(float(je.fit_gp(x, np.sin(x)).mean([1.0])[0]), 3)
    0.841
    """
    runs = as_runs(x, y)
    tol = tolerance(tol)
    check_limit(runs.y.size, MAX_VALUES, "the number of values in y", "fit the outputs in groups")
    training = prepare(runs, transformed(runs, None), covariance, trend, fixed=fixed)
    known = not isinstance(noise, bool | np.bool_)
    if known or fixed:
        training = _on_one_scale(training, fixed)
    sites = training.groups.sites(training.points, training.values)
    correction = 0.0
    if known:
        variances = known_noise(noise, runs) / training.unit[0] ** 2
        sites, shape, correction = _weighted(training, sites, variances)
        level = variances.mean()
    else:
        if not noise:
            check_agreement(training.groups, training.values, runs.rows)
        sites, shape = without_copies(sites, bool(noise))
        level = on_host(shape)[0]

    profiled = not (known or fixed)
    scale = "profiled" if profiled else "fitted" if not fixed else "known" if known else "fixed"
    problem = Problem(training.covariance, sites, shape, training.trend, scale)
    found = search(problem, tol)
    fit = fitted(problem, found, profiled)
    nugget = on_host(fit.nugget)
    fit = fit._replace(log_likelihood=on_host(fit.log_likelihood) + correction)
    part = Part(fit, found, Noise(to_device(nugget * level)), nugget * on_host(shape), np.ones(()))
    kind = "known" if known else "constant" if noise else "none"
    return build("Gaussian process", training, stack([part]), None, fit.dof if profiled else None, noise=kind)


def _on_one_scale(training: Training, fixed: bool) -> Training:
    """Give all outputs one unit, since a known variance is the same number for each."""
    xp = namespace(training.unit)
    unit = xp.sqrt((training.unit**2).mean())
    covariance = training.covariance
    if fixed:
        covariance = scaled(covariance, to_device(unit**-2))
    values = training.values * (training.unit / unit)[None, :]
    return training._replace(values=values, unit=unit * xp.ones_like(training.unit), covariance=covariance)


def _weighted(training: Training, sites: Sites, variances: Data) -> tuple[Sites, jax.Array, Data]:
    """Merge replicates by their precisions. Also gives the log likelihood of their scatter."""
    groups, xp = training.groups, namespace(variances, training.values, training.points)
    if not is_traced(variances, groups.site) and (exact := variances == 0).any():
        check_agreement(
            groups._replace(site=groups.site[exact]), training.values[exact], training.runs.rows[exact]
        )
    variances = variances[:, None] + float(np.finfo(float_type()).eps) ** 2
    means, total = groups.average(training.values, 1 / variances), groups.total(1 / variances)
    present = total[:, 0] > 0
    shape = 1 / xp.where(present, total[:, 0], 1)
    squares = (training.values - groups.spread(means)) ** 2 / variances
    within = xp.where(present, xp.log(2 * math.pi * shape), 0).sum() - xp.log(2 * math.pi * variances).sum()
    merged = Sites(sites.points, to_device(present), to_device(means), to_device(np.zeros(means.shape)))
    return merged, to_device(shape), (within - squares.sum(axis=0)) / 2


@kernel()
def without_copies(sites: Sites, noisy: Any) -> tuple[Sites, jax.Array]:
    """Count replicates once if they all agree, and give the noise's shape: zero if most sites show none."""
    rounding = (100 * float(jnp.finfo(sites.means.dtype).eps)) ** 2 + 1e-20
    copies = (sites.scatter <= rounding * sites.counts[:, None]).all() | ~noisy
    repeated = (sites.counts > 1.5).astype(sites.counts.dtype).sum()
    silent = ~noisy | (copies & (2 * repeated > sites.present.sum()))
    counts, scatter = jnp.where(copies, sites.present, sites.counts), jnp.where(copies, 0, sites.scatter)
    return sites._replace(counts=counts, scatter=scatter), jnp.where(silent, 0, jnp.ones_like(counts))


@kernel()
def stack(parts: list[Any]) -> Any:
    """Give pytrees of one structure a common first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)


def _by_output(values: Data) -> Data:
    """`(factorisations, n, outputs each)` to `(n, k)`."""
    return values.transpose(1, 0, 2).reshape(values.shape[1], -1)


def _left_out_runs(training: Training, parts: Part) -> tuple[Data, Data]:
    """The `(runs, k)` error of predicting each run without its site, and its variance, both standardised."""
    fit = parts.fit
    values, residual, epistemic, scale, unseen, inflation = on_host(
        (
            fit.posterior.values,
            fit.residual,
            fit.epistemic,
            fit.posterior.scale,
            parts.unseen,
            parts.inflation,
        )
    )
    variance = (inflation[:, None] * epistemic + unseen)[:, :, None] * scale[:, None, :]
    spread = training.groups.spread
    return training.values - spread(_by_output(values - residual)), spread(_by_output(variance))


def _mixing(scores: Data) -> Data:
    """The Cholesky factor of the correlation of `(runs, k)` scores, shrunk as far as few runs need."""
    xp, (runs, outputs) = namespace(scores), scores.shape
    products = scores.T @ scores + 1e-12 * np.eye(outputs)
    sizes = xp.sqrt(xp.diagonal(products))
    shrinkage = 1e-4 + outputs**2 / (outputs**2 + runs**2)
    correlation = (products / xp.outer(sizes, sizes) + shrinkage * np.eye(outputs)) / (1 + shrinkage)
    return xp.linalg.cholesky(correlation)


def build(
    title: str, training: Training, parts: Part, transform: str | None, dof: Any, /, **entries: Any
) -> GaussianProcess:
    """The model of stacked `parts`. `entries` lead its report."""
    runs, several, outputs = training.runs, training.runs.y.ndim == 2, training.values.shape[1]
    error, variance = _left_out_runs(training, parts)
    xp = namespace(error, variance)
    converged, likelihood, family, present = on_host(
        (parts.found.converged, parts.fit.log_likelihood, parts.found.family, parts.fit.posterior.present)
    )
    if xp is np and not np.isfinite(variance).all():
        raise InputError(
            "covariance is not positive definite on the rows of x, or not finite there; check its formula, "
            "or use one from jaxemu.covariance"
        )
    scores = error / xp.sqrt(variance)
    separate = len(converged) > 1

    def per_output(values: Any) -> Any:
        return values if several else values[0]

    covariances = parts.fit.posterior.prior.covariance
    if not isinstance(covariances, Chosen):
        names = describe(training.covariance)
    elif is_traced(family):
        names = None
    else:
        names = tuple(FAMILIES[round(index)].name for index in family)
        names = names if separate else names[0]
    lengthscale = None
    if hasattr(covariances, "lengthscale"):
        lengthscale = on_host(covariances.lengthscale) * on_host(training.columns.scale)[None, :]  # pyright: ignore[reportAttributeAccessIssue]
        if isinstance(covariances, Chosen):  # As `covariance.Gaussian` counts them.
            lengthscale = lengthscale * xp.where(family == GAUSSIAN, math.sqrt(2), 1.0)[:, None]
        lengthscale = lengthscale if separate else lengthscale[0]
    active = on_host(training.active)
    ignored = () if is_traced(active) else tuple(np.array(training.columns.labels)[active == 0].tolist())
    root, spread = np.sqrt if xp is np else safe.sqrt, training.values.var(axis=0)
    searched = Check(
        converged.all() & xp.isfinite(likelihood).all(),
        "the search for hyperparameters ran out of steps; try a simpler covariance or a larger tol",
    )
    report = judged(
        title,
        [searched],
        runs=len(runs.rows),
        missing=runs.missing,
        sites=(present[0] > 0.5).sum(),
        training_sites=TRAINING_SITES if training.groups.size > TRAINING_SITES else None,
        outputs=runs.outputs or (outputs if several else None),
        ignored=ignored,
        covariance=names,
        **entries,
        lengthscale=lengthscale,
        log_likelihood=per_output(likelihood.reshape(-1) - len(runs.rows) * xp.log(training.unit)),
        error=per_output((error**2).mean(axis=0) / xp.where(spread > 0, spread, 1)),
        loo_rmse=per_output(root((error**2).mean(axis=0)) * training.unit),
        loo_coverage_90=per_output(xp.where(xp.abs(scores) < 1.6449, 1.0, 0.0).mean(axis=0)),
    )
    return GaussianProcess(
        _columns=training.columns,
        _active=to_device(training.active),
        _design=to_device(training.groups.first(runs.x)),
        _posteriors=parts.fit.posterior,
        _noises=parts.noise,
        _inflations=to_device(parts.inflation),
        _centre=to_device(training.centre),
        _unit=to_device(training.unit),
        _dof=dof,
        _mixing=to_device(_mixing(scores)) if separate else None,
        report=report,
        _transform=transform,
        _outputs=runs.outputs,
        _several=several,
    )
