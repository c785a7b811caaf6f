"""The fitted models: a random field on the ensemble's own grid."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError, check_limit, warn_accuracy
from jaxemu._inputs.checks import as_array
from jaxemu._inputs.columns import Columns
from jaxemu._inputs.quasi import normal_points
from jaxemu._model.emulator import Emulator
from jaxemu._model.field import RandomField
from jaxemu._model.latent_law import Law, as_draws
from jaxemu._model.linear import LinearField
from jaxemu._model.measurements import read_measurements
from jaxemu._model.report import Check, Report, amended
from jaxemu._saved import saved
from jaxemu._staging.tracing import is_traced, on_host, to_device
from jaxemu._types import Key, Numbers, Shape
from jaxemu_kernels import safe
from jaxemu_kernels.fields import cell_maps
from jaxemu_kernels.staging import kernel, map_blocks

from ._cells import Cells
from ._embedding import Embedding
from ._patches import Patches
from ._preimages import Preimage
from ._wells import place_wells

MAX_WELLS_TIMES_CELLS = 2**27


class _OnGrid(RandomField):
    """`x` counts cells from 0, and values between their centres are interpolated, unless they are facies."""

    _columns: Columns
    report: Report
    law: Law
    eigenvalues: jax.Array
    _cells: Cells

    def _grid(self) -> tuple[jax.Array, Shape]:
        return self._cells.centres(), self._cells.grid

    def _locate(self, x: "Numbers | None", name: str = "x") -> tuple[jax.Array, Shape]:
        points, shape = super()._locate(x, name)
        if x is not None and (beyond := _beyond(points, self._cells.grid)):
            warn_accuracy(f"{name} {beyond}; it gets the values of the nearest edge")
        return points, shape


def _beyond(points: jax.Array, grid: Shape) -> str:
    """The end of a sentence about the first point that lies beyond the grid, if one is known to."""
    if is_traced(points):
        return ""
    rows = (np.abs(jax.device_get(points) - (np.array(grid) - 1) / 2) > np.array(grid) / 2).any(axis=1)
    return f"lies beyond the grid in row {rows.argmax()}: it counts cells from 0, of {grid}" * bool(
        rows.any()
    )


def _stepped(points: jax.Array, facies: jax.Array) -> jax.Array:
    """With `facies`, the centres of the points' cells, since there is nothing between two codes."""
    return jnp.where(facies > 0.5, jnp.round(points), points)


class _Encoding(_OnGrid):
    _embedding: Embedding

    def encode(self, fields: Numbers, *, distance: Any = None) -> jax.Array:
        """The `(n, r)` latent vectors of `(n, *grid)` fields, which `realize` maps back to similar ones.

        Those of the training fields have zero mean and unit variance; times the root of `eigenvalues` they are
        the principal components in feature space (Eq. 22). A model that was fitted with a matrix of distances,
        or with a function and then saved, needs `distance`: the function, or the `(n, R)` matrix from these
        fields to the training fields.
        """
        return self._embedding.encode(self._cells, fields, distance)

    def smooth(self, amount: Numbers = 0.5) -> Self:
        """The same generator with soft choices of patch and soft edges between facies, for inversion.

        Its derivatives are exact, and a latent vector gives a similar field in both. A larger `amount`,
        from 0 to about 1, blurs more and leaves a misfit fewer local minima; it may be traced, to lower it
        step by step. A model with another pre-image is returned as it is.
        """
        softness = as_array(amount, "amount")
        if softness.ndim or (isinstance(softness, np.ndarray) and softness < 0):
            raise InputError(f"amount must be one number of at least 0, not {amount!r}")
        preimage = getattr(self, "_preimage", None)
        if not isinstance(preimage, Patches):
            return self
        return dataclasses.replace(
            self, _preimage=dataclasses.replace(preimage, softness=to_device(softness))
        )


@saved("kpca.linear")
class PCAField(_Encoding, LinearField):
    """Principal components of an ensemble, whose pre-image is exact."""

    _directions: jax.Array
    """`(r, cells)`, orthonormal."""

    def _mean(self, points: jax.Array) -> jax.Array:
        return self._cells.at(
            self._cells.restore(jnp.zeros((1, self._cells.active.size), points.dtype)), points
        )[0]

    def _modes(self, points: jax.Array) -> jax.Array:
        return self._cells.at(self._directions, points).T


@saved("kpca.field")
class KernelPCAField(_Encoding):
    """Kernel principal components of an ensemble, with a pre-image that leads back to fields.

    Exact facies are a staircase in the latent vector. In place of its zero derivative, JAX gets its average
    slope, which leads a descent the right way; `smooth` gives a form whose derivatives are exact.
    `mean`, `variance`, `covariance`, `quantile` and `exceedance` are those of a fixed sample of its draws.
    """

    _preimage: Preimage

    @property
    def _is_facies(self) -> jax.Array:
        decoder = self._preimage
        # A model saved in format 1 has no tilings, and keeps giving the values between cells that it gave.
        if isinstance(decoder, Patches) and decoder.softness is None and decoder.tilings is not None:
            return decoder.discrete
        return to_device(0.0)

    def _decode(self, latent: jax.Array) -> jax.Array:
        return self._preimage.decode(self._embedding, self._cells, latent)

    def _realize(self, points: jax.Array, latent: jax.Array) -> jax.Array:
        size, points = max(16, 2**22 // self._cells.active.size), _stepped(points, self._is_facies)
        return map_blocks(lambda rows: self._cells.at(self._decode(rows), points), latent, size=size)

    @property
    def _block_size(self) -> int:
        # Every block of points would decode the whole field again.
        return 2**31

    def _tabulated(self, draws: jax.Array | None = None) -> "_FixedSample":
        """The fixed sample behind the statistics. `draws` are those of an earlier call, which cost seconds."""
        draws = _fixed_draws(self) if draws is None else draws
        return _FixedSample(
            self._columns, self.report, self.law, self.eigenvalues, self._cells, draws, self._is_facies
        )

    def _at(self, method: str, x: "Numbers | None", *arguments: jax.Array, axis: int = 0) -> jax.Array:
        if method == "_realize" and x is None:
            return _realize_grid(self, *arguments)
        if method in ("_realize", "_modes"):
            return super()._at(method, x, *arguments, axis=axis)
        return self._tabulated()._at(method, x, *arguments, axis=axis)

    def _prepared(self) -> Emulator:
        return self._tabulated()._prepared()

    def covariance(self, x: "Numbers | None" = None, x2: "Numbers | None" = None) -> jax.Array:
        """The covariance between `x` and `x2` (by default `x` again), `(n, m)`."""
        return self._tabulated().covariance(x, x2)

    def sample(self, key: Key, x: "Numbers | None" = None, *, num: int) -> jax.Array:
        """`(num, *grid)` new fields, or their `(num, n)` values at `x`."""
        if x is None:
            return _realize_grid(self, self.law.sample(key, num=as_draws(num, self._cells.active.size)))
        return super().sample(key, x, num=num)

    def condition(self, x: Numbers, y: Numbers, noise: Numbers = 0.0) -> "KernelPCAField":
        """The generator whose every draw has the values `y` in the cells `x`, which count from 0: wells.

        It takes the same latent vectors. NaN in `y` is left out, and `noise` must be zero. The report's `misfit` is
        how far the chosen patches are from the wells before they are corrected: about 1 if no nearer than by chance.
        """
        decoder, cells = self._preimage, self._cells
        if not isinstance(decoder, Patches) or decoder.tilings is None:
            raise InputError(
                "condition needs the pre-image 'patches' of this release, or the linear kernel; fit the field again"
            )
        if is_traced(x, y, noise, self, results=True):
            raise InputError("condition sorts wells into cells; call it outside jit, vmap and grad")
        index, values, missing = _read_wells(self, decoder, x, y, noise)
        check_limit(
            len(index) * cells.active.size, MAX_WELLS_TIMES_CELLS, "wells times cells", "use fewer wells"
        )
        decoder, misfit = _conditioned(self, decoder, to_device(index), to_device(values))
        misfit, cause = (
            on_host(misfit),
            "the ensemble has few patches like the wells, so draws have specks at them",
        )
        remedy = "check x and y, or fit more fields or smaller patches"
        check = Check(misfit <= 0.3, f"{cause}; {remedy}", lambda: f"{cause} (misfit {misfit:.2g}); {remedy}")
        report = amended(self.report, [check], measurements=len(index), missing=missing, misfit=misfit)
        return dataclasses.replace(self, _preimage=decoder, report=report)


def _read_wells(
    field: KernelPCAField, decoder: Patches, x: Numbers, y: Numbers, noise: Numbers
) -> tuple[np.ndarray, np.ndarray, int]:
    """The distinct cells and their values, with those of earlier wells, and how many values are missing."""
    if beyond := _beyond(field._columns.read(x), field._cells.grid):
        raise InputError(f"x {beyond}; leave that well out")
    points, values, variances, missing = jax.device_get(read_measurements(field, x, y, noise))
    if variances.any():
        raise InputError(
            "noise must be 0: wells are honoured exactly; the linear kernel takes errors of measurement"
        )
    index = np.ravel_multi_index(tuple(np.rint(points).astype(int).T), field._cells.grid, mode="clip")
    if not (active := np.ravel(field._cells.active)[index] > 0.5).all():
        raise InputError(f"x has measurement {active.argmin()} in an inactive cell; leave it out")
    if decoder.facies and not decoder.quantiles:
        codes = np.asarray(decoder.facies.codes)
        matches = np.isclose(values[:, None], codes, rtol=1e-6, atol=0)
        if not (found := matches.any(axis=1)).all():
            raise InputError(
                f"y has {values[found.argmin()]:g}, which is none of the facies {np.sort(codes).tolist()}"
            )
        values = codes[matches.argmax(axis=1)]
    if decoder.wells:
        index, values = (
            np.r_[np.rint(decoder.wells.cells).astype(int), index],
            np.r_[decoder.wells.values, values],
        )
    cells, first, back = np.unique(index, return_index=True, return_inverse=True)
    if (clash := ~np.isclose(values, values[first][back], rtol=1e-6, atol=0)).any():
        cell = tuple(map(int, np.unravel_index(np.asarray(index)[clash.argmax()], field._cells.grid)))
        raise InputError(f"y has different values in the cell {cell}; keep one")
    return cells, values[first], missing


@kernel()
def _conditioned(
    field: KernelPCAField, decoder: Patches, cells: jax.Array, values: jax.Array
) -> tuple[Patches, jax.Array]:
    grid, index = field._cells, jnp.round(cells).astype(jnp.int32)
    picture = jnp.zeros((1, grid.active.size), values.dtype).at[0, index].set(values)
    targets = grid.read(picture.reshape(1, *grid.grid))
    if line := decoder.quantiles:
        targets = jnp.where(
            decoder.discrete > 0.5, targets, cell_maps.interpolate(targets, line.heights, line.knots)
        )
    targets = targets.reshape(grid.active.size, -1)[index]
    wells, variance = place_wells(
        cells, values, targets, decoder.pool(grid), decoder.present, grid.grid, decoder.tilings or ()
    )
    decoder = dataclasses.replace(decoder, wells=wells)
    latent = field.law._transform(to_device(normal_points(32, field.law.dimension)))
    misfits = wells.misfits(dataclasses.replace(decoder, softness=None).mosaic(latent, grid))
    return decoder, safe.divide((misfits**2).sum(axis=2).mean(), 2 * variance)


@kernel()
def _realize_grid(field: KernelPCAField, latent: jax.Array) -> jax.Array:
    return field._decode(latent).reshape(len(latent), *field._cells.grid)


class _FixedSample(_OnGrid):
    """A model's fixed sample, decoded once, from which its statistics are read a block of points at a time."""

    _draws: jax.Array
    _is_facies: jax.Array

    def _fixed_latent(self) -> jax.Array:
        return self._draws[:, :0]

    def _realize(self, points: jax.Array, latent: jax.Array) -> jax.Array:
        return self._cells.at(self._draws, _stepped(points, self._is_facies))

    def _deviations(self, points: jax.Array, latent: jax.Array) -> jax.Array:
        # One NaN would stop the search for quantiles in its whole block. The mean still carries it.
        draws = jnp.nan_to_num(self._realize(points, latent)).T
        return draws - draws.mean(axis=1, keepdims=True)

    def _covariance(self, first: jax.Array, second: jax.Array) -> jax.Array:
        left, right = (self._cells.at(jnp.zeros_like(self._draws[:1]), points) for points in (first, second))
        return super()._covariance(first, second) + left.T + right

    @property
    def _block_size(self) -> int:
        return 256


@kernel()
def _fixed_draws(field: KernelPCAField) -> jax.Array:
    num = max(256, min(4096, 2 ** (26 - (field._cells.active.size - 1).bit_length())))
    latent = field.law._transform(to_device(normal_points(int(num), field.law.dimension)))
    return field._decode(latent)
