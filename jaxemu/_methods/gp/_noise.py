"""How the noise varies with the inputs, and the default way to learn it.

Scatter within a site is Gamma distributed, and a site's leave-one-out residual is normal with the noise of
its mean plus the variance of the prediction. The log variance is a Gaussian process of low rank under this
likelihood, with lengthscales from Laplace's approximation of the evidence. Its inputs are x and the last fit's
mean, since noise often follows the level of the response, which is one direction to learn instead of d.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._methods.optimise import at_minimum, by_autodiff, minimise
from jaxemu._saved import saved
from jaxemu.covariance import Matern
from jaxemu_kernels.gp import correlation, kriging
from jaxemu_kernels.staging import kernel, map_blocks, map_together

from ._neighbours import Neighbours
from ._posterior import Fitted
from ._scatter import SiteFactors, squared_distances
from ._sites import Sites, spread_order, spread_subset
from ._solver import Predictor, Surface

RANK = 64
_FLOOR = 1e-6
"""The least noise variance, over the constant fit's."""
_FOLDS = 32
_LEASTS = np.concatenate([[0], 2.0 ** np.arange(-12, 0)])
EVIDENCE = 2.0
"""Nats of held-out score by which a richer noise model must beat a plainer one."""
_LEVEL = 3.0
"""The prior deviation of the log variance's level."""


@saved("gp.noise")
class Noise(eqx.Module):
    """A run's noise variance over its output's scale: `level` times the exponential of a surface."""

    level: jax.Array
    surface: Surface | Neighbours | None = None
    guide: Predictor | None = None
    """An earlier fit's mean, which is the surface's last input."""
    spread: jax.Array | None = None
    """Maps a one and the covariances with the centres to a vector whose square is the surface's variance."""
    least: jax.Array | None = None
    """The exponential is kept softly above this."""
    factors: SiteFactors | None = None
    floor: jax.Array | None = None
    """What the fit's jitter took for noise, which counts where the noise is near the arithmetic's rounding."""

    def shape(self, points: jax.Array, white: jax.Array | None = None) -> jax.Array:
        """`(n,)` noise variances over `level`: their mean, or the draw that standard normal `white` stands for."""
        if self.surface is None:
            return jnp.ones_like(points[:, 0])
        factor = 1 if self.factors is None else self.factors(points)
        if self.guide is not None:
            points = jnp.concatenate([points, self.guide(points)], axis=1)
        exponent = self.surface(points)[:, 0]
        if self.spread is not None:
            assert isinstance(self.surface, Surface)
            cross = self.surface.covariance._matrix(points, self.surface.centres)
            root = self.spread[:1] + cross @ self.spread[1:]
            exponent += (root**2).sum(axis=1) / 2 if white is None else root @ white
        return factor * above(exponent, 0 if self.least is None else self.least)

    def __call__(self, points: jax.Array, white: jax.Array | None = None) -> jax.Array:
        return self.level * self.shape(points, white) + (0 if self.floor is None else self.floor)


def above(log_noise: jax.Array, least: jax.Array | float) -> jax.Array:
    """The exponential, kept softly above `least`."""
    return jnp.sqrt(jnp.exp(2 * jnp.clip(log_noise, -30, 30)) + least**2)


class _Evidence(NamedTuple):
    """What the sites say of the noise, in units of a constant fit's noise variance."""

    features: jax.Array
    centres: jax.Array
    real: jax.Array
    """Which centres are not padding."""
    counts: jax.Array
    scatter: jax.Array
    squares: jax.Array
    epistemic: jax.Array
    information: jax.Array
    """Each site's Fisher information on its log variance, at the last fit's noise."""

    def loss(self, log_noise: jax.Array) -> jax.Array:
        """Each site's negative log likelihood."""
        present = jnp.minimum(self.counts, 1)
        noise = jnp.exp(jnp.clip(log_noise, -30, 30))
        variance = self.epistemic + noise / jnp.maximum(self.counts, 1)
        within = (self.counts - present) * (log_noise + _FLOOR / noise) + self.scatter / noise
        return (within + present * (jnp.log(variance) + self.squares / variance)) / 2


def _correlations(a: jax.Array, b: jax.Array) -> jax.Array:
    return correlation.matern(squared_distances(a, b), 2.5)


def _design(position: jax.Array, evidence: _Evidence) -> tuple[jax.Array, ...]:
    """The log variance's basis at the sites, the factors of its prior and posterior, and its weights.

    `position` holds the log lengthscales, the log amplitude, and weights that the posterior's factor has
    whitened, which keeps the descent well conditioned.
    """
    inputs, real = evidence.features.shape[1], evidence.real
    rates = jnp.exp(-position[:inputs])[None, :]
    centres = evidence.centres * rates
    nugget = 1e-6 if real.dtype == jnp.float64 else 1e-4
    among = _correlations(centres, centres) * real[:, None] * real[None, :] + jnp.diag(1 - real + nugget)
    prior = kriging.cholesky(among)
    cross = _correlations(evidence.features * rates, centres) * real[None, :]
    design = jnp.exp(position[inputs]) * kriging.solve_lower(prior, cross.T).T
    design = jnp.concatenate([jnp.full_like(design[:, :1], _LEVEL), design], axis=1)
    precision = design.T @ (design * evidence.information[:, None])
    posterior = kriging.cholesky(precision + jnp.eye(len(precision), dtype=real.dtype))
    return (
        design,
        prior,
        posterior,
        kriging.solve_lower(posterior, position[inputs + 1 :, None], transpose=True),
    )


def _centre(evidence: _Evidence) -> jax.Array:
    """The prior's centre for the log lengthscales and the log amplitude."""
    features = evidence.features
    inputs = jnp.maximum((features[:, :-1] != 0).any(axis=0).sum().astype(features.dtype), 1)
    lengths = jnp.full_like(features[0, :-1], 1.1) * jnp.log(inputs)
    return jnp.concatenate([lengths, jnp.asarray([0.7, -0.5], features.dtype)])


def _negative_evidence(position: jax.Array, evidence: _Evidence) -> jax.Array:
    design, _, posterior, weights = _design(position, evidence)
    centre = _centre(evidence)
    penalty = (((position[: len(centre)] - centre) / 1.7) ** 2).sum() + (weights**2).sum()
    return evidence.loss((design @ weights)[:, 0]).sum() + (penalty + kriging.log_determinant(posterior)) / 2


_objective = by_autodiff(_negative_evidence)


class Learned(NamedTuple):
    noise: Noise
    shape: jax.Array
    """`(n,)` at the sites."""
    unseen: jax.Array
    """The same at each judged site, had it been left out."""
    gain: jax.Array
    """Nats by which it predicts left-out sites better than constant noise."""
    converged: jax.Array
    least_at_sites: jax.Array
    """The part of the lower bound that a site's own replicates cannot undercut."""


def _held_out(design: jax.Array, weights: jax.Array, evidence: _Evidence, fold: jax.Array) -> jax.Array:
    """The log of each site's expected noise, from weights fitted again without its fold.

    One step from the fit to all sites would miss an outlier that alone holds the noise up around it.
    """
    identity = jnp.eye(len(weights), dtype=weights.dtype)

    def without(index: jax.Array) -> jax.Array:
        kept = (fold != index).astype(weights.dtype)
        factor = kriging.cholesky(design.T @ (design * (kept * evidence.information)[:, None]) + identity)
        slope = jax.grad(lambda w: kept @ evidence.loss((design @ w)[:, 0]) + (w**2).sum() / 2)
        inverse = kriging.solve_lower(factor, identity)

        def step(_: jax.Array, w: jax.Array) -> jax.Array:
            change = 0.7 * inverse.T @ (inverse @ slope(w))  # Fisher scoring, damped.
            return w - change / jnp.sqrt(1 + ((design @ change) ** 2).max())

        fitted = lax.fori_loop(0, 24, step, weights)
        return (1 - kept) * ((design @ fitted)[:, 0] + ((design @ inverse.T) ** 2).sum(axis=1) / 2)

    return map_together(without, jnp.arange(_FOLDS, dtype=fold.dtype)).sum(axis=0)


def _least(evidence: _Evidence, unseen: jax.Array) -> jax.Array:
    """A lower bound on the noise, if quiet regions turn out to hold rare large runs.

    Too low a bound costs far more than too high a one, so it is the largest that the held-out sites allow.
    """
    options = jnp.asarray(_LEASTS, unseen.dtype)
    losses = jax.vmap(lambda least: evidence.loss(jnp.log(above(unseen, least))).sum())(options)
    allowed = jnp.where(losses < losses.min() + EVIDENCE, options, 0).max()
    return jnp.where(losses[0] > losses.min() + EVIDENCE, allowed, 0)


def _least_of_two_humps(sites: Sites, ends: jax.Array, first: Fitted) -> jax.Array:
    """A lower bound on the noise, over the constant fit's, if the runs lie at the two `ends` of their range.

    The variance is then p (1 - p) times the range squared, and a quiet eighth of the runs cannot show that p is
    below one over their number. Such a law nears Bhatia and Davis's bound, of which a uniform one has a third.
    """
    variance, mean = (
        first.posterior.scale[0] * (first.nugget + first.floor),
        (sites.means - first.residual)[:, 0],
    )
    runs, bound = sites.counts.sum(), sites.counts @ jnp.maximum((mean - ends[0]) * (ends[1] - mean), 0)
    least = jnp.minimum(8 * (ends[1] - ends[0]) ** 2 / (runs * variance), 0.5)
    return jnp.where(runs * variance > 0.3 * bound, least, 0)


@kernel()
def learn(every: Sites, ends: jax.Array, first: Fitted, last: Fitted, tol: jax.Array) -> Learned:
    """Fit the noise to the residuals of the `last` fit. The `first`, of constant noise, sets the units.

    `ends` holds the least and the greatest run.
    """
    judged = last.posterior.judged
    sites, known = every.take(judged), last.posterior.noise[judged]
    present, counts = sites.present, jnp.maximum(sites.counts, 1)
    unit = first.posterior.scale[0] * (first.nugget + first.floor)
    # A site's own run must not reach the input that predicts its noise.
    guide, level = last.posterior.guide(sites.means - last.residual)
    features = jnp.concatenate([sites.points, level], axis=1)
    index, real = spread_subset(sites.points, present, sites.means[:, 0], min(RANK, len(present)))
    part = known / (known + last.epistemic)
    evidence = _Evidence(
        features,
        features[index],
        real,
        sites.counts,
        sites.scatter[:, 0] / unit,
        last.residual[:, 0] ** 2 / unit + _FLOOR / counts,
        last.epistemic * last.posterior.scale[0] / unit,
        present * (counts - 1 + part**2) / 2,
    )
    start = jnp.concatenate([_centre(evidence), jnp.zeros(len(real) + 1, real.dtype)])
    found = minimise(_objective, evidence, start, 1000, tol)
    position = at_minimum(_objective, evidence, found.position)

    design, prior, posterior, weights = _design(position, evidence)
    fold = jnp.argsort(spread_order(sites.points, present, sites.means[:, 0])) % _FOLDS
    unseen = _held_out(design, weights, evidence, fold)
    at_sites = _least_of_two_humps(sites, ends, first)
    least = jnp.maximum(_least(evidence, lax.stop_gradient(unseen)), at_sites)
    unseen = above(unseen, least)
    gain = (evidence.loss(0 * unseen) - evidence.loss(jnp.log(unseen))).sum()

    inputs = features.shape[1]
    to_weights = kriging.solve_lower(prior, jnp.diag(real) * jnp.exp(position[inputs]), transpose=True)
    spread = kriging.solve_lower(posterior, jnp.pad(to_weights.T, ((1, 0), (0, 0)))).T
    surface = Surface(
        Matern(jnp.exp(position[:inputs])),
        evidence.centres,
        to_weights @ weights[1:],
        _LEVEL * weights[:1],
        (),
    )
    offset = _LEVEL * kriging.solve_lower(posterior, jnp.eye(len(posterior), 1, dtype=real.dtype))[:, 0]
    noise = Noise(first.nugget, surface, guide, jnp.concatenate([offset[None, :], spread]), least)
    return Learned(
        noise, map_blocks(noise.shape, every.points, size=2**14), unseen, gain, found.converged, at_sites
    )
