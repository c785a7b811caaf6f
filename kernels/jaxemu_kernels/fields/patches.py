"""A pre-image made of overlapping patches of the training fields, in passes from coarse to fine.

In a pass each patch of the current picture is replaced by a softmax average of the training fields' patches
at the same place, and the patches are blended. Pictures stay in the patches' own principal components, so a
pass is a few matrix products; only the last forms cells.
"""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

Shape = tuple[int, ...]
# "query" (inputs, patches, k) maps the previous pass's result to each patch's components; "keys"
# (patches, k, R) and "bias" (patches, R) score the training patches; "values" (patches, R, outputs) are averaged.
Pass = dict[str, Array]

_COMPONENTS = 40
# The softmax's temperature, as a share of a patch's variance.
_TEMPERATURE = 0.01


def _layout(grid: Shape, counts: Shape) -> tuple[list[list[int]], Shape]:
    """Where the patches start on each axis, and their size. Neighbours overlap by half or more."""
    size = tuple(-(-2 * n // (count + 1)) for n, count in zip(grid, counts, strict=True))
    starts = [
        [round(i * (n - length) / max(count - 1, 1)) for i in range(count)]
        for n, length, count in zip(grid, size, counts, strict=True)
    ]
    return starts, size


def entries(fields: int, grid: Shape, tilings: tuple[Shape, ...]) -> int:
    """About how many numbers `build` holds at once."""
    widths = [_COMPONENTS * math.prod(counts) for counts in tilings]
    last = math.prod(tilings[-1]) * math.prod(_layout(grid, tilings[-1])[1])
    between = sum(a * (b + math.prod(grid)) for a, b in itertools.pairwise(widths))
    return fields * (2 * sum(widths) + last) + between


def _cells(grid: Shape, counts: Shape) -> Array:
    """`(patches, area)` flat indices of each patch's cells."""
    starts, size = _layout(grid, counts)
    strides = [math.prod(grid[axis + 1 :]) for axis in range(len(grid))]
    corners = [sum(map(int.__mul__, corner, strides)) for corner in itertools.product(*starts)]
    first = jnp.arange(math.prod(grid)).reshape(grid)[tuple(slice(length) for length in size)]
    return jnp.array(corners, first.dtype)[:, None] + first.reshape(1, -1)


def _windows(grid: Shape, counts: Shape, dtype: jnp.dtype) -> Array:
    """`(patches, area)` raised-cosine weights that sum to one in every cell."""
    factors = []
    for n, starts, length in zip(grid, *_layout(grid, counts), strict=True):
        bump = [math.sin(math.pi * (i + 0.5) / length) ** 2 for i in range(length)]
        total = [sum(bump[cell - s] for s in starts if 0 <= cell - s < length) for cell in range(n)]
        factors.append(jnp.array([[b / total[s + i] for i, b in enumerate(bump)] for s in starts], dtype))
    return functools.reduce(jnp.kron, factors)


def reach(grid: Shape, counts: Shape, cells: Int[Array, " m"], dtype: jnp.dtype) -> Float[Array, "p m"]:
    """How much each of some cells counts in each patch: the weight that it has in the distance between patches."""
    index, weights = _cells(grid, counts), _windows(grid, counts, dtype)
    blank = jnp.zeros(math.prod(grid), dtype)
    return jnp.sqrt(jax.vmap(lambda at, weight: blank.at[at].set(weight)[cells])(index, weights))


def assemble(patches: Float[Array, "p n area"], grid: Shape, counts: Shape) -> Float[Array, "n cells"]:
    """The sum of the patches, each in its place."""
    starts, size = _layout(grid, counts)
    picture = patches.reshape(*counts, patches.shape[1], *size)
    for axis, (n, places, length) in enumerate(zip(grid, starts, size, strict=True)):
        rank = picture.ndim - 1
        terms = []
        for part, start in zip(picture, places, strict=True):
            widths = [(0, 0)] * rank
            widths[rank - len(grid) + axis] = (start, n - length - start)
            terms.append(jnp.pad(part, widths))
        picture = sum(terms[1:], terms[0])
    return picture.reshape(patches.shape[1], math.prod(grid))


def _orthonormal(columns: Array) -> Array:
    """Cholesky QR. Its ridge fades out the directions that the columns lack, with a finite derivative."""
    gram = columns.T @ columns
    ridge = 1e-5 * jnp.trace(gram) + 1e-12
    factor = jnp.linalg.cholesky(gram + ridge * jnp.eye(len(gram), dtype=gram.dtype))
    return solve_triangular(factor, columns.T, lower=True).T


def _subspaces(patch: Float[Array, "R area"], rank: int) -> tuple[Array, Array]:
    """Bases near the leading left and right singular vectors. Any such will do, so three sweeps suffice."""

    def sweep(_: Array, bases: tuple[Array, Array]) -> tuple[Array, Array]:
        right = _orthonormal(patch.T @ bases[0])
        return _orthonormal(patch @ right), right

    # Chirps hold every frequency, like noise, and compile far sooner than random numbers.
    cells, columns = (jnp.arange(n, dtype=patch.dtype) for n in (patch.shape[1], rank))
    right = jnp.cos(0.7 * ((cells[:, None] + 37 * columns[None, :]) % 1009) ** 2)
    return lax.fori_loop(0, 3, sweep, (patch @ right, right))


def build(
    fields: Float[Array, "R cells"],
    scores: Float[Array, "R r"],
    present: Float[Array, " R"],
    detail: Float[Array, ""],
    grid: Shape,
    tilings: tuple[Shape, ...],
) -> tuple[Pass, ...]:
    """The passes for centred `fields`, with `tilings[i]` patches along the axes in pass i.

    The last pass keeps the share `detail` of what its principal components leave out.
    """
    pictures = scores.T @ fields / present.sum()  # What each input of the next pass adds to the cells.
    passes = []
    for index, counts in enumerate(tilings):
        cells, windows = _cells(grid, counts), _windows(grid, counts, fields.dtype)
        last = index == len(tilings) - 1

        def one(
            patch: tuple[Array, Array],
            pictures: Array = pictures,
            first: bool = index == 0,
            last: bool = last,
        ) -> tuple[Pass, Array]:
            values, focus = fields[:, patch[0]], patch[1][None, :] ** 0.25
            left, right = _subspaces(values * focus, min(_COMPONENTS, *values.shape))
            query, shapes = (pictures[:, patch[0]] * focus) @ right, left.T @ values
            # The first picture is a blur, so it is compared with the training fields' own blurs.
            keys = scores @ query if first else (values * focus) @ right
            norms = (keys**2).sum(axis=1)
            unit = _TEMPERATURE * norms.sum() / present.sum() + 1e-12
            kept = (detail * values + (1 - detail) * left @ shapes) * patch[1][None, :] if last else left
            parts = {"query": query, "keys": keys.T / unit, "bias": -norms / (2 * unit), "values": kept}
            return parts, shapes * patch[1][None, :]

        parts, shapes = lax.map(one, (cells, windows))
        passes.append({**parts, "query": parts["query"].swapaxes(0, 1)})
        if not last:
            blank = jnp.zeros((shapes.shape[1], fields.shape[1]), fields.dtype)
            pictures = jax.vmap(lambda c, s, blank=blank: blank.at[:, c].set(s))(cells, shapes)
            pictures = pictures.reshape(-1, fields.shape[1])
    return tuple(passes)


def run(
    passes: tuple[Pass, ...],
    present: Float[Array, " R"],
    latent: Float[Array, "n r"],
    softness: Float[Array, ""] | None = None,
) -> tuple[Float[Array, "p n area"], list[Array]]:
    """The last pass's patches, and each training patch's mean weight. `softness` raises the temperature."""
    heat = 1.0 if softness is None else 1 + 8 * softness

    def one(patch: tuple[Array, ...]) -> tuple[Array, Array]:
        query, keys, bias, values = patch
        logits = query @ keys + jnp.where(present > 0.5, bias / heat, -jnp.inf)[None, :]
        logits -= lax.stop_gradient(logits.max(axis=1, keepdims=True))
        # The floor keeps denormal numbers, which are slow, out of the product.
        weights = jnp.exp(jnp.maximum(logits, -50))
        share = gain = 1 / weights.sum(axis=1)
        if softness is not None:
            gain = share * _fading(weights * share[:, None], keys) ** -jnp.tanh(4 * softness)
        return (weights @ values) * gain[:, None], share @ weights / len(share)

    inputs, outputs, usage = latent, latent[None], []
    for parts in passes:
        queries = jnp.einsum("ni,ipk->pnk", inputs / heat, parts["query"])
        outputs, used = lax.map(one, (queries, parts["keys"], parts["bias"], parts["values"]))
        inputs = outputs.swapaxes(0, 1).reshape(len(latent), outputs.shape[0] * outputs.shape[2])
        usage.append(used)
    return outputs, usage


def _fading(weights: Array, keys: Array) -> Array:
    """The contrast of an average of patches over their own. Unless it is restored, each pass fades the next."""
    norms = (keys**2).sum(axis=0)
    floor = 0.1 * norms.mean() + 1e-12
    return jnp.sqrt((((weights @ keys.T) ** 2).sum(axis=1) + floor) / (weights @ norms + floor))


def balance(
    passes: tuple[Pass, ...], present: Float[Array, " R"], batches: Float[Array, "b n r"]
) -> tuple[Pass, ...]:
    """Shift the biases until the latent law uses every training patch equally: stochastic Sinkhorn steps.

    Left alone, bland patches are nearest to most pictures, and the draws lose variance.
    """

    def with_biases(biases: list[Array]) -> tuple[Pass, ...]:
        return tuple({**parts, "bias": bias} for parts, bias in zip(passes, biases, strict=True))

    def step(biases: list[Array], batch: tuple[Array, Array]) -> tuple[list[Array], None]:
        usage = run(with_biases(biases), present, batch[0])[1]
        # A batch misses most patches, so the 2 stands for draws that it did not see.
        excess = [jnp.log((used * present.sum() + 2) / 3) for used in usage]
        return [bias - batch[1] * over for bias, over in zip(biases, excess, strict=True)], None

    rates = 9 / (3 + jnp.arange(len(batches), dtype=batches.dtype))
    start = [parts["bias"] for parts in passes]
    return with_biases(lax.scan(jax.checkpoint(step), start, (batches, rates))[0])  # pyright: ignore[reportPrivateImportUsage]
