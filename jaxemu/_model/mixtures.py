"""Mixtures of predictive laws, and the quantile of any law that has no closed form."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from jaxemu._types import Shape

from .predictive import Predictive, Side, UnitNormal, nearer_side


class Mixed(Predictive):
    """A mixture of `components`, whose batch has one more `axis`. `weights` sum to one along it."""

    components: Predictive
    weights: jax.Array | None = None
    """With as many axes as the components' batch, or `None` for equal weights."""
    axis: int = eqx.field(static=True, default=-1)

    def _to_components(self, values: Side) -> jax.Array:
        return jnp.expand_dims(values, self.axis) if jnp.ndim(values) else jnp.asarray(values)

    def _average(self, values: jax.Array) -> jax.Array:
        return (
            values.mean(axis=self.axis)
            if self.weights is None
            else (values * self.weights).sum(axis=self.axis)
        )

    def mean(self) -> jax.Array:
        return self._average(self.components.mean())

    def variance(self) -> jax.Array:
        return self._average(
            self.components.variance()
            + (self.components.mean() - jnp.expand_dims(self.mean(), self.axis)) ** 2
        )

    def log_density(self, y: jax.Array) -> jax.Array:
        logs = self.components.log_density(self._to_components(y))
        weights = 1 / logs.shape[self.axis] if self.weights is None else self.weights
        return jax.nn.logsumexp(logs, axis=self.axis, b=weights)

    def tail(self, y: jax.Array, side: Side) -> jax.Array:
        return self._average(self.components.tail(self._to_components(y), self._to_components(side)))

    def at_score(self, z: jax.Array) -> jax.Array:
        own = self.components.at_score(self._to_components(z))
        return invert(self, z, own.min(axis=self.axis), own.max(axis=self.axis))

    def draw(self, key: jax.Array, shape: Shape, dtype: jnp.dtype) -> jax.Array:
        if (
            self.weights is not None
        ):  # Only the inverse of the distribution function is smooth in the weights.
            return super().draw(key, shape, dtype)

        def one(key: jax.Array) -> jax.Array:
            pick, score = jax.random.split(key)
            own = self.components.at_score(self._to_components(jax.random.normal(score, shape[1:], dtype)))
            picks = jnp.expand_dims(jax.random.randint(pick, shape[1:], 0, own.shape[self.axis]), self.axis)
            return jnp.take_along_axis(own, picks, axis=self.axis).squeeze(self.axis)

        return lax.map(one, jax.random.split(key, shape[0]))


def invert(
    law: Predictive, z: jax.Array, lower: jax.Array, upper: jax.Array, guess: jax.Array | None = None
) -> jax.Array:
    """The quantile of a continuous `law` at the normal score `z`, which lies between `lower` and `upper`.

    The search starts at `guess`, or else where a normal law with the same moments has it.
    """
    frozen, side = lax.stop_gradient(law), nearer_side(z)
    if guess is None:
        guess = frozen.mean() + z * jnp.sqrt(frozen.variance())
    root = solve(
        lambda value, side: (frozen.tail(value, side), frozen.log_density(value)),
        *lax.stop_gradient((z, lower, upper, guess)),
    )
    # A Newton step of length zero carries the implicit function theorem's derivative.
    miss = side * (law.tail(root, side) - UnitNormal().tail(z, side))
    density = lax.stop_gradient(jnp.exp(law.log_density(root)))
    usable = density > float(jnp.finfo(root.dtype).tiny) ** 0.5
    return root + jnp.where(usable, (miss - lax.stop_gradient(miss)) / jnp.where(usable, density, 1), 0)


def solve(
    law: Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]],
    z: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
    guess: jax.Array,
) -> jax.Array:
    """Newton's method on the normal scores, which falls back on bisection where it makes too little progress.

    `law(value, side)` gives the tail and the log density. The result has no derivative.
    """
    eps, side = float(jnp.finfo(lower.dtype).eps), nearer_side(z)

    def step(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        value, lower, upper, last, done, count = state
        tail, log_density = law(value, side)
        score = -side * ndtri(tail)
        lower, upper = jnp.where(score < z, value, lower), jnp.where(score < z, upper, value)
        slope = jnp.exp(log_density + (score**2 + math.log(2 * math.pi)) / 2)
        new, near = value - (score - z) / slope, jnp.abs(score - z) < eps**0.6
        useful = (new >= lower) & (new <= upper) & (near | (jnp.abs(new - value) < 0.9 * last))
        new = jnp.where(done | (near & ~useful), value, jnp.where(useful, new, lower / 2 + upper / 2))
        moved = jnp.abs(new - value)
        return new, lower, upper, moved, done | near | ~(moved > eps * jnp.abs(value)), count + 1

    guess = jnp.where(jnp.isfinite(guess), jnp.clip(guess, lower, upper), lower / 2 + upper / 2)
    start = (guess, lower, upper, 2 * (upper - lower), jnp.zeros(lower.shape, bool), jnp.zeros((), jnp.int32))
    return lax.while_loop(lambda state: ~state[4].all() & (state[5] < 100), step, start)[0]
