"""Fit a generalised lambda model."""

import math
from collections.abc import Sequence

import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_count, as_fraction
from jaxemu._methods.distributional.finish import cross_validate, finish
from jaxemu._methods.distributional.runs import Sample, Terms, as_exponents
from jaxemu._methods.distributional.search import TIGHT, TOLERANCE, first_terms, fit_terms, search
from jaxemu._methods.polynomial import exponents
from jaxemu._staging.tracing import need_sizes, to_device
from jaxemu._types import Numbers, PyTree

from ._model import GeneralisedLambdaModel, Lambdas

_HIGHEST_DEGREES = (20, 8, 3, 3)


def fit_glam(
    x: Numbers,
    y: Numbers,
    inputs: PyTree = None,
    *,
    degree: int | Sequence[int] | None = None,
    q: float = 1.0,
    terms: Sequence[Numbers] | None = None,
) -> GeneralisedLambdaModel:
    """Fit a generalised lambda law, whose parameters are polynomials in the inputs, by maximum likelihood.

    Args:
        x: `(n, d)` inputs. Replicates are allowed and not needed.
        y: `(n,)` outputs. A row with NaN is left out.
        inputs: The inputs' laws, under which the polynomials are orthonormal; by default uniform on the data's range.
        degree: The degrees of λ₁, log λ₂, λ₃ and λ₄. One number p stands for `(p, min(p, 1), 0, 0)`.
        q: With `degree`, a term is kept if the `q`-norm of its exponents is at most the degree.
        terms: In place of `degree`, the `terms` of a fitted model.

    Without `degree` or `terms` the terms are chosen from the data. With either, the fit works under `jit`, `vmap`
    and `grad`.
    """
    sample, q = Sample.of(x, y, inputs), as_fraction(q, "q")
    family = Lambdas(to_device(math.log(sample.count)))
    if degree is not None or terms is not None:
        fit = fit_terms(sample, family, sample.check_size(_given(sample, degree, q, terms)), None, TIGHT)
    else:
        if sample.traced:
            need_sizes("method='glam'", degree=degree)
        first = Terms.of([sample.constant] * 4).joined(first_terms(sample, _HIGHEST_DEGREES))
        fit = search(sample, fit_terms(sample, family, first, None, TOLERANCE), 4, _HIGHEST_DEGREES)
    return finish(
        GeneralisedLambdaModel,
        "Generalised lambda model",
        sample,
        fit,
        cross_validate(sample, fit),
        "a lambda law has one mode and no gaps, and the output may have two; use method='spce' or 'auto'",
        degree=np.array(
            [sample.order(fit.terms.exponents[fit.terms.parameter == j]).max() for j in range(4)]
        ),
        terms=np.bincount(fit.terms.parameter, minlength=4),
    )


def _given(
    sample: Sample, degree: int | Sequence[int] | None, q: float, terms: Sequence[Numbers] | None
) -> Terms:
    if terms is not None:
        if degree is not None or not isinstance(terms, list | tuple) or len(terms) != 4:
            raise InputError(
                "terms must be four arrays of exponents, as a fitted model's are, without degree"
            )
        sets = [np.r_[sample.constant, as_exponents(own, len(sample.space.varying))] for own in terms]
        return Terms.of([exponents.distinct(own)[0] for own in sets])
    listed = np.asarray(degree, object)
    if listed.shape not in ((), (4,)):
        raise InputError(f"degree must be one number, or four for λ₁, log λ₂, λ₃ and λ₄, not {degree!r}")
    degrees = [as_count(p, "degree", minimum=0) for p in listed.ravel()]
    degrees = degrees if len(degrees) == 4 else [degrees[0], min(degrees[0], 1), 0, 0]
    return Terms.of([sample.hyperbolic(p, q) for p in degrees])
