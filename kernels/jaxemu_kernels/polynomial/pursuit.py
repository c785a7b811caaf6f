"""One sparse basis for many trajectories, each on its own design: simultaneous forward regression."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .regression import dependence, leave_one_out, orthogonalise, rounding_error, unit


class Pursuit(NamedTuple):
    """The terms in their order of entry; the first `size` of the `length` tried predict best."""

    order: Array
    length: Array
    size: Array
    log_error: Array
    """The mean over trajectories of the log leave-one-out error, plus the allowance for selection."""


class _State(NamedTuple):
    found: Pursuit
    free: Array
    basis: Array
    residual: Array
    leverage: Array
    correlations: Array  # Of each candidate with the residual.
    norms: Array  # Squared, of each candidate's part outside the basis.
    allowance: Array


def pursue(
    psi: Float[Array, "lanes candidates n"],
    y: Float[Array, "lanes n"],
    rows: Float[Array, "lanes n"],
    offered: Float[Array, " candidates"],
    degrees: Float[Array, " candidates"],
    terms: Int[Array, ""],
    *,
    steps: int,
    shared: bool = False,
) -> Pursuit:
    """Add, one at a time, the term that removes the largest share of the trajectories' residuals.

    Candidate 0 is the constant and comes first; a lane without `rows` is padding. With `terms` 0 the search
    stops once the error has long ceased to fall. `shared` says that the lanes have the same points.
    """
    psi, y, counts = psi * rows[:, None, :], y * rows, rows.sum(axis=1)
    present = (counts > 0).astype(y.dtype)
    shortest, floor = jnp.where(counts > 0, counts, jnp.inf).min(), rounding_error(y)
    limit = jnp.where(terms > 0, terms.astype(y.dtype), jnp.maximum(shortest - 1, 1))
    limit = jnp.minimum(jnp.minimum(limit, offered.sum()), steps).astype(jnp.int32)
    negligible = dependence(y) * (psi**2).sum(axis=2)

    def effective_lanes(residual: Array) -> Array:
        """On one design, trajectories whose residuals are alike count as one."""
        lanes = present.sum()
        if not shared:
            return lanes
        directions, _ = jax.vmap(unit)(residual, present > 0)
        return jnp.clip(lanes**2 / (((directions @ directions.T) ** 2).sum() + 1e-6), 1, lanes)

    def optimism(lanes: Array) -> Array:
        """The best of many useless terms still lowers the error of the trajectories that chose it.

        This is half the large-deviation bound on its excess gain, in units of the noise variance.
        """
        odds = jnp.log(offered.sum()) / lanes
        return jnp.sqrt(odds) + odds

    def step(state: _State) -> _State:
        found, k = state.found, state.found.length
        new = state.norms > negligible
        gains = jnp.where(new, state.correlations**2 / jnp.where(new, state.norms, 1), 0)
        shares = jnp.minimum(
            gains / ((state.residual**2).sum(1) + floor * counts + (1 - present))[:, None], 1
        )
        # On few distinct points many terms tie; the candidates come simplest first, and the simplest wins.
        scores = shares.sum(axis=0) * (1 - 1e-5 * jnp.log1p(jnp.arange(len(offered), dtype=y.dtype)))
        # With few effective lanes some term of high degree fits by chance, and is wild between the points.
        lanes = effective_lanes(state.residual)
        scores = scores / (1 + 0.3 * degrees / lanes)
        term = jnp.where(k == 0, 0, lax.argmax(jnp.where(state.free, scores, -1), 0, jnp.int32))

        outside, _ = jax.vmap(orthogonalise)(state.basis, psi[:, term])
        q, _ = jax.vmap(unit)(outside, (outside**2).sum(axis=1) > negligible[:, term])
        along = (q * state.residual).sum(axis=1, keepdims=True)
        residual, leverage = state.residual - q * along, state.leverage + q**2
        overlaps = jnp.einsum("lcn,ln->lc", psi, q)

        errors = jax.vmap(leave_one_out)(residual, leverage, jnp.maximum(counts, 1))
        allowance = state.allowance + optimism(lanes) / jnp.maximum(
            counts.sum() / present.sum() - k.astype(y.dtype), 1
        )
        log_error = jnp.log(errors + floor) @ present / present.sum() + allowance
        better = (terms > 0) | (log_error < found.log_error)
        size, log_error = jnp.where(better, k + 1, found.size), jnp.where(better, log_error, found.log_error)
        return _State(
            Pursuit(found.order.at[k].set(term), k + 1, size, log_error),
            state.free.at[term].set(False),
            state.basis.at[:, k].set(q),
            residual,
            leverage,
            state.correlations - overlaps * along,
            state.norms - overlaps**2,
            allowance,
        )

    def unfinished(state: _State) -> Array:
        return (state.found.length < limit) & (state.found.length < state.found.size + 6)

    zero = jnp.zeros((), jnp.int32)
    start = _State(
        Pursuit(jnp.zeros(steps, jnp.int32), zero, zero, jnp.full((), jnp.inf, y.dtype)),
        offered > 0,
        jnp.zeros((len(y), steps, y.shape[1]), y.dtype),
        y,
        jnp.zeros_like(y),
        jnp.einsum("lcn,ln->lc", psi, y),
        (psi**2).sum(axis=2),
        jnp.zeros((), y.dtype),
    )
    return lax.while_loop(unfinished, step, start).found
