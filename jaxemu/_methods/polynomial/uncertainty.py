"""How far a least-squares expansion may be from the function, at its runs and between them.

The error has three parts. The coefficients have their usual covariance. The terms that would come next have an
unknown size, which is bounded by the decay of the coefficients before them and, where the design can see them, by the
residuals. What remains is the same everywhere. Held-out residuals set the scale of all three.

Known data stays in NumPy, and traced data runs through the same code in JAX.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxemu._model.report import Check
from jaxemu._model.structure import nearest
from jaxemu._staging.host import qr
from jaxemu._staging.tracing import Data, float_type, is_traced, namespace, to_device
from jaxemu_kernels.polynomial.regression import dependence, rounding_error
from jaxemu_kernels.staging import precise

from .basis import Basis, Space, design_matrix

_NEXT_TERMS = 48
_PROBES = 512


class Estimate(NamedTuple):
    """One function of unit variance. Its error at x has the variance `floor + |psi(x) @ factor|^2`."""

    terms: Data
    """`(T, d)` exponents: of the fitted terms, and then of the next."""
    coefficients: Data
    factor: Data
    """`(T, T)`."""
    rough: Data
    """`(T,)` of unit length: how the terms share the part of `floor` that is not noise."""
    floor: Data
    noise: Data
    """The least, the likeliest and the greatest part of `floor` that may be the simulator's own."""
    held_out: Data
    """The mean squared error at runs that the fit has not seen."""
    between: Data
    """The expected squared error under the inputs' law, or without one between the runs."""
    fitted: Data
    """The mean squared residual."""

    @property
    def error(self) -> Data:
        # A held-out run that stands alone, or at an end, is far harder to predict than a new one will be.
        return namespace(self).clip(self.held_out, self.between, 3 * self.between)


def resolved(held_out: Data, between: Data, noise: Data | None, remedy: str) -> Check:
    """The check that the error between the runs, which can only be guessed, is not what matters most.

    On an uneven design a lone run makes `held_out` large too, so the variance at the runs is given as `noise`.
    """
    if noise is not None:
        held_out = namespace(held_out, noise).minimum(held_out, 5 * noise + 0.005)
    return Check(
        namespace(held_out, between).all(between <= 4 * held_out + 1e-3),
        "the design has gaps, or too few levels of an input, to show what y does between the runs, so the error "
        f"there is a guess; {remedy}",
    )


def ranks(y: Data, rows: Data) -> Data:
    """Each value's place in ascending order, with unobserved rows last. It does not depend on the rows' order."""
    xp = namespace(y, rows)
    return xp.argsort(xp.argsort(xp.where(rows > 0, y, np.inf), stable=True)).astype(np.int32)


def scattered(y: Data, rows: Data) -> Data:
    """An order of the rows that looks random but does not depend on their own, with the unobserved ones last."""
    xp = namespace(y, rows)
    return xp.argsort(xp.where(rows > 0, ranks(y, rows) % 2**15 * 20251 % 2**15, 2**15), stable=True)


def probes(space: Space, points: Data, count: Data) -> tuple[Data, Data]:
    """Points at which the model may be asked, and their weights, for a design of the first `count` `points`.

    Without a law they lie evenly on segments between runs, so that they fill gaps but follow a ridge of runs.
    A few tight clusters show no shape to follow, and then they fill the inputs' ranges.
    """
    typical, dtype = space.typical(_PROBES), points.dtype
    if typical is not None:
        return typical, np.full(_PROBES, 1 / _PROBES, dtype)
    xp, draws = namespace(points, count, space.levels), np.random.default_rng(0).uniform(size=(3, _PROBES))
    ends = (draws[:2] * 1021).astype(np.int32) * xp.minimum(count, 2**20).astype(np.int32) // 1021
    first, second = xp.asarray(points)[ends]
    # An input with two values is a switch, unless the design is a factorial on two levels.
    factorial = (space.levels.max() == 2) & ((space.levels == 2).sum() > 1)
    moves = np.array([family.continuous for family in space.families]) & ((space.levels > 2) | factorial)
    steps = xp.where(moves[None], second - first, 0)
    lengths = xp.sqrt((steps**2).sum(axis=1) + 1e-12)
    between = first + draws[2, :, None].astype(dtype) * steps

    runs, seen = points[:_PROBES], np.arange(min(len(points), _PROBES), dtype=dtype) < count
    squares = sum((between[:128, i, None] - runs[None, :, i]) ** 2 for i in range(points.shape[1]))
    spacing = xp.sort(nearest(runs, seen)[1])[seen.sum() // 2]
    clustered = xp.sort(xp.where(seen[None], squares, np.inf).min(axis=1))[64] > 9 * spacing
    anywhere = np.random.default_rng(1).uniform(-1, 1, between.shape).astype(dtype)
    if space.crossed and not clustered:
        columns = zip(np.sort(points[: int(count)], axis=0).T, anywhere.T, strict=True)
        mixed = np.stack([_on_segments(column, (draw + 1) / 2) for column, draw in columns], axis=1)
        return np.where(moves[None], mixed, between).astype(dtype), np.full(_PROBES, 1 / _PROBES, dtype)
    weights = xp.where(clustered, 1 / _PROBES, lengths / lengths.sum())
    return xp.where(clustered & moves[None], anywhere, between), weights


def _on_segments(ordered: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The quantiles of a point that lies evenly on the segments between all pairs of these values."""
    below = np.arange(1, len(ordered))
    mass = np.r_[0, np.cumsum(np.diff(ordered) * below * below[::-1])]
    return np.interp(levels * mass[-1], mass, ordered)


def _next_terms(terms: Data, energy: Data, highest: np.ndarray) -> tuple[Data, Data]:
    """Terms one or two degrees past the fitted ones, and the variance that the coefficients' decay gives them.

    `energy` holds the squared coefficients, and is zero for padding. Two degrees, as a function may be even.
    """
    xp, (size, dimension) = namespace(terms, energy), terms.shape
    whole, holds = terms.round().astype(np.int32), terms > 0.5
    shares = energy / energy.sum()
    decay = xp.minimum((shares + 1e-30) ** (1 / xp.maximum(terms.sum(axis=1), 1)), 0.25)
    relevance = xp.where(holds, 1, (shares @ holds.astype(shares.dtype))[None] + 1e-3)
    steps = np.array([1, 2], np.int32)[:, None, None]
    degrees = whole[None] + steps
    priors = xp.stack([energy * decay, energy * decay**2])[:, :, None] * relevance[None]
    priors = xp.where(degrees <= highest.astype(np.int32)[None, None], priors, 0).ravel()
    # Terms that raise an input's highest degree come first, since they are the ones that a gap can hide.
    leading = (holds[None] & (degrees > whole.max(axis=0)[None, None])).ravel()
    merit = xp.where(priors > 0, xp.log(priors + 1e-37) + 200 * leading.astype(priors.dtype), -np.inf)

    # Equal terms are found by a hash of their exponents, so that only those which are kept need be built.
    salt = np.random.default_rng(0).integers(2**31, size=dimension).astype(np.int32)
    own = (whole * salt[None]).sum(axis=1, dtype=np.int32)
    hashes = xp.concatenate([own, (own[None, :, None] + steps * salt[None, None]).ravel()])
    merit = xp.concatenate([xp.full(size, np.inf, merit.dtype), merit])
    order = xp.lexsort((-merit, hashes))
    new = xp.concatenate([xp.ones(1, bool), hashes[order][1:] != hashes[order][:-1]]) & (order >= size)
    best = xp.argsort(-xp.where(new, merit[order], -np.inf), stable=True)[:_NEXT_TERMS]
    index, valid = xp.maximum(order[best] - size, 0), new[best] & (merit[order[best]] > -np.inf)
    step, parent, column = index // (size * dimension) + 1, index // dimension % size, index % dimension
    move = (column[:, None] == xp.arange(dimension, dtype=column.dtype)[None]).astype(step.dtype) * step[
        :, None
    ]
    children = xp.where(valid[:, None], xp.asarray(terms)[parent] + move.astype(terms.dtype), 0)
    return children, xp.where(valid, priors[index], 0)


def _noise_shares(points: Data, residuals: Data, rows: Data, misfit: Data) -> Data:
    """The least, likeliest and greatest share of the residuals that is noise, from the closest pairs of runs.

    Noise is uncorrelated between neighbours, and the rest about as correlated as the functions `misfit`, `(m, n)`.
    """
    xp = namespace(points, residuals, rows, misfit)
    other, squares = nearest(points, rows > 0)
    found, own = xp.isfinite(squares), slice(len(other))
    # The closer half. The two members of a pair have one distance, so they are taken or left together.
    close = found & (squares <= xp.sort(squares)[found.sum() // 2] * (1 + 1e-4))
    close, values = close.astype(residuals.dtype), xp.asarray(residuals)[None]

    def correlation(values: Data) -> Data:
        first, second = values[:, own], values[:, other]
        return 2 * (first * second).sum(axis=0) @ close / ((first**2 + second**2).sum(axis=0) @ close + 1e-30)

    margin = 1.64 / xp.sqrt(0.6 * close.sum() + 1) * np.array([1, 0, -1], residuals.dtype)
    seen, expected = correlation(values), xp.maximum(correlation(misfit), 0.05)
    least, likeliest, greatest = xp.clip(1 - (seen + margin * (1 - seen**2)) / expected, 0, 1)
    return xp.stack([least, xp.where(greatest < 1, likeliest, 1), greatest])


@precise
def assess(
    space: Space,
    basis: Basis,
    terms: Data,
    used: Data,
    points: Data,
    y: Data,
    rows: Data,
    held_out: Data | None,
) -> Estimate:
    """Fit `y` by least squares and estimate the error.

    Args:
        space: The inputs.
        basis: Any basis of `space` that `terms` could belong to.
        terms: `(P, d)` exponents, the constant first.
        used: `(P,)`, one for a term and zero for padding.
        points: `(n, d)`.
        y: `(n,)`, of about unit variance.
        rows: `(n,)`, one where observed.
        held_out: `(n,)` residuals of fits that chose their terms without the row; by default, leave-one-out.
    """
    xp = jnp if is_traced(basis, terms, used, points, y, rows, held_out, results=True) else np
    dtype = np.dtype(np.float64) if xp is np else float_type()
    terms, used, points, y, rows = (xp.asarray(a, dtype) for a in (terms, used, points, y, rows))
    order, count, n, like = scattered(y, rows), rows.sum(), len(y), to_device(0)
    points, y, rows = points[order], y[order], rows[order]
    asked, weights = probes(space, points, count)
    everywhere, basis = xp.concatenate([points, xp.asarray(asked, dtype)]), widened(basis)

    psi = design_matrix(basis, terms, everywhere) * used[:, None]
    ridge = xp.diag(1 - used + float(np.finfo(dtype).eps))
    q, r = qr(xp.concatenate([psi[:, :n].T * rows[:, None], ridge]))
    q, inverse = q[:n], xp.linalg.inv(r) * used[None]
    projection = (y * rows) @ q
    coefficients, residuals = inverse @ projection, y * rows - q @ projection
    free = xp.maximum(1 - (q**2).sum(axis=1), dependence(like))
    misses = residuals / free if held_out is None else xp.asarray(held_out, dtype)[order] * rows
    error = (misses**2).sum() / count + rounding_error(like)
    # A run of high leverage is missed by more because of where it lies, which the factor accounts for.
    variance = (misses**2 * free).sum() / count + rounding_error(like)

    energy = xp.concatenate([variance[None], (coefficients**2 * used)[1:]])
    children, priors = _next_terms(
        terms * used[:, None], energy, np.minimum(space.highest, len(basis.recurrence))
    )
    phi = design_matrix(basis, children, everywhere)
    aliases = inverse @ (q.T @ (phi[:, :n].T * rows[:, None]))
    outside = phi - aliases.T @ psi
    seen = outside[:, :n] ** 2 @ rows / count
    seen = xp.where(seen > dependence(like) * (phi[:, :n] ** 2 @ rows) / count, seen, 0)

    active = (priors > 0).astype(dtype)
    sensitivity = xp.sqrt((coefficients**2 * used) @ terms**2 + 1e-30)
    shares = _noise_shares(
        points * (sensitivity / sensitivity.max())[None],
        misses * xp.sqrt(free),
        rows,
        outside[:, :n] * (active / xp.sqrt(seen + 1e-3))[:, None],
    )
    budget = variance * (0.1 + 0.4 * (1 - shares[1])) / xp.maximum(active.sum(), 1)
    sizes = priors / (1 + priors * seen / budget)
    sd = xp.sqrt(xp.where(sizes > 0, sizes, 1)) * active
    floor = xp.maximum(variance - sizes @ seen, shares[1] * variance)
    factor = xp.block(
        [
            [xp.sqrt(variance) * inverse, -aliases * sd[None]],
            [xp.zeros((len(sd), len(used)), dtype), xp.diag(sd)],
        ]
    )
    between = (
        floor
        + (variance * ((inverse.T @ psi[:, n:]) ** 2).sum(axis=0) + sizes @ outside[:, n:] ** 2) @ weights
    )
    return Estimate(
        xp.concatenate([terms * used[:, None], children]),
        xp.concatenate([coefficients * used, 0 * sd]),
        factor,
        xp.concatenate([0 * used, active / xp.sqrt(xp.maximum(active.sum(), 1))]),
        floor,
        xp.minimum(shares * variance, floor),
        error,
        between,
        (residuals**2).sum() / count,
    )


def widened(basis: Basis) -> Basis:
    """`basis` with room for one more input in a term."""
    return dataclasses.replace(basis, width=min(basis.width + 1, basis.exponents.shape[1]))
