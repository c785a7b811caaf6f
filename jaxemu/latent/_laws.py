"""The parts of a fitted law: marginals over a copula, and an affine map to the user's units."""

import math
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jaxemu._inputs.checks import Names
from jaxemu._inputs.columns import by_name
from jaxemu._model.latent_law import Law
from jaxemu._saved import saved
from jaxemu._types import Numbers
from jaxemu_kernels.copulas import autoregression, vine
from jaxemu_kernels.distributions import hermite, monotone
from jaxemu_kernels.distributions.backend import JAX


class _Derived(Law):
    """A law whose dimension follows from its arrays."""

    if TYPE_CHECKING:
        # Pyright would take the abstract attribute for an argument of the constructor.
        dimension: int = eqx.field(init=False)  # pyright: ignore[reportIncompatibleVariableOverride]


@saved("latent.vine")
class Vine(_Derived):
    """Normal scores joined by a C-vine or a D-vine. See `jaxemu_kernels.copulas.vine` for the arrays."""

    order: jax.Array
    drawable: jax.Array
    pairs: jax.Array

    @property
    def dimension(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.order.shape[-1]

    def _transform(self, noise: jax.Array) -> jax.Array:
        return vine.transform(self.order, self.drawable, self.pairs, noise.T).T

    def _log_prob(self, z: jax.Array) -> jax.Array:
        return vine.log_density(self.order, self.drawable, self.pairs, z.T)


@saved("latent.autoregression")
class Autoregression(_Derived):
    """Scores that each follow the earlier ones. See `jaxemu_kernels.copulas.autoregression` for the arrays."""

    weights: jax.Array
    intercepts: jax.Array
    residuals: monotone.Table

    @property
    def dimension(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.intercepts.shape[-1]

    def _transform(self, noise: jax.Array) -> jax.Array:
        return autoregression.transform(JAX, (self.weights, self.intercepts, self.residuals), noise.T).T

    def _log_prob(self, z: jax.Array) -> jax.Array:
        return autoregression.log_densities(JAX, (self.weights, self.intercepts, self.residuals), z.T).sum(
            axis=0
        )


@saved("latent.marginals")
class Marginals(_Derived):
    """Each entry is an increasing function of a normal score. `copula` is the law of the leading scores."""

    table: monotone.Table
    copula: Law | None = None

    @property
    def dimension(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.table[0].shape[-2]

    def _transform(self, noise: jax.Array) -> jax.Array:
        if self.copula is not None:
            size = self.copula.dimension
            noise = jnp.concatenate([self.copula._transform(noise[:, :size]), noise[:, size:]], axis=1)
        return monotone.to_values(JAX, self.table, noise.T).T

    def _log_prob(self, z: jax.Array) -> jax.Array:
        scores, log_rates = monotone.to_scores(JAX, self.table, z.T)
        size = 0 if self.copula is None else self.copula.dimension
        total = log_rates.sum(axis=0) + monotone.log_normal(scores[size:]).sum(axis=0)
        return total if self.copula is None else total + self.copula._log_prob(scores[:size].T)


@saved("latent.hermite")
class HermiteChaos(_Derived):
    """Independent polynomials of normal noise, projected from `marginals`.

    A polynomial need not be monotone, and then its density has poles. `marginals` gives the density instead.
    """

    coefficients: jax.Array
    marginals: Marginals

    @property
    def dimension(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.marginals.dimension

    def _transform(self, noise: jax.Array) -> jax.Array:
        return hermite.evaluate(self.coefficients, noise)

    def _log_prob(self, z: jax.Array) -> jax.Array:
        return self.marginals._log_prob(z)


@saved("latent.fitted")
class FittedLaw(_Derived):
    """A law fitted to samples. `kind` says which; it is never `"auto"`."""

    # A draw is `location + scale * (factor @ base)[places]`. A constant entry has no scale.

    kind: str = eqx.field(static=True)
    _base: Law
    _location: jax.Array
    _scale: jax.Array
    _factor: jax.Array | None = None
    """Lower triangular."""
    _places: jax.Array | None = None
    _names: Names = eqx.field(static=True, default=None)

    @property
    def dimension(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._base.dimension

    def _transform(self, noise: jax.Array) -> jax.Array:
        draws = self._base._transform(noise)
        if self._factor is not None:
            draws = draws @ jnp.tril(self._factor).T
        if self._places is not None:
            draws = draws[:, jnp.round(self._places).astype(int)]
        return self._location[None, :] + self._scale[None, :] * draws

    def _log_prob(self, z: jax.Array) -> jax.Array:
        varies = self._scale > 0
        scale = jnp.where(varies, self._scale, 1)
        z = jnp.where(varies[None, :], (z - self._location[None, :]) / scale[None, :], 0)
        # The base law has a standard normal in a constant entry's place, whose density is taken out again.
        log_volume = jnp.where(varies, jnp.log(scale), -math.log(2 * math.pi) / 2).sum()
        if self._places is not None:
            z = z[:, jnp.argsort(self._places)]
        if self._factor is not None:
            z = solve_triangular(self._factor, z.T, lower=True).T
            log_volume += jnp.log(jnp.diagonal(self._factor)).sum()
        return self._base._log_prob(z) - log_volume

    def log_prob(self, z: Numbers) -> jax.Array:
        """The log density at `z`, `(..., dimension)`, with shape `(...)`. A frame is matched by name."""
        return super().log_prob(by_name(z, self._names, "z"))

    def __repr__(self) -> str:
        return f"FittedLaw(kind={self.kind!r}, dimension={self.dimension})"
