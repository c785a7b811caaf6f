"""A process as a sum of global terms and a remainder, and the kriging of that remainder from near sites.

The terms are the trend's and those that predict the process from a few landmarks, whose coefficients are standard
normal. What they leave has short correlations, so that a few neighbours say nearly all about it.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._saved import saved
from jaxemu.covariance import Covariance
from jaxemu_kernels import safe
from jaxemu_kernels.gp import kriging, tree
from jaxemu_kernels.staging import map_blocks, on_cpu

from ._dense import assemble, stable_cholesky
from ._families import cross_matrix
from ._solver import Prior, basis

LANDMARKS = 256
_MOST_TABLED = 2**18


def metric(covariance: Covariance, points: jax.Array) -> jax.Array:
    """For each input, one over the distance along it at which the variogram reaches a twentieth of the variance."""
    steps, origin = jnp.asarray(np.geomspace(1e-6, 1e6, 256), points.dtype), jnp.zeros_like(points[:1])

    def along(axis: jax.Array) -> jax.Array:
        far = steps[:, None] * axis[None, :]
        variances = (covariance._diagonal(origin) + covariance._diagonal(far)) / 2
        variogram = 1 - safe.divide(cross_matrix(covariance, origin, far)[0], variances)
        return 1 / steps[jnp.minimum((variogram - variogram[0] < 0.05).sum(), len(steps) - 1)]

    covariance = lax.stop_gradient(covariance)
    return lax.map(along, jnp.eye(points.shape[1], dtype=points.dtype))


def cloud(points: jax.Array, order: jax.Array, count: int) -> jax.Array:
    """Points where predictions may be wanted: sites, and as many whose inputs are mixed, which fall in the gaps."""
    places, rng = order.reshape(-1), np.random.default_rng(0)
    shares = (np.arange(count // 2) + rng.uniform(size=count // 2)) / (count // 2)
    real = (places >= 0).sum().astype(points.dtype)
    some = points[places[jnp.minimum(shares.astype(points.dtype) * real, real - 1).astype(jnp.int32)]]
    mixed = rng.permuted(np.tile(np.arange(len(some))[:, None], (1, points.shape[1])), axis=0)
    return jnp.concatenate([some, jnp.take_along_axis(some, mixed, axis=0)])


def spread_centres(points: jax.Array, rates: jax.Array, count: int) -> jax.Array:
    """The centres of `count` groups of like extent: those nearest to points that were each farthest from the last."""
    scaled = lax.stop_gradient(points) * rates[None, :]

    def pick(index: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        least, group = state
        squares = ((scaled - scaled[jnp.argmax(least)][None, :]) ** 2).sum(axis=1)
        return jnp.minimum(least, squares), jnp.where(squares < least, index.astype(group.dtype), group)

    start = (jnp.full_like(scaled[:, 0], jnp.inf), jnp.zeros(len(points), jnp.int32))
    members = jax.nn.one_hot(lax.fori_loop(0, count, pick, start)[1], count, dtype=points.dtype).T
    return members @ points / jnp.maximum(members.sum(axis=1, keepdims=True), 1)


class Kriged(NamedTuple):
    """The remainder at each of `m` points, predicted from its neighbours."""

    sites: jax.Array
    """`(m, count)`, or -1 where there are no more."""
    weights: jax.Array
    terms: jax.Array
    """`(m, r + q)`: the terms at the point, less their prediction by the same weights."""
    variance: jax.Array


@saved("gp.split")
class Split(eqx.Module):
    """A prior with its landmarks, and a tree of its sites."""

    covariance: Covariance
    points: jax.Array
    noise: jax.Array
    """`(n,)`, with the jitter."""
    rates: jax.Array
    places: jax.Array
    """The tree's order."""
    leaves: jax.Array
    """Their boxes."""
    landmarks: jax.Array
    factor: jax.Array
    """Of the landmarks' covariance."""
    trend: tuple[int, ...] = eqx.field(static=True)
    table: jax.Array | None = None
    """The terms at every site, which only `tabled` holds, for the length of one call."""

    @classmethod
    def of(cls, prior: Prior, noise: jax.Array, jitter: jax.Array) -> Self:
        covariance, trend, points, present = prior
        rates = metric(covariance, points)
        order = tree.arrange(lax.stop_gradient(points) * rates[None, :], present)
        count = min(LANDMARKS, len(order))
        landmarks = spread_centres(cloud(points, order, count * tree.LEAF), rates, count)
        matrix, ones = cross_matrix(covariance, landmarks, landmarks), jnp.ones_like(landmarks[:, 0])
        factor = stable_cholesky(matrix, 100 * jitter * ones, ones, jnp.diagonal(matrix).mean())[0]
        leaves = tree.boxes(points, order)
        return cls(
            covariance,
            points,
            noise + jitter,
            rates,
            order.astype(points.dtype),
            leaves,
            landmarks,
            factor,
            trend,
        )

    @property
    def order(self) -> jax.Array:
        return jnp.round(self.places).astype(jnp.int32)

    @property
    def rank(self) -> int:
        """The number of landmarks."""
        return self.landmarks.shape[-2]

    def terms(self, points: jax.Array) -> jax.Array:
        """`(..., r + q)`: the landmarks' terms, and then the trend's."""
        rows = points.reshape(-1, points.shape[-1])
        shared = kriging.solve_lower(self.factor, cross_matrix(self.covariance, rows, self.landmarks).T)
        return jnp.concatenate([shared.T, basis(rows, self.trend)], axis=1).reshape(*points.shape[:-1], -1)

    def tabled(self, uses: int) -> Self:
        """The same, but quicker if the terms of sites will be needed so many times."""
        if not len(self.points) < min(uses, _MOST_TABLED):
            return self
        return dataclasses.replace(self, table=map_blocks(self.terms, self.points, size=1024))

    def searcher(self, count: int) -> Callable[[jax.Array, jax.Array | None], jax.Array]:
        """From `(m, d)` points, and how many places of the order each may see, to `(m, count)` sites or -1."""
        points, rates, leaves = lax.stop_gradient((self.points, self.rates, self.leaves))
        order, count = self.order, min(count, len(points))
        above = tree.levels(leaves, order, count)
        return jax.vmap(
            lambda query, before: tree.nearest(
                lax.stop_gradient(query), points, rates, order, above, count, before
            )
        )

    def batch(self, count: int) -> int:
        """How many sets of so many sites to factorise together. A CPU keeps them in its cache."""
        count = max(count, 32)
        return max(2**21 // count**3 if on_cpu() else 2**25 // (count * (count + self.rank)), 1)

    def remainder(self, sites: jax.Array) -> tuple[jax.Array, jax.Array]:
        """For `(m, s)` sites, their terms, and the factors of their remainders' covariance with its noise."""
        points, real = self.points[sites], (sites >= 0).astype(self.points.dtype)
        terms = (self.terms(points) if self.table is None else self.table[sites]) * real[:, :, None]
        matrices = jax.vmap(lambda own: cross_matrix(self.covariance, own, own))(points)
        matrices -= jnp.einsum("mir,mjr->mij", terms[:, :, : self.rank], terms[:, :, : self.rank])
        return terms, kriging.cholesky(jax.vmap(assemble)(matrices, self.noise[sites], real))

    def alone(self, points: jax.Array) -> Kriged:
        """With no neighbours."""
        terms = self.terms(points)
        variance = self.covariance._diagonal(points) - (terms[:, : self.rank] ** 2).sum(axis=1)
        return Kriged(jnp.zeros((len(points), 0), jnp.int32), points[:, :0], terms, variance)

    def whitened(self, points: jax.Array, alone: Kriged, sites: jax.Array) -> tuple[jax.Array, ...]:
        """As `remainder`, and the `(m, s, 1)` whitened covariances of each point's remainder with its sites'."""
        theirs, factors = self.remainder(sites)
        cross = jax.vmap(lambda a, b: cross_matrix(self.covariance, a[None], b)[0])(
            points, self.points[sites]
        )
        shared = jnp.einsum("mir,mr->mi", theirs[:, :, : self.rank], alone.terms[:, : self.rank])
        return (
            theirs,
            factors,
            kriging.solve_lower(factors, jnp.where(sites >= 0, cross - shared, 0)[:, :, None]),
        )

    def krige(self, points: jax.Array, count: int, own: jax.Array | None = None) -> Kriged:
        """From `count` neighbours each. `own` gives the site that each point is, to leave it out."""
        if not count:
            return self.alone(points)
        search = self.searcher(count + (own is not None))

        def block(rows: tuple[jax.Array, jax.Array | None]) -> Kriged:
            points, own = rows
            alone, sites = self.alone(points), search(points, None)
            sites = sites if own is None else jnp.where(sites == own[:, None], -1, sites)
            theirs, factors, white = self.whitened(points, alone, sites)
            weights = kriging.solve_lower(factors, white, transpose=True)[:, :, 0]
            terms = alone.terms - jnp.einsum("mi,mir->mr", weights, theirs)
            return Kriged(sites, weights, terms, alone.variance - (white**2).sum(axis=(1, 2)))

        return map_blocks(block, (points, own), size=self.batch(count))

    def error_covariance(
        self, points: jax.Array, ours: Kriged, others: jax.Array, theirs: Kriged
    ) -> jax.Array:
        """`(m, l)` covariances between the errors of two krigings of the remainder."""

        def combination(points: jax.Array, kriged: Kriged) -> tuple[jax.Array, ...]:
            return (
                jnp.concatenate([points[:, None], self.points[kriged.sites]], axis=1),
                jnp.pad(-kriged.weights, ((0, 0), (1, 0)), constant_values=1),
                jnp.pad(kriged.sites, ((0, 0), (1, 0)), constant_values=-1),
            )

        places, weights, sites = (a.reshape(-1, *a.shape[2:]) for a in combination(others, theirs))

        def row(own: tuple[jax.Array, ...]) -> jax.Array:
            noise = jnp.where(own[2] >= 0, self.noise[own[2]], 0)[:, None]
            matrix = cross_matrix(self.covariance, own[0], places)
            matrix += jnp.where(own[2][:, None] == sites[None, :], noise, 0)
            return ((own[1] @ matrix) * weights).reshape(len(others), -1).sum(axis=1)

        size = max(2**20 // (len(places) * (1 + ours.sites.shape[1])), 1)
        whole = map_blocks(jax.vmap(row), combination(points, ours), size=size)
        return whole - ours.terms[:, : self.rank] @ theirs.terms[:, : self.rank].T
