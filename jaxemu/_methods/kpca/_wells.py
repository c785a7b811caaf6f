"""Conditioning a mosaic on wells: patches that disagree with them are seldom chosen, and the rest is kriged away."""

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxemu._saved import saved
from jaxemu._types import Shape
from jaxemu_kernels import safe
from jaxemu_kernels.fields import patches

# What a patch's score loses for a squared misfit of one variance at a well in its middle. Scores span about
# 100, and a wrong facies is a misfit of about five variances. Less breaks channels, and more makes draws alike.
_STRENGTH = 6.0


@saved("kpca.wells")
class Wells(eqx.Module):
    """`m` cells and their values, each with `c` layers in the mosaic."""

    cells: jax.Array
    values: jax.Array
    targets: jax.Array
    """`(m, c)` values of the mosaic that give `values`."""
    penalties: tuple[jax.Array, ...]
    """`(patches, R)` in each pass."""
    spread: jax.Array
    """`(m, cells)` kriging weights."""

    @property
    def index(self) -> jax.Array:
        return jnp.round(jax.lax.stop_gradient(self.cells)).astype(jnp.int32)

    def steer(self, passes: tuple[patches.Pass, ...]) -> tuple[patches.Pass, ...]:
        """The passes with the penalties in their biases."""
        return tuple(
            {**one, "bias": one["bias"] - less} for one, less in zip(passes, self.penalties, strict=True)
        )

    def misfits(self, mosaic: jax.Array) -> jax.Array:
        """`(n, m, c)` for `(n, cells * c)` mosaics."""
        return self.targets[None] - mosaic.reshape(len(mosaic), -1, self.targets.shape[1])[:, self.index]

    def correct(self, mosaic: jax.Array) -> jax.Array:
        """Mosaics that meet the targets."""
        return mosaic + jnp.einsum("nmc,mx->nxc", self.misfits(mosaic), self.spread).reshape(mosaic.shape)


def place_wells(
    cells: jax.Array,
    values: jax.Array,
    targets: jax.Array,
    pool: jax.Array,
    present: jax.Array,
    grid: Shape,
    tilings: tuple[Shape, ...],
) -> tuple[Wells, jax.Array]:
    """The wells, for the `(R, cells, c)` centred fields that lend their patches, and these fields' mean variance."""
    index, variances = jnp.round(cells).astype(jnp.int32), (pool**2).sum(axis=(0, 2)) / present.sum()
    variance = variances.mean()
    misfits = safe.divide(((pool[:, index] - targets[None]) ** 2).sum(axis=2), variance)
    penalties = tuple(
        _STRENGTH * patches.reach(grid, counts, index, pool.dtype) @ misfits.T for counts in tilings
    )
    # The square of the ensemble's correlation is positive definite too, and has next to none of its sampling noise.
    unit = safe.divide(pool, safe.sqrt(variances * present.sum())[None, :, None])
    near = jnp.einsum("rmc,rxc->mx", unit[:, index], unit) ** 2
    spread = jnp.linalg.solve(near[:, index] + 1e-2 * jnp.eye(len(index), dtype=pool.dtype), near)
    return Wells(cells, values, targets, penalties, spread), variance
