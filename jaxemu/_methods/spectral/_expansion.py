"""Every trajectory as an expansion in one basis, sparse or smooth, and how far that can be trusted."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxemu._methods.pce import Sizes
from jaxemu._methods.polynomial import smoothing
from jaxemu._methods.polynomial.assumptions import crossed, is_uneven
from jaxemu._methods.polynomial.basis import Basis, Space, design_matrix
from jaxemu._methods.polynomial.curves import Curves
from jaxemu._methods.polynomial.uncertainty import assess
from jaxemu._model.report import Check
from jaxemu._model.structure import beats_neighbours, neighbour_error
from jaxemu._staging import progress
from jaxemu._staging.tracing import Data, is_traced, namespace, on_host, to_device
from jaxemu._types import Flag
from jaxemu_kernels.polynomial.regression import rounding_error
from jaxemu_kernels.staging import bucket

from ._coefficients import Coefficients, fit_coefficients, padded_terms
from ._selection import Selection, select_jointly, select_separately

SELECTIONS = {"joint": select_jointly, "separate": select_separately}

# How many trajectories choose a smooth prior, if they have so many points; and how many pooled points stand for all.
_SAMPLES, _ENOUGH, _POOLED = 8, 5, 2048
_MOST_FUNCTIONS = 128
# On so few shared points, leaving one out says little of how many terms are needed.
_FEW_POINTS = 12


class Expansion(NamedTuple):
    """Errors are mean squares, relative to the variance of all the values."""

    space: Space
    basis: Basis
    found: Coefficients
    """Padded past the basis."""
    held_out: Data
    """The error at a value that is left out of its trajectory."""
    degree: int
    q: float
    between: Data | float = 0.0
    """What is added to that away from the points, where no trajectory can stand in for another."""
    left_out_site: Data | float = 0.0
    """The error at a point that is left out of every trajectory."""
    misfit: Data | float = 0.0
    """The mean squared residual of a typical curve, which pools all the trajectories' residuals."""
    unresolved: Data | None = None
    """`(terms, terms)`: a square root of the covariance of what the design cannot show, if the basis holds it."""
    converged: bool = True
    uneven: bool = False
    """Whether the design was found to be uneven, where sizes were free."""
    functions: Data | None = None
    """`(functions, terms)`: the combinations of a smooth basis in which the trajectories were fitted."""
    suits_design: Flag = True
    """False if the basis was chosen for points that are too unlike the present ones."""


def on_terms(
    space: Space,
    curves: Curves,
    basis: Basis,
    padded: Basis,
    selection: str,
    degree: int,
    q: float,
    *,
    free: bool = False,
) -> Expansion:
    """The expansion in a sparse `basis`, which also comes `padded`. `free` says that no size was given."""
    counts = curves.rows.sum(axis=1)
    # The paper's least squares needs more points than terms in every trajectory; else they are pooled.
    shrink = selection == "joint" or ((counts > 0) & (counts <= basis.size)).any()
    progress.step("fitting the trajectories")
    found = fit_coefficients(padded, basis.size, curves, shrink=shrink)
    points = curves.x.reshape(-1, curves.x.shape[2])
    uneven = isinstance(points, np.ndarray) and is_uneven(space, points)
    space = crossed(space, points) if uneven and free else space
    fit = Expansion(space, basis, found, found.errors.sum() / counts.sum(), degree, q, uneven=uneven and free)
    return _with_design_error(fit, padded, curves) if len(curves.x) == 1 or uneven else fit


def expand(space: Space, curves: Curves, sizes: Sizes, selection: str) -> Expansion:
    """The sparse expansion, or a smooth one where sizes are free, the design hampers polynomials, and it is better."""
    chosen = SELECTIONS[selection](space, curves, sizes)
    bases = _basis(space, chosen, None), _basis(space, chosen, padded_terms(len(chosen.order)))
    sparse = on_terms(space, curves, *bases, selection, chosen.degree, chosen.q, free=sizes.free)
    sparse = sparse._replace(converged=chosen.converged)
    if not sizes.free or selection != "joint" or not 0 < space.varying.sum() <= smoothing.MAX_INPUTS:
        return sparse._replace(uneven=False)
    error, counts = sparse.held_out, curves.rows.sum(axis=1)
    few = len(curves.x) == 1 and curves.x.shape[1] <= _FEW_POINTS
    # Noise leaves the typical curve a mean squared residual of about 2 / R of a trajectory's.
    misfit = space.varying.sum() == 1 and sparse.misfit > 8 * error / np.count_nonzero(counts)
    gappy = sparse.between > min(float(error), float(sparse.left_out_site))
    hampered = sparse.uneven or few or misfit or gappy or not check_structure(sparse, curves).passed
    if not hampered or error + sparse.between < max(1e-10, 1e4 * rounding_error(to_device(0))):
        return sparse
    return _better_of(sparse, curves)


def _basis(space: Space, chosen: Selection, size: int | None) -> Basis:
    if isinstance(chosen.order, np.ndarray):
        return space.basis(chosen.candidates[chosen.order], size)
    order = jnp.pad(chosen.order, (0, size - len(chosen.order) if size else 0))
    return space.basis(chosen.candidates, len(chosen.candidates) if size else None).subset(order)


def pooled(curves: Curves) -> tuple[Data, Data, Data]:
    """The trajectory and the position of a few thousand values that stand for all, and which are observed."""
    count, length = curves.y.shape
    flat = np.random.default_rng(0).permutation(min(count, 4 * _POOLED) * length)[: 4 * _POOLED]
    chosen, real = curves.representatives(min(count, 4 * _POOLED))
    owners, places = chosen[flat // length], flat % length
    return owners, places, real[flat // length] & (namespace(curves).asarray(curves.rows)[owners, places] > 0)


def _with_design_error(fit: Expansion, padded: Basis, curves: Curves) -> Expansion:
    """`fit` with the errors that leaving out single values cannot show, found on one typical curve.

    That curve is the mean plus one deviation along the direction of the most unusual trajectory.
    """
    xp, terms = namespace(fit.found, curves), on_host(padded.exponents)
    values, present = fit.found.values, curves.rows.max(axis=1)
    deviations = (values - (present @ values / present.sum())[None]) * present[:, None]
    pattern = deviations @ deviations[(deviations**2).sum(axis=1).argmax()]
    weights = present / present.sum() + pattern / xp.sqrt((pattern @ pattern + 1e-30) * present.sum())
    if len(curves.x) == 1:
        points, seen = curves.x[0], curves.rows.max(axis=0)
        psi, shares = design_matrix(padded, terms, points), curves.rows.sum(axis=0) / present.sum()
        residuals = weights @ (curves.y - curves.rows * (values @ psi)) / xp.where(seen > 0, shares, 1)
    else:
        owners, places, seen = pooled(curves)
        points, seen = xp.asarray(curves.x)[owners, places], seen.astype(values.dtype)
        psi = design_matrix(padded, terms, points)
        residuals = xp.asarray(curves.y)[owners, places] - (values[owners].T * psi).sum(axis=0)
    sites = Curves(points[None], seen[None], seen[None]).sites()
    y = sites.average((weights @ values @ psi + residuals)[:, None], seen[:, None])[:, 0]
    used = np.arange(len(terms)) < fit.basis.size
    found = assess(fit.space, padded, terms, used, sites.first(points, seen), y, sites.total(seen) > 0, None)
    return fit._replace(
        between=xp.maximum(found.between - found.fitted, 0), left_out_site=found.held_out, misfit=found.fitted
    )


def check_structure(fit: Expansion, curves: Curves) -> Check:
    """The check that the fit has not missed plain structure, which is sought in the most varied trajectory."""
    xp, counts = namespace(curves, fit.found), curves.rows.sum(axis=1)
    means = curves.y.sum(axis=1) / xp.maximum(counts, 1)
    squares = (((curves.y - means[:, None]) * curves.rows) ** 2).sum(axis=1) + 1e-9 * counts + 1e-30
    r = squares.argmax()
    error = xp.minimum(fit.found.errors[r] / squares[r], fit.found.errors.sum() / squares.sum())
    x, y, rows = (xp.asarray(array)[r if len(array) > 1 else 0] for array in curves)
    remedy = (
        "polynomials of these sizes do not suit it, so leave sizes and selection out, or transform x or y"
    )
    if not is_traced(error) and not error > 0.5:
        return beats_neighbours(error, np.ones(1), np.ones(()), remedy)
    return beats_neighbours(error, *neighbour_error(x, y[:, None], rows > 0), remedy)


def _better_of(sparse: Expansion, curves: Curves) -> Expansion:
    """`sparse`, or the expansion in those functions of a smooth prior that all the values can tell from noise."""
    space = sparse.space
    x, y, seen = np.broadcast_to(curves.x, (len(curves.y), *curves.x.shape[1:])), curves.y, curves.rows > 0
    owners, places, real = pooled(curves)
    owners, places = owners[real][:_POOLED], places[real][:_POOLED]
    points = x[0, seen.any(axis=0)] if len(curves.x) == 1 else x[owners, places]
    if len(np.unique(points, axis=0)) < 2:
        return sparse
    counts = seen.sum(axis=1)
    typical = np.quantile(counts[counts > 0], 0.75, method="lower")
    chosen, real = curves.representatives(_SAMPLES, counts >= typical)
    if len(curves.x) == 1 and typical == len(points):
        samples = [(points, y[chosen[real]][:, seen.any(axis=0)].T)]
    elif typical >= _ENOUGH:
        samples = [(x[r, seen[r]], y[r, seen[r], None]) for r in chosen[real]]
    else:
        samples = [(x[owners, places], y[owners, places, None])]
    prior = smoothing.learn(space, samples)
    evidence = [smoothing.Directions.of(prior, at).evidence(values.astype(float)) for at, values in samples]
    logs, scales, noises = (np.column_stack(part) for part in zip(*evidence, strict=True))
    best = smoothing.median_ratio(logs.sum(axis=1))
    # Each of these points stands for so many values, whose mean has less noise.
    noise = noises[best].mean() * len(points) / counts.sum()

    directions = smoothing.Directions.of(prior, points)
    lengths = directions.lengths[: _MOST_FUNCTIONS - 1]
    lengths = lengths[(lengths**2 > 3 * noise) & (lengths > lengths[0] * np.finfo(y.dtype).eps ** 0.4)]
    size, terms = len(lengths) + 1, len(prior.terms)
    mixing = np.zeros((padded_terms(size), bucket(terms, minimum=32, steps=1)))
    mixing[0, 0], mixing[1:size, :terms] = (
        1,
        (directions.coefficients[:, : size - 1] / lengths).T * len(points) ** 0.5,
    )
    progress.step("fitting the trajectories")
    basis = dataclasses.replace(prior.space.basis(prior.terms, mixing.shape[1]), mixing=to_device(mixing))
    found = transformed(fit_coefficients(basis, size, curves), mixing[:, :terms].T)

    means = (y.sum(axis=0) / np.maximum(seen.sum(axis=0), 1))[seen.any(axis=0), None]
    left_out = float(smoothing.smooth(prior, points, means)[0][0].held_out) if len(curves.x) == 1 else 0.0
    factor = directions.factor(noise)
    factor[:, size:] = directions.coefficients[:, size - 1 :]
    factor = factor * np.sqrt(scales[best].mean())
    smooth = Expansion(
        prior.space,
        prior.space.basis(prior.terms),
        found,
        found.errors.sum() / counts.sum(),
        int(prior.terms.sum(axis=1).max()),
        1.0,
        # A prior learnt from few points can be too sure. Halving a gap seldom gains more than this factor.
        max(smoothing.variance_between(prior, factor, points), left_out / 64),
        left_out,
        unresolved=factor,
        uneven=sparse.uneven,
        functions=mixing[:size, :terms],
    )
    own, other = (fit.found.values[counts > 0, : fit.basis.size].mean(axis=0) for fit in (smooth, sparse))
    between = max(float(sparse.between), smoothing.disagreement(prior, own, sparse.basis, other, points))
    better = smooth.held_out + smooth.between < (1 if sparse.uneven else 0.5) * (sparse.held_out + between)
    return smooth if better else sparse._replace(between=between)


def transformed(found: Coefficients, change: Data) -> Coefficients:
    """The same fits in another basis, given the `(new, old)` matrix that takes coefficients to it."""
    padding = (0, padded_terms(len(change)) - len(change)), (0, found.values.shape[1] - change.shape[1])
    change, dtype = namespace(change).pad(change, padding), found.values.dtype
    covariance = change @ found.covariance @ change.T
    return found._replace(values=(found.values @ change.T).astype(dtype), covariance=covariance.astype(dtype))
