"""Fitting a law to samples."""

import jax
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_choice, as_points
from jaxemu._inputs.quasi import normal_points
from jaxemu._inputs.standardise import standardise
from jaxemu._model.latent_law import Law, StandardNormal
from jaxemu._staging.host import placed, run
from jaxemu._staging.tracing import Data, is_traced, need_sizes, to_device
from jaxemu._types import Numbers
from jaxemu_kernels.copulas import autoregression, vine
from jaxemu_kernels.distributions import hermite, marginals, monotone
from jaxemu_kernels.distributions.backend import Backend, Values
from jaxemu_kernels.staging import bucket, kernel

from ._choose import cholesky, choose
from ._laws import Autoregression, FittedLaw, HermiteChaos, Marginals, Vine

KINDS = ("auto", "gaussian", "parametric", "kde", "parametric-vine", "kde-vine", "hermite", "nonparametric")

MAX_COLUMNS = 4096
MAX_DEPENDENT_COLUMNS = 256
# In a field's law, how many leading modes may depend on each other, and how many have a say in "auto".
_COUPLED_MODES = 32
_JUDGED_MODES = 8

_DEPENDENT = ("parametric-vine", "kde-vine", "nonparametric")
_MARGINALS = {
    "parametric": marginals.best_family,
    "kde": marginals.kernel_density,
    "hermite": marginals.kernel_density,
    "nonparametric": marginals.smoothed_plot,
}


def fit(samples: Numbers, kind: str = "auto") -> FittedLaw:
    """Fit a law to `samples`, `(R, r)`, one draw a row. The law is in the samples' own units.

    `kind` is one of:

    - `"gaussian"`: normal, with the samples' covariance.
    - `"parametric"`, `"kde"`: independent columns, each from a family chosen by AIC, or a kernel density.
    - `"parametric-vine"`, `"kde-vine"`: the same marginals, joined by a C-vine or a D-vine.
    - `"hermite"`: independent columns, each a Hermite chaos of its kernel density.
    - `"nonparametric"`: smooth marginals and dependence of no fixed family.
    - `"auto"`: `"gaussian"`, `"parametric"` or `"nonparametric"`, by held-out density.

    With any kind but `"auto"` the fit works under `jit`, `vmap` and `grad`. The law has `sample(key, num=...)`,
    `log_prob(z)`, `transform(noise)`, `dimension` and `kind`.

    >>> import jax, jaxemu as je
    >>> x, noise = jax.random.normal(jax.random.key(0), (2, 300))
    >>> law = je.latent.fit(jax.numpy.stack([x, x**2 + 0.1 * noise], axis=1))
    >>> law.kind, law.sample(jax.random.key(1), num=5).shape
    ('nonparametric', (5, 2))
    """
    kind = as_choice(kind, "kind", KINDS)
    _check_columns(getattr(samples, "shape", ()), kind)
    values, names = as_points(samples, "samples")
    _check_columns(values.shape, kind)
    rows, size = values.shape
    if rows < 2:
        raise InputError(f"samples has shape {values.shape}, which is one draw; give at least 2, one a row")
    if is_traced(values):
        need_sizes("latent.fit", kind=kind)

    columns, location, scale = run(_standardise, values, floor=0.0)
    factor = places = None
    if kind in (*_DEPENDENT, "auto"):
        ordered, places = run(_nearest_normal_first, columns)
        kind = choose(ordered, np.ones(size)) if kind == "auto" else kind
        columns, places = (ordered, places) if kind in _DEPENDENT else (columns, None)
    if kind == "gaussian":
        base, factor = StandardNormal(size), run(_correlation_factor, placed(columns))
    else:
        base = _fit_base(columns, kind, size)
    return jax.tree.map(to_device, FittedLaw(kind, base, location, scale, factor, places, names))


def _check_columns(shape: tuple[int, ...], kind: str) -> None:
    size, what = shape[1] if len(shape) == 2 else 1, "the number of columns of samples"
    if kind in (*_DEPENDENT, "auto"):
        remedy = "fit the leading ones, or use a kind without a copula, such as 'kde'"
        check_limit(size, MAX_DEPENDENT_COLUMNS, what, remedy)
    check_limit(size, MAX_COLUMNS, what, "fit the leading ones")


def fit_standard(scores: Data, kind: str) -> tuple[Law, str]:
    """The law of a field's `(R, r)` scores, and its kind. It has zero mean and identity covariance.

    The leading columns matter most. A column without variance gets an independent standard normal.
    """
    kind = as_choice(kind, "latent", KINDS)
    size = scores.shape[1]
    if kind == "gaussian" or size == 0:
        return StandardNormal(size), "gaussian"
    if is_traced(scores):
        need_sizes("the fit", latent=kind)
    else:
        scores = np.asarray(jax.device_get(scores), np.float64)
    columns = run(_standardise, scores, floor=marginals.CONSTANT)[0]
    if kind == "auto":
        judged = columns[:_JUDGED_MODES]
        kind = choose(judged, 1 / np.arange(1, len(judged) + 1))
        if kind == "gaussian":
            return StandardNormal(size), kind
    base = _fit_base(columns, kind, min(size, _COUPLED_MODES))
    location, factor = np.zeros(size), None
    if isinstance(base, Marginals) and base.copula is not None:
        location, factor = _whitening(base, base.copula)
    law = FittedLaw(kind, base, to_device(location), to_device(np.ones(size)), factor)
    return jax.tree.map(to_device, law), kind


def _standardise(on: Backend, samples: Values, *, floor: float) -> tuple[Values, Values, Values]:
    """`(r, n)` columns of zero mean and unit variance, with their means and scales. A constant one is zero."""
    standard, mean, sd = standardise(samples, axis=0)
    varies = samples.max(axis=0) - samples.min(axis=0) > floor
    return on.xp.where(varies[:, None], standard.T, 0), mean, on.xp.where(varies, sd, 0)


def _nearest_normal_first(on: Backend, columns: Values) -> tuple[Values, Values]:
    """The columns in the order of their Jarque-Bera statistics, and the place that each has there.

    The law then does not depend on the order that they came in, and a function of a variable tends to follow it.
    """
    squares = columns**2
    distance = (squares * columns).mean(axis=1) ** 2 + ((squares**2).mean(axis=1) - 3) ** 2 / 4
    order = on.xp.argsort(distance.round(4), stable=True)
    return columns[order], on.xp.argsort(order).astype(columns.dtype)


def _correlation_factor(on: Backend, columns: Values) -> Values:
    correlation = columns @ columns.T / columns.shape[1]
    return cholesky(on, on.xp.where(on.xp.eye(len(columns), dtype=bool), 1, correlation))


def _fit_base(columns: Data, kind: str, coupled: int) -> Law:
    """The law of standardised `(r, n)` columns, of which the first `coupled` may depend on each other."""
    columns = placed(columns)
    table = run(_MARGINALS[kind.removesuffix("-vine")], columns)
    if kind == "hermite":
        return HermiteChaos(run(hermite.project, table), Marginals(table))
    if kind not in _DEPENDENT or coupled == 1:
        return Marginals(table)
    if kind == "nonparametric":
        table, model = run(_fit_autoregression, table, columns, normal_points(4096, coupled).T)
        return Marginals(table, Autoregression(*model))
    count = columns.shape[1]
    rows = bucket(count, minimum=32)
    scores = run(_padded_scores, table, columns, coupled=coupled, rows=rows)
    return Marginals(table, Vine(*vine.fit(to_device(scores), to_device(np.arange(rows) < count))))


def _padded_scores(on: Backend, table: monotone.Table, columns: Values, *, coupled: int, rows: int) -> Values:
    scores = marginals.scores(on, _leading(table, coupled), columns[:coupled])
    return on.xp.pad(scores, ((0, 0), (0, rows - scores.shape[1])))


def _leading(table: monotone.Table, size: int) -> monotone.Table:
    return table[0][:size], table[1][:size], table[2][:size]


def _fit_autoregression(
    on: Backend, table: monotone.Table, columns: Values, noise: Values
) -> tuple[tuple[Values, ...], autoregression.Model]:
    size = len(noise)
    leading = _leading(table, size)
    model = autoregression.fit(on, marginals.scores(on, leading, columns[:size]))
    parts = zip(autoregression.calibrate(on, model, leading, noise), table, strict=True)
    return tuple(on.xp.concatenate([new, old[size:]]) for new, old in parts), model


def _whitening(law: Marginals, copula: Law) -> tuple[Values, Values]:
    """The shift and the triangular map that take out the correlation that a copula brings in."""
    noise = normal_points(2**14, copula.dimension).T
    if isinstance(copula, Autoregression):
        scores = run(autoregression.transform, (copula.weights, copula.intercepts, copula.residuals), noise)
    else:
        scores = _vine_scores(copula, to_device(noise))
        if isinstance(law.table[0], np.ndarray) and not is_traced(scores):
            scores = np.asarray(jax.device_get(scores), np.float64)
    return run(_inverse_moments, law.table, scores)


@kernel()
def _vine_scores(copula: Law, noise: jax.Array) -> jax.Array:
    return copula._transform(noise.T).T


def _inverse_moments(on: Backend, table: monotone.Table, scores: Values) -> tuple[Values, Values]:
    xp, size = on.xp, len(scores)
    draws = monotone.to_values(on, _leading(table, size), scores)
    mean = draws.mean(axis=1)
    centred = draws - mean[:, None]
    whiten = xp.tril(xp.linalg.inv(cholesky(on, centred @ centred.T / draws.shape[1])))
    rest = len(table[0]) - size
    trailing = xp.diag(xp.pad(xp.ones(rest, draws.dtype), (size, 0)))
    return xp.pad(-whiten @ mean, (0, rest)), xp.pad(whiten, (0, rest)) + trailing
