"""Least-angle regression as Blatman and Sudret use it: LARS orders the terms, least squares fits them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxemu_kernels import safe

from .regression import correction, dependence, leave_one_out, orthogonalise_to_first, rounding_error, unit


class Path(NamedTuple):
    """The terms in their order of entry, and the best fit along the way, which uses the first `size`."""

    order: Array
    coefficients: Array
    size: Array
    error: Array
    """The corrected leave-one-out error."""


class _State(NamedTuple):
    size: Array
    order: Array
    free: Array
    basis: Array  # Q of the QR factors of the terms so far, a row a term.
    inverse: Array  # The inverse of R, a row for each of its columns.
    trace: Array
    residual: Array
    leverage: Array
    correlations: Array
    weights: Array  # The equiangular direction is weights @ basis.
    direction: Array
    entering: Array
    best_size: Array
    best_error: Array


def lars(
    psi: Float[Array, "candidates n"],
    y: Float[Array, " n"],
    rows: Float[Array, " n"],
    offered: Float[Array, " candidates"],
    terms: Int[Array, ""],
    *,
    steps: int,
) -> Path:
    """Fit `y`, of about unit variance, on the `rows` and `offered` candidates that are 1; the first is constant.

    With `terms` 0 the size is that of least error, at most `steps`. Otherwise it is `terms`, or as many as
    are linearly independent.
    """
    psi, y, count = psi * rows[None, :], y * rows, rows.sum()
    means = psi.sum(axis=1) / jnp.maximum(count, 1)
    spreads = (((psi - means[:, None]) * rows[None, :]) ** 2).sum(axis=1)
    free = (offered > 0) & (spreads > dependence(y) * (psi**2).sum(axis=1))
    scales = safe.divide(1, safe.sqrt(spreads))
    limit = jnp.minimum(jnp.where(terms > 0, terms.astype(y.dtype), count - 1), steps)

    def step(state: _State) -> _State:
        k, term = state.size, state.entering
        column = psi[term]
        outside, inside = orthogonalise_to_first(state.basis, k, column)
        accept = outside @ outside > dependence(y) * (column @ column)
        q, reciprocal = unit(outside, accept)
        new_inverse = (
            jnp.where(jnp.arange(steps, dtype=k.dtype) == k, 1, 0).astype(y.dtype) - inside @ state.inverse
        ) * reciprocal
        residual, leverage = state.residual - q * (q @ state.residual), state.leverage + q**2
        trace, size = state.trace + new_inverse @ new_inverse, k + accept.astype(k.dtype)
        error = leave_one_out(residual, leverage, count) * correction(count, size.astype(y.dtype), trace)
        better = accept & ((terms > 0) | (k == 0) | (error < state.best_error))

        # Every active term, centred and scaled, has the slope +1 or -1 along the direction.
        level = jnp.abs(state.correlations[term])
        slope = jnp.sign(state.correlations[term]) * safe.sqrt(spreads[term])
        weight = jnp.where(k == 0, 0, (slope - inside @ state.weights) * reciprocal)
        direction = state.direction + weight * q
        free = state.free.at[term].set(False)
        slopes = (psi @ direction) * scales
        entering, length = _next_entry(state.correlations, slopes, level, free, k == 0)
        return _State(
            size,
            state.order.at[k].set(term),
            free,
            state.basis.at[k].set(q),
            state.inverse.at[k].set(new_inverse),
            trace,
            residual,
            leverage,
            state.correlations - length * slopes,
            state.weights.at[k].set(weight),
            direction,
            jnp.where(free.any(), entering, -1),
            jnp.where(better, size, state.best_size),
            jnp.where(better, error, state.best_error),
        )

    def unfinished(state: _State) -> Array:
        # A patience that kept growing with the runs would make the time grow with their square.
        patience = jnp.clip(count / 5, 12, jnp.maximum(state.best_size, 64).astype(y.dtype))
        stale = (state.size - state.best_size).astype(y.dtype) > patience
        hopeful = (terms > 0) | (~stale & (state.best_error > rounding_error(y)))
        return (state.entering >= 0) & (state.size.astype(y.dtype) < jnp.maximum(limit, 1)) & hopeful

    zero, vector, slots = jnp.zeros((), jnp.int32), jnp.zeros_like(y), jnp.zeros(steps, y.dtype)
    centred = (y - y.sum() / jnp.maximum(count, 1)) * rows
    end = lax.while_loop(
        unfinished,
        step,
        _State(
            zero,
            jnp.zeros(steps, jnp.int32),
            free,
            jnp.zeros((steps, len(y)), y.dtype),
            jnp.zeros((steps, steps), y.dtype),
            jnp.zeros_like(count),
            y,
            vector,
            (psi @ centred) * scales,
            slots,
            vector,
            jnp.where(count > 0, zero, -1),
            zero,
            jnp.full_like(count, jnp.inf),
        ),
    )
    used = jnp.arange(steps, dtype=jnp.int32) < end.best_size
    coefficients = jnp.where(used, end.basis @ y, 0) @ end.inverse
    error = jnp.maximum(end.best_error, rounding_error(y))
    return Path(jnp.where(used, end.order, 0), coefficients, end.best_size, error)


def _next_entry(
    correlations: Array, slopes: Array, level: Array, free: Array, first: Array
) -> tuple[Array, Array]:
    """The free term whose correlation next ties with the active ones' `level`, and the step to that point."""

    def distance(gap: Array, closing: Array) -> Array:
        return jnp.where(closing > 0, jnp.maximum(gap, 0) / jnp.where(closing > 0, closing, 1), level)

    lengths = jnp.minimum(
        distance(level - correlations, 1 - slopes), distance(level + correlations, 1 + slopes)
    )
    lengths = jnp.where(free, jnp.where(first, -jnp.abs(correlations), lengths), jnp.inf)
    entering = lax.argmin(lengths, 0, jnp.int32)
    return entering, jnp.where(first, 0, jnp.minimum(lengths[entering], level))
