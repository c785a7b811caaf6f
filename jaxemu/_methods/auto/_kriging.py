"""What a `GaussianProcess` offers, for a stack. Its own process sees scaled inputs and perhaps logarithms, so
everything is carried to the caller's units."""

import dataclasses
import math
import warnings
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import AccuracyWarning, InputError
from jaxemu._inputs.columns import span
from jaxemu._inputs.replicates import Replicates, site_numbers
from jaxemu._methods.design.design import Design
from jaxemu._methods.design.features import Features
from jaxemu._methods.gp import GaussianProcess
from jaxemu._methods.gp._families import FAMILIES
from jaxemu._methods.gp._patches import scales_of
from jaxemu._methods.gp._sequential import LeftOut
from jaxemu._model.report import Report
from jaxemu._model.training import held_out_of, training_of
from jaxemu._staging.tracing import Data, is_traced, namespace, on_host, to_device
from jaxemu.covariance import Covariance, Gaussian, Matern
from jaxemu_kernels import safe

from ._networks import FOLDS
from ._output import Output
from ._process import Process

if TYPE_CHECKING:
    from ._model import Stack


def covariance_entries(
    model: GaussianProcess, features: Features, design: Design, slope: float = 1.0
) -> dict[str, object]:
    """The sizes of a process that was fitted to `features`, and to a map of the output that has this `slope`.

    The logarithm of an input is replaced by its tangent at the middle of the data.
    """
    posteriors, numbers = model._posteriors, np.equal(design.levels, 0)
    covariance = jax.tree.map(lambda leaf: leaf[0], on_host(posteriors.prior.covariance))
    scale, unit = on_host((posteriors.scale, model._unit))
    variance = sum(term.variance for term in scales_of(covariance) or [covariance])
    # The features are the numbers, and then one indicator for each level of each category.
    count, (knees, centre, rate) = numbers.sum(), on_host((features.knees, features.centre, features.rate))
    lengths = model.report.lengthscale / np.where(rate > 0, rate, 1)
    tangent = np.exp(np.where(knees[numbers] > 0, centre[:count], 0))
    lengthscale = np.empty(len(numbers))
    lengthscale[numbers] = lengths[:count] * tangent * on_host(design.columns.scale)[numbers]
    levels = np.split(lengths[count:], np.cumsum([size for size in design.levels if size], dtype=int))[:-1]
    lengthscale[~numbers] = [np.exp(np.log(each).mean()) for each in levels]
    return {
        "lengthscale": lengthscale,
        "prior_sd": math.sqrt((scale * variance).item()) * unit.item() / slope,
    }


def process_entries(process: Process, design: Design, y: np.ndarray) -> dict[str, object]:
    """What the default fit reports of its Gaussian process."""
    model, own, warp = process.model, process.model.report, process.choice.warp
    log_slopes = np.zeros(1) if warp is None else warp.forward(y)[1]
    return {
        "solver": own.solver,
        "neighbours": getattr(own, "neighbours", None),
        "covariance": own.covariance,
        **covariance_entries(model, process.features, design, math.exp(np.median(log_slopes))),
        "noise": own.noise,
        "varying_noise_gain": getattr(own, "varying_noise_gain", 0.0),
        "epistemic_inflation": on_host(model._inflations)[0],
        "log_likelihood": own.log_likelihood + own.runs * log_slopes.mean(),
        "loo_coverage_90": own.loo_coverage_90,
    }


def prior_covariances(report: Report, parts: tuple[Output, ...], numbers: np.ndarray) -> list[Covariance]:
    """Each output's, over the inputs that `numbers` marks, from the entries above."""
    found, lengths = [], np.atleast_2d(report.lengthscale)[:, numbers]
    for part, name, own, sd in zip(
        parts, np.atleast_1d(report.covariance), lengths, np.ravel(report.prior_sd), strict=True
    ):
        variance = max(sd**2, 1e-37)
        if (family := next((f for f in FAMILIES if f.name == name), None)) is None:
            assert isinstance(part.base, GaussianProcess)
            found.append(_resized_scales(part.base, own, variance))
        elif math.isinf(family.nu):
            found.append(Gaussian(own, variance))
        else:
            found.append(Matern(own, variance, family.nu, family.separable))
    return found


def _resized_scales(model: GaussianProcess, lengths: np.ndarray, variance: float) -> Covariance:
    """The model's sum of several scales, with this variance, and these lengthscales in its leading term."""
    terms = scales_of(model.prior_covariance)
    factors, total = lengths / model.report.lengthscale[: len(lengths)], sum(term.variance for term in terms)
    first, second, third = (
        eqx.tree_at(
            lambda k: (k.lengthscale, k.variance),
            term,
            (term.lengthscale[: len(lengths)] * factors, term.variance * variance / total),
        )
        for term in terms
    )
    return first + second + third


def _as_base_input(part: Output, points: jax.Array) -> Data:
    """The `x` of the base model that a stack's standardised points stand for."""
    assert part.base is not None
    assert part.entry is not None
    return part.base._columns.restore(part.entry.standardise(part._features(points)))


def epistemic_correlation(model: "Stack", part: Output, first: jax.Array, second: jax.Array) -> jax.Array:
    """`(n, m)`, of one output's errors at standardised points: its process's, or else its plausible simulators'."""
    if isinstance(base := part.base, GaussianProcess):
        a, b = _as_base_input(part, first), _as_base_input(part, second)
        joint, rows, columns = base.epistemic_covariance(a, b), *map(base.epistemic_variance, (a, b))
    else:
        alone, count = dataclasses.replace(model, _parts=(part,), _several=False), len(first)
        whole = alone._uncertainty(jnp.concatenate([first, second]))[0][0]
        joint, (rows, columns) = whole[:count, count:], jnp.split(jnp.diagonal(whole), [count])
    return safe.divide(joint, jnp.outer(safe.sqrt(rows), safe.sqrt(columns)))


def conditioned(part: Output, points: jax.Array, y: Data, noise: "Data | None") -> Output:
    """`part` with its process conditioned on more runs, whose variances are `noise` if those are known."""
    assert isinstance(part.base, GaussianProcess)
    if not is_traced(y, part.support, part.warp):
        for ends, edge in ((on_host(part.support), np.less), (on_host(part.warp), np.less_equal)):
            lower, upper = getattr(ends, "lower", None), getattr(ends, "upper", None)
            if (lower is not None and edge(y, lower).any()) or (upper is not None and edge(upper, y).any()):
                raise InputError(
                    "y_new lies beyond a bound that the model keeps its output within; call fit on all the runs"
                )
    if part.warp is not None:
        y, log_slope = on_host(part.warp).forward(y)
        xp = namespace(log_slope, noise)
        noise = None if noise is None else noise * xp.exp(2 * xp.nan_to_num(log_slope))
    return dataclasses.replace(part, base=part.base.update(_as_base_input(part, points), y, noise=noise))


def leave_one_out(model: "Stack") -> LeftOut:
    """From the fit's own held-out predictions, or else from fits that each leave out a share of the sites."""
    if (record := training_of(model)) is None:
        raise InputError(
            "leave_one_out needs a model that still has its runs, which one that is very large or went through "
            "jit, vmap or grad has not; call validate with runs that it has not seen"
        )
    rows = np.flatnonzero(~np.isnan(record.y).reshape(len(record.y), -1).any(axis=1))
    x, y, (origin, scale, _) = record.x[rows], record.y[rows], span(record.x[rows])
    site = np.asarray(site_numbers((x - origin) / scale))
    if (own := held_out_of(model)) is not None:
        mean, variance = own.mean, own.sd**2
    else:
        mean, variance = np.empty_like(y), np.empty_like(y)
        if getattr(model.report, "trend", None) == "polynomial":  # With fewer runs it might not be chosen.
            record = dataclasses.replace(record, options=record.options | {"method": "pce"})
        for held in site % FOLDS == np.unique(site % FOLDS)[:, None]:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                rest, points = record.refit(rows[~held], model), model._columns.frame(x[held])
            mean[held], variance[held] = rest.mean(points), rest.variance(points)
    sites = Replicates(site, int(site.max()) + 1)
    y, mean, variance = (sites.average(a.reshape(len(x), -1)) for a in (y, mean, variance))
    if (
        counts := np.bincount(site)[:, None]
    ).max() > 1:  # The mean of replicates has less noise than one run.
        noise, whole = (
            np.reshape(f(sites.first(x)), y.shape) for f in (model.noise_variance, model.variance)
        )
        variance = variance * (1 - noise / np.where(whole > 0, whole, 1) * (1 - 1 / counts))
    return LeftOut(
        sites.first(x), *(to_device(a.reshape(-1, *model._output_shape)) for a in (y, mean, variance))
    )
