"""The laws of a polynomial in one latent variable plus normal noise, and their fitted model."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import hermite_e, legendre

from jaxemu._methods.distributional.likelihood import Family, Problem, least_spread, regress
from jaxemu._methods.distributional.model import PolynomialLaw
from jaxemu._model.mixtures import Mixed
from jaxemu._model.predictive import Scaled
from jaxemu._saved import saved
from jaxemu._staging.tracing import Data, namespace, to_device
from jaxemu._types import Shape
from jaxemu_kernels import safe

LATENT_DEGREE = 9
NOISE = LATENT_DEGREE + 1
"""The place of the noise's log deviation among the parameters. Parameter k multiplies the latent polynomial k."""
_NODES = 48
_SMOOTHING = 0.1


class _Quadrature(Mixed):
    """A mixture whose weights do not depend on the inputs, so that a draw may pick a component and stay smooth."""

    def draw(self, key: jax.Array, shape: Shape, dtype: jnp.dtype) -> jax.Array:
        assert self.weights is not None
        assert isinstance(self.components, Scaled)
        components, (pick, score) = self.components, jax.random.split(key)
        levels = jax.random.uniform(pick, shape, dtype)
        picks = jnp.searchsorted(jnp.cumsum(self.weights.ravel())[:-1], levels)[..., None]
        location, scale = (
            jnp.take_along_axis(a[None], picks, -1)[..., 0] for a in (components.location, components.scale)
        )
        return location + scale * jax.random.normal(score, shape, dtype)


@saved("spce.family")
class Chaos(Family):
    """The latent variable is integrated out on evenly spaced nodes, which makes each law a mixture of normals."""

    size: ClassVar[int] = NOISE + 1
    weights: jax.Array
    values: jax.Array
    """`(LATENT_DEGREE + 1, nodes)`: the orthonormal polynomials of the latent variable."""
    widths: jax.Array
    """Their slopes, times about half the nodes' spacing."""
    noise_prior: jax.Array
    """The mean and the deviation of the noise's log deviation."""

    @classmethod
    def of(cls, latent: str, noise: Data | float, *, fixed: bool) -> "Chaos":
        """With a `noise` that is `fixed`, or else a guess."""
        degrees = np.arange(LATENT_DEGREE + 1)
        if latent == "uniform":
            nodes, weights = (np.arange(_NODES) + 0.5) * 2 / _NODES - 1, np.ones(_NODES)
            series = np.diag(np.sqrt(2 * degrees + 1))
            values, slopes = legendre.legval(nodes, series), legendre.legval(nodes, legendre.legder(series))
        else:
            nodes = np.linspace(-5.4, 5.4, _NODES)
            weights, series = np.exp(-(nodes**2) / 2), np.diag([math.factorial(k) ** -0.5 for k in degrees])
            values, slopes = (
                hermite_e.hermeval(nodes, series),
                hermite_e.hermeval(nodes, hermite_e.hermeder(series)),
            )
        weights = weights / weights.sum()
        values[1:] -= (values[1:] @ weights)[
            :, None
        ]  # So that the terms without the latent variable are the mean.
        xp = namespace(noise)
        prior = xp.stack([xp.log(noise), xp.full_like(noise, 1e-3 if fixed else 1.0)])
        return cls(*map(to_device, (weights, values, 0.55 * (nodes[1] - nodes[0]) * slopes, prior)))

    def law(self, parameters: jax.Array) -> Scaled:
        # Each node stands for its whole cell, or the density would be a comb wherever the noise is small. A share of
        # the law's own spread smooths it further, since a turning point in the latent variable would be a spike.
        noise = jnp.exp(jnp.clip(parameters[NOISE], math.log(least_spread()), 15))
        smoothing = noise**2 + _SMOOTHING**2 * (parameters[1:NOISE] ** 2).sum(axis=0)
        scales = jnp.sqrt(smoothing[:, None] + (parameters[:NOISE].T @ self.widths) ** 2)
        mixture = _Quadrature(Scaled(parameters[1:NOISE].T @ self.values[1:], scales), self.weights[None])
        return Scaled(parameters[0], jnp.ones_like(noise), mixture)

    def prior(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        sd = jnp.ones(self.size, self.weights.dtype).at[0].set(10).at[NOISE].set(self.noise_prior[1])
        return self.known() * self.noise_prior[0], sd, sd

    def known(self) -> jax.Array:
        # With a normal latent variable, the noise and the linear term can stand in for each other.
        return jnp.zeros(self.size, self.weights.dtype).at[NOISE].set(1)

    def start(self, problem: Problem) -> jax.Array:
        """The least-squares mean, and the polynomial in the latent variable that has the residuals' quantiles."""
        problem = lax.stop_gradient(problem)
        mean = regress(problem, 0, problem.y, problem.weights)
        residuals = jnp.where(problem.weights > 0, problem.y - mean @ problem.design, jnp.nan)
        quantiles = jnp.nanquantile(residuals, jnp.clip(jnp.cumsum(self.weights) - self.weights / 2, 0, 1))
        share = 1 - safe.divide(jnp.exp(2 * self.noise_prior[0]), self.weights @ quantiles**2)
        shape = self.values @ (self.weights * quantiles) * jnp.sqrt(jnp.maximum(share, 0.1))
        return mean + problem.constant * (problem.owner @ jnp.append(shape.at[0].set(0), self.noise_prior[0]))


@saved("spce.model")
class StochasticChaos(PolynomialLaw):
    """What `fit(method="spce")` gives: a polynomial in the inputs and one latent variable, plus normal noise.

    `report.latent` names the latent variable's law, and `report.noise` is the noise's standard deviation.
    """

    @property
    def terms(self) -> np.ndarray:
        """`(terms, d + 1)` exponents, the latent variable's last. As `terms=` they fix the sizes of another fit."""
        return np.concatenate(
            [np.c_[own, np.full(len(own), k)] for k, own in enumerate(self._terms()[:NOISE])]
        )

    @property
    def coefficients(self) -> np.ndarray:
        """`(terms,)`, of the orthonormal polynomials in `terms` and in the units of `y`."""
        owner, values, centre, unit, widening = jax.device_get(
            (self._owner, self._coefficients, self._centre, self._unit, self._widening)
        )
        found = np.concatenate([values[owner[:, k] > 0.5] * (widening if k else 1) for k in range(NOISE)])
        return unit * found + centre * ~self.terms.any(axis=1)
