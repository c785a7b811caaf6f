"""Random fields: a decoder applied to a latent law."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs import tfp
from jaxemu._inputs.checks import as_array, as_key
from jaxemu._inputs.quasi import normal_points
from jaxemu._staging.tracing import to_device
from jaxemu_kernels import safe
from jaxemu_kernels.distributions import mixture
from jaxemu_kernels.staging import kernel, map_blocks

from . import normal
from .emulator import Emulator, Shape, unflatten
from .latent_law import MAX_RESULT, Law, StandardNormal, as_draws

# The width of the kernel that smooths the fixed sample, in standard deviations of the field. It makes
# `exceedance` differentiable and the exact inverse of `quantile`.
_SMOOTHING = 0.05
# Points in a block when each carries the whole fixed sample.
_MIXTURE_BLOCK = 64


class RandomField(Emulator):
    """An emulator that also knows how the outputs at different inputs move together.

    A draw is a smooth function, `realize(latent, x)`, plus the independent noise that the fit found, if any.
    """

    # A subclass writes `_realize`. Everything else then follows from a fixed quasi-random latent sample, and
    # is overridden where there is a closed form.

    law: eqx.AbstractVar[Law]
    """The law of the latent vector."""
    eigenvalues: eqx.AbstractVar[jax.Array]
    """`(r,)`, descending."""

    @abc.abstractmethod
    def _realize(self, points: jax.Array, latent: jax.Array) -> jax.Array:
        """`(num, n)` for `(num, r)` latent vectors."""

    def _noise_variance(self, points: jax.Array) -> jax.Array | None:
        """`(n,)` variance that new runs have beyond `_realize`, independent between points."""
        return None

    def _modes(self, points: jax.Array) -> jax.Array:
        raise InputError("this field is not linear in its latent vector, so it has no modes; use realize")

    @property
    def _is_normal(self) -> bool:
        return False

    def _fixed_latent(self) -> jax.Array:
        return self.law._transform(to_device(normal_points(4096, self.law.dimension)))

    def _mean(self, points: jax.Array) -> jax.Array:
        return self._realize(points, self._fixed_latent()).mean(axis=0)

    def _smooth_variance(self, points: jax.Array) -> jax.Array:
        return self._realize(points, self._fixed_latent()).var(axis=0)

    def _covariance(self, first: jax.Array, second: jax.Array) -> jax.Array:
        latent = self._fixed_latent()
        left, right = (self._deviations(points, latent) for points in (first, second))
        return left @ right.T / len(latent)

    def _deviations(self, points: jax.Array, latent: jax.Array) -> jax.Array:
        """`(n, num)` realisations less their average."""
        draws = self._realize(points, latent).T
        return draws - draws.mean(axis=1, keepdims=True)

    def _variance(self, points: jax.Array) -> jax.Array:
        noise = self._noise_variance(points)
        return self._smooth_variance(points) + (0 if noise is None else noise)

    def _mean_and_variance(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Worth overriding where the two share work: XLA merges it in the forward pass, but not in the backward."""
        return self._mean(points), self._variance(points)

    def _mixture(self, points: jax.Array, latent: jax.Array, share: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Centres and width of a normal mixture with unit variance, `share` of it from the smooth part."""
        deviations = self._deviations(points, latent)
        deviations = safe.divide(deviations, jax.lax.stop_gradient(jnp.abs(deviations).max(1, keepdims=True)))
        variance = (deviations**2).mean(axis=1)
        share = jnp.where(variance > 0, share * (1 - _SMOOTHING**2), 0)
        return deviations * safe.sqrt(safe.divide(share, variance))[:, None], jnp.sqrt(1 - share)

    def _moments(self, points: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The mean, the standard deviation, and the share of the variance that is smooth."""
        mean, variance = self._mean_and_variance(points)
        sd = normal.spread(mean, variance)
        return mean, sd, jnp.minimum(safe.sqrt(self._smooth_variance(points)) / sd, 1 + 1e-4) ** 2

    def _quantile(self, points: jax.Array, levels: jax.Array) -> jax.Array:
        if self._is_normal:
            return normal.quantile(*self._mean_and_variance(points), levels)
        latent, (mean, sd, share) = self._fixed_latent(), self._moments(points)

        def block(rows: tuple[jax.Array, jax.Array]) -> jax.Array:
            centres, width = self._mixture(rows[0], latent, rows[1])
            return jax.lax.map(lambda level: mixture.quantile(centres, width, level), levels)

        return mean[None] + sd[None] * map_blocks(block, (points, share), size=_MIXTURE_BLOCK, axis=1)

    def _exceedance(self, points: jax.Array, thresholds: jax.Array) -> jax.Array:
        if self._is_normal:
            return normal.exceedance(*self._mean_and_variance(points), thresholds)
        latent, (mean, sd, share) = self._fixed_latent(), self._moments(points)

        def block(rows: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
            centres, width = self._mixture(rows[0], latent, rows[1])
            return jax.lax.map(lambda score: mixture.exceedance(centres, width, score), rows[2].T)

        scores = normal.scores(mean, sd, thresholds).T
        return map_blocks(block, (points, share, scores), size=_MIXTURE_BLOCK, axis=1)

    def _distribution(self, points: jax.Array, shape: Shape) -> Any:
        mean, sd, centres, width = _marginals(self, points)
        if centres is None or width is None:
            return tfp.distributions().Normal(mean.reshape(shape), sd.reshape(shape))
        return tfp.normal_mixture(unflatten(centres, 0, shape), width.reshape(shape))

    def _sample(self, key: jax.Array, points: jax.Array, num: int) -> jax.Array:
        return self._draw(key, points, num, points.shape[:1])

    def _draw(self, key: jax.Array, points: jax.Array, num: int, shape: Shape) -> jax.Array:
        # Three kernels, since the random numbers are most of the compilation and the number of terms, which
        # changes from one fit to the next, should not repeat it.
        draws, noise = _decode(self, points, self.law.sample(key, num=num), shape)
        return draws if noise is None else _add_noise(key, draws, noise)

    def sample(self, key: Any, x: Any = None, *, num: int) -> jax.Array:
        """`(num, n)` new fields, with their noise. Gradients flow to `x` and to the model."""
        points, shape = self._locate(x)
        return self._draw(as_key(key), points, as_draws(num, len(points)), shape)

    def covariance(self, x: Any = None, x2: Any = None) -> jax.Array:
        """The covariance of the smooth field between `x` and `x2` (by default `x` again), `(n, m)`."""
        first, shape = self._locate(x)
        second, shape2 = (first, shape) if x2 is None else self._locate(x2, "x2")
        check_limit(len(first) * len(second), MAX_RESULT, "the number of covariances", "give fewer points")
        return _covariance(self, first, second, shape + shape2)

    def modes(self, x: Any = None) -> jax.Array:
        """The eigenfunctions, `(n, r)`, orthonormal under the inputs' law or the domain's measure."""
        return self._at("_modes", x)

    def sample_latent(self, key: Any, *, num: int) -> jax.Array:
        """`(num, r)` latent vectors with zero mean and unit variance: those behind `sample` with this key."""
        return self.law.sample(key, num=num)

    def realize(self, latent: Any, x: Any = None) -> jax.Array:
        """The fields of `(num, r)` latent vectors, `(num, n)`; or of one `(r,)` vector, `(n,)`."""
        vectors = as_array(latent, "latent")
        size = self.law.dimension
        if vectors.ndim not in (1, 2) or vectors.shape[-1] != size:
            raise InputError(f"latent must have shape (num, {size}) or ({size},), but has {vectors.shape}")
        if vectors.ndim == 1:
            return self._at("_realize", x, to_device(vectors[None]), axis=1)[0]
        return self._at("_realize", x, to_device(vectors), axis=1)

    def condition(self, x: Any, y: Any, noise: Any = 0.0) -> "RandomField":
        """The field given measurements `y` at `x` with errors of variance `noise`. Gaussian latents only."""
        from .conditioned import condition

        return condition(self, x, y, noise)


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

    def _loadings(self, points: jax.Array) -> jax.Array:
        """`(n, r)` change of the field for a unit of each latent entry."""
        return self._modes(points) * safe.sqrt(self.eigenvalues)[None, :]

    def _realize(self, points: jax.Array, latent: jax.Array) -> jax.Array:
        # The mean rides in the product, which saves a pass over the result.
        loadings = jnp.concatenate([self._loadings(points), self._mean(points)[:, None]], axis=1)
        return jnp.concatenate([latent, jnp.ones((len(latent), 1), latent.dtype)], axis=1) @ loadings.T

    def _deviations(self, points: jax.Array, latent: jax.Array) -> jax.Array:
        return self._loadings(points) @ (latent - latent.mean(axis=0, keepdims=True)).T

    def _smooth_variance(self, points: jax.Array) -> jax.Array:
        return (self._loadings(points) ** 2).sum(axis=1)

    def _covariance(self, first: jax.Array, second: jax.Array) -> jax.Array:
        left, right = (map_blocks(self._loadings, p, size=self._block_size) for p in (first, second))
        return left @ right.T


@kernel("shape")
def _decode(
    field: RandomField, points: jax.Array, latent: jax.Array, shape: Shape
) -> tuple[jax.Array, jax.Array | None]:
    draws = map_blocks(lambda rows: field._realize(rows, latent), points, size=field._block_size, axis=1)
    return unflatten(draws, 1, shape), map_blocks(field._noise_variance, points, size=field._block_size)


@kernel()
def _add_noise(key: jax.Array, draws: jax.Array, variance: jax.Array) -> jax.Array:
    # Random bits cost far more than the field. In float32 and in blocks that fit a cache they cost least.
    def block(rows: tuple[jax.Array, jax.Array]) -> jax.Array:
        scatter = jax.vmap(lambda key: jax.random.normal(key, variance.shape, jnp.float32))(rows[1])
        return rows[0] + (safe.sqrt(variance)[None, :] * scatter.astype(variance.dtype)).reshape(
            rows[0].shape
        )

    keys = jax.random.split(jax.random.fold_in(key, 1), len(draws))
    return map_blocks(block, (draws, keys), size=max(1, 2**15 // len(variance)))


@kernel("shape")
def _covariance(field: RandomField, first: jax.Array, second: jax.Array, shape: Shape) -> jax.Array:
    return field._covariance(first, second).reshape(shape)


@kernel()
def _marginals(
    field: RandomField, points: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array | None, jax.Array | None]:
    mean, sd, share = map_blocks(field._moments, points, size=field._block_size)
    if field._is_normal:
        return mean, sd, None, None
    centres, width = field._mixture(points, field._fixed_latent(), share)
    return mean, sd, mean[:, None] + sd[:, None] * centres, sd * width
