"""Vecchia's approximation: each node is kriged from a few earlier ones, and gets the variance that is left."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._methods.expansion.search import has_nugget
from jaxemu._staging.tracing import to_device
from jaxemu.covariance._base import Covariance
from jaxemu_kernels import safe
from jaxemu_kernels.fields import sequential
from jaxemu_kernels.linalg import conditioning
from jaxemu_kernels.staging import kernel, map_blocks

from . import _ordering
from ._sampler import Sampler

TOLERANCE = 0.03
"""Of the variogram, relative, averaged over nodes."""
_PAIRS = 256


def whole(numbers: jax.Array) -> jax.Array:
    """The integers that a model holds as floats."""
    return jnp.round(jax.lax.stop_gradient(numbers)).astype(jnp.int32)


def krige_locally(
    covariance: Covariance, targets: jax.Array, around: jax.Array, noise: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The weights and variances of `(k, d)` targets, each given its own `(k, q, d)` points with errors `noise`."""
    points = jnp.concatenate([around, targets[:, None]], axis=1)
    return conditioning.last_given_others(covariance._pairs(points[:, :, None], points[:, None]), noise)


def rows_together(count: int) -> int:
    """How many systems of `count` neighbours to solve at once."""
    return max(2**18 // count**2, 8)


class Sequence(eqx.Module):
    """An `Ordering` on the device."""

    nodes: jax.Array
    index: jax.Array
    steps: jax.Array
    width: int = eqx.field(static=True)

    @classmethod
    def of(cls, points: np.ndarray, count: int, size: int = 0) -> "Sequence":
        """Up to `size`, rows are added that have no neighbours and are the neighbours of none."""
        size = max(size, len(points))
        width = min(max(2 ** (size // 2048).bit_length(), 32), 512, size)
        nodes, index, steps = _ordering.order(points, min(count, size), width)
        idle = np.arange(len(points), size)
        nodes, index = np.append(nodes, idle), np.vstack([index, np.tile(idle[:, None], index.shape[1])])
        return cls(to_device(nodes), to_device(index), to_device(steps), width)

    @property
    def pattern(self) -> sequential.Pattern:
        return sequential.Pattern(whole(self.index), whole(self.steps), self.width)

    def earlier(self, points: jax.Array, rows: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """These rows' points, their neighbours, and a noise that is infinite where a neighbour is only filling."""
        index, nodes = whole(self.index[rows]), whole(self.nodes)
        absent = jnp.where(index == rows[:, None], jnp.inf, jnp.zeros((), points.dtype))
        return points[nodes[rows]], points[nodes[index]], absent


class Neighbours(Sampler):
    """A node's latent entry has the node's own number. Those of a nugget follow."""

    sequence: Sequence
    weights: jax.Array
    scales: jax.Array
    nugget: jax.Array | None = None
    """`(n,)` standard deviations, by node."""

    @property
    def size(self) -> int:
        return len(self.scales) * (1 if self.nugget is None else 2)

    @property
    def together(self) -> int:
        return min(max(2**24 // self.size, 1), 64)

    def apply(self, latent: jax.Array) -> jax.Array:
        nodes, count = whole(self.sequence.nodes), len(self.scales)
        values = sequential.solve(self.sequence.pattern, self.weights, latent.T[nodes] * self.scales[:, None])
        values = jnp.zeros_like(values).at[nodes].set(values, unique_indices=True).T
        return values if self.nugget is None else values + latent[:, count:] * self.nugget[None, :]


class _Continuous(Covariance):
    """A covariance without its nugget: equal points are moved apart by `step`, a few roundings."""

    covariance: Covariance
    step: jax.Array

    def _pairs(self, a: jax.Array, b: jax.Array) -> jax.Array:
        return self.covariance._pairs(
            a,
            b
            + jnp.expand_dims(self.step, range(b.ndim - 1)) * (a == b).all(-1, keepdims=True).astype(b.dtype),
        )

    def _bound(self, dimension: int) -> Covariance:
        return self


@kernel()
def factorise(covariance: Covariance, nodes: jax.Array, sequence: Sequence) -> Neighbours:
    """The sampler. A nugget is drawn apart, since it would keep near nodes from screening off the far ones."""
    smooth, nugget = covariance, None
    if has_nugget(covariance):
        step = 4 * float(jnp.finfo(nodes.dtype).eps) * jnp.abs(jax.lax.stop_gradient(nodes)).max(axis=0)
        smooth = _Continuous(covariance, step.at[-1].set(0))
        nugget = safe.sqrt(covariance._diagonal(nodes) - smooth._diagonal(nodes))
    weights, variances = map_blocks(
        lambda rows: krige_locally(smooth, *sequence.earlier(nodes, rows)),
        jnp.arange(len(nodes), dtype=jnp.int32),
        size=rows_together(sequence.index.shape[1]),
    )
    return Neighbours(sequence, weights, safe.sqrt(variances), nugget)


def variogram_error(
    sampler: Neighbours, covariance: Covariance, nodes: jax.Array, points: np.ndarray
) -> jax.Array:
    """The largest relative error of the variance, and of the variogram at lags that double from the nodes' spacing.

    `points` are the nodes in the metric. The variance of a sum of increments is known exactly, from the covariance
    and from the factor, so no field is drawn.
    """
    from scipy.spatial import KDTree

    rng, pairs = np.random.default_rng(0), []
    pool = rng.permutation(len(points))
    while len(pool) >= 16 or not pairs:
        first = rng.integers(len(points), size=_PAIRS)
        second = np.asarray(KDTree(points[pool], balanced_tree=False).query(points[first], 2)[1])[:, 1]
        pairs.append(np.r_[first, pool[np.minimum(second, len(pool) - 1)]])
        pool = pool[: len(pool) // 2 ** min(points.shape[1], 3)]
    signs = rng.choice([-1.0, 1.0], (len(pairs) + 1, _PAIRS))
    signs = np.c_[signs, -signs]
    signs[-1, _PAIRS:] = 0
    return _error(sampler, covariance, nodes, to_device(np.array([*pairs, pairs[0]])), to_device(signs))


@kernel()
def _error(
    sampler: Neighbours, covariance: Covariance, nodes: jax.Array, pairs: jax.Array, signs: jax.Array
) -> jax.Array:
    sampler, covariance, nodes = jax.lax.stop_gradient((sampler, covariance, nodes))
    index, sequence = whole(pairs), sampler.sequence
    wanted = jax.vmap(lambda at, s: s @ covariance._matrix(nodes[at], nodes[at]) @ s)(index, signs)
    sums = jax.vmap(lambda at, s: jnp.zeros_like(sampler.scales).at[at].add(s), out_axes=1)(index, signs)
    loadings = sequential.solve_transposed(sequence.pattern, sampler.weights, sums[whole(sequence.nodes)])
    reached = sampler.scales**2 @ loadings**2 + (0 if sampler.nugget is None else sampler.nugget**2 @ sums**2)
    return jnp.abs(safe.divide(reached - wanted, wanted)).max()
