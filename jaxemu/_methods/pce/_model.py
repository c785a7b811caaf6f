"""A fitted polynomial chaos expansion."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxemu._inputs.checks import Names
from jaxemu._inputs.columns import Columns
from jaxemu._methods.polynomial.assumptions import warn_of
from jaxemu._methods.polynomial.basis import Basis
from jaxemu._model.emulator import Emulator
from jaxemu._model.predictive import Predictive, normal
from jaxemu._model.report import Report
from jaxemu._saved import saved
from jaxemu._types import Numbers, Shape
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel


class SobolIndices(NamedTuple):
    """Each input's share of the variance, `(d,)` or `(d, k)`; all zero for a constant output."""

    first: jax.Array
    """Of the input alone."""
    total: jax.Array
    """With all its interactions."""


@saved("pce.uncertainty")
class Uncertainty(eqx.Module):
    """The fields of `polynomial.uncertainty.Estimate` for each of k outputs, in their own units."""

    basis: Basis
    """Of k times T terms."""
    coefficients: jax.Array
    factor: jax.Array
    rough: jax.Array
    noise: jax.Array

    def variance(self, points: jax.Array) -> jax.Array:
        """`(n, k)`."""

        def one(output: tuple[jax.Array, jax.Array]) -> jax.Array:
            return ((output[1].T @ self.basis.subset(output[0])(points)) ** 2).sum(axis=0)

        terms = jnp.arange(self.coefficients.size).reshape(self.coefficients.shape)
        return jax.lax.map(one, (terms, self.factor)).T


@saved("pce.expansion")
class PolynomialChaos(Emulator):
    """An expansion in orthonormal polynomials; call it on points to evaluate it.

    As an `Emulator` it is normal about the expansion. Its variance is the cross-validated error, shared out so
    that it is larger where the runs fix the expansion less well.
    """

    _columns: Columns
    _basis: Basis
    coefficients: jax.Array
    """`(terms,)`, or `(terms, k)` for several outputs."""
    _error: jax.Array
    """The part of the variance that is the same everywhere."""
    _outputs: Names = eqx.field(static=True)
    report: Report
    _uncertainty: Uncertainty | None = None
    _contradictions: jax.Array | None = None
    _prior: tuple[jax.Array, jax.Array] | None = None
    """What `like=` needs of a smooth expansion, as `Expansions.prior` holds it."""

    def __call__(self, x: Numbers) -> jax.Array:
        """The expansion at `x`: `(n,)`, or `(n, k)`."""
        return self.mean(x)

    @property
    def exponents(self) -> jax.Array:
        """`(terms, d)`: each term's degree in each input."""
        return jnp.round(self._basis.exponents).astype(int)

    def sobol(self) -> SobolIndices:
        """First-order and total Sobol' indices, from the coefficients.

        They are those of independent inputs, which are uniform unless the fit was given their laws. It warns if
        the design says otherwise.
        """
        indices = _sobol(self._basis, self.coefficients)
        warn_of(self._contradictions, self._columns, indices.total)
        return indices

    @property
    def _output_shape(self) -> Shape:
        return self._error.shape

    @property
    def _output_names(self) -> Names:
        return self._outputs

    def _mean(self, points: jax.Array) -> jax.Array:
        return jnp.tensordot(self._basis(points), self.coefficients, (0, 0))

    def _predictive(self, points: jax.Array) -> Predictive:
        mean = self._mean(points)
        variance = jnp.broadcast_to(self._error, mean.shape)
        if self._uncertainty is not None:
            variance = variance + self._uncertainty.variance(points).reshape(mean.shape)
        return normal(mean, variance)

    def _expansion(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        return self._basis.exponents > 0.5, self._basis.of_products(self.coefficients), self._error

    def _plausible(self, key: jax.Array | None) -> "PolynomialChaos":
        parts, shape = self._uncertainty, self._output_shape
        if parts is None:
            return self
        least, noise, greatest = parts.noise.T
        if key is None:
            return dataclasses.replace(self, _error=noise.reshape(shape), _uncertainty=None)
        keys, dtype = jax.random.split(key), noise.dtype
        noise = least + (greatest - least) * jax.random.uniform(keys[0], noise.shape, dtype)
        first, second = jax.random.normal(keys[1], (2, *parts.coefficients.shape), dtype)
        # What is not noise in the constant part of the variance is a function too.
        rough = safe.sqrt(self._error.reshape(-1) - noise)[:, None] * parts.rough * second
        drawn = parts.coefficients + jnp.einsum("kts,ks->kt", parts.factor, first) + rough
        blocks = drawn[:, :, None] * jnp.eye(len(drawn), dtype=dtype)[:, None, :]
        return dataclasses.replace(
            self,
            _basis=parts.basis,
            coefficients=blocks.reshape(-1, *shape),
            _error=noise.reshape(shape),
            _uncertainty=None,
        )


@kernel()
def _sobol(basis: Basis, coefficients: jax.Array) -> SobolIndices:
    (main, total), squares = basis.main_and_total(), basis.of_products(coefficients) ** 2
    variance = (total.max(axis=0) @ squares)[None]
    return SobolIndices(*(safe.divide(terms @ squares, variance) for terms in (main, total)))
