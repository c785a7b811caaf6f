"""Whole functions drawn from a posterior, by pathwise conditioning (Wilson and others, 2020).

A draw of the prior, less the mean that its own noisy values at the sites would give, is a draw of the mean's error.
The prior's draw is a sum of waves. Every key has its own frequencies, so over keys the covariance is exact.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxemu.covariance import Covariance, PowerExponential
from jaxemu.covariance._base import Constant, Product, Sum
from jaxemu.covariance._stationary import Stationary
from jaxemu_kernels import safe
from jaxemu_kernels.gp import kriging, spectra

from ._dense import stable_cholesky
from ._families import Chosen, Held, as_matern
from ._solver import Predictor, Solver, Surface

WAVES = 512
_ANCHORS = 1024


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


def _spectrum(
    covariance: Covariance, key: jax.Array, num: int, stretch: jax.Array, depth: jax.Array
) -> spectra.Spectrum | None:
    """Frequencies for points that `covariance` sees multiplied by `stretch`, or `None` if its spectrum is unknown."""
    if isinstance(covariance, Held):
        return _spectrum(covariance.covariance, key, num, stretch * covariance.columns.scale, depth)
    if isinstance(covariance, Constant):
        return jnp.zeros((num, len(stretch)), stretch.dtype), jnp.full(num, covariance.variance)
    if isinstance(covariance, Sum | Product):
        parts = zip((covariance.first, covariance.second), jax.random.split(key), strict=True)
        first, second = (_spectrum(part, own, num, stretch, depth) for part, own in parts)
        if first is None or second is None:
            return None
        if isinstance(covariance, Product):
            return first[0] + second[0], first[1] * second[1]
        pick = jax.random.bernoulli(jax.random.fold_in(key, 2), shape=(num,))
        return jnp.where(pick[:, None], first[0], second[0]), 2 * jnp.where(pick, first[1], second[1])
    if not isinstance(covariance, Stationary | Chosen):
        return None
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
        return None
    return found[0], found[1] * covariance.variance


def white_size(posterior: Solver, waves: int = WAVES) -> int:
    """How many normal numbers `draw_path` takes for each output."""
    return 2 * len(posterior.present) + max(waves, _ANCHORS)


def _draw_prior(posterior: Solver, key: jax.Array, white: jax.Array, waves: int) -> Predictor:
    covariance, _, sites, present = posterior.prior
    first, second = jax.random.split(key)
    # The posterior's variance is seldom below the least that a site has left, shared among all sites.
    depth = lax.stop_gradient(jnp.log(present.sum() / posterior.diagonal()[1]))
    depth = jnp.clip(jnp.ceil(depth) + 4, 6, -math.log(float(jnp.finfo(sites.dtype).eps)))
    if spectrum := _spectrum(covariance, first, waves, jnp.ones_like(sites[0]), depth):
        phases = 2 * math.pi * jax.random.uniform(second, (waves,), sites.dtype)
        return Waves(spectrum[0], phases, safe.sqrt(2 * spectrum[1] / waves)[:, None] * white[:waves])
    # A caller's function has no known spectrum. It is drawn at the sites and at points in and around their box.
    reach = jnp.where(jnp.arange(_ANCHORS) % 4 == 0, 3, 1).astype(sites.dtype)[:, None]
    anchors = reach * jax.random.uniform(first, (_ANCHORS, sites.shape[1]), sites.dtype, -1, 1)
    points = jnp.concatenate([sites, anchors * (sites != 0).any(axis=0).astype(sites.dtype)[None, :]])
    ones, variances = jnp.ones_like(points[:, 0]), covariance._diagonal(points)
    factor = stable_cholesky(covariance._matrix(points, points), 0 * ones, ones, variances)[0]
    weights = kriging.solve_lower(factor, white[: len(points)], transpose=True)
    return Surface(covariance, points, weights, jnp.zeros_like(white[:1]), ())


def draw_path(
    posterior: Solver, key: jax.Array, white: jax.Array, values: jax.Array, waves: int = WAVES
) -> Path:
    """`k` functions with the posterior's relative covariance, about the mean that `values` at the sites give.

    They are linear in `white`, `(white_size, k)` normal numbers, whose columns carry each function's deviation and
    their correlation.
    """
    covariance, _, sites, present = posterior.prior
    prior = _draw_prior(posterior, key, white[len(sites) :], waves)
    noise = safe.sqrt(jnp.round(present) * (posterior.diagonal()[0] - covariance._diagonal(sites)))
    return Path(prior, posterior.solve(values - prior(sites) - noise[:, None] * white[: len(sites)]))
