"""Fit a stochastic polynomial chaos expansion."""

import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_array, as_choice, as_count, as_fraction
from jaxemu._methods.distributional.finish import HeldOut, cross_validate, finish
from jaxemu._methods.distributional.likelihood import least_spread, uncertainty
from jaxemu._methods.distributional.runs import Sample, Terms, as_exponents
from jaxemu._methods.distributional.search import (
    TIGHT,
    TOLERANCE,
    Fit,
    criterion,
    first_terms,
    fit_terms,
    search,
)
from jaxemu._methods.polynomial import exponents
from jaxemu._staging import progress
from jaxemu._staging.tracing import Data, namespace, need_sizes, on_host
from jaxemu._types import Numbers, PyTree

from ._model import LATENT_DEGREE, NOISE, Chaos, StochasticChaos

_LATENTS = ("normal", "uniform")
_HIGHEST_DEGREES = (20, *[8] * LATENT_DEGREE, -1)


def fit_spce(
    x: Numbers,
    y: Numbers,
    inputs: PyTree = None,
    *,
    degree: int | None = None,
    q: float = 1.0,
    terms: "Numbers | None" = None,
    latent: str | None = None,
    noise: "Numbers | None" = None,
) -> StochasticChaos:
    """Fit a polynomial in the inputs and one latent variable, plus normal noise, by maximum likelihood.

    Args:
        x: `(n, d)` inputs. Replicates are allowed and not needed.
        y: `(n,)` outputs. A row with NaN is left out.
        inputs: The inputs' laws, under which the polynomials are orthonormal; by default uniform on the data's range.
        degree: Keep the terms whose exponents, the latent variable's included, have a `q`-norm of at most this.
        q: In (0, 1]; a smaller one allows fewer interactions.
        terms: In place of `degree`, the `terms` of a fitted model.
        latent: The latent variable's law, `"normal"` or `"uniform"`.
        noise: The noise's standard deviation, in the units of `y`.

    Without `degree` or `terms`, the terms and the latent law are chosen from the data and the noise is
    cross-validated. With either, the latent variable is normal and the noise is fitted by likelihood unless they
    are given, and the fit works under `jit`, `vmap` and `grad`.
    """
    sample, q = Sample.of(x, y, inputs), as_fraction(q, "q")
    as_choice(latent, "latent", (None, *_LATENTS))
    level = None if noise is None else _standard_noise(noise, sample)
    if degree is not None or terms is not None:
        given, latent = sample.check_size(_given(sample, degree, q, terms)), latent or "normal"
        fit = fit_terms(sample, _family(sample, given, latent, level), given, None, TIGHT)
        held = cross_validate(sample, fit)
    else:
        if sample.traced:
            need_sizes("method='spce'", degree=degree)
        shapes = np.arange(2, min(LATENT_DEGREE, sample.count // 40) + 1)
        first = _required(sample).joined(Terms(np.repeat(sample.constant, len(shapes), axis=0), shapes))
        first = first.joined(first_terms(sample, _HIGHEST_DEGREES))
        fits = {name: _search(sample, first, name, level) for name in ([latent] if latent else _LATENTS)}
        latent = min(fits, key=lambda name: criterion(sample, fits[name]))
        fit, held = fits[latent], cross_validate(sample, fits[latent])
        if noise is None:
            fit, held = _smoothed(sample, fit, held, latent)

    own, values = fit.terms.parameter < NOISE, fit.maximum.coefficients
    widening = on_host(uncertainty(fit.problem, values).widening)
    return finish(
        StochasticChaos,
        "Stochastic polynomial chaos",
        sample,
        fit,
        held,
        "polynomials cannot follow a jump in the output, or a shape that changes sharply; use method='auto'",
        latent=latent,
        degree=int((sample.order(fit.terms.exponents) + fit.terms.parameter)[own].max()),
        latent_degree=int(fit.terms.parameter[own].max()),
        terms=int(own.sum()),
        noise=_noise(fit) * widening * sample.unit,
    )


def _standard_noise(noise: Numbers, sample: Sample) -> Data:
    value = as_array(noise, "noise")
    if value.ndim or (isinstance(value, np.ndarray) and value <= 0):
        raise InputError(f"noise must be one positive standard deviation, not {noise!r}")
    xp = namespace(value, sample.unit)
    return xp.maximum(value / xp.where(sample.unit > 0, sample.unit, 1), least_spread())


def _noise(fit: Fit) -> Data:
    logarithm = fit.maximum.coefficients[int(np.argmax(fit.terms.parameter == NOISE))]
    return namespace(logarithm).exp(logarithm)


def _required(sample: Sample) -> Terms:
    """The constant, the latent variable's linear term, and the noise."""
    return Terms(np.repeat(sample.constant, 3, axis=0), np.array([0, 1, NOISE]))


def _given(sample: Sample, degree: int | None, q: float, terms: "Numbers | None") -> Terms:
    if terms is None:
        degree = as_count(degree, "degree")
        own = sample.hyperbolic(degree, q)
        latent = np.arange(min(degree, LATENT_DEGREE) + 1)
        term, power = np.nonzero(sample.order(own, q)[:, None] + latent**q <= degree**q + 1e-9)
        rows = np.c_[own[term], power].astype(np.int8)
    elif degree is None:
        rows = as_exponents(terms, len(sample.space.varying) + 1)
        check_limit(
            int(rows[:, -1].max(initial=0)),
            LATENT_DEGREE,
            "the latent variable's degree in terms",
            "lower it",
        )
    else:
        raise InputError("terms stands in place of degree; give one of the two")
    rows = exponents.distinct(np.r_[np.c_[_required(sample)].astype(np.int8), rows])[0]
    return Terms(rows[:, :-1], rows[:, -1].astype(int))


def _family(sample: Sample, terms: Terms, latent: str, noise: Data | None) -> Chaos:
    return Chaos.of(latent, 0.4 * sample.spread(terms) if noise is None else noise, fixed=noise is not None)


def _search(sample: Sample, first: Terms, latent: str, noise: Data | None) -> Fit:
    start = fit_terms(sample, _family(sample, first, latent, noise), first, None, TOLERANCE)
    return search(sample, start, 3, _HIGHEST_DEGREES)


def _smoothed(sample: Sample, fit: Fit, held: HeldOut, latent: str) -> tuple[Fit, HeldOut]:
    """Raise the noise for as long as held-out runs gain. The likelihood favours too little, which gives spikes."""
    for _ in range(6):
        progress.step("cross-validating the noise")
        noise, first = 1.4 * _noise(fit), np.array(fit.maximum.coefficients[: fit.terms.size])
        first[fit.terms.parameter == NOISE] = np.log(noise)
        wider = fit_terms(sample, Chaos.of(latent, noise, fixed=True), fit.terms, first, TOLERANCE)
        scores = cross_validate(sample, wider)
        if not scores.log_density.sum() > held.log_density.sum():
            break
        fit, held = wider, scores
    return fit, held
