"""Subset simulation: a population that climbs through ever rarer levels of the output."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

Output = Callable[[Array], Array]
"""From `(n, d)` standard normal variables to `(n,)` values, which fail above a threshold."""

PARTICLES = 1024
MOVES = 4
_SURVIVORS = PARTICLES // 4
_MAX_LEVELS = 34
"""A quarter to this power is 3e-21."""


class Levels(NamedTuple):
    """What one run of subset simulation found."""

    probability: Array
    """`(T,)`, zero for a threshold that was not reached."""
    points: Array
    """`(PARTICLES, d)` draws given failure, row i for threshold i mod T. Those of an unreached one come nearest."""
    resolution: Array
    """The probability that one particle of the last level stands for."""
    evaluations: Array


def normal(key: Array, shape: tuple[int, ...], like: Array) -> Array:
    """Standard normal draws. Random bits are most of a cheap function's cost, and float32 needs half as many."""
    return jax.random.normal(key, shape, jnp.float32).astype(like.dtype)


def simulate(output: Output, key: Array, thresholds: Array, dimension: int) -> Levels:
    """P(output > threshold) as a product of conditional probabilities (Au and Beck 2001).

    Particles move by the preconditioned Crank-Nicolson step, whose acceptance does not fall with the dimension.
    A level is the highest value that does not survive, which leaves the product unbiased even with ties.
    """
    dtype, rows = thresholds.dtype, jnp.arange(PARTICLES, dtype=jnp.int32)
    owner, lowest = rows % len(thresholds), -jnp.finfo(thresholds.dtype).max

    def climb(state: tuple) -> tuple:
        points, values, level, mass, step, found, count, _ = state

        def move(index: Array, chain: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            points, values, step = chain
            noise = normal(jax.random.fold_in(key, count * MOVES + index), points.shape, points)
            trial = jnp.sqrt(1 - step**2) * points + step * noise
            new = jnp.fmax(output(trial), lowest)
            accepted = new > level
            step = jnp.minimum(step * jnp.exp(accepted.astype(dtype).mean() - 0.35), 1)
            return jnp.where(accepted[:, None], trial, points), jnp.where(accepted, new, values), step

        points, values, step = lax.fori_loop(jnp.int32(0), jnp.int32(MOVES), move, (points, values, step))
        order = jnp.argsort(-values)
        points, values = points[order], values[order]

        failing = (values[None, :] > thresholds[:, None]).sum(axis=1, dtype=jnp.int32)
        covered = thresholds >= level
        found = Levels(
            jnp.where(covered, mass * failing.astype(dtype) / PARTICLES, found.probability),
            # The multiplier, a prime, spreads any run of rows over the failing particles.
            jnp.where(
                covered[owner, None], points[rows * 7919 % jnp.maximum(failing, 1)[owner]], found.points
            ),
            mass / PARTICLES,
            found.evaluations + MOVES * PARTICLES,
        )

        # On a plateau at the top, all who are on it survive. If everyone is, the level stays.
        level = jnp.max(jnp.where((rows >= _SURVIVORS) & (values < values[0]), values, level))
        survivors = (values > level).sum(dtype=jnp.int32)
        # Copies that do not divide evenly are spread over the ranks, since the best must not be favoured.
        parents = (rows * survivors + survivors // 2) // PARTICLES
        mass = mass * survivors.astype(dtype) / PARTICLES
        going = (failing.min() < _SURVIVORS) & (count + 1 < _MAX_LEVELS) & (mass > 1e-30)
        return points[parents], values[parents], level, mass, jnp.minimum(step, 0.8), found, count + 1, going

    points, one = jnp.zeros((PARTICLES, dimension), dtype), jnp.ones((), dtype)
    nothing = Levels(jnp.zeros_like(thresholds), points, one, 0 * one)
    start = (points, points[:, 0], -math.inf * one, one, one, nothing, jnp.int32(0), jnp.asarray(True))
    return lax.while_loop(lambda state: state[-1], climb, start)[5]
