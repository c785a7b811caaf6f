"""Fields that are linear in their latent vector, before and after conditioning on measurements."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.columns import Columns
from jaxemu._saved import saved
from jaxemu._staging.tracing import Data, is_traced, on_host, to_device
from jaxemu._types import Numbers, Shape
from jaxemu_kernels.geometry import scattered
from jaxemu_kernels.linalg import conditioning
from jaxemu_kernels.linalg.eigen import canonical_pairs
from jaxemu_kernels.staging import kernel, map_blocks

from .field import RandomField
from .latent_law import Law, StandardNormal
from .measurements import read_measurements, refuse_twins
from .report import Check, Report, judged

MAX_ENTRIES = 2**27
MAX_EIGENPROBLEM = 8192


class LinearField(RandomField):
    """`mean(x) + sum_k sqrt(eigenvalue_k) latent_k mode_k(x)`, with uncorrelated latent entries."""

    @abc.abstractmethod
    def _mean(self, points: jax.Array) -> jax.Array:
        """`(n,)`."""

    @abc.abstractmethod
    def _modes(self, points: jax.Array) -> jax.Array:
        """`(n, r)`."""

    @property
    def _is_normal(self) -> bool:
        return isinstance(self.law, StandardNormal)

    @property
    def _is_linear(self) -> bool:
        return True

    def _realize(self, points: jax.Array, latent: jax.Array) -> jax.Array:
        # The mean rides in the product, which saves a pass over the result.
        loadings = jnp.concatenate([self._loadings(points), self._mean(points)[:, None]], axis=1)
        return jnp.concatenate([latent, jnp.ones((len(latent), 1), latent.dtype)], axis=1) @ loadings.T

    def _smooth_variance(self, points: jax.Array) -> jax.Array:
        return (self._loadings(points) ** 2).sum(axis=1)

    def _covariance(self, first: jax.Array, second: jax.Array) -> jax.Array:
        left, right = (map_blocks(self._loadings, p, size=self._block_size) for p in (first, second))
        return left @ right.T

    def condition(self, x: Numbers, y: Numbers, noise: Numbers = 0.0) -> "LinearField":
        """The field given measurements `y` at `x` with errors of variance `noise`. Gaussian latents only."""
        if not self._is_normal:
            raise InputError(
                "condition needs Gaussian latents, and this field has another law; fit it with "
                "latent='gaussian', or without a third cumulant"
            )
        return self._conditioned(*read_measurements(self, x, y, noise))

    def _conditioned(self, points: jax.Array, y: Data, noise: Data, missing: int) -> "LinearField":
        """`condition` for measurements that `read_measurements` has checked."""
        return condition_at(self, points, y, noise, missing)

    def _score_variance(self, points: jax.Array) -> jax.Array:
        """The variance before any measurements, by which a map to another marginal law standardises the field."""
        return self._smooth_variance(points)


@saved("conditioned.field")
class ConditionedField(LinearField):
    """The field `_prior` at the latent vector `_shift + (I - _left @ _right) @ latent`.

    A realisation is thus the prior's own, corrected to honour the measurements. `eigenvalues` and `modes` are
    those of the conditioned covariance, and are worked out when asked for.
    """

    _prior: LinearField
    _shift: jax.Array
    _left: jax.Array
    _right: jax.Array
    report: Report

    @property
    def _columns(self) -> Columns:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._prior._columns

    @property
    def law(self) -> Law:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._prior.law

    @property
    def domain(self) -> Any:
        """The domain of the field that was conditioned, if it has one."""
        return self._prior.domain  # pyright: ignore[reportAttributeAccessIssue]

    @property
    def eigenvalues(self) -> jax.Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return _spectrum(self)[0]

    @property
    def _is_normal(self) -> bool:
        return True

    @property
    def _block_size(self) -> int:
        return self._prior._block_size

    def _grid(self) -> tuple[jax.Array, Shape]:
        return self._prior._grid()

    def _locate(self, x: "Numbers | None", name: str = "x") -> tuple[jax.Array, Shape]:
        return self._prior._locate(x, name)

    def _noise_variance(self, points: jax.Array) -> jax.Array | None:
        return self._prior._noise_variance(points)

    def _score_variance(self, points: jax.Array) -> jax.Array:
        return self._prior._score_variance(points)

    def _mean(self, points: jax.Array) -> jax.Array:
        return self._prior._mean(points) + self._prior._loadings(points) @ self._shift

    def _loadings(self, points: jax.Array) -> jax.Array:
        loadings = self._prior._loadings(points)
        return loadings - (loadings @ self._left) @ self._right

    def _realize(self, points: jax.Array, latent: jax.Array) -> jax.Array:
        moved = self._shift[None, :] + latent - (latent @ self._right.T) @ self._left.T
        return self._prior._realize(points, moved)

    def _modes(self, points: jax.Array) -> jax.Array:
        return self._rotated_modes(points, _spectrum(self)[1])

    def _rotated_modes(self, points: jax.Array, rotation: jax.Array) -> jax.Array:
        return self._prior._modes(points) @ rotation

    def modes(self, x: "Numbers | None" = None) -> jax.Array:
        """The eigenfunctions of the conditioned covariance, `(n, r)`."""
        return self._at("_rotated_modes", x, _spectrum(self)[1])


@kernel()
def _spectrum(field: ConditionedField) -> tuple[jax.Array, jax.Array]:
    values = field._prior.eigenvalues
    check_limit(
        len(values), MAX_EIGENPROBLEM, "the number of modes to rotate", "condition a field with fewer"
    )
    scales = jnp.sqrt(jnp.where(values > 0, values, 1)) * jnp.sign(values)
    root = jnp.diag(scales) - (scales[:, None] * field._left) @ field._right
    return canonical_pairs(root @ root.T, len(values))


def condition_at(
    field: LinearField, points: jax.Array, y: Data, noise: Data, missing: int
) -> ConditionedField:
    """The field whose latent vector is conditioned on the measurements."""
    size = field.law.dimension
    check_limit(len(y) * size, MAX_ENTRIES, "measurements times modes", "use fewer of either")
    shift, left, right, misfits, defined = _update(field, points, to_device(y), to_device(noise))
    misfits, defined = on_host((misfits, defined))
    if not is_traced(defined) and not defined.all():
        raise InputError(
            f"x has measurement {defined.argmin()} where the field has no value, such as an inactive cell; "
            "leave it out"
        )
    misfit = misfits.max()
    converged = misfit <= (1e-5 if shift.dtype == np.float64 else 1e-2)
    if not is_traced(misfit) and not converged:
        refuse_twins(*jax.device_get((points, y, misfits)))
    remedy = "keep more modes, or allow for errors with noise="
    honoured = Check(
        converged,
        f"the field's modes cannot pass through all the exact measurements; {remedy}",
        lambda: (
            f"the field's {size} modes cannot pass through all {len(points)} exact measurements: number "
            f"{misfits.argmax()} is missed by {misfit:.2g} of their spread; {remedy}"
        ),
    )
    earlier = getattr(field.report, "measurements", 0)
    report = judged(
        "Conditioned field",
        [honoured],
        field.report,
        modes=size,
        measurements=earlier + len(y),
        missing=missing,
        misfit=misfit,
    )
    prior = field._prior if isinstance(field, ConditionedField) else field
    return ConditionedField(prior, shift, left, right, report)  # pyright: ignore[reportCallIssue]


@kernel()
def _update(field: LinearField, points: jax.Array, y: jax.Array, noise: jax.Array) -> tuple[jax.Array, ...]:
    prior = field._prior if isinstance(field, ConditionedField) else field

    def at(rows: jax.Array) -> tuple[jax.Array, ...]:
        own = field._noise_variance(rows)
        variance = prior._smooth_variance(rows)
        return (
            field._loadings(rows),
            field._mean(rows),
            variance,
            jnp.zeros_like(variance) if own is None else own,
        )

    loadings, mean, variance, own = map_blocks(at, points, size=field._block_size)
    gaps, noise = y - mean, noise + own
    scale = jax.lax.stop_gradient(jnp.sqrt(variance.max()))
    scale = jnp.where(scale > 0, scale, 1)
    floor = float(jnp.finfo(y.dtype).eps) ** 0.6
    sd = jnp.sqrt(noise / scale**2 + floor**2)
    # The square root depends on the order of the measurements, so they are put in an order of their own.
    order = jnp.argsort(scattered.tilt(jax.lax.stop_gradient(points)))
    shift, left, right = conditioning.update(loadings[order] / scale, gaps[order] / scale, sd[order])
    misfits = jnp.where(sd <= 2 * floor, jnp.abs(loadings @ shift - gaps), 0) / (scale + jnp.abs(gaps).max())
    if isinstance(field, ConditionedField):
        shift = field._shift + shift - field._left @ (field._right @ shift)
        left = jnp.concatenate([field._left, left - field._left @ (field._right @ left)], axis=1)
        right = jnp.concatenate([field._right, right])
        if len(right) > len(shift):
            left, right = left @ right, jnp.eye(len(shift), dtype=y.dtype)
    return shift, left, right, jax.lax.stop_gradient(misfits), ~jnp.isnan(mean)
