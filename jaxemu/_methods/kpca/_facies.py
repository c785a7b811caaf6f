"""Facies are categories: nothing but their names depends on the codes that stand for them."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_count
from jaxemu._saved import saved
from jaxemu._staging.tracing import Data, namespace, to_device
from jaxemu._types import Flag
from jaxemu_kernels.fields import cell_maps

# Fields with at most this many distinct values are facies.
MAX_FACIES = 16


@saved("kpca.facies")
class Facies(eqx.Module):
    """`(k + 1,)` codes, and the `(k, cells)` values of the mosaic at which one gives way to the next."""

    codes: jax.Array
    cuts: jax.Array
    slope: jax.Array
    """`(r, cells)` regression of the training fields on their scores."""

    def of(self, mosaic: jax.Array, latent: jax.Array, softness: jax.Array | None) -> jax.Array:
        """The facies of `(n, cells)` mosaics, which came from `latent`."""
        if softness is not None:
            return cell_maps.soft_staircase(mosaic, self.cuts, self.codes, 0.02 + 0.12 * softness)
        return _with_slope(cell_maps.staircase(mosaic, self.cuts, self.codes), latent, self.slope)


@saved("kpca.categories")
class Categories(eqx.Module):
    """Three or more facies. The mosaic has a layer for each, and in a cell the highest wins after `biases`."""

    codes: jax.Array
    biases: jax.Array
    """`(cells, k)`."""
    slope: jax.Array

    def of(self, mosaic: jax.Array, latent: jax.Array, softness: jax.Array | None) -> jax.Array:
        """The facies of `(n, cells * k)` mosaics, which came from `latent`."""
        layers = mosaic.reshape(len(mosaic), *self.biases.shape) + self.biases[None]
        if softness is not None:
            return jax.nn.softmax(layers / (0.04 + 0.24 * softness)) @ self.codes
        return _with_slope(self.codes[layers.argmax(axis=2)], latent, self.slope)


def _with_slope(exact: jax.Array, latent: jax.Array, slope: jax.Array) -> jax.Array:
    # A staircase's own derivative is zero, and of no use. The second term is zero too, but carries the
    # slope averaged over the latent law, jumps included, which by Stein's lemma is the regression's.
    return exact + (latent - jax.lax.stop_gradient(latent)) @ slope


class Coding(NamedTuple):
    """What a fit makes of the ensemble's values."""

    codes: Data | None
    """The commonest first; `None` for continuous values."""
    discrete: Flag
    """Whether the fields are facies, which a traced fit learns only when it runs."""
    hidden: Flag = False
    """Whether a traced fit has met more than two facies that it was not told of."""

    @property
    def layered(self) -> bool:
        return self.codes is not None and len(self.codes) > 2


def read_coding(rows: Data, facies: int | None) -> Coding:
    """The facies of `(R, cells)` fields. `facies` is their number, 0 for continuous values, or `None` to find out."""
    count = None if facies is None else 0 if facies is False else as_count(facies, "facies", minimum=0)
    if count == 0:
        return Coding(None, False)
    if isinstance(rows, np.ndarray):
        codes = np.empty(0)
        for start in range(0, len(rows), 64):
            block = rows[start : start + 64]
            if len(codes := np.union1d(codes, block[~np.isnan(block)])) > MAX_FACIES:
                break
        if count is not None and not count == len(codes) <= MAX_FACIES:
            found = f"over {MAX_FACIES}" if len(codes) > MAX_FACIES else len(codes)
            raise InputError(f"facies is {count}, but fields has {found} distinct values; leave facies out")
        return (
            Coding(_commonest_first(rows, codes), True)
            if 1 < len(codes) <= MAX_FACIES
            else Coding(None, False)
        )
    rows, size = jax.lax.stop_gradient(rows), max(count or 2, 2)

    def following(code: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        above = jnp.min(rows, where=rows > code, initial=np.inf)
        return (jnp.where(jnp.isfinite(above), above, code),) * 2  # pyright: ignore[reportReturnType]

    last, codes = jax.lax.scan(following, to_device(-np.inf), length=max(size, MAX_FACIES))
    more = (rows > codes[size - 1]).any()
    return Coding(
        _commonest_first(rows, codes[:size]), ~more, more & (count is not None or ~(rows > last).any())
    )


def _commonest_first(rows: Data, codes: Data) -> Data:
    xp = namespace(rows, codes)
    # Where the facies lie decides between equal counts.
    weights = 1 + 1e-3 * xp.cos(xp.arange(rows.shape[1], dtype=rows.dtype) ** 2 % 1009)
    return codes[
        xp.argsort(
            -xp.stack([((rows == code).sum(axis=0, dtype=rows.dtype) * weights).sum() for code in codes])
        )
    ]


def layers_of(values: Data, codes: Data) -> Data:
    """One for the facies that a cell has and zero for the others, on a new last axis. NaN stays."""
    xp, values = namespace(values, codes), values[..., None]
    gaps = xp.abs(values - codes.reshape((1,) * (values.ndim - 1) + (-1,)))
    return xp.where(xp.isnan(values), np.nan, (gaps == gaps.min(axis=-1, keepdims=True)).astype(values.dtype))
