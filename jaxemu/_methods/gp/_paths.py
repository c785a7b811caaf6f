"""Whole functions drawn from a posterior, by pathwise conditioning (Wilson and others, 2020).

A draw of the prior, less the mean that its own noisy values at the sites would give, is a draw of the mean's error.
The prior's draw is a sum of waves. Every key has its own frequencies, so over keys the covariance is exact.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxemu._errors import check_limit
from jaxemu.covariance import Covariance, Nugget, PowerExponential
from jaxemu.covariance._base import Constant, Product, Rotated, Sum
from jaxemu.covariance._stationary import Stationary
from jaxemu_kernels import safe
from jaxemu_kernels.gp import kriging, spectra
from jaxemu_kernels.staging import map_blocks

from ._dense import stable_cholesky
from ._families import Chosen, Held, Turned, as_matern
from ._solver import Predictor, Solver, Surface

WAVES = 512
_ANCHORS = 1024
_MOST_ANCHORED = 10_240
_EXACT_POINTS = 2048


class Waves(eqx.Module):
    """A sum of cosines for each of `k` outputs."""

    frequencies: jax.Array
    phases: jax.Array
    amplitudes: jax.Array

    def __call__(self, points: jax.Array) -> jax.Array:
        return spectra.cosine(points @ self.frequencies.T + self.phases[None, :]) @ self.amplitudes


class Path(eqx.Module):
    """A draw of the prior, plus the kriging mean of what it misses at the sites."""

    prior: Predictor
    correction: Predictor

    def __call__(self, points: jax.Array) -> jax.Array:
        return self.prior(points) + self.correction(points)


def _has_spectrum(covariance: Covariance) -> bool:
    """Whether it holds no function of the caller's."""
    if isinstance(covariance, Sum | Product):
        return _has_spectrum(covariance.first) and _has_spectrum(covariance.second)
    if isinstance(covariance, Held):
        return covariance.covariance._is_stationary
    return True


def _spectrum(
    covariance: Covariance, key: jax.Array, num: int, stretch: jax.Array, depth: jax.Array
) -> spectra.Spectrum:
    """Frequencies for points that `covariance` sees multiplied by `stretch`."""
    if isinstance(covariance, Held):
        return _spectrum(covariance.covariance, key, num, stretch * covariance.columns.scale, depth)
    if isinstance(covariance, Constant):
        return jnp.zeros((num, len(stretch)), stretch.dtype), jnp.full(num, covariance.variance)
    if isinstance(covariance, Sum | Product):
        parts = zip((covariance.first, covariance.second), jax.random.split(key), strict=True)
        first, second = (_spectrum(part, own, num, stretch, depth) for part, own in parts)
        if isinstance(covariance, Product):
            return first[0] + second[0], first[1] * second[1]
        pick = jax.random.bernoulli(jax.random.fold_in(key, 2), shape=(num,))
        return jnp.where(pick[:, None], first[0], second[0]), 2 * jnp.where(pick, first[1], second[1])
    if isinstance(covariance, Nugget):  # Waves this short are independent between any two points.
        return 1e4 * jax.random.normal(key, (num, len(stretch)), stretch.dtype), jnp.full(
            num, covariance.variance
        )
    if isinstance(covariance, Turned):
        return _spectrum(covariance.in_degrees, key, num, stretch * covariance.aspect, depth)
    if isinstance(covariance, Rotated):
        frequencies, weights = _spectrum(covariance.covariance, key, num, jnp.ones_like(stretch), depth)
        return frequencies @ covariance._along_axes(jnp.diag(stretch)).T, weights
    assert isinstance(covariance, Stationary | Chosen)
    rates = stretch / covariance.lengthscale
    if isinstance(covariance, Chosen):
        found = covariance._switch(
            lambda nu, separable: spectra.matern(key, num, rates, depth, nu, separable)
        )
    elif isinstance(covariance, PowerExponential):
        found = spectra.power_exponential(
            key, num, rates, depth, jnp.broadcast_to(covariance.power, rates.shape)
        )
    elif form := as_matern(covariance):
        found = spectra.matern(key, num, rates * form[2], depth, *form[:2])
    else:
        found = spectra.spherical(key, num, rates, depth)
    return found[0], found[1] * covariance.variance


def white_size(posterior: Solver) -> int:
    """How many normal numbers `draw_path` takes for each output."""
    sites = len(posterior.present)
    if _has_spectrum(posterior.prior.covariance):
        return sites + posterior.free_terms + WAVES
    remedy = "use a covariance from jaxemu.covariance in place of the plain function"
    check_limit(sites, _MOST_ANCHORED, "the number of sites for drawing whole functions", remedy)
    return 2 * sites + posterior.free_terms + _ANCHORS


def _draw_prior(posterior: Solver, key: jax.Array, white: jax.Array) -> Predictor:
    covariance, _, sites, present = posterior.prior
    first, second = jax.random.split(key)
    # The posterior's variance is seldom below the least that a site has left, shared among all sites.
    depth = lax.stop_gradient(jnp.log(present.sum() / posterior.diagonal()[1]))
    depth = jnp.clip(jnp.ceil(depth) + 4, 6, -math.log(float(jnp.finfo(sites.dtype).eps)))
    if _has_spectrum(covariance):
        spectrum = _spectrum(covariance, first, WAVES, jnp.ones_like(sites[0]), depth)
        phases = 2 * math.pi * jax.random.uniform(second, (WAVES,), sites.dtype)
        return Waves(spectrum[0], phases, safe.sqrt(2 * spectrum[1] / WAVES)[:, None] * white)
    # A caller's function has no known spectrum. It is drawn at the sites and at points in and around their box.
    reach = jnp.where(jnp.arange(_ANCHORS) % 4 == 0, 3, 1).astype(sites.dtype)[:, None]
    anchors = reach * jax.random.uniform(first, (_ANCHORS, sites.shape[1]), sites.dtype, -1, 1)
    points = jnp.concatenate([sites, anchors * (sites != 0).any(axis=0).astype(sites.dtype)[None, :]])
    ones, variances = jnp.ones_like(points[:, 0]), covariance._diagonal(points)
    factor = stable_cholesky(covariance._matrix(points, points), 0 * ones, ones, variances)[0]
    weights = kriging.solve_lower(factor, white, transpose=True)
    return Surface(covariance, points, weights, jnp.zeros_like(white[:1]), ())


def draw_path(posterior: Solver, key: jax.Array, white: jax.Array, *, centred: bool = False) -> Path:
    """`k` functions with the posterior's relative covariance, about its mean or, if `centred`, about zero.

    They are linear in `white`, `(white_size, k)` normal numbers, whose columns carry each function's deviation and
    their correlation.
    """
    covariance, _, sites, present = posterior.prior
    at_sites, free, rest = jnp.split(white, [len(sites), len(sites) + posterior.free_terms])
    prior = _draw_prior(posterior, key, rest)
    noise = safe.sqrt(jnp.round(present) * (posterior.diagonal()[0] - covariance._diagonal(sites)))
    return Path(prior, posterior.correction(prior, noise[:, None] * at_sites, free, centred=centred))


def draw_errors(posterior: Solver, key: jax.Array, points: jax.Array, num: int, width: int) -> jax.Array:
    """`(num, m, width)` independent draws of the mean's relative error, each joint over the points."""
    dtype = points.dtype
    # In float32 the posterior's covariance matrix is mostly rounding where the fit is good.
    if len(points) == 1 or (len(points) <= _EXACT_POINTS and dtype == jnp.float64):
        variance, ones = posterior.variance(points), jnp.ones_like(points[:, 0])
        unit = posterior.prior.covariance._diagonal(points) + variance
        factor = jnp.tril(stable_cholesky(posterior.covariance(points, points), 0 * ones, ones, unit)[0])
        factor *= safe.sqrt(variance / (factor**2).sum(axis=1))[:, None]  # This takes the jitter out again.
        return jnp.einsum("pq,nqw->npw", factor, jax.random.normal(key, (num, len(points), width), dtype))
    # The draws of a batch share their frequencies, and so the cosines.
    size = max(min(num // 64, 4096 // width, 2**26 // (width * len(posterior.present))), 1)

    def batch(key: jax.Array) -> jax.Array:
        first, second = jax.random.split(key)
        white = jax.random.normal(first, (white_size(posterior), size * width), dtype)
        path = draw_path(posterior, second, white, centred=True)
        return map_blocks(path, points, size=1024).reshape(len(points), size, width).swapaxes(0, 1)

    return lax.map(batch, jax.random.split(key, -(-num // size))).reshape(-1, len(points), width)[:num]
