"""The probability that a response fails: find the failure regions, then sample them until the error is small."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._staging.tracing import is_traced, namespace, on_host, to_device
from jaxemu_kernels.reliability import design, importance, proposal, subset
from jaxemu_kernels.reliability.proposal import BATCH, Proposal
from jaxemu_kernels.staging import kernel

from .derivative import with_derivative
from .response import Response, chances
from .sampling import Stream, adapt, integrate, repeat_while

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
    moving = is_traced(response, thresholds)
    fixed, limits = lax.stop_gradient((response, thresholds)) if moving else (response, thresholds)
    traced = is_traced(fixed, limits, key, results=True)
    pilot = _climb(fixed, key, 0, limits)
    likeliest, points, log_worth, failures = _design_points(fixed, key, limits, pilot.points)
    # Particles of subset simulation are akin to each other, and here each is repeated too.
    even, independence = to_device(np.ones(BATCH)), 0.1 * subset.PARTICLES / BATCH
    mixture = importance.improve(proposal.around(points, log_worth, failures), failures, even, independence)

    def at(noise: jax.Array) -> jax.Array:
        return chances(fixed, noise, limits)

    mixture = adapt(at, mixture, key, Stream.ADAPT, _ROUNDS, traced)
    found, batches = integrate(at, mixture, key, tol, failures, traced)
    xp, pilot = namespace(found, pilot), on_host(pilot)
    searched = len(points) * (design.SCALES // 2 + design.STEPS) + (_ROUNDS + 1 + batches) * BATCH
    result = Estimate(
        value=found.value,
        error=found.error,
        bound=3 * pilot.resolution * xp.ones_like(found.value),
        undefined=found.undefined,
        design=likeliest,
        by_levels=xp.zeros(len(limits), bool),
        evaluations=pilot.evaluations + xp.asarray(searched).astype(limits.dtype),
        proposal=mixture,
    )
    unseen = (found.value == 0) & (pilot.probability > 0)
    doubtful = unseen | (xp.maximum(found.error, found.missed / 2) > ROUGH * tol)
    if traced or doubtful.any():
        result = _by_levels(fixed, key, limits, tol, result, doubtful)
    if moving:
        result = result._replace(value=with_derivative(result.value, response, thresholds, mixture, key))
    return result


@kernel()
def _climb(
    response: Response, key: jax.Array, repeat: jax.Array | int, thresholds: jax.Array
) -> subset.Levels:
    key = jax.random.fold_in(key, Stream.LEVELS.value + repeat)
    return subset.simulate(response.prepared().runs, key, thresholds, response.dimension + 1)


@kernel()
def _design_points(
    response: Response, key: jax.Array, thresholds: jax.Array, failures: jax.Array
) -> tuple[jax.Array, ...]:
    """Descend from wide draws and from known `failures`. No result has the variable of a run's own scatter.

    The results are each threshold's most likely failure, where all descents ended, the logarithm of their density
    over that at their threshold's most likely failure, and the failures repeated to fill a batch.
    """
    runs, count = response.prepared().runs, len(thresholds)
    owner, key = np.arange(max(_STARTS, count)) % count, jax.random.fold_in(key, Stream.STARTS.value)
    wide = design.wide_starts(runs, key, thresholds[owner], response.dimension + 1)
    starts, owner = jnp.concatenate([wide, failures[: len(owner)]]), np.tile(owner, 2)
    points, distance = design.descend(runs, starts, thresholds[owner])
    distances = jnp.where(owner[None, :] == np.arange(count)[:, None], distance[None, :], jnp.inf)
    nearest, points = distances.min(axis=1), points[:, :-1]
    likeliest = jnp.where(jnp.isfinite(nearest)[:, None], points[distances.argmin(axis=1)], jnp.nan)
    log_worth = jnp.where(jnp.isfinite(distance), (nearest[owner] ** 2 - distance**2) / 2, -1e4)
    # Row i must still belong to threshold i mod T.
    return likeliest, points, log_worth, failures[np.arange(BATCH) % (len(failures) // count * count), :-1]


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
    values, count, spent = repeat_while(wanted, repeat, start, traced)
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
