"""The default pre-image: a mosaic of training patches, then a map to each cell's own law."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_count
from jaxemu._inputs.quasi import normal_points
from jaxemu._model.latent_law import Law
from jaxemu._saved import saved
from jaxemu._staging.tracing import Data, is_traced, namespace, to_device
from jaxemu._types import Shape
from jaxemu_kernels import safe
from jaxemu_kernels.fields import cell_maps, patches
from jaxemu_kernels.staging import bucket, kernel, map_blocks

from ._cells import Cells
from ._embedding import Embedding
from ._facies import Categories, Coding, Facies
from ._preimages import Preimage, block_size
from ._wells import Wells

MAX_PATCH_ENTRIES = 2**29
_BATCH = 256
_BALANCING_BATCHES = 12


@saved("kpca.quantile-map")
class QuantileMap(eqx.Module):
    """A broken line in each cell, from the mosaic's value to the field's deviation. Both are `(l, cells)`."""

    knots: jax.Array
    heights: jax.Array


@saved("kpca.patches")
class Patches(Preimage):
    """A traced fit cannot know whether the fields are facies, so it holds both maps and `discrete` picks."""

    passes: tuple[patches.Pass, ...]
    present: jax.Array
    trend: jax.Array
    """`(r, cells)` linear field with the mosaic's variance."""
    facies: Facies | Categories | None
    quantiles: QuantileMap | None
    discrete: jax.Array
    softness: jax.Array | None
    """The amount of smoothing, or `None` for exact draws."""
    tiling: Shape = eqx.field(static=True)
    """The last pass's patches along each axis."""
    tilings: tuple[Shape, ...] | None = eqx.field(static=True, default=None)
    """Those of every pass. Files of format 1 do not hold them."""
    wells: Wells | None = None

    def decode(self, embedding: Embedding, cells: Cells, latent: jax.Array) -> jax.Array:
        def block(rows: jax.Array) -> jax.Array:
            mosaic, results = self.mosaic(rows, cells), []
            if self.wells:
                mosaic = self.wells.correct(mosaic)
            if self.facies:
                results.append(self.facies.of(mosaic, rows, self.softness))
            if line := self.quantiles:
                results.append(cells.restore(cell_maps.interpolate(mosaic, line.knots, line.heights)))
            values = jnp.where(self.discrete > 0.5, results[0], results[-1])
            return cells.masked(
                values.at[:, self.wells.index].set(self.wells.values[None]) if self.wells else values
            )

        return map_blocks(block, latent, size=block_size(3 * self.trend.shape[1]))

    def pool(self, cells: Cells) -> jax.Array:
        """The `(R, cells, layers)` centred fields that lend their patches."""
        fields = patches.assemble(self.passes[-1]["values"], *_layered(cells, self.tiling))
        return fields.reshape(len(fields), cells.active.size, -1)

    def mosaic(self, latent: jax.Array, cells: Cells) -> jax.Array:
        """`(n, cells * layers)`, before the map to the ensemble's values."""
        passes = self.wells.steer(self.passes) if self.wells else self.passes
        parts = patches.run(passes, self.present, latent, self.softness)[0]
        mosaic = patches.assemble(parts, *_layered(cells, self.tiling))
        if self.softness is None:
            return mosaic
        # The linear part lets a gradient see past the patches that are in use.
        return mosaic + 0.6 * jnp.tanh(self.softness) * (latent @ self.trend - mosaic)


def _layered(cells: Cells, counts: Shape) -> tuple[Shape, Shape]:
    """The grid and its patches, with a last axis that is never cut for the layers of three or more facies."""
    return (cells.grid, counts) if cells.codes is None else ((*cells.grid, len(cells.codes)), (*counts, 1))


def read_tilings(counts: Any, grid: Shape, fields: int, layers: int) -> tuple[Shape, ...]:
    """The patches along each axis in each pass, from the user's `patches` or else the grid's shape."""
    # An axis of a few layers stays whole, unless the others are short too.
    long = [n >= min(8, max(grid) / 2) and n > 1 for n in grid]
    if counts is None:
        counts = (2, 3, 4) if sum(long) > 1 else (4, 7, 10)
    if not isinstance(counts, tuple | list) or not 1 <= len(counts) <= 16:
        raise InputError(
            f"patches must list a count for each of 1 to 16 passes, such as (2, 3, 4), not {counts!r}"
        )
    tilings = []
    for count in counts:
        if not isinstance(count, tuple | list):
            count = [as_count(count, "patches") if cut else 1 for cut in long]
        if len(count) != len(grid):
            raise InputError(
                f"patches has the entry {count!r}; give one count, or one for each of {len(grid)} axes"
            )
        tilings.append(
            tuple(min(as_count(c, "patches"), max(n // 2, 1)) for c, n in zip(count, grid, strict=True))
        )
    size = patches.entries(
        bucket(_pool_size(fields, math.prod(grid) * layers)), (*grid, layers), tuple((*t, 1) for t in tilings)
    )
    remedy = "use fewer patches or cells, or preimage='neighbours'"
    check_limit(size, MAX_PATCH_ENTRIES, "the number of entries in the patches' tables", remedy)
    return tuple(tilings)


def _pool_size(fields: int, cells: int) -> int:
    """How many of the fields lend their patches."""
    return min(fields, max(256, min(2048, 2**24 // cells)))


def fit_patches(
    rows: Data, embedding: Embedding, cells: Cells, law: Law, tilings: tuple[Shape, ...], coding: Coding
) -> Patches:
    """The pre-image for the `(R, cells)` fields `rows`, in the user's units."""
    size = _pool_size(len(rows), embedding.fields.shape[1])
    pool = np.arange(size)
    if size < len(rows):
        # Even steps along the first score make a stratified sample, whatever the order of the fields.
        first = embedding.scores[: len(rows), 0]
        order = jnp.argsort(first) if is_traced(first) else np.argsort(jax.device_get(first))
        pool = order[(2 * pool + 1) * len(rows) // (2 * size)]
    pool = namespace(pool).pad(pool, (0, bucket(size) - size))
    codes, shares, ranks, ordered = coding.codes, None, None, None
    if codes is not None:
        shares = to_device(
            namespace(rows).stack([(rows == code).mean(axis=0, dtype=float) for code in codes])
        )
        if not coding.layered:
            ranks = to_device((to_device(rows)[pool] if is_traced(pool) else rows[pool]) == codes[1])
    if codes is None or (is_traced(coding.discrete) and not coding.layered):
        ordered = _order_statistics(embedding.fields, len(rows))
    batches = -(-12 * min(max(len(pool), 128), 1024) // _BATCH)
    noise = normal_points(2**14, law.dimension)[: (_BALANCING_BATCHES + batches) * _BATCH]
    present, discrete = to_device(np.arange(len(pool)) < size), to_device(coding.discrete)
    values, scores, trend, slope = _pool(embedding, cells, jnp.asarray(pool), present, ranks, discrete)
    latent = law.transform(noise.reshape(-1, _BATCH, noise.shape[1]))
    grids, counts = zip(*(_layered(cells, tiling) for tiling in tilings), strict=True)
    passes, cuts, line = _fit(values, scores, present, latent, discrete, shares, ordered, grids[0], counts)
    facies = (
        None if cuts is None else (Categories if coding.layered else Facies)(to_device(codes), cuts, slope)
    )
    return Patches(passes, present, trend, facies, line, discrete, None, tilings[-1], tilings)


def _order_statistics(fields: jax.Array, count: int) -> jax.Array:
    """Each cell's quantiles at the middles of equal shares, as many as a bucket of the fields or 1024."""
    rows = fields[:count] if is_traced(fields) else jax.device_get(fields)[:count]
    size = min(len(fields), 1024)
    place = np.clip((np.arange(size) + 0.5) * count / size - 0.5, 0, count - 1)
    below = np.minimum(place.astype(int), count - 2)
    ordered, part = namespace(rows).sort(rows, axis=0), (place - below).astype(rows.dtype)[:, None]
    return to_device(ordered[below] + part * (ordered[below + 1] - ordered[below]))


@kernel()
def _pool(
    embedding: Embedding,
    cells: Cells,
    pool: jax.Array,
    present: jax.Array,
    ranks: jax.Array | None,
    discrete: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """The values that patches are cut from, their scores, and the `trend` and `slope` of the pre-image."""
    values = embedding.fields[pool] * present[:, None]
    scores = embedding.scores[pool] * present[:, None] * (embedding.values > 0).astype(present.dtype)[None, :]
    slope = scores.T @ values * cells.units.scale[None, :] / present.sum()
    if cells.codes is not None:
        slope = slope.reshape(len(slope), cells.active.size, -1) @ cells.codes
    if ranks is not None:
        # Two facies count as 0 and 1, whatever their codes.
        centred = (ranks - (present @ ranks)[None, :] / present.sum()) * present[:, None]
        values = jnp.where(discrete > 0.5, centred, values)
    trend = scores.T @ values / present.sum()
    gain = safe.sqrt(safe.divide((values**2).sum() / present.sum(), (trend**2).sum()))
    return values, scores, gain * trend, slope


@kernel("grid", "tilings")
def _fit(
    values: jax.Array,
    scores: jax.Array,
    present: jax.Array,
    latent: jax.Array,
    discrete: jax.Array,
    shares: jax.Array | None,
    ordered: jax.Array | None,
    grid: Shape,
    tilings: tuple[Shape, ...],
) -> tuple[tuple[patches.Pass, ...], jax.Array | None, QuantileMap | None]:
    # The cut between two facies sharpens an edge by itself, and with all the detail it would leave specks.
    detail = jnp.where(discrete > 0.5, 0.5, 1).astype(values.dtype)
    passes = patches.build(values, scores, present, detail, grid, tilings)
    passes = patches.balance(passes, present, latent[:_BALANCING_BATCHES])
    batches, options = latent[_BALANCING_BATCHES:], []

    def mosaic(rows: jax.Array) -> jax.Array:
        return patches.assemble(patches.run(passes, present, rows)[0], grid, tilings[-1])

    if shares is not None and len(shares) > 2:
        some = batches[: max(2**18 // values.shape[1], 2)]
        layers = jax.lax.map(lambda rows: jax.lax.stop_gradient(mosaic(rows)).astype(jnp.float32), some)
        layers = layers.reshape(-1, *shares.T.shape) + shares.T[None].astype(jnp.float32)
        return passes, cell_maps.balanced_biases(layers, shares.T) + shares.T, None
    if shares is not None:
        options.append(
            cell_maps.even_knots(values.min(axis=0) - 0.2, values.max(axis=0) + 0.2, cell_maps.KNOTS)
        )
    if ordered is not None:
        options.append(cell_maps.quantile_knots(ordered))
    knots = jnp.where(discrete > 0.5, options[0], options[-1])

    def count(total: jax.Array, rows: jax.Array) -> tuple[jax.Array, None]:
        return total + cell_maps.shares_below(mosaic(rows), knots), None

    below = jax.lax.scan(jax.checkpoint(count), jnp.zeros_like(knots), batches)[0] / len(batches)  # pyright: ignore[reportPrivateImportUsage]
    cuts = None if shares is None else cell_maps.thresholds(shares[:1], knots, below)
    return passes, cuts, None if ordered is None else QuantileMap(knots, cell_maps.quantiles(ordered, below))
