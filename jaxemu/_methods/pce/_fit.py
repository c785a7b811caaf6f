"""Fit a polynomial chaos expansion."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import check_paired
from jaxemu._inputs.columns import by_name
from jaxemu._inputs.joint import InputsLike
from jaxemu._inputs.points import FitPoints, read_points
from jaxemu._inputs.standardise import standardise
from jaxemu._methods.polynomial.assumptions import contradictions, crossed, is_uneven
from jaxemu._methods.polynomial.basis import Space
from jaxemu._methods.polynomial.curves import Curves
from jaxemu._methods.polynomial.reuse import check_inputs, check_like, space_like, suits
from jaxemu._methods.polynomial.uncertainty import resolved
from jaxemu._model.report import Check, judged
from jaxemu._model.structure import explains_structure
from jaxemu._model.training import refittable
from jaxemu._staging.tracing import Data, float_type, is_traced, namespace, need_sizes, on_host, to_device
from jaxemu._types import Numbers

from ._expansions import fit_given, fit_searching, joined, smoothed
from ._folds import FEW_SITES
from ._like import by_site, fit_like
from ._model import PolynomialChaos, Uncertainty
from ._search import Sizes


@refittable()
def fit_pce(
    x: Numbers,
    y: Numbers,
    inputs: "InputsLike | None" = None,
    degree: int | None = None,
    q: float | None = None,
    terms: int | None = None,
    *,
    like: PolynomialChaos | None = None,
) -> PolynomialChaos:
    """Fit a sparse polynomial chaos expansion by least-angle regression.

    Args:
        x: `(n, d)` inputs. Equal rows are replicates.
        y: `(n,)` outputs, or `(n, k)` for several, each of which gets its own terms. A row with NaN is left out.
        inputs: an `Inputs`, or a distribution for each column; by default uniform on the data's range.
        degree: the candidate terms are those whose exponents have a `q`-norm of at most this.
        q: in (0, 1]; a smaller one allows fewer interactions.
        terms: how many candidates to keep for each output, the constant included.
        like: an earlier fit, whose inputs and terms this one takes. Nothing is searched for.

    A size left out is chosen by the corrected leave-one-out error. With all three given, or with `like`, the fit
    works under `jit`, `vmap` and `grad`. With none given, an uneven design gets a smooth expansion instead, where
    that predicts clearly better. `report.error` is cross-validated, and each fold chooses its own terms.

    >>> import numpy as np, jaxemu as je
    >>> x = np.random.default_rng(0).uniform(-1, 1, (40, 2))
    >>> pce = je.fit_pce(x, x[:, 0] + x[:, 0] * x[:, 1], je.domains.Box([-1, -1], [1, 1]))
    >>> print(np.round(np.asarray(pce.sobol().total), 3))
    [1.   0.25]
    """
    check_paired(x, y)
    sizes = Sizes.read(degree, q, terms)
    if like is None:
        read = read_points(x, inputs, numbered=False)
    else:
        check_like(like, PolynomialChaos, "fit_pce", degree=degree, q=q, terms=terms)
        check_inputs(inputs, like._columns)
        read, y = (
            FitPoints(like._columns.numbers(x), like._columns.names, {}, None),
            by_name(y, like._outputs, "y"),
        )
    runs = read.runs(y)
    if like is not None and (count := math.prod(runs.y.shape[1:])) != like._error.size:
        raise InputError(f"y has {count} output(s), but like was fitted to {like._error.size}")
    if (sizes.terms or 0) > len(runs.y):
        raise InputError(f"terms is {sizes.terms}, more than the {len(runs.y)} runs can fix; lower it")
    # Traced rows with NaN cannot be dropped, so they get no weight.
    values = runs.y.reshape(len(runs.y), -1).T
    seen = ~namespace(values).isnan(values).any(axis=0)

    def place(row: int) -> str:
        return f"row {runs.rows[row]}"

    if like is None:
        space = Space.of(
            runs.x, runs.names, read.inputs, place, read.levels, seen if is_traced(seen) else None
        )
    else:
        basis = like._basis if like._uncertainty is None else like._uncertainty.basis
        space = space_like(like._columns, basis, like.report.ignored, runs.x, place)
    rows = namespace(seen).broadcast_to(seen, values.shape)
    standard, centre, scale = standardise(values, rows, axis=1)
    points = on_host(space.columns.standardise(runs.x))
    curves = Curves(points[None], standard.astype(float_type()), rows.astype(float_type()))
    pure, replicated = _pure_error(curves)

    traced, hidden, uneven = is_traced(curves, like, results=True), 0.0, False
    if like is not None:
        curves, hidden = by_site(curves, pure)
        fit = fit_like(space, curves, like)
    elif traced:
        need_sizes("fit_pce", degree=degree, q=q, terms=terms)
        fit = fit_given(space, curves, sizes)
    else:
        curves, hidden = _by_site(curves, sizes)
        uneven = sizes.free and is_uneven(space, np.asarray(points))
        fit = fit_searching(crossed(space, np.asarray(points)) if uneven else space, curves, sizes)
        fit = smoothed(fit, curves, uneven) if sizes.free else fit

    found, xp, shape = fit.estimates, jnp if traced else np, runs.y.shape[1:]
    floor, errors = found.floor + hidden, xp.where(scale > 0, found.error + hidden, 0)
    noise = xp.where(replicated, xp.minimum(pure, floor)[:, None], found.noise)
    first = (np.arange(found.coefficients.shape[1]) == 0).astype(found.coefficients.dtype)
    own = found.coefficients * scale[:, None] + first[None] * centre[:, None]
    basis, coefficients = joined(fit, own)
    basis, change = fit.space.orthonormalised(basis)
    coefficients = coefficients if change is None else change @ coefficients

    checks = [
        Check(
            xp.isfinite(coefficients).all(),
            "the terms cannot be told apart on these runs, or y is not finite; lower terms, or check y",
        ),
        Check(
            fit.converged,
            "fit_pce stopped at its highest degree with the error still falling; give a higher degree, with a lower q",
        ),
        resolved(
            found.held_out + hidden,
            xp.where(scale > 0, found.between + hidden, 0),
            floor if uneven else None,
            "add runs there, or declare an input that takes no other values as discrete with jaxemu.Inputs",
        ),
        explains_structure(
            curves.x[0],
            curves.y.T,
            found.held_out,
            "polynomials of these sizes do not suit it, so try jaxemu.fit, or a transform of x or y",
            curves.rows[0] > 0,
        ),
    ]
    if like is not None:
        enough = xp.logical_or(
            fit.prior is not None, curves.rows[0].sum().astype(np.int32) > fit.counts.max()
        )
        few = Check(enough, "there are no more sites than like has terms; add runs, or fit without like")
        checks += [few, suits(fit.suits_design)]
    report = judged(
        "Polynomial chaos expansion",
        checks,
        basis=fit.method,
        degree=fit.degree,
        q=fit.q,
        terms=fit.counts.max(),
        runs=seen.sum(),
        error=xp.reshape(errors, shape),
        missing=runs.missing + (~seen).sum(),
        ignored=space.ignored,
    )
    uncertainty = Uncertainty(
        dataclasses.replace(fit.template, exponents=to_device(found.terms.reshape(-1, found.terms.shape[2]))),
        to_device(own),
        to_device(found.factor * scale[:, None, None]),
        to_device(found.rough),
        to_device(noise * scale[:, None] ** 2),
    )
    return PolynomialChaos(
        _columns=space.columns,
        _basis=basis,
        coefficients=to_device(coefficients.reshape(-1, *shape)),
        _error=to_device(xp.reshape(floor * scale**2, shape)),
        _outputs=runs.outputs,
        report=report,
        _uncertainty=uncertainty,
        _contradictions=to_device(contradictions(space, runs.x)),
        _prior=jax.tree.map(to_device, fit.prior),
    )


def _pure_error(curves: Curves) -> tuple[Data, Data]:
    """Each output's variance between replicates, and whether there are any."""
    sites, y, rows = curves.sites(), curves.y.T, curves.rows.T
    repeats = rows[:, 0].sum() - (sites.total(rows[:, 0]) > 0).sum().astype(rows.dtype)
    scatter = (rows * (y - sites.spread(sites.average(y, rows))) ** 2).sum(axis=0)
    return scatter / namespace(repeats).maximum(repeats, 1), repeats > 0


def _by_site(curves: Curves, sizes: Sizes) -> tuple[Curves, Data | float]:
    """The curves with their replicates merged where sizes are to be chosen, and the variance that this hides."""
    if not sizes.given:
        merged, hidden = curves.merged()
        if merged.y.shape[1] > FEW_SITES:
            return merged, hidden
    return curves, 0.0
