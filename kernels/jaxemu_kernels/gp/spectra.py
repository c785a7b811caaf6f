"""Random frequencies of the stationary correlations, and the waves that add up to a draw of a process.

Each sampler returns `(num, d)` frequencies ω and `(num,)` weights w with E[w cos(ω·h)] equal to the correlation at
the scaled difference h. What conditioning leaves of a smooth process lies far out in its spectrum's tail, which plain
sampling would never reach. So the tail is sampled by importance, down to a probability of exp(-depth).
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

Spectrum = tuple[Array, Array]


def cosine(angle: Array) -> Array:
    """The cosine to 1e-12, as a polynomial: XLA does not vectorise its own on a CPU."""
    turns = angle / (2 * math.pi)
    square, half = (math.pi * (turns - jnp.round(turns))) ** 2, jnp.ones_like(angle)
    for order in range(18, 0, -2):
        half = 1 - square * (half * (1 / (order * (order - 1))))
    return 2 * half**2 - 1


def _tail_levels(key: Array, num: int, chances: Array, depth: Array) -> Spectrum:
    """Weighted uniform numbers in (0, 1]: column i is log-uniform with the chance `chances[i]`."""
    choice, level = 1 - jax.random.uniform(key, (2, num, len(chances)), chances.dtype)
    chances = chances[None, :]
    level = jnp.where(choice <= chances, jnp.exp(-depth * level), level)
    density = 1 - chances + jnp.where(level >= jnp.exp(-depth), chances / (depth * level), 0)
    return level, jnp.exp(-jnp.log(density).sum(axis=1))


def _chances(rates: Array) -> Array:
    """About two inputs of each frequency go to their tail, and mostly those along which the process varies."""
    return jax.lax.stop_gradient(jnp.minimum(2 * rates / rates.sum(), 0.75))


def _directions(key: Array, num: int, rates: Array) -> Spectrum:
    """Weighted uniform directions, of which every other one leans to the inputs with large `rates`."""
    stretch = jax.lax.stop_gradient(1 + 3 * rates / rates.sum())[None, :]
    leaning = (jnp.arange(num) % 2 == 0)[:, None]
    direction = jax.random.normal(key, (num, len(rates)), rates.dtype) * jnp.where(leaning, stretch, 1)
    direction /= jnp.linalg.norm(direction, axis=1, keepdims=True)
    density = -jnp.log(stretch).sum() - len(rates) / 2 * jnp.log(((direction / stretch) ** 2).sum(axis=1))
    return direction, 2 * jax.nn.sigmoid(-density)


def matern(key: Array, num: int, rates: Array, depth: Array, nu: float, separable: bool) -> Spectrum:
    """Student's law with 2 nu degrees of freedom, times the `(d,)` inverse lengthscales. `nu` may be infinite."""
    keys, dtype, shape = jax.random.split(key), rates.dtype, (num, len(rates))
    if separable or math.isinf(nu):  # Bailey's polar form, which tends to that of Box and Muller.
        level, weights = _tail_levels(keys[0], num, _chances(rates), depth)
        exponent = -jnp.log(level)
        square = 2 * exponent if math.isinf(nu) else 2 * nu * jnp.expm1(jnp.minimum(exponent / nu, 40))
        angle = 2 * math.pi * jax.random.uniform(keys[1], shape, dtype)
        return jnp.sqrt(square) * jnp.cos(angle) * rates[None, :], weights
    # The squared length over 2 nu is beta prime. It is drawn as for two inputs, stretched, and weighted to match.
    direction, weights = _directions(keys[1], num, jnp.pad(rates, (0, int(len(rates) == 1))))
    level, more = _tail_levels(keys[0], num, jnp.full(1, 0.75, dtype), depth)
    half, exponent = direction.shape[1] / 2, jnp.clip(-jnp.log(level[:, 0]) / nu, 1e-7, 40)
    square = half * jnp.expm1(exponent)
    constant = math.lgamma(nu + half) - math.lgamma(nu + 1) - math.lgamma(half) + math.log(half)
    ratio = constant - (half - 1) * jnp.log1p(1 / square) + (nu + 1) * (exponent - jnp.log1p(square))
    length = jnp.sqrt(2 * nu * square)
    return length[:, None] * direction[:, : len(rates)] * rates[None, :], weights * more * jnp.exp(ratio)


def power_exponential(key: Array, num: int, rates: Array, depth: Array, powers: Array) -> Spectrum:
    """Symmetric stable laws, by the method of Chambers, Mallows and Stuck."""
    keys, power, chances = jax.random.split(key, 3), powers[None, :], _chances(rates)
    # The angle makes the tail of a power below two, and the exponential variable that of a power near two.
    first, weights = _tail_levels(keys[0], num, chances / 2, depth)
    second, more = _tail_levels(keys[1], num, chances / 2, depth)
    rest, exponential = math.pi / 2 * first, 1e-7 - jnp.log(second)
    angle = math.pi / 2 - rest
    other = jnp.sin(
        jnp.minimum(power, 2 - power) * angle + rest
    )  # cos((1 - power) angle), without cancellation.
    logs = ((1 - power) * jnp.log(other / exponential) - jnp.log(jnp.sin(rest))) / power
    sine = jnp.where(power > 1, jnp.sin((2 - power) * angle + 2 * rest), jnp.sin(power * angle))
    size = sine * jnp.exp(jnp.minimum(logs, 40))
    return jax.random.rademacher(keys[2], size.shape, rates.dtype) * size * rates[None, :], weights * more


def spherical(key: Array, num: int, rates: Array, depth: Array) -> Spectrum:
    """The squared Fourier transform of a ball of unit diameter, for at most three inputs."""
    first, second = jax.random.split(key)
    level, weights = _tail_levels(first, num, jnp.full(1, 0.5, rates.dtype), depth)
    r = jnp.clip(
        3 / level[:, 0] - 3, 1e-2, 1e8
    )  # Half the frequency's length, with the density 3 / (3 + r)².
    ratio = 2 / math.pi * ((jnp.sin(r) / r - jnp.cos(r)) * (3 + r) / r) ** 2
    direction = jax.random.normal(second, (num, 3), rates.dtype)
    direction *= 2 * r[:, None] / jnp.linalg.norm(direction, axis=1, keepdims=True)
    return direction[:, : len(rates)] * rates[None, :], weights * ratio
