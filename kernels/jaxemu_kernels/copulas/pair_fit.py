"""The choice of a pair copula: maximum likelihood in each family and rotation, and then the least AIC."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxemu_kernels.staging import on_cpu, precise

from . import pairs

# Each candidate's family, and whether it is turned by half a circle from the data's own direction.
_CANDIDATES = ((1, 0), (2, 0), (3, 0), (3, 1), (4, 0), (4, 1), (5, 0))
# Central differences: three points for one parameter, and seven for two.
_STENCIL = ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1))
_STUDENT = pairs.FAMILIES.index("student")


def _bounds(family: Array, dtype: jnp.dtype) -> tuple[Array, Array]:
    least = jnp.where(family <= _STUDENT, -pairs.STRENGTHS[1], pairs.STRENGTHS[0])
    lower = jnp.stack([least, pairs.INVERSE_NUS[0]]).astype(dtype)
    return lower, jnp.asarray([pairs.STRENGTHS[1], pairs.INVERSE_NUS[1]], dtype)


def _spacing(dtype: jnp.dtype) -> float:
    """The differences' step. The optimum and its slope are off by its square, and jitter by rounding over it."""
    return 4e-4 if dtype == jnp.float64 else 1e-2


def _inverse(curvature: Array, cross: Array, free: Array) -> Array:
    """Minus the inverse Hessian in the free parameters. `curvature` is minus the Hessian's diagonal."""
    curvature = jnp.where(free, jnp.maximum(curvature, 1e-3), 1)
    cross = jnp.where(free.all() & (cross**2 < curvature.prod()), cross, 0)
    adjugate = jnp.where(jnp.eye(2, dtype=bool), jnp.where(free, curvature[::-1], 0)[None, :], cross)
    return adjugate / (curvature.prod() - cross**2)


def _maximise(pair: Array, data: Array, weights: Array, tolerance: Array) -> tuple[Array, Array, Array]:
    """Newton's method from `pair`: the better pair, its mean log likelihood, and `_inverse` there.

    Differences take the place of derivatives, so that each family's density is compiled only once.
    """
    family, dtype = pairs.family_of(pair), pair.dtype
    lower, upper = _bounds(family, dtype)
    spacing = _spacing(dtype)
    stencil = spacing * jnp.asarray(_STENCIL, dtype)
    both = family == _STUDENT

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        shape, _, _, count, _ = state

        def likelihood(offset: Array) -> Array:
            return (pairs.density(family, shape + offset, data) * weights).sum()

        def evaluate(k: Array, f: Array) -> Array:
            return f.at[k].set(likelihood(stencil[k]))

        if on_cpu():
            f = lax.fori_loop(0, jnp.where(both, 7, 3), evaluate, jnp.zeros(7, dtype))
        else:
            f = jax.vmap(likelihood)(stencil)
        slope = (f[1:5:2] - f[2:5:2]) / (2 * spacing)
        curvature = (2 * f[0] - f[1:5:2] - f[2:5:2]) / spacing**2
        cross = ((f[5] + f[6] - 2 * f[0]) / spacing**2 + curvature.sum()) / 2
        pinned = jnp.where(slope < 0, shape <= lower, shape >= upper)
        free = jnp.stack([True, both]) & ~pinned
        inverse = _inverse(curvature, cross, free)
        move = (inverse * slope[None, :]).sum(axis=1)
        # A reach that shrinks breaks any cycle.
        reach = jnp.asarray([1.0, 0.2], dtype) * 0.85 ** count.astype(dtype)
        new = jnp.clip(shape + move / jnp.maximum((jnp.abs(move) / reach).max(), 1), lower, upper)
        move = new - shape
        gain = (slope * move - curvature * move**2 / 2).sum() + cross * move.prod()
        return new, f[0] + gain, jnp.abs(move).max(), count + 1, inverse

    start = jnp.clip(pair[1:3], lower, upper), jnp.zeros((), dtype), jnp.ones((), dtype), jnp.zeros((), int)
    shape, value, _, _, inverse = lax.while_loop(
        lambda state: (state[2] > tolerance) & (state[3] < 25), step, (*start, jnp.zeros((2, 2), dtype))
    )
    return pair.at[1:3].set(shape), value, inverse


def _search(x: Array, y: Array, mask: Array) -> tuple[Array, Array, Array]:
    dtype, count = x.dtype, mask.sum()
    weights = mask / count
    centred = jnp.stack([x, y])
    centred = centred - (centred @ weights)[:, None]
    products = (centred * weights[None, :]) @ centred.T
    varies = jnp.diagonal(products).min() > 1e-8
    correlation = jnp.clip(products[0, 1] * lax.rsqrt(products[0, 0] * products[1, 1] + 1e-20), -0.999, 0.999)
    families, turns = jnp.asarray(_CANDIDATES, dtype).T
    # Negative dependence flips the first score, and a half turn flips both.
    rotations = jnp.where(correlation < 0, 1 + turns, 3 * turns)
    strength, inverse_nu = jnp.full_like(turns, jnp.arctanh(jnp.abs(correlation))), jnp.full_like(turns, 0.1)
    starts = jnp.stack([families, strength, inverse_nu, rotations], axis=1)

    # Every candidate is fitted roughly. The last turn of the loop refines the best, if that beats independence.
    def attempt(k: Array, best: tuple[Array, ...]) -> tuple[Array, ...]:
        final = k == len(starts)
        start = jnp.where(final, best[0], starts[jnp.minimum(k, len(starts) - 1)])
        fine = 1e-9 if dtype == jnp.float64 else 1e-3
        tolerance = jnp.where(final, jnp.where(start[0] > 0, fine, 2), 0.02).astype(dtype)
        pair, value, inverse = _maximise(start, pairs.prepare(start, x, y), weights, tolerance)
        gain = count * value - jnp.where(start[0] == _STUDENT, 2, 1)
        better = varies & jnp.where(final, start[0] > 0, gain > best[1])
        return tuple(
            jnp.where(better, new, old) for new, old in zip((pair, gain, inverse), best, strict=True)
        )

    independent = jnp.asarray(pairs.INDEPENDENT, dtype), jnp.zeros((), dtype), jnp.zeros((2, 2), dtype)
    pair, gain, inverse = lax.fori_loop(0, len(starts) + 1, attempt, independent)
    return pair, gain - jnp.where(pair[0] == _STUDENT, 2, 1) * jnp.maximum(jnp.log(count) / 2 - 1, 0), inverse


@jax.custom_jvp
def choose(x: Float[Array, " n"], y: Float[Array, " n"], mask: Float[Array, " n"]) -> tuple[Array, Array]:
    """The best pair for the scores where `mask` is one, and by how much it beats independence under BIC."""
    return _search(x, y, mask)[:2]


@choose.defjvp
@precise
def _choose_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The implicit function theorem, on the differences that the search brought to zero."""
    x, y, mask = primals
    pair, gain, inverse = _search(*lax.stop_gradient(primals))
    spacing = _spacing(x.dtype)
    # Each score is prepared alone. The tangents stay out of its `cond`, which JAX cannot transpose under vmap.
    data, slopes = jax.jvp(lambda x, y: pairs.prepare(pair, x, y), (x, y), (jnp.ones_like(x),) * 2)
    change = slopes * jnp.stack(tangents[:2])

    def rate(shape: Array) -> Array:
        return jax.grad(lambda data: (pairs.density(pairs.family_of(pair), shape, data) * mask).sum())(data)

    rates = lax.map(rate, pair[None, 1:3] + spacing * jnp.asarray(_STENCIL[1:5], x.dtype))
    push = ((rates[::2] - rates[1::2]) * change[None]).sum(axis=(1, 2)) / (2 * spacing * mask.sum())
    return (pair, gain), (jnp.pad(inverse @ push, 1), jnp.zeros_like(gain))
