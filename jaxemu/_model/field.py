"""Random fields: a decoder applied to a latent law."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import MAX_VALUES, as_array
from jaxemu._inputs.quasi import normal_points
from jaxemu._staging.padding import by_rows, small
from jaxemu._staging.tracing import to_device
from jaxemu._types import Key, Numbers, Shape
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel, map_blocks

from .emulator import Emulator, unflatten
from .latent_law import Law
from .predictive import Predictive, normal
from .sampled import MANY_POINTS, SIZE, Sampled, check_tails, many_quantiles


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

    def _loadings(self, points: jax.Array) -> jax.Array:
        """`(n, r)` change of a linear field for a unit of each latent entry."""
        return self._modes(points) * safe.sqrt(self.eigenvalues)[None, :]

    @property
    def _is_linear(self) -> bool:
        return False

    @property
    def _is_normal(self) -> bool:
        return False

    def _fixed_latent(self) -> jax.Array:
        return self.law._transform(to_device(normal_points(SIZE, self.law.dimension)))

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

    def _predictive(self, points: jax.Array) -> Predictive:
        if self._is_normal:
            return normal(*self._mean_and_variance(points))
        return self._prepared()._predictive(points)

    def _prepared(self) -> Emulator:
        return self if self._is_normal else Sampled.of(self)

    @property
    def _is_sampled(self) -> bool:
        """Whether the laws at points are those of a fixed sample, for want of a closed form."""
        return not self._is_normal and type(self)._predictive is RandomField._predictive

    def _given(self, points: jax.Array, noise: jax.Array) -> Predictive:
        """The law at each point given the latent vector that its own row of standard normal `noise` stands for."""
        values = jax.vmap(lambda point, latent: self._realize(point[None], latent[None])[0, 0])(
            points, self.law._transform(noise)
        )
        variance = self._noise_variance(points)
        return normal(values, jnp.zeros_like(values) if variance is None else variance)

    def _at(self, method: str, x: "Numbers | None", *arguments: jax.Array, axis: int = 0) -> jax.Array:
        if method not in ("quantile", "exceedance") or not self._is_sampled:
            return super()._at(method, x, *arguments, axis=axis)
        points, shape = self._locate(x)
        if method == "quantile" and len(points) > MANY_POINTS:
            result = many_quantiles(self, points, arguments[0], shape)
        else:
            result = super()._at(method, x, *arguments, axis=axis)
        check_tails(self, method, points, arguments[0], result)
        return result

    def _sample(self, key: jax.Array, points: jax.Array, num: int) -> jax.Array:
        return self._draw(key, points, num, points.shape[:1])

    def _draw(self, key: jax.Array, points: jax.Array, num: int, shape: Shape) -> jax.Array:
        # Three kernels, since the random numbers are most of the compilation and the number of terms, which
        # changes from one fit to the next, should not repeat it.
        draws, noise = _decode(self, points, self.law.sample(key, num=num), shape)
        return draws if noise is None else _add_noise(key, draws, noise)

    @property
    def _draws_extend(self) -> bool:
        return True

    def sample(self, key: Key, x: "Numbers | None" = None, *, num: int) -> jax.Array:
        """`(num, n)` new fields, with their noise. Gradients flow to `x` and to the model."""
        return super().sample(key, x, num=num)

    def covariance(self, x: "Numbers | None" = None, x2: "Numbers | None" = None) -> jax.Array:
        """The covariance of the smooth field between `x` and `x2` (by default `x` again), `(n, m)`."""
        first, shape = self._locate(x)
        second, shape2 = (first, shape) if x2 is None else self._locate(x2, "x2")
        check_limit(len(first) * len(second), MAX_VALUES, "the number of covariances", "give fewer points")
        if x is None:
            return _covariance(self, first, second, shape + shape2)
        return by_rows(_covariance, self, first, second)

    def modes(self, x: "Numbers | None" = None) -> jax.Array:
        """The eigenfunctions, `(n, r)`, orthonormal under the inputs' law or the domain's measure."""
        return self._at("_modes", x)

    def sample_latent(self, key: Key, *, num: int) -> jax.Array:
        """`(num, r)` latent vectors with zero mean and unit variance: those behind `sample` with this key."""
        return self.law.sample(key, num=num)

    def realize(self, latent: Numbers, x: "Numbers | None" = None) -> jax.Array:
        """The fields of `(num, r)` latent vectors, `(num, n)`; or of one `(r,)` vector, `(n,)`."""
        vectors = as_array(latent, "latent")
        size = self.law.dimension
        if vectors.ndim not in (1, 2) or vectors.shape[-1] != size:
            raise InputError(f"latent must have shape (num, {size}) or ({size},), but has {vectors.shape}")
        if vectors.ndim == 1:
            return to_device(small(self._at("_realize", x, to_device(vectors[None]), axis=1))[0])
        return self._at("_realize", x, to_device(vectors), axis=1)

    def condition(self, x: Numbers, y: Numbers, noise: Numbers = 0.0) -> "RandomField":
        """The field given measurements `y` at `x` with errors of variance `noise`. Gaussian latents only."""
        raise InputError("condition needs a field that is linear in its latent vector, and this one is not")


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
def _covariance(
    field: RandomField, first: jax.Array, second: jax.Array, shape: Shape | None = None
) -> jax.Array:
    return field._covariance(first, second).reshape(shape or (len(first), len(second)))
