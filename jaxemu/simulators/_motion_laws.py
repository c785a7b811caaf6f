"""The predictive relations: the joint law of a ground-motion model's parameters in an earthquake scenario.

Each parameter is its marginal quantile at a normal score, and the scores are jointly normal. JAX lacks most
of these quantile functions, so they are tabulated on the host.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxemu._staging.tracing import to_device
from jaxemu_kernels.physics.ground_motion import modal_frequencies

from . import _motion_constants as constants

GRAVITY = 9.80665
LOG_ARIAS = math.log(math.pi / (2 * GRAVITY))
"""From the logarithm of the integral of a² in m²/s³ to that of the Arias intensity in m/s."""
INTENSITY, FREQUENCY = 16, 4
"""Where I_x and Q_1 stand among the parameters of Vlachos and others."""

_REACH, _SCORES = 7.0, 2801
_TRIES, _ROUNDS = 8, 256


class Relations(NamedTuple):
    """The scores are `coefficients @ regressors + factor @ noise`, and index the rows of `quantiles`."""

    coefficients: np.ndarray
    factor: np.ndarray
    quantiles: np.ndarray

    def at(self, scores: jax.Array) -> jax.Array:
        """The `(p,)` parameters at `(p,)` scores."""
        place = (jnp.clip(scores, -_REACH, _REACH) + _REACH) * ((_SCORES - 1) / (2 * _REACH))
        left = jnp.minimum(place.astype(jnp.int32), _SCORES - 2)
        table, rows = to_device(self.quantiles), np.arange(len(self.quantiles), dtype=np.int32)
        low, high = table[rows, left], table[rows, left + 1]
        return low + (place - left.astype(place.dtype)) * (high - low)

    def domain(self, regressors: np.ndarray) -> np.ndarray:
        """`(p, 2)` bounds, 2.5 standard deviations either side of the scores pooled over these scenarios."""
        means = self.coefficients @ regressors
        reach = 2.5 * np.sqrt(means.var(axis=1) + np.sum(self.factor**2, axis=1))
        ends = means.mean(axis=1)[:, None] + np.outer(reach, [-1, 1])
        grid = np.linspace(-_REACH, _REACH, _SCORES)
        return np.array([np.interp(e, grid, row) for e, row in zip(ends, self.quantiles, strict=True)])


def _covariance(listed: str, sd: np.ndarray) -> np.ndarray:
    lower = np.zeros((len(sd), len(sd)))
    lower[np.tril_indices(len(sd), -1)] = listed.split()
    return (lower + lower.T + np.eye(len(sd))) * np.outer(sd, sd)


def _levels() -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import ndtr

    scores = np.linspace(-_REACH, _REACH, _SCORES)
    return scores, ndtr(scores)


@functools.cache
def rezaeian(vs30: float, reverse: bool) -> Relations:
    """For the regressors 1, M, R and ln R. The first parameter is the logarithm of the Arias intensity."""
    from scipy import special

    table = np.array(constants.REZAEIAN_REGRESSION)
    first = np.arange(6) == 0
    site = np.where(first, math.log(vs30 / 750), vs30 / 750)
    constant = table[:, 0] + table[:, 1] * reverse + table[:, 4] * site - first * table[:, 3] * math.log(25)
    coefficients = np.c_[constant, table[:, 2] / 7, ~first * table[:, 3] / 25, first * table[:, 3]]
    scores, levels = _levels()
    falling, rising = -math.expm1(-2 * 6.7729) / 6.7729, -math.expm1(-0.5 * 17.095) / 17.095
    mass = levels * (falling + rising) - falling
    rate = np.where(
        mass < 0, np.log1p(6.7729 * np.minimum(mass, 0)) / 6.7729, np.log1p(-17.095 * mass) / -17.095
    )
    quantiles = [
        LOG_ARIAS + 2 * math.log(GRAVITY) - 4.8255 + 1.4318 * scores,
        5 + 40 * special.betaincinv(1.1314, 2.4474, levels),
        0.5 + 39.5 * special.betaincinv(1.5792, 3.6405, levels),
        1.4330 * special.gammaincinv(4.0982, levels),
        rate,
        0.02 + 0.98 * special.betaincinv(1.4250, 5.7208, levels),
    ]
    covariance = _covariance(constants.REZAEIAN_CORRELATION, np.hypot(table[:, 5], table[:, 6]))
    return Relations(coefficients, np.linalg.cholesky(covariance), np.array(quantiles))


def rezaeian_regressors(magnitude: jax.Array, distance: jax.Array) -> jax.Array:
    return jnp.stack([jnp.ones_like(magnitude), magnitude, distance, jnp.log(distance)])


@functools.cache
def gamma_shapes() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For gamma densities of unit rate: ln(D5-95 / t_mid), ascending, with ln(shape) and ln(D5-95)."""
    from scipy.special import gammaincinv

    shapes = np.geomspace(1e4, 1, 2049)
    duration = gammaincinv(shapes, 0.95) - gammaincinv(shapes, 0.05)
    return np.log(duration / gammaincinv(shapes, 0.45)), np.log(shapes), np.log(duration)


@functools.cache
def vlachos(vs30: float) -> Relations:
    """For the regressors 1, m, ln r and m ln r. The first two noises alone fix I_x and Q_1."""
    from scipy import stats

    table = np.array(constants.VLACHOS_REGRESSION)
    coefficients = table[:, :4].copy()
    coefficients[:, 0] += table[:, 4 + (vs30 > 300) + (vs30 > 450)] * math.log(vs30 / 450)
    scores, levels = _levels()

    def quantiles(family: str, a: float, b: float, freedom: float = 0) -> np.ndarray:
        if family in ("normal", "lognormal"):
            return a + b * scores if family == "normal" else np.exp(a + b * scores)
        if family == "inverse_gaussian":
            # Its distribution function is closed, and far quicker than its quantile.
            values = a * np.geomspace(1e-3, 1e3, 20001)
            law = stats.invgauss(a / b, scale=b)
            reached = np.where(values < a, stats.norm.ppf(law.cdf(values)), stats.norm.isf(law.sf(values)))
            return np.interp(scores, np.clip(reached, -30, 30), values)
        return stats.beta.ppf(levels, a, b) if family == "beta" else stats.t.ppf(levels, freedom, a, b)

    order = [INTENSITY, FREQUENCY, *(i for i in range(18) if i not in (INTENSITY, FREQUENCY))]
    covariance = _covariance(constants.VLACHOS_CORRELATION, np.sqrt(table[:, 7]))
    factor = np.linalg.cholesky(covariance[np.ix_(order, order)])[np.argsort(order)]
    return Relations(coefficients, factor, np.array([quantiles(*row) for row in constants.VLACHOS_MARGINALS]))


def vlachos_regressors(magnitude: jax.Array, distance: jax.Array) -> jax.Array:
    m, log_r = magnitude / 6, jnp.log((distance + 5) / 30)
    return jnp.stack([jnp.ones_like(m), m, log_r, m * log_r])


def vlachos_features(intensity: jax.Array, frequency: jax.Array) -> jax.Array:
    """The logarithm of the Arias intensity (m/s) and the frequency (Hz), from I_x and Q_1."""
    return jnp.stack([jnp.log(1e-4 * intensity) + LOG_ARIAS, frequency / (2 * math.pi)])


def vlachos_parameters(
    key: jax.Array, relations: Relations, scenario: jax.Array, features: jax.Array | None = None
) -> jax.Array:
    """One admissible draw of the 18 parameters, given its two `features` if they are passed."""
    mean, factor = (
        to_device(relations.coefficients) @ vlachos_regressors(*scenario),
        to_device(relations.factor),
    )
    if features is not None:
        logs = (features[0] - LOG_ARIAS + math.log(1e4), jnp.log(2 * math.pi * features[1]))
        given = []
        for value, i in zip(logs, (INTENSITY, FREQUENCY), strict=True):
            _, centre, sd = constants.VLACHOS_MARGINALS[i][:3]
            given.append((value - centre) / sd - mean[i])
        inverse = np.linalg.inv(relations.factor[[INTENSITY, FREQUENCY], :2])
        mean, factor = mean + to_device(relations.factor[:, :2] @ inverse) @ jnp.stack(given), factor[:, 2:]
    fixed, energy = jax.lax.stop_gradient(mean), jnp.linspace(0, 1, 21, dtype=mean.dtype)

    def admissible(noise: jax.Array) -> jax.Array:
        parameters = relations.at(fixed + factor @ noise)
        first, second = modal_frequencies(parameters, energy)
        return jnp.all(first <= second) & (parameters[11] <= parameters[14])

    def attempt(state: tuple) -> tuple:
        noise = jax.random.normal(jax.random.fold_in(key, state[0]), (_TRIES, factor.shape[1]), mean.dtype)
        good = jax.vmap(admissible)(noise)
        return state[0] + 1, good.any(), noise[jnp.argmax(good)]

    start = (jnp.uint32(0), jnp.array(False), jnp.zeros(factor.shape[1], mean.dtype))
    noise = jax.lax.while_loop(lambda state: ~state[1] & (state[0] < _ROUNDS), attempt, start)[2]
    return relations.at(mean + factor @ noise)


def stratified_normal(key: jax.Array, num: int, dimension: int, dtype: np.dtype) -> jax.Array:
    """`(num, dimension)` normal scores of a Latin hypercube."""
    order, offset = jax.random.uniform(key, (2, num, dimension), dtype)
    eps = jnp.finfo(dtype).eps
    return ndtri(jnp.clip((jnp.argsort(order, axis=0).astype(dtype) + offset) / num, eps, 1 - eps))
