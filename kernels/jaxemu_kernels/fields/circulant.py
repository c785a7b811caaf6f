"""A stationary field on a periodic grid, whose covariance the Fourier transform makes diagonal.

This is the circulant embedding of Wood and Chan (1994), and of Dietrich and Newsam (1997). The field is white noise
convolved with a kernel, and the grid that is wanted is a corner of the period.
"""

import math

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact, UInt32

from .white_noise import normals

Shape = tuple[int, ...]


def lags(size: int, dtype: DTypeLike) -> Float[Array, " size"]:
    """The signed number of cells from cell 0 to each cell of a period, the shorter way round."""
    steps = jnp.arange(size)
    return jnp.where(2 * steps > size, steps - size, steps).astype(dtype)


def root_spectrum(row: Float[Array, "*period"], shape: Shape) -> tuple[Float[Array, "..."], Float[Array, ""]]:
    """The square roots of the eigenvalues for the covariances `row` of cell 0, and the error that they leave.

    Negative eigenvalues are raised to zero. The error is the largest relative change that this makes to the
    variance, or to the variogram at any lag within a grid of this `shape`.
    """
    eps, values = float(jnp.finfo(row.dtype).eps), jnp.fft.rfftn(row).real
    row, scale = lax.stop_gradient(row), lax.stop_gradient(jnp.abs(row).max())
    # The floor is the transform's rounding, below which the root's derivative would be noise.
    raised = jnp.maximum(values, eps / 8 * scale * jnp.linalg.norm((row / scale).ravel()))
    added = lax.stop_gradient(jnp.fft.irfftn(raised - values, row.shape))
    at_zero = (0,) * row.ndim
    changes = jnp.abs(added[at_zero] - added) / (row[at_zero] - row + 1e3 * eps * scale)
    for axis, size in enumerate(shape):
        inside = jnp.abs(lags(row.shape[axis], row.dtype)) < size
        changes = jnp.where(jnp.expand_dims(inside, [a for a in range(row.ndim) if a != axis]), changes, 0)
    return jnp.sqrt(raised), jnp.maximum(changes.max(), added[at_zero] / row[at_zero])


def white_spectrum(seed: UInt32[Array, "2"], period: Shape, dtype: DTypeLike) -> Inexact[Array, "..."]:
    """A draw with the law of `rfftn` of white noise, made without the transform. The last size must be even."""
    shape, scale = (*period[:-1], period[-1] // 2 + 1), math.sqrt(math.prod(period) / 2)
    axes, place = tuple(range(len(period) - 1)), lax.broadcasted_iota(jnp.int32, shape, len(shape) - 1)

    def part(stream: int, parity: int) -> Array:
        values = normals(seed, shape, stream)
        # The first and last planes are their own conjugates: even in the real part, and odd in the imaginary.
        for plane, own in ((0, stream + 2), (shape[-1] - 1, stream + 4)):
            free = lax.optimization_barrier(normals(seed, (*period[:-1], 1), own))
            mirrored = jnp.roll(jnp.flip(free, axes), 1, axes) if axes else free
            # The barriers keep these few numbers out of the loop over all, which would compute them again and again.
            values = jnp.where(
                place == plane, lax.optimization_barrier((free + parity * mirrored) * 0.5**0.5), values
            )
        return values.astype(dtype) * scale

    return lax.complex(part(0, 1), part(1, -1))


def field(
    spectrum: Inexact[Array, "*half"], root: Float[Array, "*half"], period: Shape, shape: Shape
) -> Float[Array, "..."]:
    """The field of this `shape` from the transform of white noise."""
    scaled = lax.complex(spectrum.real * root, spectrum.imag * root)
    return jnp.fft.irfftn(scaled, period)[tuple(map(slice, shape))]


def window(period: Shape, longer: Shape, shape: Shape) -> tuple[Array, ...]:
    """An index into a `longer` period: the cells of the grid, and those nearest to it on both sides."""
    rows = []
    for size, whole, own in zip(period, longer, shape, strict=True):
        steps = jnp.arange(size)
        rows.append(jnp.where(steps < (size + own) // 2, steps, steps + whole - size))
    return jnp.ix_(*rows)
