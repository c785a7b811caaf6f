"""The probability that a response fails: find the failure regions, then sample them until the error is small."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._staging.tracing import is_traced, namespace, on_host
from jaxemu_kernels.reliability import design, importance, proposal, subset
from jaxemu_kernels.reliability.proposal import Proposal
from jaxemu_kernels.staging import kernel

from .derivative import with_derivative
from .response import Response

T = TypeVar("T")

MAX_THRESHOLDS = subset.PARTICLES
_STARTS = 192
_ROUNDS = 4
_MIN_REPEATS, _MAX_REPEATS = 24, 400
ROUGH = 2.5
"""How many times the tolerance an error may be before the estimate counts as having missed it."""


class Estimate(NamedTuple):
    """Probabilities at `(T,)` thresholds."""

    value: jax.Array
    error: jax.Array
    """The standard error over the value."""
    bound: jax.Array
    """An upper limit for a value of zero."""
    undefined: jax.Array
    """The probability that the response is NaN."""
    design: jax.Array
    """`(T, dimension)`: the most likely failure, or NaN if none was found."""
    by_levels: jax.Array
    """Where the value is from subset simulation, since importance sampling did not reach the tolerance."""
    evaluations: jax.Array
    proposal: Proposal


def estimate(response: Response, key: jax.Array, thresholds: jax.Array, tol: float) -> Estimate:
    """P(response > threshold) to a relative standard error of `tol`. Only `value` has a derivative."""
    traced = is_traced(response, thresholds)
    fixed, limits = lax.stop_gradient((response, thresholds)) if traced else (response, thresholds)
    pilot = _climb(fixed, key, 0, limits)
    result, doubtful = _sample(fixed, key, limits, tol, pilot)
    if is_traced(doubtful) or on_host(doubtful).any():
        result = _by_levels(fixed, key, limits, tol, result, doubtful)
    if traced:
        result = result._replace(
            value=with_derivative(result.value, response, thresholds, result.proposal, key)
        )
    return result


@kernel()
def _climb(
    response: Response, key: jax.Array, repeat: jax.Array | int, thresholds: jax.Array
) -> subset.Levels:
    key = jax.random.fold_in(jax.random.fold_in(key, 0), repeat)
    return subset.simulate(response.prepared().runs, key, thresholds, response.dimension + 1)


@kernel()
def _sample(
    response: Response, key: jax.Array, thresholds: jax.Array, tol: jax.Array | float, pilot: subset.Levels
) -> tuple[Estimate, jax.Array]:
    """Importance sampling around the design points and the pilot's failures, and where it cannot be trusted."""
    response, keys = response.prepared(), jax.random.split(jax.random.fold_in(key, 1), 3)
    count, dimension = len(thresholds), response.dimension
    owner = np.arange(max(_STARTS, count)) % count
    wide = design.wide_starts(response.runs, keys[0], thresholds[owner], dimension + 1)
    starts, owner = jnp.concatenate([wide, pilot.points[: len(owner)]]), np.tile(owner, 2)
    points, distance = design.descend(response.runs, starts, thresholds[owner])
    distances = jnp.where(owner[None, :] == np.arange(count)[:, None], distance[None, :], jnp.inf)
    nearest, points, failures = distances.min(axis=1), points[:, :-1], pilot.points[:, :-1]
    likeliest = jnp.where(jnp.isfinite(nearest)[:, None], points[distances.argmin(axis=1)], jnp.nan)

    log_worth = jnp.where(jnp.isfinite(distance), (nearest[owner] ** 2 - distance**2) / 2, -1e4)
    centres = design.distinct(points, log_worth, min(max(2 * dimension, 16), 256))
    # The stride takes the first free components from thresholds all along a curve.
    mixture = proposal.around(centres, failures[:: len(failures) // 12 - 2])
    mixture = proposal.refit(mixture, failures, jnp.full_like(failures[:, 0], 1 / len(failures)), 0.1)

    def chances(noise: jax.Array) -> jax.Array:
        return response.chances(noise, thresholds)

    mixture = importance.adapt(chances, mixture, keys[1], _ROUNDS)
    found = importance.integrate(chances, mixture, keys[2], jnp.asarray(tol, thresholds.dtype), failures)
    spent = len(wide) * design.SCALES + len(starts) * design.STEPS + _ROUNDS * importance.BATCH
    result = Estimate(
        found.value,
        found.error,
        3 * pilot.resolution * jnp.ones_like(thresholds),
        found.undefined,
        likeliest,
        jnp.zeros(count, bool),
        pilot.evaluations + spent + found.evaluations,
        mixture,
    )
    unseen = (found.value == 0) & (pilot.probability > 0)
    return result, unseen | (jnp.maximum(found.error, found.missed / 2) > ROUGH * tol)


def _while(condition: Callable[[T], jax.Array], step: Callable[[T], T], state: T, traced: bool) -> T:
    """A loop that reuses its body's compiled kernels where it is not traced."""
    if traced:
        return lax.while_loop(condition, step, state)
    while condition(state):
        state = on_host(step(state))
    return state


def _by_levels(
    response: Response,
    key: jax.Array,
    thresholds: jax.Array,
    tol: float,
    first: Estimate,
    doubtful: jax.Array,
) -> Estimate:
    """Replace the doubtful values by the mean of independent subset simulations, which need no proposal."""
    traced, xp = is_traced(first), namespace(first)
    first, doubtful = on_host((first, doubtful))
    slots = np.arange(_MAX_REPEATS, dtype=np.int32)[:, None]

    def summary(values: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
        size = xp.maximum(count, 2).astype(values.dtype)
        mean = values.sum(axis=0) / size
        spread = xp.where(
            (slots < count) & (mean > 0)[None], values / xp.where(mean > 0, mean, 1)[None] - 1, 0
        )
        return mean, xp.sqrt((spread**2).sum(axis=0) / (size * (size - 1)))

    def wanted(state: tuple[jax.Array, ...]) -> jax.Array:
        values, count, _ = state
        rough = (summary(values, count)[1] > 2 * tol) | (count < _MIN_REPEATS)
        return (rough & doubtful).any() & (count < _MAX_REPEATS)

    def repeat(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        values, count, spent = state
        levels = on_host(_climb(response, key, count + 1 if traced else int(count) + 1, thresholds))
        return (
            xp.where(slots == count, levels.probability[None], values),
            count + 1,
            spent + levels.evaluations,
        )

    start = (xp.zeros((_MAX_REPEATS, len(thresholds)), thresholds.dtype), xp.int32(0), first.evaluations)
    values, count, spent = _while(wanted, repeat, start, traced)
    mean, error = summary(values, count)
    # Either estimator errs low if it misses a region, so one that is clearly the higher is kept.
    use = doubtful & (mean * (1 + 3 * error) >= first.value * (1 - 3 * first.error)) & (mean > 0)
    kept = xp.where(doubtful, xp.maximum(first.error, 2 * ROUGH * tol), first.error)
    return first._replace(
        value=xp.where(use, mean, first.value),
        error=xp.where(use, error, kept),
        by_levels=use,
        evaluations=spent,
    )
