"""A field's laws at points where they have no closed form: mixtures on a fixed, weighted sample of realisations."""

import functools
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from jaxemu._errors import check_limit, warn_accuracy
from jaxemu._inputs.checks import MAX_VALUES
from jaxemu._inputs.columns import Columns
from jaxemu._inputs.quasi import normal_points
from jaxemu._staging.padding import by_points
from jaxemu._staging.parts import in_parallel
from jaxemu._staging.tracing import is_traced, on_host, to_device
from jaxemu._types import Shape
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel, map_blocks, on_cpu

from . import binned
from .emulator import Emulator
from .predictive import Predictive, Scaled, UnitNormal, normal
from .report import Report

if TYPE_CHECKING:
    from .field import RandomField

SIZE = 4096
MANY_POINTS = 512
"""At more points than this, quantiles come from `binned`, which takes longer to compile and far less to run."""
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
    latent_covariance: jax.Array | None = None
    """Only for a field that is linear in the latent vectors, which are then centred."""

    @classmethod
    def of(cls, field: "RandomField") -> "Sampled":
        """The field's fixed sample, and wider draws that reach the tails, weighted as one importance sample."""
        latent = field._fixed_latent()
        if latent.shape != (SIZE, field.law.dimension):
            # The field keeps decoded draws, and can make no others.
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
        weights, covariance = jax.nn.softmax(-jax.nn.softplus(jnp.minimum(logs, 60))), None
        if field._is_linear:
            latent -= (weights @ latent)[None]
            covariance = (latent.T * weights[None]) @ latent
        return cls(field, latent, weights, covariance)  # pyright: ignore[reportCallIssue]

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

    def _moments(self, points: jax.Array) -> tuple[Scaled, jax.Array]:
        """The normal law of the same moments, and the share of its variance that the centres may hold."""
        law = normal(*self.field._mean_and_variance(points))
        smooth = safe.divide(safe.sqrt(self.field._smooth_variance(points)), law.scale)
        # The centres hold the smooth field's share of the variance. The normals hold the noise, and at least 5% of
        # the standard deviation, which makes `exceedance` differentiable and the inverse of `quantile`.
        return law, jnp.minimum(smooth, 1 + 1e-4) ** 2 * (1 - _SMOOTHING**2)

    def _centres(self, deviations: jax.Array, share: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`(n, num)` centres of zero mean, and their variance: `share`, or zero where the field does not vary.

        `deviations` are those of `_deviations`.
        """
        deviations = safe.divide(deviations, jax.lax.stop_gradient(jnp.abs(deviations).max(1, keepdims=True)))
        if self.latent_covariance is None:
            deviations -= self._average(deviations)[:, None]
            variance = self._average(deviations**2)
        else:
            variance = ((deviations @ self.latent_covariance) * deviations).sum(axis=1)
        share = jnp.where(variance > 0, share, 0)
        scaled = deviations * safe.sqrt(safe.divide(share, variance))[:, None]
        return scaled if self.latent_covariance is None else scaled @ self.latent.T, share

    def _deviations(self, points: jax.Array) -> jax.Array:
        """The `(n, num)` realisations less their average, or the `(n, r)` loadings of a linear field."""
        if self.latent_covariance is None:
            return self.field._deviations(points, self.latent)
        # One NaN would stop the search for quantiles in its whole block. The mean still carries it.
        return jnp.nan_to_num(self.field._loadings(points))

    def _parts(self, points: jax.Array) -> tuple[Scaled, jax.Array, jax.Array]:
        """The normal law of the same moments, and in its units the `(n, num)` centres and their `(n,)` variance."""
        law, share = self._moments(points)
        return law, *self._centres(self._deviations(points), share)

    def _predictive(self, points: jax.Array) -> Predictive:
        law, centres, share = self._parts(points)
        return Scaled(law.location, law.scale, binned.mixture(centres, jnp.sqrt(1 - share), self.weights))

    def _quantiles(self, points: jax.Array, levels: jax.Array) -> jax.Array:
        """`(k, n)` for k levels: those of `_predictive`, within 0.002 standard deviations."""
        (law, share), z = self._moments(points), ndtri(levels)

        def block(rows: tuple[jax.Array, jax.Array]) -> jax.Array:
            centres, share = self._centres(*rows)
            return binned.at_scores(centres, jnp.sqrt(1 - share), self.weights, z)

        # A CPU does best with as many centres as fit its cache.
        size = 8 if on_cpu() else len(points)
        unit = map_blocks(block, (self._deviations(points), share), size=size, axis=1)
        return law.location[None] + law.scale[None] * unit


def many_quantiles(field: "RandomField", points: jax.Array, levels: jax.Array, shape: Shape) -> jax.Array:
    """A sampled field's quantiles at points that stand for `shape`, by one program for any number of them."""
    check_limit(
        levels.size * len(points), MAX_VALUES, "the number of values in the result", "ask for it in parts"
    )
    sample, size = _sample_of(field), MANY_POINTS if on_cpu() else 8 * MANY_POINTS
    if is_traced(field, points, levels, results=True):
        found = map_blocks(lambda rows: _quantiles(sample, rows, levels), points, size=size, axis=1)
        return found.reshape(levels.shape + shape)
    padded = np.pad(on_host(points), ((0, -len(points) % size), (0, 0)), "edge")
    parts = in_parallel(
        lambda rows: _quantiles(sample, to_device(rows), levels), np.split(padded, len(padded) // size)
    )
    return to_device(np.hstack(parts)[:, : len(points)].reshape(levels.shape + shape))


@kernel()
def _sample_of(field: "RandomField") -> Sampled:
    return Sampled.of(field)


@kernel()
def _quantiles(sample: Sampled, points: jax.Array, levels: jax.Array) -> jax.Array:
    return sample._quantiles(points, levels.reshape(-1))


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
        check = functools.partial(_too_few_draws, sides=to_device(sides[rows]), smoothed=method == "quantile")
        thin = by_points(check, field, points, values[rows].T, size=int(rows.sum()), axis=1)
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
    """`(k, n)`: which of the `(n, k)` values have few draws beyond them, unless plainly next to nothing lies there."""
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
            # A count of draws needs few digits, and float32 is several times faster.
            scores = ((level[:, None] - own) / spread[:, None]).astype(jnp.float32)
            tails, rounded = UnitNormal().tail(scores, 1.0), weights[0].astype(jnp.float32)
            total = tails @ rounded
            draws = safe.divide(total**2, tails**2 @ rounded**2)

            def beyond_all() -> jax.Array:
                outermost = weights[0][jax.lax.top_k(own.astype(jnp.float32), _MIN_DRAWS)[1]].sum(axis=1)
                return small & ((outermost < _NEGLIGIBLE) | (level > 3 * own.max(axis=1)))

            small = total < _NEGLIGIBLE
            negligible = jax.lax.cond(small.any(), beyond_all, lambda: small)
            return (draws < _MIN_DRAWS) & (share > 0) & ~negligible

        return jax.lax.map(one, (rows[1].T, sides))

    return map_blocks(block, (points, values), size=sample._block_size, axis=1)
