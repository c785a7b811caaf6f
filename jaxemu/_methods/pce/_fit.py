"""Fit a polynomial chaos expansion."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import check_paired
from jaxemu._inputs.joint import InputsLike
from jaxemu._inputs.points import read_points
from jaxemu._inputs.standardise import standardise
from jaxemu._methods.polynomial import exponents, smoothing
from jaxemu._methods.polynomial.assumptions import contradictions, is_uneven
from jaxemu._methods.polynomial.basis import Basis, Space
from jaxemu._methods.polynomial.curves import Curves
from jaxemu._methods.polynomial.uncertainty import Estimate, assess, resolved, widened
from jaxemu._model.report import Check, judged
from jaxemu._model.structure import explains_structure
from jaxemu._model.training import refittable
from jaxemu._staging import progress
from jaxemu._staging.tracing import Data, float_type, is_traced, namespace, need_sizes, on_host, to_device
from jaxemu._types import Numbers
from jaxemu_kernels.polynomial.lars import Path
from jaxemu_kernels.polynomial.regression import rounding_error
from jaxemu_kernels.staging import bucket, precise

from ._folds import FEW_SITES, held_out_residuals
from ._model import PolynomialChaos, Uncertainty
from ._search import Sizes, SparseFits, search, sparse_fits


class _Fit(NamedTuple):
    """The expansions of all the standardised outputs."""

    space: Space
    template: Basis
    """A basis that could hold any of their terms."""
    estimates: Estimate
    """With the outputs on a first axis."""
    counts: Data
    """How many terms each has."""
    degree: int
    q: float
    method: str = "sparse"
    converged: bool = True
    block: int | None = None
    """Under a trace, how many terms each output has room for."""


@refittable()
@precise
def fit_pce(
    x: Numbers,
    y: Numbers,
    inputs: "InputsLike | None" = None,
    degree: int | None = None,
    q: float | None = None,
    terms: int | None = None,
) -> PolynomialChaos:
    """Fit a sparse polynomial chaos expansion by least-angle regression.

    Args:
        x: `(n, d)` inputs. Equal rows are replicates.
        y: `(n,)` outputs, or `(n, k)` for several, each of which gets its own terms. A row with NaN is left out.
        inputs: an `Inputs`, or a distribution for each column; by default uniform on the data's range.
        degree: the candidate terms are those whose exponents have a `q`-norm of at most this.
        q: in (0, 1]; a smaller one allows fewer interactions.
        terms: how many candidates to keep for each output, the constant included.

    A size left out is chosen by the corrected leave-one-out error. With all three given, the fit works under
    `jit`, `vmap` and `grad`. With none given, an uneven design gets a smooth expansion instead, where that
    predicts clearly better. `report.error` is cross-validated, and each fold chooses its own terms.

    >>> import numpy as np, jaxemu as je
    >>> x = np.random.default_rng(0).uniform(-1, 1, (40, 2))
    >>> pce = je.fit_pce(x, x[:, 0] + x[:, 0] * x[:, 1], je.domains.Box([-1, -1], [1, 1]))
    >>> print(np.round(np.asarray(pce.sobol().total), 3))
    [1.   0.25]
    """
    check_paired(x, y)
    read, sizes = read_points(x, inputs), Sizes.read(degree, q, terms)
    runs = read.runs(y)
    if (sizes.terms or 0) > len(runs.y):
        raise InputError(f"terms is {sizes.terms}, more than the {len(runs.y)} runs can fix; lower it")
    # Traced rows with NaN cannot be dropped, so they get no weight.
    values = runs.y.reshape(len(runs.y), -1).T
    seen = ~namespace(values).isnan(values).any(axis=0)
    space = Space.of(
        runs.x,
        runs.names,
        read.inputs,
        lambda row: f"row {runs.rows[row]}",
        read.levels,
        seen if is_traced(seen) else None,
    )
    rows = namespace(seen).broadcast_to(seen, values.shape)
    standard, centre, scale = standardise(values, rows, axis=1)
    points = on_host(space.columns.standardise(runs.x))
    curves = Curves(points[None], standard.astype(float_type()), rows.astype(float_type()))
    pure, replicated = _pure_error(curves)

    if traced := is_traced(curves, results=True):
        need_sizes("fit_pce", degree=degree, q=q, terms=terms)
        fit, hidden = _fit_given(space, curves, sizes), 0.0
    else:
        curves, hidden = _by_site(curves, sizes)
        fit = _fit_searching(space, curves, sizes)
        fit = _smoothed(fit, curves) if sizes.free else fit

    found, xp, shape = fit.estimates, jnp if traced else np, runs.y.shape[1:]
    floor, errors = found.floor + hidden, xp.where(scale > 0, found.error + hidden, 0)
    noise = xp.where(replicated, xp.minimum(pure, floor)[:, None], found.noise)
    first = (np.arange(found.coefficients.shape[1]) == 0).astype(found.coefficients.dtype)
    own = found.coefficients * scale[:, None] + first[None] * centre[:, None]
    basis, coefficients = _joined(fit, own)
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


def _estimate(
    space: Space, curve: Curves, fits: list[SparseFits], width: int, sizes: Sizes, lanes: int
) -> Estimate:
    """Of one curve, from its best `fits` in order. The terms are those of the first, padded to `width`."""
    fit, xp = fits[0], namespace(fits[0].path)
    order = xp.pad(fit.path.order, (0, width))[:width]
    return assess(
        space,
        space.basis(fit.candidates, len(fit.candidates)),
        xp.asarray(fit.candidates)[order],
        np.arange(width, dtype=np.int32) < fit.path.size,
        curve.x[0],
        curve.y[0],
        curve.rows[0],
        held_out_residuals(space, curve, fits, sizes, lanes),
    )


def _fit_given(space: Space, curves: Curves, sizes: Sizes) -> _Fit:
    assert sizes.degree is not None
    assert sizes.q is not None
    fit = sparse_fits(space, curves, sizes.degree, sizes.q, sizes.terms)
    size = min(sizes.terms or 1, len(fit.candidates))

    def one(output: tuple[jax.Array, jax.Array, Path]) -> Estimate:
        curve = Curves(jnp.asarray(curves.x), output[0][None], output[1][None])
        return _estimate(space, curve, [fit._replace(path=output[2])], bucket(size, steps=2), sizes, 1)

    template = widened(space.basis(fit.candidates, len(fit.candidates)))
    estimates = jax.lax.map(one, (curves.y, curves.rows, fit.path))
    counts = jnp.asarray(fit.path.size)
    return _Fit(space, template, estimates, counts, sizes.degree, sizes.q, block=size)


def _fit_searching(space: Space, curves: Curves, sizes: Sizes) -> _Fit:
    tried, best, converged = search(space, curves, sizes)
    errors = np.array([fit.path.error for fit in tried])
    counts, estimates = np.array([tried[b].path.size[k] for k, b in enumerate(best)]), []
    for k, b in enumerate(best):
        progress.step("cross-validating")
        # Sets that end in the same fit are one choice.
        rivals = np.unique(errors[:, k].astype(np.float32), return_index=True)[1]
        rivals = [r for r in rivals if not np.isclose(errors[r, k], errors[b, k], 1e-4, 0)]
        fits = [tried[r]._replace(path=Path(*(part[k] for part in tried[r].path))) for r in [b, *rivals]]
        width = bucket(int(counts.max()), steps=2)
        estimates.append(_estimate(space, curves.take(np.array([k])), fits, width, sizes, len(best)))
    every = np.concatenate([tried[b].candidates for b in set(best)])
    template = widened(space.basis(every, len(every)))
    widest = max((tried[b] for b in best), key=lambda fit: len(fit.candidates))
    return _Fit(space, template, _stacked(estimates), counts, widest.degree, widest.q, converged=converged)


def _stacked(estimates: list[Estimate]) -> Estimate:
    return Estimate(*map(np.stack, zip(*estimates, strict=True)))


def _smoothed(sparse: _Fit, curves: Curves) -> _Fit:
    """A smooth expansion, if the design hampers the `sparse` one and the smooth one has at most half its error."""
    space, found, points = sparse.space, sparse.estimates, np.asarray(curves.x[0])
    inexact = found.error > max(1e-10, 1e4 * rounding_error(to_device(0)))
    if not inexact.any() or not 0 < space.varying.sum() <= smoothing.MAX_INPUTS:
        return sparse
    hampered = (found.between > 2 * found.held_out) | (found.held_out > 0.5) | (space.varying.sum() == 1)
    if curves.sites().site.max() < FEW_SITES or not (hampered[inexact].any() or is_uneven(space, points)):
        return sparse
    prior = smoothing.learn(space, [(points, np.asarray(curves.y)[inexact].T)])
    smooth = _stacked(smoothing.smooth(prior, points, np.asarray(curves.y).T))
    if np.log((smooth.error + 1e-10) / (found.error + 1e-10))[curves.y.any(axis=1)].mean() > np.log(0.5):
        return sparse
    counts = np.full(len(curves.y), len(prior.terms))
    return _Fit(prior.space, prior.basis, smooth, counts, int(prior.terms.sum(axis=1).max()), 1.0, "smooth")


def _joined(fit: _Fit, coefficients: Data) -> tuple[Basis, Data]:
    """One basis for the fitted terms of all the outputs, and their `(terms, k)` coefficients on it."""
    terms, outputs, width = fit.estimates.terms, len(coefficients), fit.block
    if width is not None:  # Traced terms cannot be merged, so each output gets a block of its own.
        blocks = coefficients[:, :width, None] * np.eye(outputs, dtype=coefficients.dtype)[:, None, :]
        basis = dataclasses.replace(fit.template, exponents=terms[:, :width].reshape(-1, terms.shape[2]))
        return basis, blocks.reshape(-1, outputs)
    used = np.arange(terms.shape[1]) < fit.counts[:, None]
    union, where = exponents.distinct(np.asarray(terms[used], np.int8))
    joined = np.zeros((len(union), outputs))
    joined[where, np.nonzero(used)[0]] = coefficients[used]
    return fit.space.basis(union), joined
