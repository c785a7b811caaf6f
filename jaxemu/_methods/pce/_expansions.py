"""The expansion of each standardised output, sparse or smooth, with its error."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._methods.polynomial import exponents, smoothing
from jaxemu._methods.polynomial.basis import Basis, Space
from jaxemu._methods.polynomial.curves import Curves
from jaxemu._methods.polynomial.uncertainty import Estimate, assess, scattered, widened
from jaxemu._staging import progress
from jaxemu._staging.tracing import Data, namespace, to_device
from jaxemu_kernels.polynomial.lars import Path
from jaxemu_kernels.polynomial.regression import rounding_error
from jaxemu_kernels.staging import bucket

from ._folds import FEW_SITES, held_out_residuals
from ._search import Sizes, SparseFits, search, sparse_fits


class Expansions(NamedTuple):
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


def fit_given(space: Space, curves: Curves, sizes: Sizes) -> Expansions:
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
    return Expansions(space, template, estimates, counts, sizes.degree, sizes.q, block=size)


def fit_searching(space: Space, curves: Curves, sizes: Sizes) -> Expansions:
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
    return Expansions(
        space, template, _stacked(estimates), counts, widest.degree, widest.q, converged=converged
    )


def _stacked(estimates: list[Estimate]) -> Estimate:
    return Estimate(*map(np.stack, zip(*estimates, strict=True)))


def smoothed(sparse: Expansions, curves: Curves, uneven: bool) -> Expansions:
    """A smooth expansion, if the design hampers the `sparse` one and the smooth one is clearly better."""
    space, found, points = sparse.space, sparse.estimates, np.asarray(curves.x[0])
    inexact = found.error > max(1e-10, 1e4 * rounding_error(to_device(0)))
    if not inexact.any() or not 0 < space.varying.sum() <= smoothing.MAX_INPUTS:
        return sparse
    hampered = (found.between > 2 * found.held_out) | (found.held_out > 0.5) | (space.varying.sum() == 1)
    if curves.sites().site.max() < FEW_SITES or not (hampered[inexact].any() or uneven):
        return sparse
    prior = smoothing.learn(space, [(points, np.asarray(curves.y)[inexact].T)])
    smooth = _stacked(smoothing.smooth(prior, points, np.asarray(curves.y).T))
    ordered = points[scattered(curves.y[0], curves.rows[0])]
    bases = [dataclasses.replace(sparse.template, exponents=to_device(terms)) for terms in found.terms]
    pairs = zip(smooth.coefficients, bases, found.coefficients, strict=True)
    gaps = np.array([smoothing.disagreement(prior, *pair, ordered) for pair in pairs]) - smooth.held_out
    found = found._replace(between=np.maximum(found.between, np.where(inexact, gaps, 0)))
    margin = np.where(found.between > 2 * found.held_out, 1.0, 0.5)
    if np.log((smooth.error + 1e-10) / (margin * found.error + 1e-10))[curves.y.any(axis=1)].mean() > 0:
        return sparse._replace(estimates=found)
    counts = np.full(len(curves.y), len(prior.terms))
    return Expansions(
        prior.space, prior.basis, smooth, counts, int(prior.terms.sum(axis=1).max()), 1.0, "smooth"
    )


def joined(fit: Expansions, coefficients: Data) -> tuple[Basis, Data]:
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
