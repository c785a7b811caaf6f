"""Calls at a new number of points, padded to one of a few sizes so that they seldom compile.

Arguments are padded and results trimmed on the host, since on the device that would compile too. So large results
are left as they are, and so is whatever is traced.
"""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxemu_kernels.staging import bucket

from .tracing import Data, is_traced, on_host, to_device

MOST_VALUES = 2**20


def padded_counts(counts: Sequence[int], size: int, *, coarse: bool = False) -> tuple[int, ...]:
    """The lengths to give the points' axes of a result that has `size` values along the rest.

    `coarse` is for calls that run several kernels, each of which compiles for every length.
    """

    def length(count: int) -> int:
        if count > 512:
            return bucket(count)
        if coarse:
            return count if count <= 8 else min(step for step in (32, 128, 512) if step >= count)
        return count and bucket(count, minimum=1, steps=1)

    wanted = tuple(map(length, counts))
    return wanted if math.prod(wanted) * size <= MOST_VALUES else tuple(counts)


def small(array: Data) -> Data:
    """`array` in NumPy, where to rearrange it compiles nothing, unless it is large or traced."""
    return array if array.size > MOST_VALUES or is_traced(array) else jax.device_get(array)


def padded(rows: Data, count: int) -> jax.Array:
    """`rows` on the device, with the last one repeated until there are `count`."""
    return to_device(
        rows if count == len(rows) else on_host(rows)[np.minimum(np.arange(count), len(rows) - 1)]
    )


def trimmed(result: jax.Array, counts: Sequence[int], axis: int = 0) -> jax.Array:
    """`result` with these lengths from `axis` on."""
    if result.shape[axis : axis + len(counts)] == tuple(counts):
        return result
    kept = on_host(result)[(slice(None),) * axis + tuple(map(slice, counts))]
    return jax.device_put(kept) if isinstance(kept, np.ndarray) else kept


def by_rows(
    function: Callable[..., jax.Array],
    given: object,
    *arrays: Data,
    size: int = 1,
    axis: int = 0,
    coarse: bool = False,
) -> jax.Array:
    """`function(given, *arrays)`, which treats each row alone and depends on no traced value but these.

    From `axis` on, its result has an axis for each array's rows. It has `size` values along the other axes.
    """
    counts = wanted = [len(rows) for rows in arrays]
    if not is_traced(given, arrays, results=True):
        wanted = padded_counts(counts, size, coarse=coarse)
    return trimmed(function(given, *map(padded, arrays, wanted)), counts, axis)


def by_points(
    function: Callable[..., jax.Array], given: object, *arrays: Data, size: int = 1, axis: int = 0
) -> jax.Array:
    """`by_rows` for arrays whose rows belong to the same points, which take one axis of the result."""
    count = wanted = len(arrays[0])
    if not is_traced(given, arrays, results=True):
        (wanted,) = padded_counts([count], size)
    return trimmed(function(given, *(padded(rows, wanted) for rows in arrays)), [count], axis)


def extends(key: jax.Array) -> bool:
    """Whether more random numbers from this key start with the same ones, as they do by default."""
    partitionable = jax.config.jax_threefry_partitionable  # pyright: ignore[reportAttributeAccessIssue]
    return partitionable and "threefry" in str(jax.random.key_impl(key))
