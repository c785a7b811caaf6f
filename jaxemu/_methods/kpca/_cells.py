"""A grid's cells: which are active, and the map between the user's values and centred, scaled ones."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.columns import Columns
from jaxemu._inputs.ensembles import as_ensemble
from jaxemu._saved import saved
from jaxemu._staging.tracing import Data, is_traced, namespace, on_host, to_device
from jaxemu._types import Numbers, Shape
from jaxemu_kernels.geometry import lattice
from jaxemu_kernels.staging import kernel, map_blocks

from ._facies import Coding, layers_of

# A prediction interpolates many times, and a kernel is traced only once.
_interpolate = kernel()(lattice.interpolate)


def padded(rows: Data, size: int) -> Data:
    """`rows` followed by rows of zeros, `size` in all."""
    return namespace(rows).pad(rows, [(0, size - len(rows))] + [(0, 0)] * (rows.ndim - 1))


@saved("kpca.cells")
class Cells(eqx.Module):
    """Each cell is centred on its own mean. All share one scale, which keeps distances in proportion."""

    active: jax.Array
    """`(*grid)`, 1 or 0."""
    units: Columns
    codes: jax.Array | None = None
    """Of three or more facies. A cell then has a deviation for each: that of its indicator."""

    @classmethod
    def of(cls, fields: Data, size: int, coding: Coding) -> tuple["Cells", Data, jax.Array]:
        """The cells of `(R, *grid)` fields, their scale, and the fields as `(size, cells)` deviations."""
        codes, grid = coding.codes, fields.shape[1:]
        layers = layers_of(fields, codes) if codes is not None and coding.layered else fields
        xp, rows = namespace(fields), layers.reshape(len(fields), -1)
        active = ~xp.isnan(rows[0])
        if xp is jnp:
            rows = jnp.where(active[None, :], rows, 0)
        lower, upper = rows.min(axis=0), rows.max(axis=0)
        mean = xp.where(active, rows.mean(axis=0), 0)
        if xp is np:
            mean = np.where(lower == upper, lower, mean)  # A fixed cell keeps its value to the last digit.
        varies = upper - lower > 1e-14 * xp.maximum(xp.abs(lower), xp.abs(upper))  # Beyond rounding.
        scale = xp.where(varies, upper - lower, 0).max()
        scale = xp.where(scale > 0, scale, 1.0)
        if codes is not None and not coding.layered:  # Of two facies the rarer counts as the higher.
            scale = xp.where(coding.discrete & (codes[1] < codes[0]), -scale, scale)
        if xp is np:
            deviations = np.zeros((size, rows.shape[1]))
            np.subtract(rows, mean, out=deviations[: len(rows)], where=varies)
            deviations /= scale
        else:
            deviations = padded((rows - mean[None, :]) / scale, size)
        units = Columns.of(mean, xp.broadcast_to(scale, mean.shape))
        # Waiting for the transfer frees the host's copy before the kernel matrix takes its memory.
        deviations = jax.block_until_ready(to_device(deviations))
        active, codes = (
            to_device(active.reshape(*grid, -1)[..., 0]),
            to_device(codes) if coding.layered else None,
        )
        return cls(active, units, codes), abs(scale), deviations

    @property
    def grid(self) -> Shape:
        return self.active.shape

    def centres(self) -> jax.Array:
        """`(cells, d)` indices."""
        return to_device(np.indices(self.grid).reshape(len(self.grid), -1).T)

    def read(self, fields: Numbers) -> jax.Array:
        """A caller's `(n, *grid)` fields as `(n, cells)` deviations."""
        values = as_ensemble(fields, "fields", grid=self.grid)
        if isinstance(values, np.ndarray) and not is_traced(self):
            holes = np.argwhere(np.isnan(values[0]) & (jax.device_get(self.active) > 0.5))
            if len(holes):
                raise InputError(
                    f"fields has NaN in cell {tuple(holes[0].tolist())}, which is active in the model; fill it in"
                )
        layers = values if self.codes is None else layers_of(values, on_host(self.codes))
        rows = layers.reshape(len(values), -1)
        return self.units.standardise(namespace(rows).where(namespace(rows).isnan(rows), 0, rows))

    def masked(self, values: jax.Array, fill: float = np.nan) -> jax.Array:
        """`(n, cells)` values with `fill` in the inactive cells."""
        return jnp.where(
            jnp.repeat(self.active.ravel(), values.shape[1] // self.active.size)[None] > 0.5, values, fill
        )

    def restore(self, deviations: jax.Array) -> jax.Array:
        """`(n, cells)` deviations in the user's units."""
        values = jnp.asarray(self.units.restore(deviations))
        return (
            values
            if self.codes is None
            else self.codes[values.reshape(len(values), self.active.size, -1).argmax(2)]
        )

    def at(self, values: jax.Array, points: jax.Array) -> jax.Array:
        """`(m, cells)` values at `(n, d)` points: `(m, n)`."""
        size = max(2**20 // max(len(values), 1), 64)
        return map_blocks(lambda rows: _interpolate(values, self.active, rows), points, size=size, axis=1)
