"""What a fit and a model need of the linear algebra, so that a new way to do it is one more subclass.

C is the covariance of the sites' means, noise included, and F the trend's basis at the sites. Everything is in
standardised units, and relative to each output's `scale`. A padding site has zero `present`.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._saved import saved
from jaxemu.covariance import Covariance

from ._families import cross_matrix

MAX_DENSE = 10_000
"""The most sites that are factorised together."""

Predictor = Callable[[jax.Array], jax.Array]
"""A pytree that maps `(m, d)` points to `(m, k)` values."""


def basis(points: jax.Array, trend: tuple[int, ...]) -> jax.Array:
    """`(n, q)` terms of the trend."""
    return jnp.concatenate([jnp.ones_like(points[:, :1]), points[:, np.array(trend, int)]], axis=1)


def jitter(present: jax.Array) -> jax.Array:
    """The share of the variance that is added to the diagonal, above the factorisation's rounding."""
    margin = 300 if present.dtype == jnp.float64 else 4
    return margin * float(jnp.finfo(present.dtype).eps) * jnp.minimum(present.sum(), MAX_DENSE) ** 0.5


@saved("gp.surface")
class Surface(eqx.Module):
    """A trend plus a weighted sum of covariances: a kriging mean, for `k` outputs."""

    covariance: Covariance
    centres: jax.Array
    weights: jax.Array
    coefficients: jax.Array
    trend: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, points: jax.Array) -> jax.Array:
        cross = cross_matrix(self.covariance, points, self.centres)
        return basis(points, self.trend) @ self.coefficients + cross @ self.weights

    def shifted(self, level: jax.Array) -> Self:
        """The same with `level` added."""
        return dataclasses.replace(self, coefficients=self.coefficients.at[0].add(level))


class Prior(NamedTuple):
    """A process and the sites at which it is observed."""

    covariance: Covariance
    trend: tuple[int, ...]
    points: jax.Array
    present: jax.Array


class Likelihood(NamedTuple):
    """The parts of the restricted likelihood of the sites' means, for a search."""

    log_determinant: jax.Array
    """log det C + log det FᵀC⁻¹F."""
    misfit: jax.Array
    """`(k,)` quadratic forms of the residuals from the trend."""
    residual: jax.Array
    """`(n, k)` errors of predicting each site from the others."""
    variance: jax.Array
    """`(n,)` variances of those errors."""
    conditioning: jax.Array
    """The mean diagonal of C⁻¹, which is large where C is nearly singular."""
    linearise: Callable[[jax.Array], Callable[[Covariance, jax.Array], jax.Array]]
    """From `(k,)` weights to a cheap function of the covariance and the noise, which has the gradient of
    `log_determinant + weights @ misfit` here."""


class Solver(eqx.Module):
    """A process conditioned on its sites, for `k` outputs that share the covariance up to their `scale`."""

    present: eqx.AbstractVar[jax.Array]
    values: eqx.AbstractVar[jax.Array]
    """`(n, k)` means of the sites' runs."""
    noise: eqx.AbstractVar[jax.Array]
    """`(n,)` relative noise variances of these means."""
    scale: eqx.AbstractVar[jax.Array]
    mean: eqx.AbstractVar[Predictor]

    @abc.abstractmethod
    def conditioned(self, prior: Prior, values: jax.Array, noise: jax.Array) -> Self:
        """A posterior of the same kind and scale, given other sites."""

    @property
    @abc.abstractmethod
    def prior(self) -> Prior: ...

    @abc.abstractmethod
    def log_determinant(self) -> jax.Array:
        """log det C."""

    @abc.abstractmethod
    def diagonal(self) -> tuple[jax.Array, jax.Array]:
        """The `(n,)` diagonal of C with its jitter, and the least variance of a site given those before it."""

    @abc.abstractmethod
    def correction(self, draw: Predictor, noise: jax.Array, white: jax.Array, *, centred: bool) -> Predictor:
        """What makes a `draw` of the prior one of the posterior, or if `centred` one of the mean's error.

        `noise` is a draw of that of the sites, and `white` holds `free_terms` more rows of normal numbers.
        """

    @property
    def free_terms(self) -> int:
        return 0

    @property
    def judged(self) -> np.ndarray | slice:
        """The sites that a fit leaves out in turn, to judge itself and to learn the noise."""
        return slice(None)

    @abc.abstractmethod
    def variance(self, points: jax.Array) -> jax.Array:
        """`(m,)` relative variances of the mean."""

    def predict(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`mean` and `variance` together, which may share their work."""
        return self.mean(points), self.variance(points)

    def guide(self, left_out: jax.Array) -> tuple[Predictor, jax.Array]:
        """About the mean, at a cost that allows asking for it at every site, and its values at the judged ones.

        Those must not rest on a site's own runs, as the mean's values with each site `left_out` do not.
        """
        return self.mean, left_out

    @abc.abstractmethod
    def rounding(self) -> jax.Array:
        """`(k,)` variances of the arithmetic's error in a predicted mean. They are not relative to `scale`."""

    @abc.abstractmethod
    def covariance(self, points: jax.Array, others: jax.Array) -> jax.Array:
        """`(m, l)` relative covariances of the mean."""

    @abc.abstractmethod
    def leave_one_out(self, sites: np.ndarray | slice = slice(None)) -> tuple[jax.Array, jax.Array]:
        """`(n, k)` residuals of the means at these `sites`, and their `(n,)` relative variances."""
