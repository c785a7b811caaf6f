"""`fit_gp`: a process with no noise, constant noise or known noise."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import check_limit
from jaxemu._model.training import refittable
from jaxemu._staging.tracing import Data, float_type, is_traced, namespace, on_host, to_device
from jaxemu._types import Flag, Numbers
from jaxemu.covariance import Covariance
from jaxemu_kernels.staging import kernel

from ._build import Part, build, stack
from ._data import Training, Trend, check_agreement, known_noise, prepare, read_runs, tolerance
from ._families import scaled
from ._likelihood import Problem
from ._model import GaussianProcess
from ._noise import Noise
from ._posterior import fitted
from ._search import search
from ._sites import Sites

MAX_VALUES = 2**28


@refittable("noise")
def fit_gp(
    x: Numbers,
    y: Numbers,
    covariance: Covariance | Callable[..., jax.Array] | None = None,
    trend: Trend = "constant",
    noise: Numbers = False,
    *,
    fixed: bool = False,
    tol: float | None = None,
    solver: str = "auto",
    neighbours: int | None = None,
) -> GaussianProcess:
    """Fit a Gaussian process with no noise, constant noise or known noise.

    Args:
        x: `(n, d)` inputs, one run a row. Equal rows are replicates. A column of text or of pandas categories
            is categorical.
        y: `(n,)`, or `(n, k)` for outputs that share lengthscales and one factorisation. A row with NaN is
            left out.
        covariance: The family to fit, whose parameters, in the units of `x`, are one of the starts. Of a
            plain function `k(a, b)` only the scale is fitted. Left out, cross-validation chooses.
        trend: `"constant"`, `"linear"`, or a list of the inputs that have a linear term.
        noise: `False` interpolates and `True` fits a constant variance. A number, or `(n,)` of them, gives
            each run's known variance; a new run then gets their mean.
        fixed: Use `covariance` exactly as given.
        tol: Stop when a step promises fewer nats than this.
        solver: `"dense"` is exact and takes 10,000 sites. `"neighbours"` predicts from landmarks and near sites, in
            time linear in the runs. `"auto"` takes the first where it can.
        neighbours: How many near sites a prediction has. Left out, as many as help, up to 256.

    The trend and the scale are integrated out, so predictions are Student-t. With known noise or a fixed
    covariance they are normal. It warns where the runs' scatter is plainly not normal.
    The fit works under `jit`, `vmap` and `grad`.

    >>> import numpy as np, jaxemu as je
    >>> x = np.linspace(0, 3, 12)
    >>> round(float(je.fit_gp(x, np.sin(x)).mean([1.0])[0]), 3)
    0.841
    """
    runs, levels = read_runs(x, y)
    tol = tolerance(tol)
    check_limit(runs.y.size, MAX_VALUES, "the number of values in y", "fit the outputs in groups")
    training = prepare(
        runs, levels, None, covariance, trend, fixed=fixed, solver=solver, neighbours=neighbours
    )
    known = not isinstance(noise, bool | np.bool_)
    if known or fixed:
        training = _on_one_scale(training, fixed)
    sites = training.sites(training.values)
    correction = 0.0
    if known:
        variances = known_noise(noise, runs) / training.unit[0] ** 2
        sites, shape, correction = _weighted(training, sites, variances)
        level = variances @ training.weights / training.weights.sum()
    else:
        if not noise:
            check_agreement(training.groups, training.values, runs.rows)
        sites, shape = without_copies(sites, bool(noise))
        level = on_host(shape)[0]

    profiled = not (known or fixed)
    scale = "profiled" if profiled else "fitted" if not fixed else "known" if known else "fixed"
    problem = Problem(
        training.covariance,
        sites,
        shape,
        training.trend,
        scale,
        layout=training.layout,
        caution=_caution(training, sites, named=covariance is not None),
        counts=training.counts,
    )
    found = search(problem, tol)
    fit = fitted(problem, found, profiled)
    nugget = on_host(fit.nugget)
    fit = fit._replace(log_likelihood=on_host(fit.log_likelihood) + correction)
    part = Part(
        fit,
        found,
        Noise(to_device(nugget * level), floor=fit.floor),
        nugget * on_host(shape)[fit.posterior.judged],
        np.ones(()),
    )
    kind = "known" if known else "constant" if noise else "none"
    dof = fit.dof if profiled else None
    return build("Gaussian process", training, stack([part]), {"noise": kind}, dof=dof, whole_draws=True)


def _caution(training: Training, sites: Sites, *, named: bool) -> jax.Array:
    """Up to three inputs may be a map, whose ranges are wanted as they are. Few runs still need a prior."""
    dimension, counts = training.columns.dimension, on_host(sites.counts)
    xp = namespace(counts)
    sparse = xp.minimum(10 * dimension / xp.minimum(counts, 1).sum(), 1) ** 2
    return to_device(1.0 if dimension > 3 else 0.0 if named else sparse)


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
    groups, xp = training.groups, namespace(variances, training.values, training.points, training.weights)
    if not is_traced(variances, groups.site) and (exact := variances == 0).any():
        check_agreement(
            groups._replace(site=groups.site[exact]), training.values[exact], training.runs.rows[exact]
        )
    variances = variances[:, None] + float(np.finfo(float_type()).eps) ** 2
    weights = training.weights[:, None]
    means, total = groups.average(training.values, weights / variances), groups.total(weights / variances)
    present = total[:, 0] > 0
    shape = 1 / xp.where(present, total[:, 0], 1)
    squares = weights * (training.values - groups.spread(means)) ** 2 / variances
    within = (
        xp.where(present, xp.log(2 * math.pi * shape), 0).sum()
        - (weights * xp.log(2 * math.pi * variances)).sum()
    )
    merged = Sites(sites.points, to_device(present), to_device(means), to_device(np.zeros(means.shape)))
    return merged, to_device(shape), (within - squares.sum(axis=0)) / 2


@kernel()
def without_copies(sites: Sites, noisy: Flag) -> tuple[Sites, jax.Array]:
    """Count replicates once if they all agree, and give the noise's shape: zero if most sites show none."""
    rounding = (100 * float(jnp.finfo(sites.means.dtype).eps)) ** 2 + 1e-20
    copies = (sites.scatter <= rounding * sites.counts[:, None]).all() | ~noisy
    repeated = (sites.counts > 1.5).astype(sites.counts.dtype).sum()
    silent = ~noisy | (copies & (2 * repeated > sites.present.sum()))
    counts, scatter = jnp.where(copies, sites.present, sites.counts), jnp.where(copies, 0, sites.scatter)
    return sites._replace(counts=counts, scatter=scatter), jnp.where(silent, 0, jnp.ones_like(counts))
