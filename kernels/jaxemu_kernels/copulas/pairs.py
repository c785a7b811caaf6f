"""Pair copulas, on normal scores: a rotation is then a change of sign, and both tails keep their digits.

A pair is four numbers: its family, its strength, 1 / nu (Student's only), and its rotation, whose two bits
flip the first and the second score. Strength has about one meaning in all families, Fisher's z of the scores'
correlation, so that any family can be evaluated with any pair's numbers, as `vmap` of a `switch` does.
"""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxemu_kernels.distributions.student import log_peak

FAMILIES = ("independence", "gaussian", "student", "clayton", "gumbel", "frank")
# Scores are cut off here, at a probability of 1e-12.
LIMIT = 7.0
# Gaussian and Student pairs take a strength of either sign. The others get theirs from the rotation.
STRENGTHS = (0.004, 4.5)
INVERSE_NUS = (1 / 50, 1 / 2)
INDEPENDENT = (0.0, 0.0, 0.1, 0.0)


def natural(family: str, strength: Array) -> Array:
    """The family's usual parameter."""
    size = jnp.maximum(jnp.abs(strength), STRENGTHS[0] / 4)
    if family == "clayton":
        return 1.8 * jnp.expm1(0.9 * size)
    if family == "gumbel":
        return jnp.exp(0.8 * size)
    return 6 * jnp.sinh(size) if family == "frank" else jnp.tanh(strength)


def _softplus(x: Array) -> Array:
    return jnp.where(x > 0, x, 0) + jnp.log1p(jnp.exp(jnp.where(x > 0, -x, x)))


def _log_expm1(x: Array) -> Array:
    return x + jnp.log(-jnp.expm1(-x))


def surprise(score: Array) -> Array:
    """-log of the normal distribution function."""
    tail = lax.erfc(jnp.where(score < 0, -score, score) * math.sqrt(0.5)) / 2
    return -jnp.where(score < 0, jnp.log(tail), jnp.log1p(-tail))


def _score(surprise: Array) -> Array:
    surprise = jnp.clip(surprise, 1e-13, 30)
    low = surprise > math.log(2)
    size = ndtri(jnp.where(low, jnp.exp(-surprise), -jnp.expm1(-surprise)))
    return jnp.where(low, size, -size)


def _hill(y: Array, nu: Array) -> Array:
    """A normal score over the root of y = (nu - 1/2) log(1 + t^2 / nu): Hill's expansion for Student's t."""
    b = 48 * (nu - 0.5) ** 2
    return 1 + (y + 3 - (((0.4 * y + 3.3) * y + 24) * y + 85.5) / (0.8 * y**2 + 100 + b)) / b


def _normal_of_t(t: Array, nu: Array) -> Array:
    square = t**2 / nu + 1e-12
    ratio = (nu - 0.5) * jnp.log1p(square) / square
    return t * jnp.sqrt(ratio / nu) * _hill(ratio * square, nu)


def _t_of_normal(score: Array, nu: Array) -> Array:
    # The iteration contracts by less than a tenth a step for nu = 2 at three deviations, and faster elsewhere.
    factor = lax.fori_loop(0, 5, lambda _, f: _hill((score / f) ** 2, nu), jnp.ones_like(score))
    root = score / factor / jnp.sqrt(nu - 0.5)
    square = root**2 + 1e-12
    return root * jnp.sqrt(nu * jnp.expm1(square) / square)


def _nu(shape: Array) -> Array:
    return 1 / jnp.maximum(shape[1], INVERSE_NUS[0] / 4)


def _gaussian_density(shape: Array, x: Array, y: Array) -> Array:
    cosh = jnp.cosh(shape[0])
    return jnp.log(cosh) + (y**2 - (cosh * y - jnp.sinh(shape[0]) * x) ** 2) / 2


def _student_density(shape: Array, x: Array, y: Array) -> Array:
    nu, cosh = _nu(shape), jnp.cosh(shape[0])
    t = _t_of_normal(jnp.stack([x, y]), nu)
    constant = jnp.log(cosh) - 2 * log_peak(nu)
    joint = jnp.log1p((t[0] ** 2 + (cosh * t[1] - jnp.sinh(shape[0]) * t[0]) ** 2) / nu)
    return constant - (nu + 2) / 2 * joint + (nu + 1) / 2 * jnp.log1p(t**2 / nu).sum(axis=0)


# In the Archimedean families a and b are the surprises of the first and the second score.


def _clayton_excess(theta: Array, a: Array, b: Array) -> Array:
    return _softplus(_log_expm1(theta * b) - theta * a)


def _clayton_density(shape: Array, a: Array, b: Array) -> Array:
    theta = natural("clayton", shape[0])
    return jnp.log1p(theta) + (1 + theta) * b - theta * a - (2 + 1 / theta) * _clayton_excess(theta, a, b)


def _clayton(shape: Array, a: Array, b: Array) -> Array:
    theta = natural("clayton", shape[0])
    return (1 + 1 / theta) * _clayton_excess(theta, a, b)


def _clayton_inverse(shape: Array, a: Array, c: Array) -> Array:
    theta = natural("clayton", shape[0])
    return _softplus(theta * a + _log_expm1(c * theta / (1 + theta))) / theta


def _gumbel_density(shape: Array, a: Array, b: Array) -> Array:
    theta, ratio = natural("gumbel", shape[0]), jnp.log(b / a)
    y = _softplus(theta * ratio) / theta
    whole = a * jnp.exp(y)
    return a + b - whole + (theta - 1) * (ratio - 2 * y) + jnp.log1p((theta - 1) / whole)


def _gumbel(shape: Array, a: Array, b: Array) -> Array:
    theta = natural("gumbel", shape[0])
    y = _softplus(theta * jnp.log(b / a)) / theta
    return a * jnp.expm1(y) + (theta - 1) * y


def _gumbel_inverse(shape: Array, a: Array, c: Array) -> Array:
    theta = natural("gumbel", shape[0])

    def newton(_: Array, y: Array) -> Array:
        grown = a * jnp.expm1(y)
        return y - (grown + (theta - 1) * y - c) / (grown + a + theta - 1)

    # Both starts lie above the root of a convex function, so the steps descend to it.
    y = lax.fori_loop(0, 7, newton, jnp.minimum(c / (a + theta - 1), jnp.log1p(c / a)))
    return a * jnp.exp(_log_expm1(theta * y) / theta)


def _frank_parts(shape: Array, a: Array, b: Array) -> tuple[Array, ...]:
    theta, v = natural("frank", shape[0]), jnp.exp(-b)
    # The bound keeps float32 finite. A pair so far from the diagonal has no probability to speak of.
    gap = jnp.clip(theta * (jnp.exp(-a) - v), -50, 50)
    return theta, gap, -jnp.expm1(-theta * v), -jnp.expm1(theta * jnp.expm1(-b))


def _frank_density(shape: Array, a: Array, b: Array) -> Array:
    theta, gap, below, above = _frank_parts(shape, a, b)
    return jnp.log(-theta * jnp.expm1(-theta)) + gap - 2 * jnp.log(below + jnp.exp(gap) * above)


def _frank(shape: Array, a: Array, b: Array) -> Array:
    _, gap, below, above = _frank_parts(shape, a, b)
    return _softplus(gap + jnp.log(above / below))


def _frank_inverse(shape: Array, a: Array, c: Array) -> Array:
    theta = natural("frank", shape[0])
    odds, rest = _log_expm1(c) - theta * jnp.exp(-a), jnp.log(-jnp.expm1(-theta))
    below = _softplus(rest + theta - _softplus(odds + theta))
    above = _softplus(rest + theta - _softplus(-odds))
    return jnp.log1p(above / below)


def signs(pair: Array) -> tuple[Array, Array]:
    """What the rotation multiplies the two scores by."""
    rotation = jnp.round(pair[3])
    return 1 - 2 * (rotation % 2), 1 - 2 * (rotation // 2)


def family_of(pair: Array) -> Array:
    return jnp.round(pair[0]).astype(jnp.int32)


def prepare(pair: Array, x: Array, y: Array) -> Array:
    """What `density` takes, `(2, n)`: the rotated scores, or for an Archimedean family their surprises."""
    scores = jnp.clip(jnp.stack(signs(pair))[:, None] * jnp.stack([x, y]), -LIMIT, LIMIT)
    return lax.cond(family_of(pair) >= 3, surprise, lambda scores: scores, scores)


def density(family: Array, shape: Array, prepared: Array) -> Array:
    """The `(n,)` log densities of the copula. `shape` is the pair's strength and 1 / nu."""
    densities = [_gaussian_density, _student_density, _clayton_density, _gumbel_density, _frank_density]
    # Under vmap every branch runs, and the Archimedean ones must not meet a negative number.
    positive = jnp.where(family >= 3, prepared, 1)
    branches = [
        lambda f=f, data=prepared if k < 2 else positive: f(shape, data[0], data[1])
        for k, f in enumerate(densities)
    ]
    return lax.switch(family, [lambda: jnp.zeros_like(prepared[0]), *branches])


def conditional(pair: Array, given: Array, score: Array, inverse: Array | bool = False) -> Array:
    """The normal score of the second variable's law given the first (the h-function), or its inverse.

    `inverse` may be traced, so that a loop over both directions compiles their common parts once.
    """
    first, second = signs(pair)
    family, shape = family_of(pair), pair[1:3]

    def regress(x: Array, y: Array, spread: Array | float) -> Array:
        cosh, sinh = jnp.cosh(shape[0]), jnp.sinh(shape[0])
        return lax.select(inverse, (spread * y + sinh * x) / cosh, (cosh * y - sinh * x) / spread)

    def student(scores: Array) -> Array:
        nu, extra = _nu(shape), jnp.asarray(inverse, shape.dtype)
        x, y = _t_of_normal(jnp.clip(scores, -LIMIT, LIMIT), jnp.stack([nu, nu + extra])[:, None])
        return _normal_of_t(regress(x, y, jnp.sqrt((nu + x**2) / (nu + 1))), nu + 1 - extra)

    def archimedean(scores: Array) -> Array:
        maps = [_clayton, _gumbel, _frank, _clayton_inverse, _gumbel_inverse, _frank_inverse]
        a, b = surprise(jnp.clip(scores, -LIMIT, LIMIT))
        if inverse is False:
            return _score(lax.switch(family - 3, maps[:3], shape, a, b))
        return _score(lax.switch(jnp.where(inverse, family, family - 3), maps, shape, a, b))

    branches = [
        lambda scores: scores[1],
        lambda scores: regress(scores[0], scores[1], 1.0),
        student,
        archimedean,
    ]
    return second * lax.switch(jnp.minimum(family, 3), branches, jnp.stack([first * given, second * score]))


def swapped(pair: Array) -> Array:
    """The same copula with its two variables exchanged."""
    rotation = jnp.round(pair[3])
    return pair.at[3].set(2 * (rotation % 2) + rotation // 2)
