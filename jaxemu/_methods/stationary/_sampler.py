"""A linear map from white noise to a zero-mean field at the nodes, and the exact one for a few nodes."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxemu._staging.tracing import float_type
from jaxemu.covariance._base import Covariance
from jaxemu_kernels.fields.white_noise import normals
from jaxemu_kernels.linalg import conditioning
from jaxemu_kernels.staging import kernel


class Sampler(eqx.Module):
    """Seeds are `(b, 2)` random words, a row for each draw."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """Of a latent vector."""

    @abc.abstractmethod
    def apply(self, latent: jax.Array) -> jax.Array:
        """`(b, nodes)` for `(b, size)`."""

    @property
    def together(self) -> int:
        """How many draws to make at once."""
        return max(2**22 // self.size, 1)

    def latent(self, seeds: jax.Array) -> jax.Array:
        """The latent vectors behind `draw`."""
        return jax.vmap(lambda seed: normals(seed, (self.size,)))(seeds).astype(float_type())

    def draw(self, seeds: jax.Array) -> jax.Array:
        return self.apply(self.latent(seeds))


class Dense(Sampler):
    """The Cholesky factor of the covariance matrix."""

    factor: jax.Array

    @property
    def size(self) -> int:
        return len(self.factor)

    def apply(self, latent: jax.Array) -> jax.Array:
        return latent @ self.factor.T


@kernel()
def dense(covariance: Covariance, nodes: jax.Array) -> tuple[Dense, jax.Array]:
    """The sampler, and the share by which its jitter raises the variogram between neighbours."""
    matrix = covariance._matrix(nodes, nodes)
    factor, share = conditioning.stable_cholesky(matrix)
    variance = jnp.diagonal(matrix)
    halves = (variance[:, None] + variance[None, :]) / 2 - matrix
    closest = jnp.where(halves > 0, halves, variance.max()).min(axis=1).mean()
    return Dense(factor), jax.lax.stop_gradient(share * variance.mean() / closest)
