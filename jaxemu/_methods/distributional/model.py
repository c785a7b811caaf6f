"""A fitted family of laws whose parameters are polynomials."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._inputs.checks import Names
from jaxemu._inputs.columns import Columns
from jaxemu._methods.polynomial.basis import Basis
from jaxemu._model.emulator import Emulator
from jaxemu._model.predictive import Predictive, Scaled
from jaxemu._model.report import Report
from jaxemu._types import Numbers

from .likelihood import Family, mean_variance, parameters, widened


class PolynomialLaw(Emulator):
    """The law of a new run is the fitted one, stretched about its mean to hold the variance of that mean too."""

    _columns: Columns  # pyright: ignore[reportIncompatibleVariableOverride]
    _basis: Basis
    _family: Family
    # These four are as in `likelihood.Problem` and `Uncertainty`. A plausible simulator has no root.
    _owner: jax.Array
    _coefficients: jax.Array
    _root: jax.Array | None
    _widening: jax.Array
    _centre: jax.Array
    _unit: jax.Array
    _outputs: Names = eqx.field(static=True)
    report: Report  # pyright: ignore[reportIncompatibleVariableOverride]

    @property
    def _output_names(self) -> Names:
        return self._outputs

    def _parameters(self, points: jax.Array) -> jax.Array:
        return parameters(self._basis(points), self._owner, self._coefficients)

    def _mean_variance(self, points: jax.Array) -> jax.Array | None:
        if self._root is None:
            return None
        root = self._root * self._widening
        return mean_variance(self._family, self._basis(points), self._owner, self._coefficients, root)

    def _predictive(self, points: jax.Array) -> Predictive:
        law = widened(self._family.law(self._parameters(points)), self._widening, self._mean_variance(points))
        return Scaled(self._centre + self._unit * law.location, self._unit * law.scale, law.unit)

    def _mean(self, points: jax.Array) -> jax.Array:
        return self._centre + self._unit * self._family.law(self._parameters(points)).mean()

    def _noise_variance(self, points: jax.Array) -> jax.Array:
        return (self._unit * self._widening) ** 2 * self._family.law(self._parameters(points)).variance()

    def _epistemic_variance(self, points: jax.Array) -> jax.Array:
        variance = self._mean_variance(points)
        return jnp.zeros_like(points[:, 0]) if variance is None else self._unit**2 * variance

    def _plausible(self, key: jax.Array | None) -> Emulator:
        coefficients = self._coefficients
        if key is not None and self._root is not None:
            scores = jax.random.normal(key, coefficients.shape, coefficients.dtype)
            coefficients += self._widening * jnp.matmul(self._root, scores, precision="highest")
        return dataclasses.replace(self, _coefficients=coefficients, _root=None)

    def noise_variance(self, x: Numbers) -> jax.Array:
        """The variance between runs at the same input, `(n,)`."""
        return self._at("_noise_variance", x)

    def epistemic_variance(self, x: Numbers) -> jax.Array:
        """The variance of the fitted mean, `(n,)`, which more runs would reduce."""
        return self._at("_epistemic_variance", x)

    def _terms(self) -> tuple[np.ndarray, ...]:
        """For each parameter, the `(terms, d)` exponents of its polynomial."""
        exponents, owner = jax.device_get((self._basis.exponents, self._owner))
        return tuple(exponents[own > 0.5].round().astype(int) for own in owner.T)
