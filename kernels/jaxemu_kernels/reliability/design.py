"""Design points: the most likely point of each separate failure region."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxemu_kernels import safe

from .subset import Output, normal

STEPS = 32
SCALES = 16


class Designs(NamedTuple):
    """Where descents towards the origin ended."""

    points: Array
    """`(n, d)`."""
    distance: Array
    """`(n,)` from the origin, or infinity for a point that does not fail."""


def with_gradient(output: Output) -> Callable[[Array], tuple[Array, Array]]:
    """`output` with each row's gradient, which is taken as zero where JAX has none or it is not finite."""

    def both(points: Array) -> tuple[Array, Array]:
        try:
            values, pull = jax.vjp(output, points)
            slopes = pull(jnp.ones_like(values))[0]
        except (ValueError, TypeError, NotImplementedError):  # Such as a while loop in the function.
            return output(points), jnp.zeros_like(points)
        return values, jnp.where(jnp.isfinite(slopes), slopes, 0)

    return both


def length_and_direction(slopes: Array) -> tuple[Array, Array]:
    """Of each row, without squaring numbers that are in the output's units."""
    largest = jnp.abs(slopes).max(axis=1, keepdims=True)
    scaled = safe.divide(slopes, largest)
    length = jnp.linalg.norm(scaled, axis=1, keepdims=True)
    return (largest * length)[:, 0], safe.divide(scaled, length)


def wide_starts(output: Output, key: Array, thresholds: Array, dimension: int) -> Array:
    """For each of `(n,)` thresholds, the first of ever wider normal draws that fails, or else the highest.

    How often a wide draw fails depends on a region's distance alone. So these find the regions that following the
    output upwards does not, such as that of a steep limit state in series with a gentle one.
    """
    scales = jnp.geomspace(1.5, 6, SCALES, dtype=thresholds.dtype)
    points = scales[None, :, None] * normal(key, (len(thresholds), SCALES, dimension), thresholds)
    values = jnp.fmax(output(points.reshape(-1, dimension)), -jnp.inf).reshape(-1, SCALES)
    first = jnp.argmax(jnp.where(values > thresholds[:, None], jnp.inf, values), axis=1)
    return points[jnp.arange(len(points)), first]


def descend(output: Output, starts: Array, thresholds: Array) -> Designs:
    """Move each start towards the origin within `output > threshold`, by damped Hasofer-Lind steps."""
    both = with_gradient(output)

    def step(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        points, goal, flat, merit, _, damping = state
        # Every other step leaves alone what has no gradient, such as a category that failure depends on.
        turn = index % 2
        trial = points + damping[turn][:, None] * jnp.where(flat & (turn == 1), 0, goal - points)
        values, slopes = both(trial)
        length, direction = length_and_direction(slopes)
        # The distance to the failure region of the linearised output, which is negative inside it.
        new_gap = jnp.where(values > thresholds, -jnp.inf, jnp.inf)
        new_gap = jnp.where((length > 0) & jnp.isfinite(values), (thresholds - values) / length, new_gap)
        reach = jnp.clip((trial * direction).sum(axis=1) + new_gap, 0, 40)
        new_merit = jnp.linalg.norm(trial, axis=1) + 2 * jnp.maximum(new_gap, 0)
        better = new_merit < merit
        new = (trial, reach[:, None] * direction, slopes == 0, new_merit, new_gap)
        kept = [
            jnp.where(better.reshape(-1, *[1] * (a.ndim - 1)), a, b) for a, b in zip(new, state, strict=False)
        ]
        return *kept, damping.at[turn].set(jnp.minimum(damping[turn] * jnp.where(better, 1.5, 0.4), 1))

    far = jnp.full_like(thresholds, jnp.inf)
    start = (starts, starts, jnp.zeros(starts.shape, bool), far, far, jnp.ones((2, len(far)), far.dtype))
    points, _, _, merit, gap, _ = lax.fori_loop(0, STEPS, step, start)
    return Designs(points, jnp.where(gap < 0.02, merit, jnp.inf))


def distinct(points: Array, log_worth: Array, count: int) -> Array:
    """`count` of the points, each the worthiest of those that lie far from the ones before."""

    def pick(uncovered: Array, _: None) -> tuple[Array, Array]:
        # The floor repeats a point in preference to one that is ten thousand times less likely.
        chosen = points[jnp.argmax(log_worth + jnp.log(uncovered + 1e-4))]
        return jnp.minimum(uncovered, -jnp.expm1(-((points - chosen[None]) ** 2).sum(axis=1) / 2)), chosen

    return lax.scan(pick, jnp.ones_like(log_worth), length=count)[1]
