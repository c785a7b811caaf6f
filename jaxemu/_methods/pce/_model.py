"""A fitted polynomial chaos expansion."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxemu._inputs import tfp
from jaxemu._inputs.checks import Names
from jaxemu._inputs.columns import Columns
from jaxemu._methods.polynomial.basis import Basis
from jaxemu._model import normal
from jaxemu._model.emulator import Emulator, Shape
from jaxemu._model.report import Report
from jaxemu._saved import saved
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel, map_blocks


class SobolIndices(NamedTuple):
    """Each input's share of the variance, `(d,)` or `(d, k)`; all zero for a constant output."""

    first: jax.Array
    """Of the input alone."""
    total: jax.Array
    """With all its interactions."""


@saved("pce.expansion")
class PolynomialChaos(Emulator):
    """A sparse expansion in orthonormal polynomials; call it on points to evaluate it.

    As an `Emulator` it is normal about the expansion, with the leave-one-out error as its variance.
    """

    _columns: Columns
    _basis: Basis
    coefficients: jax.Array
    """`(terms,)`, or `(terms, k)` for several outputs."""
    _error: jax.Array
    _outputs: Names = eqx.field(static=True)
    report: Report

    def __call__(self, x: Any) -> jax.Array:
        """The expansion at `x`: `(n,)`, or `(n, k)`."""
        return self.mean(x)

    @property
    def exponents(self) -> jax.Array:
        """`(terms, d)`: each term's degree in each input."""
        return jnp.round(self._basis.exponents).astype(int)

    def sobol(self) -> SobolIndices:
        """First-order and total Sobol' indices, from the coefficients."""
        return _sobol(self._basis, self.coefficients)

    def _mean(self, points: jax.Array) -> jax.Array:
        return jnp.tensordot(self._basis(points), self.coefficients, (0, 0))

    def _variance(self, points: jax.Array) -> jax.Array:
        return jnp.broadcast_to(self._error, (len(points), *self._error.shape))

    def _quantile(self, points: jax.Array, levels: jax.Array) -> jax.Array:
        return normal.quantile(self._mean(points), self._variance(points), levels)

    def _exceedance(self, points: jax.Array, thresholds: jax.Array) -> jax.Array:
        return normal.exceedance(self._mean(points), self._variance(points), thresholds)

    def _sample(self, key: jax.Array, points: jax.Array, num: int) -> jax.Array:
        mean = map_blocks(self._mean, points, size=self._block_size)
        noise = jax.random.normal(key, (num, *mean.shape), mean.dtype)
        return mean[None] + safe.sqrt(self._variance(points))[None] * noise

    def _distribution(self, points: jax.Array, shape: Shape) -> Any:
        law = tfp.distributions().Normal(*_mean_and_sd(self, points))
        return tfp.distributions().Independent(law, 1) if self._error.ndim else law


@kernel()
def _mean_and_sd(model: PolynomialChaos, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    mean = map_blocks(model._mean, points, size=model._block_size)
    return mean, normal.spread(mean, model._variance(points))


@kernel()
def _sobol(basis: Basis, coefficients: jax.Array) -> SobolIndices:
    main, total = basis.main_and_total()
    variance = (total.max(axis=0) @ coefficients**2)[None]
    return SobolIndices(*(safe.divide(terms @ coefficients**2, variance) for terms in (main, total)))
