"""The expansion of each standardised output, sparse or smooth, with its error."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._methods.polynomial import exponents, smoothing
from jaxemu._methods.polynomial.basis import Basis, Space
from jaxemu._methods.polynomial.curves import Curves
from jaxemu._methods.polynomial.uncertainty import Estimate, assess, scattered, widened
from jaxemu._staging.tracing import Data, namespace, to_device
from jaxemu._types import Flag, PyTree
from jaxemu_kernels.polynomial.lars import Path
from jaxemu_kernels.polynomial.regression import rounding_error
from jaxemu_kernels.staging import bucket

from ._folds import FEW_SITES, batch_of, held_out_residuals
from ._search import Sizes, SparseFits, search, sparse_fits

T = TypeVar("T")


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
    prior: tuple[Data, Data] | None = None
    """Of a smooth expansion: `smoothing.Prior.root`, and each output's noise variance at the prior's unit scale."""
    suits_design: Flag = True
    """False if the terms were chosen for other points, and the present ones cannot tell them apart."""


def each_output(function: Callable[..., T], arrays: tuple[PyTree, ...], traced: bool) -> T:
    """`function` of each row of the `arrays`, of which the first holds the outputs' values."""
    if traced:
        # An output's design matrix seldom has more than a few hundred terms.
        batch = batch_of(512 * arrays[0].shape[1])
        return jax.lax.map(lambda rows: function(*rows), arrays, batch_size=batch)
    return _stacked([function(*rows) for rows in zip(*arrays, strict=True)])


def _estimate(space: Space, curve: Curves, fit: SparseFits, width: int, held_out: Data) -> Estimate:
    """Of one curve, on the terms of its `fit`, padded to `width`."""
    xp = namespace(fit.path)
    order = xp.pad(fit.path.order, (0, width))[:width]
    return assess(
        space,
        space.basis(fit.candidates, len(fit.candidates)),
        xp.asarray(fit.candidates)[order],
        np.arange(width, dtype=np.int32) < fit.path.size,
        curve.x[0],
        curve.y[0],
        curve.rows[0],
        held_out,
    )


def fit_given(space: Space, curves: Curves, sizes: Sizes) -> Expansions:
    assert sizes.degree is not None
    assert sizes.q is not None
    fit = sparse_fits(space, curves, sizes.degree, sizes.q, sizes.terms)
    size = min(sizes.terms or 1, len(fit.candidates))

    def one(y: jax.Array, rows: jax.Array, path: Path) -> Estimate:
        curve, own = Curves(jnp.asarray(curves.x), y[None], rows[None]), fit._replace(path=path)
        (held_out,) = held_out_residuals(space, curve, [[own]], sizes, 1)
        return _estimate(space, curve, own, bucket(size, steps=2), held_out)

    template = widened(space.basis(fit.candidates, len(fit.candidates)))
    estimates = each_output(one, (curves.y, curves.rows, fit.path), True)
    counts = jnp.asarray(fit.path.size)
    return Expansions(space, template, estimates, counts, sizes.degree, sizes.q, block=size)


def fit_searching(space: Space, curves: Curves, sizes: Sizes) -> Expansions:
    tried, best, converged = search(space, curves, sizes)
    errors = np.array([fit.path.error for fit in tried])
    counts, fits = np.array([tried[b].path.size[k] for k, b in enumerate(best)]), []
    for k, b in enumerate(best):
        # Sets that end in the same fit are one choice.
        rivals = np.unique(errors[:, k].astype(np.float32), return_index=True)[1]
        rivals = [r for r in rivals if not np.isclose(errors[r, k], errors[b, k], 1e-4, 0)]
        fits.append(
            [tried[r]._replace(path=Path(*(part[k] for part in tried[r].path))) for r in [b, *rivals]]
        )
    width = bucket(int(counts.max()), steps=2)
    estimates = [
        _estimate(space, curves.take(np.array([k])), fits[k][0], width, held_out)
        for k, held_out in enumerate(held_out_residuals(space, curves, fits, sizes, len(best)))
    ]
    every = np.concatenate([tried[b].candidates for b in set(best)])
    template = widened(space.basis(every, len(every)))
    widest = max((tried[b] for b in best), key=lambda fit: len(fit.candidates))
    return Expansions(
        space, template, _stacked(estimates), counts, widest.degree, widest.q, converged=converged
    )


def _stacked(parts: list[T]) -> T:
    return jax.tree.map(lambda *arrays: np.stack(arrays), *parts)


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
    estimates, noises = smoothing.smooth(prior, points, np.asarray(curves.y).T)
    smooth = _stacked(estimates)
    ordered = points[scattered(curves.y[0], curves.rows[0])]
    bases = [dataclasses.replace(sparse.template, exponents=to_device(terms)) for terms in found.terms]
    pairs = zip(smooth.coefficients, bases, found.coefficients, strict=True)
    gaps = np.array([smoothing.disagreement(prior, *pair, ordered) for pair in pairs]) - smooth.held_out
    found = found._replace(between=np.maximum(found.between, np.where(inexact, gaps, 0)))
    margin = np.where(found.between > 2 * found.held_out, 1.0, 0.5)
    if np.log((smooth.error + 1e-10) / (margin * found.error + 1e-10))[curves.y.any(axis=1)].mean() > 0:
        return sparse._replace(estimates=found)
    counts = np.full(len(curves.y), len(prior.terms))
    degree = int(prior.terms.sum(axis=1).max())
    return Expansions(
        prior.space, prior.basis, smooth, counts, degree, 1.0, "smooth", prior=(prior.root, noises)
    )


def joined(fit: Expansions, coefficients: Data) -> tuple[Basis, Data]:
    """One basis for the fitted terms of all the outputs, and their `(terms, k)` coefficients on it."""
    terms, outputs, width = fit.estimates.terms, len(coefficients), fit.block
    if width is not None and fit.prior is not None:
        return fit.template, coefficients.T
    if width is not None:  # Traced terms cannot be merged, so each output gets a block of its own.
        blocks = coefficients[:, :width, None] * np.eye(outputs, dtype=coefficients.dtype)[:, None, :]
        basis = dataclasses.replace(fit.template, exponents=terms[:, :width].reshape(-1, terms.shape[2]))
        return basis, blocks.reshape(-1, outputs)
    used = np.arange(terms.shape[1]) < fit.counts[:, None]
    union, where = exponents.distinct(np.asarray(terms[used], np.int8))
    joined = np.zeros((len(union), outputs))
    joined[where, np.nonzero(used)[0]] = coefficients[used]
    return fit.space.basis(union), joined
