"""Limit states with known failure probabilities. Failure is g < 0; RP numbers are those of TNO's challenge."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from scipy import stats

from jaxemu._types import Distribution


class Problem(NamedTuple):
    """`g` takes one point, `(d,)`."""

    g: Callable[[jax.Array], jax.Array]
    laws: list[Distribution]
    probability: float


def normals(count: int) -> list[Distribution]:
    return [stats.norm()] * count


def four_branches(x: jax.Array) -> jax.Array:
    along, across = (x[0] + x[1]) / math.sqrt(2), x[0] - x[1]
    return jnp.minimum(3 + 0.1 * across**2 - jnp.abs(along), 7 / math.sqrt(2) - jnp.abs(across))


PUBLISHED = {
    "four branches": Problem(four_branches, normals(2), 2.2228e-3),
    "RP22": Problem(
        lambda x: 2.5 - (x[0] + x[1]) / math.sqrt(2) + 0.1 * (x[0] - x[1]) ** 2, normals(2), 4.2073e-3
    ),
    "RP25": Problem(
        lambda x: jnp.maximum(x[0] ** 2 - 8 * x[1] + 16, x[1] - 16 * x[0] + 32), normals(2), 4.1486e-5
    ),
    "RP53": Problem(
        lambda x: jnp.sin(2.5 * x[0]) + 2 - (x[0] ** 2 + 4) * (x[1] - 1) / 20,
        [stats.norm(1.5), stats.norm(2.5)],
        3.132e-2,
    ),
    "RP54": Problem(lambda x: x.sum() - 8.951, [stats.expon()] * 20, 9.906e-4),
    "RP63": Problem(lambda x: 0.1 * (x[1:] ** 2).sum() - 4.5 - x[0], normals(100), 3.77e-4),
    "RP107": Problem(lambda x: 5 * math.sqrt(10) - x.sum(), normals(10), 2.8665e-7),
    "RP111": Problem(lambda x: 12.5 - jnp.abs(x[0] * x[1]), normals(2), 8.035e-7),
}

tail = stats.norm.sf

AWKWARD = {
    "a steep mode behind a gentle one": Problem(
        lambda x: jnp.minimum(5 - x[0], 100 * (4.5 - x[1])), normals(2), tail(5) + tail(4.5)
    ),
    "outside a sphere, 10 inputs": Problem(lambda x: 45 - (x**2).sum(), normals(10), stats.chi2.sf(45, 10)),
    "a small disc": Problem(
        lambda x: (x[0] - 3) ** 2 + x[1] ** 2 - 0.01, normals(2), stats.ncx2.cdf(0.01, 2, 9)
    ),
    "pass or fail only": Problem(
        lambda x: jnp.where(x.sum() > 4.5 * 6**0.5, -1.0, 1.0), normals(6), tail(4.5)
    ),
    "a corner of a cube": Problem(lambda x: x.sum() - 0.1, [stats.uniform()] * 4, 0.1**4 / 24),
    "6 in parallel": Problem(lambda x: 1.2 - x.min(), normals(6), tail(1.2) ** 6),
    "60 in series": Problem(lambda x: 5 - jnp.abs(x).max(), normals(30), 1 - (1 - 2 * tail(5)) ** 30),
}
"""Shapes that defeat one or another of the usual estimators."""


def oscillator(x: jax.Array) -> jax.Array:
    """An undamped oscillator on two springs under a pulse, which must stay within three times its yield."""
    mass, first, second, limit, force, duration = x
    frequency = jnp.sqrt((first + second) / mass)
    return 3 * limit - jnp.abs(2 * force / (mass * frequency**2) * jnp.sin(frequency * duration / 2))


SMOOTH = {
    "RP22, 2 inputs": PUBLISHED["RP22"],
    "a beam's deflection, 4 inputs": Problem(
        lambda x: math.exp(5.2 * math.sqrt(0.0350)) - x[0] * x[1] ** 3 / (x[2] * x[3]),
        [stats.lognorm(sd) for sd in (0.15, 0.01, 0.04, 0.1)],
        tail(5.2),
    ),
    "an oscillator, 6 inputs": Problem(
        oscillator,
        [stats.norm(*law) for law in ((1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (0.6, 0.1), (1, 0.2))],
        math.nan,
    ),
}
"""For active learning. A probability that is NaN has no closed form, and is computed from the function."""
