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

from jaxemu._methods.optimise import at_minimum, by_autodiff, minimise
from jaxemu._saved import saved
from jaxemu.covariance import Matern
from jaxemu_kernels.gp import correlation, kriging
from jaxemu_kernels.staging import kernel

from ._posterior import Fitted
from ._sites import Sites, spread_subset
from ._solver import Predictor, Surface

RANK = 64
_FLOOR = 1e-6
"""The least noise variance, over the constant fit's."""
_LEVEL = 3.0
"""The prior deviation of the log variance's level."""


@saved("gp.noise")
class Noise(eqx.Module):
    """A run's noise variance over its output's scale: `level` times the exponential of a surface."""

    level: jax.Array
    surface: Surface | None = None
    guide: Predictor | None = None
    """An earlier fit's mean, which is the surface's last input."""
    spread: jax.Array | None = None
    """Maps a one and the covariances with the centres to a vector whose square is the surface's variance."""

    def shape(self, points: jax.Array) -> jax.Array:
        """`(n,)` noise variances over `level`."""
        if self.surface is None:
            return jnp.ones_like(points[:, 0])
        if self.guide is not None:
            points = jnp.concatenate([points, self.guide(points)], axis=1)
        exponent = self.surface(points)[:, 0]
        if self.spread is not None:
            cross = self.surface.covariance._matrix(points, self.surface.centres)
            exponent += ((self.spread[:1] + cross @ self.spread[1:]) ** 2).sum(axis=1) / 2
        return jnp.exp(jnp.clip(exponent, -30, 30))

    def __call__(self, points: jax.Array) -> jax.Array:
        return self.level * self.shape(points)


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
    square = (a**2).sum(axis=1)[:, None] + (b**2).sum(axis=1)[None, :] - 2 * a @ b.T
    return correlation.matern(jnp.maximum(square, 0), 2.5)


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
    """`(n,)`: the same, had each site been left out."""
    gain: jax.Array
    """Nats by which it predicts left-out sites better than constant noise."""
    converged: jax.Array


@kernel()
def learn(sites: Sites, first: Fitted, last: Fitted, tol: jax.Array) -> Learned:
    """Fit the noise to the residuals of the `last` fit. The `first`, of constant noise, sets the units."""
    present, counts = sites.present, jnp.maximum(sites.counts, 1)
    unit = first.posterior.scale[0] * first.nugget
    # A site's own run must not reach the input that predicts its noise.
    features = jnp.concatenate([sites.points, sites.means - last.residual], axis=1)
    index, real = spread_subset(sites.points, present, sites.means[:, 0], min(RANK, len(present)))
    part = last.posterior.noise / (last.posterior.noise + last.epistemic)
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
    log_noise = (design @ weights)[:, 0]
    variance = (kriging.solve_lower(posterior, design.T) ** 2).sum(axis=0)
    # One Newton step away from each site gives the fit without it.
    without = variance / jnp.maximum(1 - variance * evidence.information, 0.05)
    unseen = log_noise + without * (jax.grad(lambda g: evidence.loss(g).sum())(log_noise) + 0.5)
    unseen = jnp.clip(unseen, log_noise - 3, log_noise + 3)
    gain = (evidence.loss(0 * unseen) - evidence.loss(unseen)).sum()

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
    noise = Noise(first.nugget, surface, last.posterior.mean, jnp.concatenate([offset[None, :], spread]))
    return Learned(noise, noise.shape(sites.points), jnp.exp(unseen), gain, found.converged)
