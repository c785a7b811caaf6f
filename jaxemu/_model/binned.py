"""Quantiles of mixtures of thousands of normals, at the cost of one pass over their centres.

The centres' weights are spread onto a lattice by quadratic B-splines, and the cumulative weights are smoothed by a
normal kernel. The splines add the same variance wherever a centre lies, and the kernel is narrower by that much, so
each normal keeps its weight, mean and variance. A quantile is then off by under 0.002 standard deviations.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .mixtures import Mixed, invert, solve
from .predictive import Scaled, Side

_ROWS = 32
_NODES = _ROWS**2
_WINDOW = 80
"""How many nodes the kernel covers: eight of its deviations each way."""
_FURTHEST = 4.0
"""The normal score past which a quantile comes from the mixture itself."""
# The weights of the three nearest nodes, as polynomials in the distance past the first midpoint.
_SPLINES = np.array([[0.5, 0.5, 0.0], [-1.0, 1.0, 0.0], [0.5, -1.0, 0.5]])


def mixture(centres: jax.Array, widths: jax.Array, weights: jax.Array | None) -> Mixed:
    """At each of n points, normals with `(n, num)` centres, `(n,)` deviations and `(num,)` weights."""
    return Mixed(Scaled(centres, widths[:, None]), None if weights is None else weights[None, :])


@jax.custom_jvp
def at_scores(centres: jax.Array, widths: jax.Array, weights: jax.Array | None, z: jax.Array) -> jax.Array:
    """`(k, n)` quantiles at k normal scores, of a `mixture` of zero mean, unit variance and widths from 0.05."""
    spacing = widths / 5 + 0.015
    # In units of the spacing, the splines add a variance of 1/4, and summing over nodes takes 1/12 away.
    lattice = _Lattice(
        _masses(centres / spacing[:, None], weights), jnp.sqrt((widths / spacing) ** 2 - 1 / 6)
    )
    end = jnp.full_like(widths, (_NODES - _WINDOW) / 2 - 2)

    def one(z: jax.Array) -> jax.Array:
        # The centres' own quantile, stretched to unit variance, is right for a normal law.
        stretch = lax.rsqrt(jnp.maximum(1 - widths**2, 0.1))
        guess = jnp.where(stretch < 3, lattice.unsmoothed(z) * stretch, z / spacing)
        place = solve(lattice.tail_and_log_density, z, -end, end, guess)
        found = (jnp.abs(place) < end - 1) & (jnp.abs(z) <= _FURTHEST)
        law, quantiles = mixture(centres, widths, weights), place * spacing
        return lax.cond(found.all(), lambda: quantiles, lambda: jnp.where(found, quantiles, law.at_score(z)))

    return lax.map(one, z)


@at_scores.defjvp
def _at_scores_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    roots = at_scores(*primals)
    fixed = lax.stop_gradient(roots)

    def exact(centres: jax.Array, widths: jax.Array, weights: jax.Array | None, z: jax.Array) -> jax.Array:
        law = mixture(centres, widths, weights)
        return lax.map(lambda pair: invert(law, pair[0], pair[1], pair[1], pair[1]), (z, fixed))

    return roots, jax.jvp(exact, primals, tangents)[1]


def _masses(places: jax.Array, weights: jax.Array | None) -> jax.Array:
    """`(n, nodes)` weights of `(n, num)` places, which count from the middle node. The ends take all beyond them."""
    count, num = places.shape
    places = jnp.clip(places + (_NODES - 1) / 2, 0, _NODES - 3)
    first = places.astype(jnp.int32)
    past = (places - first.astype(places.dtype))[:, :, None]
    a, b, c = jnp.asarray(_SPLINES, places.dtype)[:, None, None, :]
    shares = (a + past * (b + past * c)) * (1 / num if weights is None else weights[None, :, None])
    starts = first + _NODES * jnp.arange(count, dtype=jnp.int32)[:, None]
    return lax.scatter_add(
        jnp.zeros(count * _NODES, places.dtype),
        starts.reshape(-1, 1),
        shares.reshape(-1, 3),
        lax.ScatterDimensionNumbers((1,), (), (0,)),
    ).reshape(count, _NODES)


class _Lattice:
    """Laws with `masses` at the integers about zero, smoothed by normal kernels of these `widths`."""

    def __init__(self, masses: jax.Array, widths: jax.Array) -> None:
        # Two small products are several times faster than a cumulative sum.
        rows, upto = masses.reshape(-1, _ROWS, _ROWS), jnp.triu(jnp.ones((_ROWS, _ROWS), masses.dtype))
        totals = rows.sum(axis=2)
        below = rows @ upto + (totals @ jnp.triu(upto, 1))[:, :, None]
        above = rows @ (1 - upto) + (totals @ (1 - upto))[:, :, None]
        # The weight on either side of the midpoint that follows each node.
        self.tails, self.widths = jnp.stack([below, above]).reshape(2, *masses.shape), widths

    def unsmoothed(self, z: jax.Array) -> jax.Array:
        below = self.tails[0] < lax.erfc(-z * math.sqrt(0.5)) / 2
        return below.sum(axis=1, dtype=z.dtype) - _NODES / 2

    def tail_and_log_density(self, y: jax.Array, side: Side) -> tuple[jax.Array, jax.Array]:
        first = jnp.clip((y + (_NODES - _WINDOW) / 2).astype(jnp.int32), 0, _NODES - _WINDOW)
        which = (jnp.asarray(side) > 0).astype(jnp.int32)
        tails = jax.vmap(lambda rows, at: lax.dynamic_slice(rows, (which, at), (1, _WINDOW))[0], (1, 0))(
            self.tails, first
        )
        offsets = (
            jnp.arange(_WINDOW, dtype=y.dtype)[None] + (first.astype(y.dtype) + (1 - _NODES) / 2 - y)[:, None]
        )
        scores = offsets / self.widths[:, None]
        terms = tails * jnp.exp(-(scores**2) / 2) / (math.sqrt(2 * math.pi) * self.widths[:, None])
        return terms.sum(axis=1), jnp.log(-side * (terms * scores).sum(axis=1) / self.widths)
