"""A grid as the corner of a longer, periodic one, and how long that must be."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import check_limit
from jaxemu._staging.tracing import to_device
from jaxemu._types import Shape
from jaxemu.covariance._base import Covariance
from jaxemu_kernels.fields import circulant
from jaxemu_kernels.fields.white_noise import normals
from jaxemu_kernels.staging import kernel, map_blocks

from ._sampler import Sampler

MAX_PERIOD = 160_000_000
TOLERANCE = 0.01
"""Of the variogram, relative, at any lag."""
# A period of so many cells costs next to nothing, so a small grid gets it.
_FREE = 2**16
# A period does not grow by itself past this many cells.
_AFFORDABLE = 2**24
# The correlation that may be left between opposite edges of the grid.
_NEGLIGIBLE = TOLERANCE / 2


class Embedding(Sampler):
    """White noise on the cells of `lattice`, of which those in a `period` around the grid are used.

    The lattice depends on the grid alone unless that is too short, and each cell keeps its noise whatever the
    period. So one latent vector serves covariances of every range.
    """

    root: jax.Array
    shape: Shape = eqx.field(static=True)
    period: Shape = eqx.field(static=True)
    lattice: Shape = eqx.field(static=True)

    @property
    def size(self) -> int:
        return math.prod(self.lattice)

    @property
    def together(self) -> int:
        return max(2**19 // math.prod(self.period), 1)

    def _field(self, spectrum: jax.Array) -> jax.Array:
        return circulant.field(spectrum, self.root, self.period, self.shape).ravel()

    def _white(self, seed: jax.Array) -> jax.Array:
        return circulant.white_spectrum(seed, self.period, self.root.dtype)

    def apply(self, latent: jax.Array) -> jax.Array:
        def one(noise: jax.Array) -> jax.Array:
            if self.period != self.lattice:
                noise = noise[circulant.window(self.period, self.lattice, self.shape)]
            return self._field(jnp.fft.rfftn(noise))

        return jax.vmap(one)(latent.reshape(-1, *self.lattice))

    def latent(self, seeds: jax.Array) -> jax.Array:
        def one(seed: jax.Array) -> jax.Array:
            noise = jnp.fft.irfftn(self._white(seed), self.period)
            if self.period == self.lattice:
                return noise.ravel()
            unused = normals(seed, self.lattice, stream=6).astype(noise.dtype)
            return unused.at[circulant.window(self.period, self.lattice, self.shape)].set(noise).ravel()

        return jax.vmap(one)(seeds)

    def draw(self, seeds: jax.Array) -> jax.Array:
        return jax.vmap(lambda seed: self._field(self._white(seed)))(seeds)


def _at_lags(covariance: Covariance, spacing: jax.Array, period: Shape) -> jax.Array:
    """The covariances of cell 0 with every cell of a period."""
    first, *others = (circulant.lags(size, spacing.dtype) * spacing[i] for i, size in enumerate(period))

    def block(rows: jax.Array) -> jax.Array:
        gaps = jnp.stack(jnp.meshgrid(rows, *others, indexing="ij"), axis=-1)
        return covariance._pairs(gaps, jnp.zeros((1,) * len(period) + (len(period),), gaps.dtype))

    return map_blocks(block, first, size=max(2**18 // math.prod(period[1:]), 1))


@kernel("shape", "period", "lattice")
def embed(
    covariance: Covariance, spacing: jax.Array, shape: Shape, period: Shape, lattice: Shape
) -> tuple[Embedding, jax.Array]:
    """The sampler, and its largest relative error in the variogram."""
    root, error = circulant.root_spectrum(_at_lags(covariance, spacing, period), shape)
    return Embedding(root, shape, period, lattice), error


@kernel("period")
def _decay(covariance: Covariance, spacing: jax.Array, period: Shape) -> list[jax.Array]:
    """For each axis, the largest correlation at each number of cells along it, up to half of the period."""
    row = jnp.abs(_at_lags(covariance, spacing, period))
    axes = range(len(period))
    return [row.max([a for a in axes if a != axis])[: period[axis] // 2 + 1] / row.max() for axis in axes]


def _quick(size: float) -> int:
    """The next even length with no prime factor above 5."""
    from scipy.fft import next_fast_len

    return 2 * (next_fast_len(math.ceil(size / 2 - 1e-9), real=True) or 1)


def lattice_of(shape: Shape, padding: np.ndarray | None) -> Shape:
    """Twice the grid along each axis, and up to eight times a small grid; or `padding` times."""
    if padding is None:
        long = max(sum(size > 1 for size in shape), 1)
        factor = min(max((_FREE / math.prod(shape)) ** (1 / long), 2), 8)
        padding = np.where(np.array(shape) > 1, factor, 1)
    lattice = tuple(
        1 if size == 1 and axis < len(shape) - 1 else _quick(size * times)
        for axis, (size, times) in enumerate(zip(shape, padding, strict=True))
    )
    check_limit(
        math.prod(lattice), MAX_PERIOD, "the number of cells with their padding", "use fewer, or less padding"
    )
    return lattice


def adapted(covariance: Covariance, spacing: jax.Array, shape: Shape) -> tuple[Embedding, jax.Array]:
    """The embedding with a short period where the covariance dies out soon, and a long one where it must."""
    lattice = period = lattice_of(shape, None)
    wrapped = 0.0
    if math.prod(lattice) > 2 * _FREE:
        decay = jax.device_get(_decay(covariance, spacing, lattice))
        reaches = [np.flatnonzero(row > _NEGLIGIBLE).max(initial=0) + 1 for row in decay]
        period = tuple(
            min(_quick(size + reach), most) if reach < size else most
            for size, reach, most in zip(shape, reaches, lattice, strict=True)
        )
        # In a period of under twice the grid, opposite edges are neighbours the other way round.
        wrapped = max(
            row[own - size + 1 : size].max(initial=0)
            for row, own, size in zip(decay, period, shape, strict=True)
        )
    best = sampler, error = embed(covariance, spacing, shape, period, lattice)
    while jax.device_get(error) > TOLERANCE:
        # Negative eigenvalues come from the kink where the covariance is folded, so the worst axes are doubled.
        folds = np.array([row[-1] for row in jax.device_get(_decay(covariance, spacing, period))]) * (
            np.array(shape) > 1
        )
        period = tuple(
            size * (2 if fold >= folds.max() / 4 else 1) for size, fold in zip(period, folds, strict=True)
        )
        if math.prod(period) > _AFFORDABLE or not folds.max() > 1e-6:
            break
        lattice = tuple(map(max, lattice, period))
        sampler, error = embed(covariance, spacing, shape, period, lattice)
        if jax.device_get(error) < jax.device_get(best[1]) / 2 or jax.device_get(error) <= TOLERANCE:
            best = sampler, error
    return best[0], to_device(max(jax.device_get(best[1]), wrapped))
