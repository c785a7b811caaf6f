"""A field with non-Gaussian marginals: a pointwise increasing map of a Gaussian one."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.columns import Columns
from jaxemu._model.field import RandomField
from jaxemu._model.latent_law import Law
from jaxemu._model.measurements import read_measurements
from jaxemu._model.predictive import Predictive, Scaled
from jaxemu._model.report import Report
from jaxemu._saved import saved
from jaxemu._staging.tracing import is_traced, to_device
from jaxemu._types import Numbers, Shape
from jaxemu.covariance._base import Covariance
from jaxemu.domains._patches import AnyDomain, region_of
from jaxemu_kernels import safe
from jaxemu_kernels.distributions import translation
from jaxemu_kernels.staging import kernel, map_blocks

from .kriged import Truncated
from .marginals import Lognormal, Marginal


@saved("kl.translated")
class TranslatedField(RandomField):
    """`_marginal` applied to the scores of a Gaussian field, whose `eigenvalues` these are.

    A score is the truncated expansion over its own standard deviation, so the marginal law is exact however
    few modes are kept.
    """

    _gaussian: Any
    """A normal field that has `_score_variance` and `_conditioned`."""
    _marginal: Marginal
    report: Report

    @property
    def _columns(self) -> Columns:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._gaussian._columns

    @property
    def law(self) -> Law:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._gaussian.law

    @property
    def eigenvalues(self) -> jax.Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._gaussian.eigenvalues

    @property
    def domain(self) -> AnyDomain:
        """Where the field lives."""
        return self._gaussian.domain

    @property
    def _block_size(self) -> int:
        return min(self._gaussian._block_size, 8192)

    def _grid(self) -> tuple[jax.Array, Shape]:
        return self._gaussian._grid()

    def _locate(self, x: "Numbers | None", name: str = "x") -> tuple[jax.Array, Shape]:
        return self._gaussian._locate(x, name)

    def _unit(self, points: jax.Array) -> jax.Array:
        """`(n,)` Gaussian values for a score of 1."""
        return safe.sqrt(self._gaussian._score_variance(points))

    def _scores(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The scores' mean and standard deviation: 0 and 1 until the field is conditioned."""
        if not hasattr(self._gaussian.report, "measurements"):
            return jnp.zeros_like(points[:, 0]), jnp.ones_like(points[:, 0])
        unit, sd = self._unit(points), safe.sqrt(self._gaussian._smooth_variance(points))
        return safe.divide(self._gaussian._mean(points), unit), jnp.where(unit > 0, safe.divide(sd, unit), 1)

    def _predictive(self, points: jax.Array) -> Predictive:
        return self._marginal.law(points, Scaled(*self._scores(points)))

    def _prepared(self) -> "TranslatedField":
        return self

    def _hermite(self, points: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        return translation.hermite(
            jax.vmap(self._predictive(points).at_score)(translation.scores(points.dtype)).T
        )

    def _realize(self, points: jax.Array, latent: jax.Array) -> jax.Array:
        return self._values(points, self._gaussian._realize(points, latent))

    def _values(self, points: jax.Array, gaussian: jax.Array) -> jax.Array:
        """The map of `(num, n)` values of the Gaussian field."""
        scores = gaussian * safe.divide(1.0, self._unit(points))[None, :]
        return self._marginal.value(points, scores.T).T

    def _mean(self, points: jax.Array) -> jax.Array:
        return self._hermite(points)[0]

    def _smooth_variance(self, points: jax.Array) -> jax.Array:
        return self._hermite(points)[1]

    def _covariance(self, first: jax.Array, second: jax.Array) -> jax.Array:
        def parts(points: jax.Array) -> tuple[jax.Array, jax.Array]:
            return safe.sqrt(self._gaussian._smooth_variance(points)), self._hermite(points)[2]

        left, right = (map_blocks(parts, points, size=self._block_size) for points in (first, second))
        correlation = safe.divide(
            self._gaussian._covariance(first, second), left[0][:, None] * right[0][None, :]
        )
        return translation.mapped_covariance(left[1], right[1], correlation)

    def condition(self, x: Numbers, y: Numbers, noise: Numbers = 0.0) -> Self:
        """The field given `y` at `x`. Errors of variance `noise` are carried to the scores to first order."""
        points, values, variances, missing = read_measurements(self, x, y, noise)
        # Kriging gives an expansion its whole variance back, and the scores are then standardised by that.
        whole = isinstance(self._gaussian, Truncated) and self._gaussian._kriges(len(values))
        values, variances, inside = _to_gaussian(self, points, to_device(values), to_device(variances), whole)
        if not is_traced(inside) and not (inside := jax.device_get(inside)).all():
            raise InputError(
                f"y has a value that the field's marginal law cannot take, in measurement {np.argmin(inside)}; "
                "check its sign and units"
            )
        gaussian = self._gaussian._conditioned(points, values, variances, missing)
        return dataclasses.replace(self, _gaussian=gaussian, report=gaussian.report)

    def _portable(self) -> "TranslatedField":
        return dataclasses.replace(self, _marginal=self._marginal.portable(region_of(self.domain)))


@kernel("whole")
def _to_gaussian(
    field: TranslatedField, points: jax.Array, y: jax.Array, noise: jax.Array, whole: bool
) -> tuple[jax.Array, jax.Array, jax.Array]:
    scores, slopes = jax.jvp(
        lambda y: field._marginal.score(points, y[:, None])[:, 0], (y,), (jnp.ones_like(y),)
    )
    variance = field._gaussian._whole._diagonal if whole else field._gaussian._score_variance
    unit = safe.sqrt(map_blocks(variance, points, size=field._block_size))
    reach = 100 if isinstance(field._marginal, Lognormal) else field._marginal.reach
    return scores * unit, noise * (slopes * unit) ** 2, jnp.abs(scores) < reach


@kernel()
def correlation_error(field: TranslatedField, target: Covariance, points: jax.Array) -> jax.Array:
    """The largest gap between the field's correlations and those of `target`."""

    def correlations(matrix: jax.Array) -> jax.Array:
        sd = safe.sqrt(jnp.diagonal(matrix))
        return safe.divide(matrix, sd[:, None] * sd[None, :])

    field, target, points = jax.lax.stop_gradient((field, target, points))
    return jnp.abs(
        correlations(field._covariance(points, points)) - correlations(target._matrix(points, points))
    ).max()
