"""Predictive laws made of laws of different kinds: their mixture, and several outputs side by side."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxemu_kernels.staging import precise

from .mixtures import Mixed, invert
from .predictive import Predictive, Side


class Blend(Predictive):
    """A mixture of `parts`, which have one batch shape. `weights`, one a part, are positive and sum to one."""

    parts: tuple[Predictive, ...]
    weights: jax.Array

    @precise
    def average(self, values: list[jax.Array]) -> jax.Array:
        """The weighted mean of one array for each part."""
        return jnp.stack(values, axis=-1) @ self.weights

    def mean(self) -> jax.Array:
        return self.average([part.mean() for part in self.parts])

    def variance(self) -> jax.Array:
        mean = self.mean()
        return self.average([part.variance() + (part.mean() - mean) ** 2 for part in self.parts])

    def log_density(self, y: jax.Array) -> jax.Array:
        logs = [part.log_density(y) + jnp.log(self.weights[i]) for i, part in enumerate(self.parts)]
        return jax.nn.logsumexp(jnp.stack(logs), axis=0)

    def tail(self, y: jax.Array, side: Side) -> jax.Array:
        return self.average([part.tail(y, side) for part in self.parts])

    def at_score(self, z: jax.Array) -> jax.Array:
        lower, upper, guess = quantile_range(self, z)
        return invert(self, z, lower, upper, guess)


def quantile_range(law: Predictive, z: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The least, the greatest and the average of the quantiles of a law's components, which need no solver."""
    if isinstance(law, Blend):
        lower, upper, middle = zip(*(quantile_range(part, z) for part in law.parts), strict=True)
        return jnp.stack(lower).min(axis=0), jnp.stack(upper).max(axis=0), law.average(list(middle))
    if isinstance(law, Mixed):
        own = law.components.at_score(law._to_components(z))
        return own.min(axis=law.axis), own.max(axis=law.axis), law._average(own)
    own = law.at_score(z)
    return own, own, own


class SideBySide(Predictive):
    """The laws of several outputs, which form the batch's last axis."""

    parts: tuple[Predictive, ...]

    def _each(self, function: Callable[..., jax.Array], *arguments: Side) -> jax.Array:
        def column(values: Side, index: int) -> Side:
            if jnp.ndim(values) == 0:
                return values
            return jnp.asarray(values)[..., min(index, jnp.shape(values)[-1] - 1)]

        results = [function(part, *(column(a, i) for a in arguments)) for i, part in enumerate(self.parts)]
        return jnp.stack(results, axis=-1)

    def mean(self) -> jax.Array:
        return self._each(lambda part: part.mean())

    def variance(self) -> jax.Array:
        return self._each(lambda part: part.variance())

    def log_density(self, y: jax.Array) -> jax.Array:
        return self._each(lambda part, y: part.log_density(y), y)

    def tail(self, y: jax.Array, side: Side) -> jax.Array:
        return self._each(lambda part, y, side: part.tail(y, side), y, side)

    def at_score(self, z: jax.Array) -> jax.Array:
        return self._each(lambda part, z: part.at_score(z), z)

    def quantile(self, level: jax.Array) -> jax.Array:
        return self._each(lambda part, level: part.quantile(level), level)
