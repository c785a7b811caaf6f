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
from ._preimages import Preimage, block_size

# Fields with at most this many distinct values are facies.
MAX_FACIES = 16
MAX_PATCH_ENTRIES = 2**29
_BATCH = 256
_BALANCING_BATCHES = 12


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
        # A staircase's own derivative is zero, and of no use. The second term is zero too, but carries the
        # slope averaged over the latent law, jumps included, which by Stein's lemma is the regression's.
        exact = cell_maps.staircase(mosaic, self.cuts, self.codes)
        return exact + (latent - jax.lax.stop_gradient(latent)) @ self.slope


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
    facies: Facies | None
    quantiles: QuantileMap | None
    discrete: jax.Array
    softness: jax.Array | None
    """The amount of smoothing, or `None` for exact draws."""
    tiling: Shape = eqx.field(static=True)
    """The last pass's patches along each axis."""

    def decode(self, embedding: Embedding, cells: Cells, latent: jax.Array) -> jax.Array:
        def block(rows: jax.Array) -> jax.Array:
            mosaic, results = self._mosaic(rows, cells.grid), []
            if self.facies:
                results.append(self.facies.of(mosaic, rows, self.softness))
            if line := self.quantiles:
                results.append(cells.restore(cell_maps.interpolate(mosaic, line.knots, line.heights)))
            return cells.masked(jnp.where(self.discrete > 0.5, results[0], results[-1]))

        return map_blocks(block, latent, size=block_size(3 * cells.active.size))

    def _mosaic(self, latent: jax.Array, grid: Shape) -> jax.Array:
        parts = patches.run(self.passes, self.present, latent, self.softness)[0]
        mosaic = patches.assemble(parts, grid, self.tiling)
        if self.softness is None:
            return mosaic
        # The linear part lets a gradient see past the patches that are in use.
        return mosaic + 0.6 * jnp.tanh(self.softness) * (latent @ self.trend - mosaic)


def read_tilings(counts: Any, grid: Shape, fields: int) -> tuple[Shape, ...]:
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
    size = patches.entries(bucket(_pool_size(fields, math.prod(grid))), grid, tuple(tilings))
    remedy = "use fewer patches or cells, or preimage='neighbours'"
    check_limit(size, MAX_PATCH_ENTRIES, "the number of entries in the patches' tables", remedy)
    return tuple(tilings)


def _pool_size(fields: int, cells: int) -> int:
    """How many of the fields lend their patches."""
    return min(fields, max(256, min(2048, 2**24 // cells)))


def find_codes(rows: Data) -> tuple[Data, Any] | None:
    """The rising facies codes, and whether they are all the values. Traced, the last is repeated to fill up."""
    if isinstance(rows, np.ndarray):
        codes = np.empty(0)
        for start in range(0, len(rows), 64):
            block = rows[start : start + 64]
            codes = np.union1d(codes, block[~np.isnan(block)])
            if len(codes) > MAX_FACIES:
                return None
        return codes, True
    rows = jax.lax.stop_gradient(rows)

    def following(code: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        above = jnp.min(rows, where=rows > code, initial=np.inf)
        return (jnp.where(jnp.isfinite(above), above, code),) * 2  # pyright: ignore[reportReturnType]

    last, codes = jax.lax.scan(following, to_device(-np.inf), length=MAX_FACIES)
    return codes, ~(rows > last).any()


def fit_patches(
    rows: Data, embedding: Embedding, cells: Cells, law: Law, tilings: tuple[Shape, ...]
) -> Patches:
    """The pre-image for the `(R, cells)` fields `rows`, in the user's units."""
    xp, found = namespace(rows), find_codes(rows)
    size = _pool_size(*rows.shape)
    pool = np.arange(size)
    if size < len(rows):
        # Even steps along the first score make a stratified sample, whatever the order of the fields.
        first = embedding.scores[: len(rows), 0]
        order = jnp.argsort(first) if is_traced(first) else np.argsort(jax.device_get(first))
        pool = order[(2 * pool + 1) * len(rows) // (2 * size)]
    pool = namespace(pool).pad(pool, (0, bucket(size) - size))
    codes = shares = ranks = ordered = None
    if found is not None:
        chosen = to_device(rows)[pool] if is_traced(pool) else rows[pool]
        ranks = to_device(sum((chosen > code).astype(np.int8) for code in found[0][:-1]))
        above = xp.stack([(rows > code).sum(axis=0, dtype=float) for code in found[0][:-1]])
        codes, shares = to_device(found[0]), to_device(1 - above / len(rows))
    if found is None or xp is jnp:
        ordered = _order_statistics(embedding.fields, len(rows))
    batches = -(-12 * min(max(len(pool), 128), 1024) // _BATCH)
    noise = normal_points(2**14, law.dimension)[: (_BALANCING_BATCHES + batches) * _BATCH]
    present, discrete = to_device(np.arange(len(pool)) < size), to_device(found is not None and found[1])
    values, scores, trend, slope = _pool(embedding, cells, jnp.asarray(pool), present, ranks, discrete)
    latent = law.transform(noise.reshape(-1, _BATCH, noise.shape[1]))
    passes, cuts, line = _fit(values, scores, present, latent, discrete, shares, ordered, cells.grid, tilings)
    facies = None if codes is None or cuts is None else Facies(codes, cuts, slope)
    return Patches(passes, present, trend, facies, line, discrete, None, tilings[-1])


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
    if ranks is not None:
        # Facies count as 0, 1, 2, ..., whatever their codes.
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
    # Among more facies a blurred edge would pass through those whose codes lie between.
    two = (values.max(axis=0) - values.min(axis=0)).max() < 1.5
    detail = jnp.where((discrete > 0.5) & two, 0.5, 1).astype(values.dtype)
    passes = patches.build(values, scores, present, detail, grid, tilings)
    passes = patches.balance(passes, present, latent[:_BALANCING_BATCHES])
    options = []
    if shares is not None:
        options.append(
            cell_maps.even_knots(values.min(axis=0) - 0.2, values.max(axis=0) + 0.2, cell_maps.KNOTS)
        )
    if ordered is not None:
        options.append(cell_maps.quantile_knots(ordered))
    knots = jnp.where(discrete > 0.5, options[0], options[-1])

    def count(total: jax.Array, rows: jax.Array) -> tuple[jax.Array, None]:
        mosaic = patches.assemble(patches.run(passes, present, rows)[0], grid, tilings[-1])
        return total + cell_maps.shares_below(mosaic, knots), None

    batches = latent[_BALANCING_BATCHES:]
    below = jax.lax.scan(jax.checkpoint(count), jnp.zeros_like(knots), batches)[0] / len(batches)  # pyright: ignore[reportPrivateImportUsage]
    cuts = None if shares is None else cell_maps.thresholds(shares, knots, below)
    return passes, cuts, None if ordered is None else QuantileMap(knots, cell_maps.quantiles(ordered, below))
