"""A field's laws at points where they have no closed form: mixtures on a fixed, weighted sample of realisations."""

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import warn_accuracy
from jaxemu._inputs.columns import Columns
from jaxemu._inputs.quasi import normal_points
from jaxemu._staging.tracing import is_traced, to_device
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel, map_blocks

from .emulator import Emulator
from .mixtures import Mixed
from .predictive import Predictive, Scaled, UnitNormal, normal
from .report import Report

if TYPE_CHECKING:
    from .field import RandomField

SIZE = 4096
_WIDE = 2048
_EXTRA_VARIANCES = np.array([4.0, 8.0, 16.0, 28.0])
"""What each quarter of the wide draws adds to the variance of the noise, shared among its entries."""
_SMOOTHING = 0.05
_MIN_DRAWS = 10
"""A tail probability that rests on fewer draws than this is not trusted."""
_NEGLIGIBLE = 1e-9


class Sampled(Emulator):
    """A field's marginal laws as mixtures of narrow normals, each centred on a realisation."""

    field: "RandomField"
    latent: jax.Array
    weights: jax.Array | None
    """Of the latent vectors; `None` if they are equal."""

    @classmethod
    def of(cls, field: "RandomField") -> "Sampled":
        """The field's fixed sample, and wider draws that reach the tails, weighted as one importance sample."""
        latent = field._fixed_latent()
        if latent.shape != (
            SIZE,
            field.law.dimension,
        ):  # The field keeps decoded draws, and can make no others.
            return cls(field, latent, None)  # pyright: ignore[reportCallIssue]
        noise = to_device(normal_points(SIZE, latent.shape[1]))
        # Widening every entry would leave no draw with any weight, so each is widened as far as it moves the field.
        effects = safe.sqrt(((noise.T @ latent / SIZE) ** 2) @ jnp.abs(field.eigenvalues))
        variances = 1 + jnp.outer(to_device(_EXTRA_VARIANCES), safe.divide(effects, effects.sum()))
        wide = to_device(normal_points(_WIDE, latent.shape[1]))
        wide *= jnp.repeat(jnp.sqrt(variances), _WIDE // len(variances), axis=0)
        ratios = (
            jnp.concatenate([noise, wide]) ** 2 @ (1 - 1 / variances).T - jnp.log(variances).sum(axis=1)[None]
        )
        logs = jax.nn.logsumexp(ratios / 2, axis=1) + math.log(_WIDE / len(variances) / SIZE)
        latent = jnp.concatenate([latent, field.law._transform(jnp.clip(wide, -8, 8))])
        return cls(field, latent, jax.nn.softmax(-jax.nn.softplus(jnp.minimum(logs, 60))))  # pyright: ignore[reportCallIssue]

    @property
    def _columns(self) -> Columns:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.field._columns

    @property
    def report(self) -> Report:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.field.report

    @property
    def _block_size(self) -> int:
        return 64

    def _average(self, values: jax.Array) -> jax.Array:
        return values.mean(axis=1) if self.weights is None else values @ self.weights

    def _parts(self, points: jax.Array) -> tuple[Scaled, jax.Array, jax.Array]:
        """The normal law of the same moments, and in its units the `(n, num)` centres and their `(n,)` variance."""
        law = normal(*self.field._mean_and_variance(points))
        smooth = safe.divide(safe.sqrt(self.field._smooth_variance(points)), law.scale)
        deviations = self.field._deviations(points, self.latent)
        deviations = safe.divide(deviations, jax.lax.stop_gradient(jnp.abs(deviations).max(1, keepdims=True)))
        deviations -= self._average(deviations)[:, None]
        variance = self._average(deviations**2)
        # The centres hold the smooth field's share of the variance. The normals hold the noise, and at least 5% of
        # the standard deviation, which makes `exceedance` differentiable and the exact inverse of `quantile`.
        share = jnp.where(variance > 0, jnp.minimum(smooth, 1 + 1e-4) ** 2 * (1 - _SMOOTHING**2), 0)
        return law, deviations * safe.sqrt(safe.divide(share, variance))[:, None], share

    def _predictive(self, points: jax.Array) -> Predictive:
        law, centres, share = self._parts(points)
        weights = None if self.weights is None else self.weights[None, :]
        return Scaled(law.location, law.scale, Mixed(Scaled(centres, jnp.sqrt(1 - share)[:, None]), weights))


def check_tails(
    field: "RandomField", method: str, points: jax.Array, given: jax.Array, result: jax.Array
) -> None:
    """Warn if a `"quantile"` or an `"exceedance"` lies further out than the field's sample reaches.

    A threshold that is often exceeded at some point is not a question about the tail, and is not checked.
    """
    if is_traced(field, points, given, result):
        return
    asked, found = np.ravel(np.asarray(given)), np.asarray(result).reshape(given.size, len(points))
    if method == "quantile":
        rows, values, sides = np.minimum(asked, 1 - asked) < 0.003, found, np.where(asked < 0.5, -1, 1)
    else:
        rows = np.nan_to_num(found).max(axis=1) < 0.05
        values, sides = np.broadcast_to(asked[:, None], found.shape), np.ones(len(asked))
    if rows.any():
        thin = _too_few_draws(
            field, points, to_device(values[rows]), to_device(sides[rows]), method == "quantile"
        )
        if (thin := np.asarray(thin)).any():
            warn_accuracy(
                f"the {method} for {asked[rows][thin.any(axis=1)][0]:.9g} lies further in the tail than this field's "
                f"fixed sample reaches, at {thin.any(axis=0).sum()} of {len(points)} point(s), and may be far off; "
                "use jaxemu.risk.probability(field, [[value] for value in point], threshold, key=key)"
            )


@kernel("smoothed")
def _too_few_draws(
    field: "RandomField", points: jax.Array, values: jax.Array, sides: jax.Array, smoothed: bool
) -> jax.Array:
    """Which of the `(k, n)` values have few draws beyond them, unless it is plain that next to nothing lies there."""
    sample = field._prepared()
    assert isinstance(sample, Sampled)

    def block(rows: tuple[jax.Array, jax.Array]) -> jax.Array:
        law, centres, share = sample._parts(rows[0])
        # Smoothing moves a quantile little, but may be all of the probability beyond a field's bound.
        spread = jnp.sqrt(jnp.maximum(1 - share / (1 if smoothed else 1 - _SMOOTHING**2), 1e-8))
        weights = (
            jnp.ones_like(centres[:1]) / centres.shape[1] if sample.weights is None else sample.weights[None]
        )

        def one(pair: tuple[jax.Array, jax.Array]) -> jax.Array:
            level, own = pair[1] * safe.divide(pair[0] - law.location, law.scale), pair[1] * centres
            terms = weights * UnitNormal().tail((level[:, None] - own) / spread[:, None], 1.0)
            total, edge = terms.sum(axis=1), own.max(axis=1)
            draws = safe.divide(1, (safe.divide(terms, total[:, None]) ** 2).sum(axis=1))
            outermost = weights[0][jax.lax.top_k(own.astype(jnp.float32), _MIN_DRAWS)[1]].sum(axis=1)
            negligible = (total < _NEGLIGIBLE) & ((outermost < _NEGLIGIBLE) | (level > 3 * edge))
            return (draws < _MIN_DRAWS) & (share > 0) & ~negligible

        return jax.lax.map(one, (rows[1].T, sides))

    return map_blocks(block, (points, values.T), size=sample._block_size, axis=1)
