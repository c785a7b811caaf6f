"""A truncated expansion, and its conditioning by kriging with the covariance that it was cut from."""

import abc
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jaxemu._errors import check_limit
from jaxemu._inputs.columns import Columns
from jaxemu._model.latent_law import Law
from jaxemu._model.linear import MAX_EIGENPROBLEM, MAX_ENTRIES, LinearField, condition_at
from jaxemu._model.report import Check, Report, amended
from jaxemu._saved import saved
from jaxemu._staging.tracing import Data, namespace, to_device
from jaxemu._types import Numbers, Shape
from jaxemu.covariance._base import Covariance
from jaxemu.domains._patches import AnyDomain, region_of
from jaxemu_kernels import safe
from jaxemu_kernels.linalg import eigen
from jaxemu_kernels.staging import kernel, map_blocks

from .functions import Diagonal, Profile
from .interpolant import portable
from .kriging import MAX_MEASUREMENTS, Kriging, Measurements, krige, remaining


class Truncated(LinearField):
    """The leading modes of `_whole`, which is `None` once a Python function has been left out of a saved file."""

    domain: eqx.AbstractVar[AnyDomain]
    _whole: eqx.AbstractVar[Covariance | None]

    @abc.abstractmethod
    def _quadrature(self) -> tuple[jax.Array, jax.Array]:
        """Points and weights of the measure in which the modes are orthonormal."""

    def _places(self, points: jax.Array) -> jax.Array:
        """The field's points as those of its region, which the covariance takes."""
        return points

    def _kriges(self, count: int) -> bool:
        return self._whole is not None and count <= MAX_MEASUREMENTS

    def _conditioned(self, points: jax.Array, y: Data, noise: Data, missing: int) -> LinearField:
        if self._kriges(len(y)):
            return _kriged(self, None, points, y, noise, missing)
        # The modes alone are conditioned, and what they leave out counts as an error of measurement.
        explained = self.report.explained
        field = condition_at(
            self, points, y, to_device(noise) + _dropped(self, points, to_device(explained)), missing
        )
        check = Check(
            namespace(explained, noise).logical_or(explained >= 0.99, noise.min() > 0),
            "draws miss the exact measurements by the variance that the modes leave out, since there are too many "
            "to krige or the field was saved without its covariance; use fewer, or build the field again",
        )
        return dataclasses.replace(field, report=amended(field.report, [check]))


@kernel()
def _dropped(field: Truncated, points: jax.Array, explained: jax.Array) -> jax.Array:
    kept = map_blocks(field._smooth_variance, points, size=field._block_size)
    return jnp.where(explained < 0.99, kept * safe.divide(1 - explained, explained), 0)


@saved("kl.kriged")
class KrigedField(LinearField):
    """An expansion given measurements, with the mean and the variance of kriging with the whole covariance.

    A realisation is the prior's own, corrected by kriging. Its deviation from the mean is then scaled, point by
    point, to make up for the variance that the modes leave out. `eigenvalues` and `modes` are those of the
    conditioned covariance, and are worked out when asked for.
    """

    _prior: Truncated
    _data: Measurements
    _whitened: Profile
    _whole_variance: Profile
    _scores: jax.Array
    _gain: jax.Array
    """`(m, r)`: how the whitened covariances correct each latent entry's effect."""
    report: Report

    @property
    def _columns(self) -> Columns:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._prior._columns

    @property
    def law(self) -> Law:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._prior.law

    @property
    def domain(self) -> AnyDomain:
        """The domain of the field that was conditioned."""
        return self._prior.domain

    @property
    def eigenvalues(self) -> jax.Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return _spectrum(self, *self._prior._quadrature())[0]

    @property
    def _block_size(self) -> int:
        return min(self._prior._block_size, max(2**21 // len(self._scores), 64))

    def _grid(self) -> tuple[jax.Array, Shape]:
        return self._prior._grid()

    def _locate(self, x: "Numbers | None", name: str = "x") -> tuple[jax.Array, Shape]:
        return self._prior._locate(x, name)

    def _score_variance(self, points: jax.Array) -> jax.Array:
        return self._whole_variance(self._prior._places(points))

    def _mean(self, points: jax.Array) -> jax.Array:
        return self._prior._mean(points) + self._whitened(self._prior._places(points)) @ self._scores

    def _loadings(self, points: jax.Array) -> jax.Array:
        whitened = self._whitened(self._prior._places(points))
        loadings = self._prior._loadings(points) - whitened @ self._gain
        wanted, held = remaining(self._score_variance(points), whitened), (loadings**2).sum(axis=1)
        return loadings * safe.divide(safe.sqrt(wanted), safe.sqrt(held))[:, None]

    def _modes(self, points: jax.Array) -> jax.Array:
        return self._rotated_modes(points, _spectrum(self, *self._prior._quadrature())[1])

    def _rotated_modes(self, points: jax.Array, rotation: jax.Array) -> jax.Array:
        return self._loadings(points) @ rotation

    def modes(self, x: "Numbers | None" = None) -> jax.Array:
        """The eigenfunctions of the conditioned covariance, `(n, r)`."""
        return self._at("_rotated_modes", x, _spectrum(self, *self._prior._quadrature())[1])

    def _conditioned(self, points: jax.Array, y: Data, noise: Data, missing: int) -> LinearField:
        if self._prior._kriges(len(y) + len(self._scores)):
            return _kriged(self._prior, self._data, points, y, noise, missing)
        return condition_at(self, points, y, noise, missing)

    def _portable(self) -> "KrigedField":
        region = region_of(self.domain)
        whitened, variance = (
            portable(part, region, "covariance") for part in (self._whitened, self._whole_variance)
        )
        return dataclasses.replace(self, _whitened=whitened, _whole_variance=variance)


def _kriged(
    prior: Truncated, earlier: Measurements | None, points: jax.Array, y: Data, noise: Data, missing: int
) -> KrigedField:
    assert prior._whole is not None
    size = prior.law.dimension
    check_limit(len(y) * size, MAX_ENTRIES, "measurements times modes", "use fewer of either")
    new = _measured(prior, points, to_device(y), to_device(noise))
    covariance = prior._whole
    found, report = krige(covariance, new, earlier, prior.report, modes=size, missing=missing)
    return KrigedField(  # pyright: ignore[reportCallIssue]
        prior, found.data, found.whitened, Diagonal(covariance), found.scores, _gain(found), report
    )


@kernel()
def _measured(prior: Truncated, points: jax.Array, y: jax.Array, noise: jax.Array) -> Measurements:
    sites = prior._places(points)[:, : region_of(prior.domain).dimension]
    return Measurements(
        sites, y - prior._mean(points), noise, map_blocks(prior._loadings, points, size=prior._block_size)
    )


@kernel()
def _gain(found: Kriging) -> jax.Array:
    assert found.data.loadings is not None
    # Andrews' square-root form, in which errors of measurement need no latent entries of their own.
    inner = found.whitened.factor + jnp.diag(safe.sqrt(found.data.noise))
    return solve_triangular(inner, found.data.loadings, lower=True)


@kernel()
def _spectrum(field: KrigedField, points: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvalues, and the matrix that takes the loadings to the modes."""
    size = field.law.dimension
    check_limit(size, MAX_EIGENPROBLEM, "the number of modes to rotate", "condition a field with fewer")
    loadings = map_blocks(field._loadings, points, size=field._block_size)
    values, vectors = eigen.canonical_pairs(loadings.T @ (weights[:, None] * loadings), size)
    return values, vectors * safe.divide(1.0, safe.sqrt(values))[None, :]
