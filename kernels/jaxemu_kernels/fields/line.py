"""Karhunen-Loeve problems on the unit interval, and their products."""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxemu_kernels.linalg.eigen import group_average

ORDER = 16
"""Legendre polynomials in each element."""


def exponential_pairs(rate: Float[Array, ""], count: int) -> tuple[Float[Array, " r"], ...]:
    """Eigenvalues of exp(-rate |a - b|), and w, p, c of the eigenfunctions c cos(w x - p).

    These are the pairs of Ghanem and Spanos, with their two equations joined as w = k π + 2 atan(rate / w).
    """
    turns = math.pi * jnp.arange(count, dtype=rate.dtype)

    def newton(_: Array, w: Array) -> Array:
        return w - (w - turns - 2 * jnp.arctan2(rate, w)) / (1 + 2 * rate / (w**2 + rate**2))

    start = jnp.where(turns > 0, turns, jnp.sqrt(2 * rate / (1 + 2 * rate / math.pi**2)))
    w = lax.fori_loop(0, 8, newton, start)
    values = 2 * rate / (w**2 + rate**2)
    return values, w, jnp.arctan2(rate, w), jnp.sqrt(2 / (1 + values))


def legendre(t: Float[Array, "*shape"]) -> Float[Array, "*shape order"]:
    """The polynomials that are orthonormal on [0, 1]."""

    def step(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        before, current = pair
        following = ((2 * k + 1) * (2 * t - 1) * current - k * before) / (k + 1)
        return (current, following), current * jnp.sqrt(2 * k + 1)

    rows = lax.scan(step, (jnp.zeros_like(t), jnp.ones_like(t)), jnp.arange(ORDER, dtype=t.dtype))[1]
    return jnp.moveaxis(rows, 0, -1)


def element_basis(x: Float[Array, " n"], elements: int) -> Float[Array, "n size"]:
    """Each of `elements` equal parts' `legendre` polynomials. Just past the ends they turn constant."""
    position = jnp.clip(x * elements, -0.01, elements + 0.01)
    element = jnp.clip(jnp.floor(position), 0, elements - 1)
    inside = element[:, None] == jnp.arange(elements, dtype=x.dtype)[None, :]
    return jnp.where(inside[:, :, None], legendre(position - element)[:, None, :], 0).reshape(len(x), -1)


def galerkin(
    covariance: Callable[[Array, Array], Array],
    nodes: Float[Array, " q"],
    weights: Float[Array, " q"],
    elements: int,
) -> Float[Array, "size size"]:
    """The covariance operator in the basis `element_basis * sqrt(elements)`, by a Gauss rule on [0, 1].

    A rough covariance has its kink where a = b. An element's own block is therefore integrated over the
    triangle b < a, which keeps the convergence spectral.
    """
    starts = jnp.arange(elements, dtype=nodes.dtype)[:, None]
    x = (starts + nodes[None, :]) / elements
    tests = weights[:, None] * legendre(nodes)
    blocks = jnp.einsum("qp,eqfs,sr->epfr", tests, covariance(x[:, :, None, None], x[None, None]), tests)
    below = nodes[:, None] * nodes[None, :]
    values = covariance(x[:, :, None], (starts[:, :, None] + below[None]) / elements)
    trials = (nodes[:, None] * weights[None, :])[:, :, None] * legendre(below)
    half = jnp.einsum("qp,eqs,qsr->epr", tests, values, trials)
    own = jnp.eye(elements, dtype=bool)[:, None, :, None]
    matrix = jnp.where(own, (half + half.swapaxes(1, 2))[:, :, None, :], blocks)
    return matrix.reshape(elements * ORDER, -1) / elements


def _ordered(values: Array, count: int) -> tuple[Array, Array]:
    """Where the `count` largest stand, equal ones in the order given, and a label that equal ones share."""
    order = jnp.argsort(-values)
    ranked = values[order]
    apart = ranked[1:] <= ranked[:-1] * (1 - 32 * float(jnp.finfo(values.dtype).eps))
    labels = jnp.cumsum(jnp.concatenate([jnp.zeros(1, bool), apart]), dtype=jnp.int32)
    return lax.sort((labels, order), num_keys=2)[1][:count], labels[:count]


def largest_products(factors: Sequence[Array], count: int) -> tuple[Float[Array, " r"], Int[Array, "d r"]]:
    """The `count` largest products of one entry of each descending list, and those entries' places.

    Equal products come in a fixed order, and share their derivative as in `spectrum`.
    """
    values = factors[0][:count]
    index = labels = jnp.arange(len(values), dtype=jnp.int32)
    index = index[None, :]
    for factor in factors[1:]:
        # The product of the entries i and j, counted from 1, is below i j - 1 others.
        lengths = [min(count // (j + 1), len(values)) for j in range(min(len(factor), count))]
        ends = jnp.cumsum(jnp.array([0, *lengths], jnp.int32), dtype=jnp.int32)
        place = jnp.arange(sum(lengths), dtype=jnp.int32)
        j = jnp.searchsorted(ends, place, side="right") - 1
        i = place - ends[j]
        products = values[i] * factor[j]
        best, labels = _ordered(lax.stop_gradient(products), count)
        values, index = products[best], jnp.concatenate([index[:, i[best]], j[None, best]])
    return lax.cummin(lax.stop_gradient(values)) + group_average(
        values - lax.stop_gradient(values), labels
    ), index
