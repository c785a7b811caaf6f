"""Stationary correlation functions, whose derivatives are right at zero distance too.

Points arrive as `gaps`: one array of differences for each input, over its lengthscale. All that follows is
elementwise, so XLA fuses it and no array with an axis of inputs is ever made.
"""

import functools
import math
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxemu_kernels import safe


def total(terms: Sequence[Array]) -> Array:
    """The sum of arrays of one shape."""
    return functools.reduce(operator.add, terms)


def has_closed_form(nu: float) -> bool:
    """Whether the Matérn function is a polynomial of modest degree times an exponential."""
    return nu % 1 == 0.5 and nu < 10


def _polynomial(z: Array, nu: float) -> Array:
    """The factor of exp(-z) in the Matérn function (Rasmussen and Williams, Eq. 4.16)."""
    p = int(nu)
    value = jnp.full_like(z, 2**p / math.perm(2 * p, p))
    for k in reversed(range(p)):
        value = value * z + 2**k * math.comb(p, k) / math.perm(2 * p, k)
    return value


def _horizon(array: Array) -> float:
    """A z past which exp(-z) is zero in this precision."""
    return 20 - math.log(float(jnp.finfo(array.dtype).tiny))


def _scale_mixture(square: Array, nu: float) -> Array:
    """E[exp(-z² / 4U)] for U ~ Gamma(nu), by the trapezoidal rule in log U.

    This is the Matérn function of any order. The rule converges geometrically, and as a mixture of Gaussian
    correlations it is positive definite exactly.
    """
    step = min(0.25, 0.6 / math.sqrt(nu))
    first, last = -min(36 / nu + 9 / math.sqrt(nu), 80), math.log1p(40 / nu + 9 / math.sqrt(nu))
    nodes = [first + step * i for i in range(int((last - first) / step) + 2)]
    weights = [math.exp(nu * (t - math.expm1(t))) for t in nodes]
    weights[0] /= -math.expm1(-nu * step)  # The nodes further left, as a geometric series.
    mass = sum(weights)
    rule = [(weight / mass, math.exp(-t) / (4 * nu)) for weight, t in zip(weights, nodes, strict=True)]

    def add(value: Array, node: Array) -> tuple[Array, None]:
        return value + node[0] * jnp.exp(-node[1] * square), None

    add = jax.checkpoint(add, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    return lax.scan(add, jnp.zeros_like(square), jnp.asarray(rule, square.dtype))[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _closed_form(square: Array, nu: float) -> Array:
    z = jnp.minimum(jnp.sqrt(square), _horizon(square))
    return _polynomial(z, nu) * jnp.exp(-z)


@_closed_form.defjvp
def _closed_form_jvp(nu: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # In z² the slope is a Matérn function of the order below, so no square root is differentiated.
    (square,), (change,) = primals, tangents
    value = _closed_form(square, nu)
    if nu > 1:
        return value, _closed_form(square, nu - 1) * (-0.25 / (nu - 1)) * change
    return value, safe.divide(-value / 2, safe.sqrt(square)) * change


def matern(square: Array, nu: float) -> Array:
    """The Matérn correlation at a squared scaled distance. An infinite `nu` gives exp(-square / 2)."""
    if math.isinf(nu):
        return jnp.exp(-square / 2)
    return (_closed_form if has_closed_form(nu) else _scale_mixture)(2 * nu * square, nu)


def separable_matern(gaps: Sequence[Array], nu: float) -> Array:
    """The product of one-dimensional Matérn correlations."""
    if has_closed_form(nu):
        return _separable(tuple(gaps), nu)
    return functools.reduce(operator.mul, [matern(gap**2, nu) for gap in gaps])


def separable_slope(gap: Array, nu: float) -> Array:
    """The derivative of the log of a one-dimensional Matérn correlation of closed form."""
    if nu < 1:
        return -jnp.sign(gap)
    z = jnp.minimum(math.sqrt(2 * nu) * jnp.abs(gap), _horizon(gap))
    return -nu / (nu - 1) * gap * _polynomial(z, nu - 1) / _polynomial(z, nu)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _separable(gaps: tuple[Array, ...], nu: float) -> Array:
    horizon = _horizon(gaps[0])
    zs = [jnp.minimum(math.sqrt(2 * nu) * jnp.abs(gap), horizon) for gap in gaps]
    # One exponential serves as many inputs as can be multiplied without overflow.
    group = max(int((horizon - 20) / (max(int(nu), 1) * math.log(horizon))), 1)
    factors = []
    for start in range(0, len(zs), group):
        part = zs[start : start + group]
        factors.append(
            functools.reduce(operator.mul, [_polynomial(z, nu) for z in part]) * jnp.exp(-total(part))
        )
    return functools.reduce(operator.mul, factors)


@_separable.defjvp
def _separable_jvp(
    nu: float, primals: tuple[tuple[Array, ...]], tangents: tuple[tuple[Array, ...]]
) -> tuple[Array, Array]:
    value = _separable(primals[0], nu)
    pairs = zip(primals[0], tangents[0], strict=True)
    return value, value * total([separable_slope(gap, nu) * change for gap, change in pairs])


@jax.custom_jvp
def log(value: Array) -> Array:
    """The logarithm of a positive number, in operations that XLA vectorises, as it does not float64's own."""
    if value.dtype != jnp.float64:
        return jnp.log(value)
    bits = lax.bitcast_convert_type(value, jnp.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # The offset, 1 / sqrt(2), centres the mantissa on one.
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio, series = (mantissa - 1) / (mantissa + 1), 2 / 21
    for odd in range(19, 0, -2):
        series = series * ratio**2 + 2 / odd
    return exponent.astype(jnp.int32).astype(value.dtype) * math.log(2) + ratio * series


log.defjvps(lambda change, _, value: change / value)


def absolute_power(gap: Array, power: Array) -> Array:
    """|gap| to the `power`, with finite derivatives in both at zero."""
    zero = gap == 0
    rough = jnp.exp(power * log(jnp.abs(jnp.where(zero, 1, gap))))
    # At zero only the square has a second derivative, and it is not zero.
    return jnp.where(zero, jnp.where(power == 2, gap**2, 0), rough)


def power_exponential(gaps: Sequence[Array], powers: Sequence[Array]) -> Array:
    """exp(-sum of |gap| to its power)."""
    return jnp.exp(-total([absolute_power(gap, power) for gap, power in zip(gaps, powers, strict=True)]))
