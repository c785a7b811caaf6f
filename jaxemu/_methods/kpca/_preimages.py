"""The published pre-images: ways from a latent vector back to a field."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxemu._saved import saved
from jaxemu_kernels import safe
from jaxemu_kernels.fields import kernel_pca
from jaxemu_kernels.staging import kernel, map_blocks

from ._cells import Cells
from ._embedding import Embedding


class Preimage(eqx.Module):
    """A decoder that treats each latent vector alone."""

    @abc.abstractmethod
    def decode(self, embedding: Embedding, cells: Cells, latent: jax.Array) -> jax.Array:
        """`(num, cells)` fields in the user's units, NaN where inactive, for `(num, r)` latent vectors."""


def block_size(width: int) -> int:
    """How many draws to work on together when each needs `width` numbers."""
    return max(16, min(256, 2**22 // width))


@saved("kpca.neighbours")
class Neighbours(Preimage):
    """The average of the nearest training fields, weighted by inverse distance (Eq. 47)."""

    residuals: jax.Array
    count: int = eqx.field(static=True)

    def decode(self, embedding: Embedding, cells: Cells, latent: jax.Array) -> jax.Array:
        spread = safe.sqrt(embedding.values / embedding.present.sum())[None, :]
        training = embedding.scores * spread
        residuals = jnp.where(embedding.present > 0.5, self.residuals, jnp.inf)
        gaussian = embedding.width is not None

        def block(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
            return kernel_pca.neighbours(rows * spread, training, residuals, self.count, gaussian)

        index, weights = map_blocks(block, latent, size=block_size(len(training)))
        return cells.masked(cells.restore(kernel_pca.blend(embedding.fields, index, weights)))


@saved("kpca.fixed-point")
class FixedPoint(Preimage):
    """The iteration of Mika and others (Eq. 38)."""

    def decode(self, embedding: Embedding, cells: Cells, latent: jax.Array) -> jax.Array:
        fields = embedding.fields
        # The Gram matrix makes each step cheaper, which repays it after a few draws.
        worth = len(fields) < min(fields.shape[1], 32 * len(latent))
        gram = fields @ fields.T if worth else None

        def block(rows: jax.Array) -> jax.Array:
            return cells.masked(cells.restore(_iterate(embedding, rows, gram)[0] @ fields))

        return map_blocks(block, latent, size=block_size(max(fields.shape)))


def _iterate(embedding: Embedding, latent: jax.Array, gram: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    assert embedding.width is not None
    live = jnp.where(embedding.values[None, :] > 0, latent, 0)
    beta = (live @ embedding.scores.T + embedding.present[None, :]) / embedding.present.sum()  # Eq. 24.
    beta = jnp.where(embedding.present[None, :] > 0.5, beta, 0)
    return kernel_pca.fixed_point(beta, embedding.fields, gram, embedding.width)


@kernel()
def unconverged(embedding: Embedding, latent: jax.Array) -> jax.Array:
    """The share of these latent vectors whose fixed point is still moving at the last step."""
    change = _iterate(*jax.lax.stop_gradient((embedding, latent)), None)[1]
    return (change > 1e-3).astype(latent.dtype).mean()
