"""A fitted spectral emulator."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxemu._inputs.columns import Columns
from jaxemu._methods.polynomial.assumptions import warn_of
from jaxemu._methods.polynomial.basis import Basis
from jaxemu._model.latent_law import Law
from jaxemu._model.linear import LinearField
from jaxemu._model.report import Report
from jaxemu._saved import saved
from jaxemu._types import Numbers
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel, on_cpu


class VarianceShares(NamedTuple):
    """Shares of the variance over inputs and latent event together, noise aside (the paper's Eq. 28)."""

    first: jax.Array
    """`(d,)`: of each input alone."""
    total: jax.Array
    """`(d,)`: of each input with all its interactions, that with the latent event included."""
    latent: jax.Array
    """Of the latent event alone: the variance of a trajectory's average over the inputs."""
    interaction: jax.Array
    """Of the inputs and the latent event together."""


@saved("spectral.field")
class SpectralField(LinearField):
    """A Karhunen-Loève expansion whose mean and modes are polynomials in the inputs."""

    _columns: Columns
    _basis: Basis
    _mean_coefficients: jax.Array
    _mode_coefficients: jax.Array
    eigenvalues: jax.Array
    law: Law
    _trajectory_coefficients: jax.Array
    # What the modes leave out: the covariance of the dropped ones, and the residuals' variance. Both are None
    # where they are only rounding.
    _dropped: jax.Array | None
    _noise: jax.Array | None
    report: Report
    # A square root of the covariance of the coefficients that an uneven design leaves open.
    _unresolved: jax.Array | None = None
    _contradictions: jax.Array | None = None
    # What `like=` needs of a smooth basis: the functions that were fitted, the scale of y, and the relative errors
    # between the points and at a point that is left out.
    _smooth: tuple[jax.Array, jax.Array, jax.Array] | None = None

    def trajectories(self, x: Numbers) -> jax.Array:
        """`(R, n)`: each training trajectory as fitted, before modes are dropped."""
        return self._at("_trajectories", x, axis=1)

    def sobol(self) -> VarianceShares:
        """The shares of the inputs, of the latent event and of their interaction, in closed form.

        They are those of independent inputs, which are uniform unless the fit was given their laws. It warns if
        the design says otherwise.
        """
        shares = _sobol(self)
        warn_of(self._contradictions, self._columns, shares.total)
        return shares

    @property
    def _block_size(self) -> int:
        # The basis at so many points stays in a CPU's cache, in the backward pass too.
        return 1024 if on_cpu() else 4096

    def _plausible(self, key: jax.Array | None) -> "SpectralField":
        best = dataclasses.replace(self, _unresolved=None)
        if key is None:
            return best
        # The sampling errors of a mean and of variances from so many trajectories. The modes' shapes stay.
        keys, dtype = jax.random.split(key), self.eigenvalues.dtype
        count = jnp.asarray(self.report.trajectories).astype(dtype)
        shift, stretch = jax.random.normal(keys[0], (2, len(self.eigenvalues)), dtype)
        mean = self._mean_coefficients + self._mode_coefficients @ (
            safe.sqrt(self.eigenvalues / count) * shift
        )
        if self._unresolved is not None:
            mean = mean + self._unresolved @ jax.random.normal(keys[1], mean.shape, dtype)
        eigenvalues = self.eigenvalues * jnp.exp(stretch * jnp.sqrt(2 / (count - 1)))
        return dataclasses.replace(best, _mean_coefficients=mean, eigenvalues=eigenvalues)

    def _expansion(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        noise = self.eigenvalues @ (self._mode_coefficients**2).sum(axis=0)
        if self._dropped is not None and self._noise is not None:
            noise = noise + self._noise + jnp.trace(self._dropped)
        return self._basis.exponents > 0.5, self._basis.of_products(self._mean_coefficients), noise

    def _trajectories(self, points: jax.Array) -> jax.Array:
        return self._trajectory_coefficients @ self._basis(points)

    def _mean(self, points: jax.Array) -> jax.Array:
        return self._mean_coefficients @ self._basis(points)

    def _modes(self, points: jax.Array) -> jax.Array:
        return self._basis(points).T @ self._mode_coefficients

    def _noise_variance(self, points: jax.Array) -> jax.Array | None:
        return self._left_out(self._basis(points))

    def _left_out(self, psi: jax.Array) -> jax.Array | None:
        parts = [] if self._unresolved is None else [((self._unresolved.T @ psi) ** 2).sum(axis=0)]
        if self._dropped is not None and self._noise is not None:
            parts.append(self._noise + jnp.maximum((psi * (self._dropped @ psi)).sum(axis=0), 0))
        return sum(parts[1:], parts[0]) if parts else None

    def _mean_and_variance(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        psi = self._basis(points)
        smooth, noise = self.eigenvalues @ (self._mode_coefficients.T @ psi) ** 2, self._left_out(psi)
        return self._mean_coefficients @ psi, smooth if noise is None else smooth + noise

    def _training_latent(self) -> jax.Array:
        """`(R, r)` projections of the training trajectories on the modes (the paper's Eq. 8)."""
        scores = (self._trajectory_coefficients - self._mean_coefficients[None]) @ self._mode_coefficients
        return safe.divide(scores, safe.sqrt(self.eigenvalues)[None])


@kernel()
def _sobol(field: SpectralField) -> VarianceShares:
    (main, total), plain = field._basis.main_and_total(), field._basis.of_products
    varies = total.max(axis=0)
    fixed = jnp.where(varies > 0, plain(field._mean_coefficients), 0) ** 2
    random = plain(field._mode_coefficients) ** 2 @ field.eigenvalues
    random = random if field._dropped is None else random + jnp.diag(plain(plain(field._dropped).T))
    parts = (main @ fixed, total @ (fixed + random), (1 - varies) @ random, varies @ random)
    return VarianceShares(*(safe.divide(part, (fixed + random).sum()) for part in parts))
