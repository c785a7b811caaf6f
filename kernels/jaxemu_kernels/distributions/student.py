"""Student's t distribution: tail, quantile and log density. The degrees of freedom carry no gradient."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betainc, ndtr, ndtri

_SERIES = (691 / 88, -31 / 36, 17 / 112, -1 / 20, 1 / 24, -1 / 4)


def log_peak(dof: Array) -> Array:
    """The log density at zero, less the standard normal's: log Γ((ν + 1) / 2) - log Γ(ν / 2) - log(ν / 2) / 2.

    The two log-gammas would cancel and leave their rounding, which a fit by differences magnifies. So this is their
    asymptotic series at ν + 24, brought back to ν by the recurrence of Γ.
    """
    inverse = 1 / (dof + 24)
    series = inverse * jnp.polyval(jnp.asarray(_SERIES, inverse.dtype), inverse**2)
    steps = jnp.log1p(1 / jnp.add.outer(jnp.arange(0, 24, 2, dtype=inverse.dtype), dof))
    return series + jnp.log1p(24 / dof) / 2 - steps.sum(axis=0)


def log_density(t: Array, dof: Array) -> Array:
    """The log density at `t`."""
    return log_peak(dof) - math.log(2 * math.pi) / 2 - (dof + 1) / 2 * jnp.log1p(t**2 / dof)


@jax.custom_jvp
def exceedance(t: Array, dof: Array) -> Array:
    """P(T > t)."""
    switch = 200 if t.dtype == jnp.float64 else 20
    few, square = jnp.minimum(dof, switch), t**2
    central = square < 1
    part = betainc(
        jnp.where(central, 0.5, few / 2),
        jnp.where(central, few / 2, 0.5),
        jnp.where(central, square, few) / (few + square),
    )
    # Hill's normalising series (Algorithm 395) takes over where the continued fraction loses digits.
    y, b = (dof - 0.5) * jnp.log1p(square / dof), 48 * (dof - 0.5) ** 2
    correction = (((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y**2 + 100 + b)
    score = ((correction + y + 3) / b + 1) * jnp.sqrt(y)
    tail = jnp.where(dof > switch, ndtr(-score), jnp.where(central, 1 - part, part) / 2)
    return jnp.where(t > 0, tail, 1 - tail)


@exceedance.defjvp
def _exceedance_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return exceedance(*primals), -jnp.exp(log_density(*primals)) * tangents[0]


@jax.custom_jvp
def quantile(level: Array, dof: Array) -> Array:
    """The `t` with P(T ≤ t) = `level`."""
    tail = jnp.minimum(level, 1 - level)

    def step(_: Array, u: Array) -> Array:
        # Newton's method on the log tail, which is concave and nearly straight in u = asinh(t).
        t = jnp.sinh(u)
        now = jnp.log(exceedance(t, dof))
        return u + (now - jnp.log(tail)) * jnp.exp(now - log_density(t, dof)) / jnp.cosh(u)

    start = jnp.sqrt(dof * jnp.expm1(ndtri(tail) ** 2 / dof))
    return jnp.sign(level - 0.5) * jnp.sinh(lax.fori_loop(0, 6, step, jnp.arcsinh(start)))


@quantile.defjvp
def _quantile_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    t = quantile(*primals)
    return t, jnp.exp(-log_density(t, primals[1])) * tangents[0]
