"""The predictive law: a batch of one-dimensional laws, from which every statistic of a model follows.

A law's arrays broadcast against each other, and its methods work entry by entry on a number or on an array with
as many axes as the batch. A law with atoms gives their log mass as `log_density`, and counts them in the lower tail.
"""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from jaxemu._inputs import tfp
from jaxemu._staging.tracing import namespace, on_host, to_device
from jaxemu._types import Distribution, Shape
from jaxemu_kernels import safe
from jaxemu_kernels.distributions import student

Side = jax.Array | float
"""1 for the upper tail and -1 for the lower."""


class Predictive(eqx.Module):
    """The laws of a new run at a batch of points."""

    @abc.abstractmethod
    def mean(self) -> jax.Array: ...

    @abc.abstractmethod
    def variance(self) -> jax.Array: ...

    @abc.abstractmethod
    def log_density(self, y: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def tail(self, y: jax.Array, side: Side) -> jax.Array:
        """P(Y > y) on the upper side and P(Y ≤ y) on the lower, each to full relative precision."""

    @abc.abstractmethod
    def at_score(self, z: jax.Array) -> jax.Array:
        """The quantile at the level that `z` has under the standard normal law."""

    def quantile(self, level: jax.Array) -> jax.Array:
        return self.at_score(ndtri(level))

    def exceedance(self, y: jax.Array) -> jax.Array:
        return self.tail(y, 1.0)

    def draw(self, key: jax.Array, shape: Shape, dtype: jnp.dtype) -> jax.Array:
        """Independent draws. `shape` is their number and then the batch's shape."""
        return jax.vmap(self.at_score)(jax.random.normal(key, shape, dtype))

    def to_tfp(self) -> Distribution | None:
        """The same law as one of TensorFlow Probability's own, if it has it."""
        return None


class UnitNormal(Predictive):
    """The standard normal law."""

    def mean(self) -> jax.Array:
        return jnp.asarray(0.0)

    def variance(self) -> jax.Array:
        return jnp.asarray(1.0)

    def log_density(self, y: jax.Array) -> jax.Array:
        return -(y**2 + math.log(2 * math.pi)) / 2

    def tail(self, y: jax.Array, side: Side) -> jax.Array:
        return lax.erfc(y * (side * math.sqrt(0.5))) / 2

    def at_score(self, z: jax.Array) -> jax.Array:
        return z


class UnitStudent(Predictive):
    """Student's law with more than two degrees of freedom, which carry no gradient."""

    dof: jax.Array

    def mean(self) -> jax.Array:
        return jnp.asarray(0.0)

    def variance(self) -> jax.Array:
        return self.dof / (self.dof - 2)

    def log_density(self, y: jax.Array) -> jax.Array:
        return student.log_density(y, self.dof)

    def tail(self, y: jax.Array, side: Side) -> jax.Array:
        return student.exceedance(side * y, self.dof)

    def at_score(self, z: jax.Array) -> jax.Array:
        side = nearer_side(z)
        return -side * student.quantile(UnitNormal().tail(z, side), self.dof)

    def draw(self, key: jax.Array, shape: Shape, dtype: jnp.dtype) -> jax.Array:
        # Bailey's polar form needs no rejection loop.
        radius, angle = jax.random.uniform(key, (2, *shape), dtype)
        return jnp.sqrt(self.dof * jnp.expm1(-2 * jnp.log1p(-radius) / self.dof)) * jnp.cos(
            2 * math.pi * angle
        )


class Scaled(Predictive):
    """The law of `location + scale * U`, where U follows `unit`. The scale may be zero."""

    location: jax.Array
    scale: jax.Array
    unit: Predictive = UnitNormal()

    @property
    def _divisor(self) -> jax.Array:
        """The scale, with a floor far below the location's rounding."""
        info = jnp.finfo(self.location.dtype)
        xp, (location, scale) = namespace(self), on_host((self.location, self.scale))
        floor = xp.maximum(float(info.eps) ** 2 * xp.abs(location), float(info.tiny) ** 0.45)
        return to_device(xp.maximum(scale, lax.stop_gradient(floor) if xp is jnp else floor))

    def mean(self) -> jax.Array:
        return self.location + self.scale * self.unit.mean()

    def variance(self) -> jax.Array:
        return self.scale**2 * self.unit.variance()

    def log_density(self, y: jax.Array) -> jax.Array:
        return self.unit.log_density((y - self.location) / self._divisor) - jnp.log(self._divisor)

    def tail(self, y: jax.Array, side: Side) -> jax.Array:
        # Far from a law without variance, the derivative of the plain quotient would overflow.
        gap = y - self.location
        far = jnp.abs(gap) > 1e6 * self._divisor
        standard = jnp.where(
            far, 1e6 * jnp.sign(gap), jnp.where(far, 0, gap) / jnp.where(far, 1, self._divisor)
        )
        return self.unit.tail(standard, side)

    def at_score(self, z: jax.Array) -> jax.Array:
        return self.location + self.scale * self.unit.at_score(z)

    def draw(self, key: jax.Array, shape: Shape, dtype: jnp.dtype) -> jax.Array:
        return jax.vmap(lambda u: self.location + self.scale * u)(self.unit.draw(key, shape, dtype))

    def to_tfp(self) -> Distribution | None:
        if isinstance(self.unit, UnitStudent):
            return tfp.distributions().StudentT(self.unit.dof, self.location, self._divisor)
        if isinstance(self.unit, UnitNormal):
            return tfp.distributions().Normal(self.location, self._divisor)
        return None


def normal(mean: jax.Array, variance: jax.Array) -> Scaled:
    """Normal laws, which may have no variance."""
    return Scaled(mean, safe.sqrt(variance))


class LogNormal(Predictive):
    """The law whose logarithm is the normal law `log`."""

    log: Scaled

    def mean(self) -> jax.Array:
        return _exp(self.log.location + self.log.scale**2 / 2)

    def variance(self) -> jax.Array:
        return _exp(2 * (self.log.location + self.log.scale**2)) * -jnp.expm1(-(self.log.scale**2))

    def log_density(self, y: jax.Array) -> jax.Array:
        logs = jnp.log(jnp.where(y <= 0, 1, y))
        return jnp.where(y <= 0, -jnp.inf, self.log.log_density(logs) - logs)

    def tail(self, y: jax.Array, side: Side) -> jax.Array:
        return jnp.where(y <= 0, (1 + side) / 2, self.log.tail(jnp.log(jnp.where(y <= 0, 1, y)), side))

    def at_score(self, z: jax.Array) -> jax.Array:
        return _exp(self.log.at_score(z))

    def to_tfp(self) -> Distribution:
        return tfp.distributions().LogNormal(self.log.location, self.log._divisor)


def _exp(values: jax.Array) -> jax.Array:
    """The exponential, kept finite."""
    return jnp.exp(jnp.minimum(values, math.log(float(jnp.finfo(values.dtype).max)) - 1))


def nearer_side(z: jax.Array) -> jax.Array:
    """The side of the smaller tail at a normal score, whose probability keeps its relative precision."""
    return jnp.where(z < 0, -1, 1).astype(z.dtype)
