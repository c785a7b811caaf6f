"""A fitted polynomial chaos expansion."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxemu._inputs.checks import Names
from jaxemu._inputs.columns import Columns
from jaxemu._methods.polynomial.basis import Basis
from jaxemu._model.emulator import Emulator
from jaxemu._model.predictive import Predictive, normal
from jaxemu._model.report import Report
from jaxemu._saved import saved
from jaxemu._types import Shape
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel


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

    @property
    def _output_shape(self) -> Shape:
        return self._error.shape

    @property
    def _output_names(self) -> Names:
        return self._outputs

    def _predictive(self, points: jax.Array) -> Predictive:
        mean = jnp.tensordot(self._basis(points), self.coefficients, (0, 0))
        return normal(mean, jnp.broadcast_to(self._error, mean.shape))


@kernel()
def _sobol(basis: Basis, coefficients: jax.Array) -> SobolIndices:
    main, total = basis.main_and_total()
    variance = (total.max(axis=0) @ coefficients**2)[None]
    return SobolIndices(*(safe.divide(terms @ coefficients**2, variance) for terms in (main, total)))
