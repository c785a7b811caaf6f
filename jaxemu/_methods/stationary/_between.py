"""Points that are not nodes: each is kriged from the nodes and the measurements around it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jaxemu._methods.expansion.kriging import Kriging, Measurements
from jaxemu._methods.expansion.search import coincide
from jaxemu.covariance._base import Covariance
from jaxemu_kernels import safe
from jaxemu_kernels.geometry import scattered
from jaxemu_kernels.staging import kernel, map_blocks

from ._neighbours import Neighbours, Sequence, krige_locally, rows_together, whole

NODES = {1: 8, 2: 36, 3: 64}
"""How many nodes a point is kriged from, by the dimension."""
_MEASUREMENTS = 16


class Surroundings(eqx.Module):
    """What is known around `k` points."""

    covariance: Covariance
    nodes: jax.Array
    extent: jax.Array
    metric: jax.Array
    data: Measurements | None

    def krige(
        self, points: jax.Array, near: jax.Array, others: tuple[jax.Array, jax.Array] | None = None
    ) -> tuple[jax.Array, jax.Array]:
        """Weights and variances given the nodes `near`, the nearest measurements, and then `others` with their noise.

        A point that is a node or an exact measurement has just that value.
        """
        around = [self.nodes[near, :-1]]
        noise = [jnp.zeros(near.shape, points.dtype)]
        hits = [coincide(points[:, None], around[0], self.extent)]
        if self.data is not None:
            count = min(_MEASUREMENTS, len(self.data.sites))
            closest = scattered.nearest(self.data.sites @ self.metric, points @ self.metric, count)
            around.append(self.data.sites[closest])
            noise.append(self.data.noise[closest])
            hits.append(coincide(points[:, None], around[1], self.extent) & (noise[1] == 0))
        if others is not None:
            around.append(others[0])
            noise.append(others[1])
            hits.append(jnp.zeros(others[1].shape, bool))
        weights, variance = krige_locally(self.covariance, points, jnp.hstack(around), jnp.hstack(noise))
        hit = jnp.hstack(hits)
        known, exact = hit.any(axis=1), jax.nn.one_hot(hit.argmax(axis=1), hit.shape[1], dtype=points.dtype)
        exact = exact + (weights - jax.lax.stop_gradient(weights))  # A smooth field keeps its slope there.
        return jnp.where(known[:, None], exact, weights), jnp.where(known, 0, variance)


@kernel()
def interpolation(given: Surroundings, points: jax.Array, near: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The `(k, q)` weights on the nodes `near`, and the variances that nodes and measurements leave.

    A measurement is the same in every draw, so its weight is already in the mean.
    """
    weights, variance = map_blocks(
        lambda rows: given.krige(*rows), (points, near), size=rows_together(near.shape[1] + 16)
    )
    return weights[:, : near.shape[1]], variance


@kernel()
def remainder(given: Surroundings, points: jax.Array, near: jax.Array, sequence: Sequence) -> Neighbours:
    """The sampler of what the nodes and the measurements leave open at these points, with its correlation."""
    count = sequence.index.shape[1]

    def block(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        targets, earlier, absent = sequence.earlier(points, rows)
        weights, variance = given.krige(targets, near[whole(sequence.nodes)[rows]], (earlier, absent))
        return weights[:, -count:], safe.sqrt(variance)

    rows = jnp.arange(len(points), dtype=jnp.int32)
    return Neighbours(sequence, *map_blocks(block, rows, size=rows_together(near.shape[1] + 16 + count)))


def weighted(values: jax.Array, near: jax.Array, weights: jax.Array) -> jax.Array:
    """`(b, k)` weighted sums of `(b, nodes)` values."""
    size = max(2**21 // (len(values) * near.shape[1]), 8)
    return map_blocks(
        lambda rows: (values[:, rows[0]] * rows[1][None]).sum(axis=2), (near, weights), size=size, axis=1
    )


class Correction(eqx.Module):
    """How a draw at the nodes is corrected to honour the measurements.

    Given the nodes, the measurements are `T (B u + D e)`, with B their weights on the nodes, `T⁻¹` one less their
    weights on earlier measurements, and e white noise. With A the Cholesky factor of their covariance, taking
    `K(nodes, sites) A⁻ᵀ (T⁻¹ A + D)⁻¹ B u` from u leaves the kriging covariance (Andrews, 1968), and e is not needed.
    """

    near: jax.Array
    weights: jax.Array
    inner: jax.Array
    """`T⁻¹ A + D`."""

    def coefficients(self, kriging: Kriging, draws: jax.Array) -> jax.Array:
        """The `(m, b)` multiples of the covariances with the sites to take from `(b, nodes)` draws."""
        simulated = weighted(draws, whole(self.near), self.weights).T
        whitened = solve_triangular(self.inner, simulated, lower=True)
        return solve_triangular(kriging.whitened.factor, whitened, lower=True, trans=1)


@kernel()
def correction(given: Surroundings, kriging: Kriging, near: jax.Array) -> Correction:
    """`given` holds no measurements: each is kriged from those before it."""
    data, size = kriging.data, len(near)
    count, scaled = min(_MEASUREMENTS, size), jax.lax.stop_gradient(data.sites @ given.metric)

    def block(rows: jax.Array) -> tuple[jax.Array, ...]:
        distances = ((scaled[rows][:, None] - scaled[None]) ** 2).sum(axis=2)
        before = jnp.arange(size, dtype=rows.dtype)[None, :] < rows[:, None]
        closest = jax.lax.top_k(jnp.where(before, -distances, -jnp.inf), count)[1]
        noise = jnp.where(closest < rows[:, None], data.noise[closest], jnp.inf)
        weights, variance = given.krige(data.sites[rows], near[rows], (data.sites[closest], noise))
        factor = kriging.whitened.factor
        return (
            weights[:, :-count],
            variance,
            factor[rows] - (weights[:, -count:, None] * factor[closest]).sum(axis=1),
        )

    rows = jnp.arange(size, dtype=jnp.int32)
    weights, variance, inner = map_blocks(block, rows, size=rows_together(near.shape[1] + count))
    return Correction(near.astype(weights.dtype), weights, inner + jnp.diag(safe.sqrt(variance + data.noise)))
