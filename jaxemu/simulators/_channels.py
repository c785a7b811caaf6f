"""Binary fields of sinuous sand channels in mud."""

import math

import jax
import jax.numpy as jnp

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_count, as_key
from jaxemu._staging.tracing import float_type
from jaxemu._types import Key
from jaxemu_kernels.staging import kernel, map_blocks

# The ranges of a channel's position, amplitude, wavelength, phase and width, in a square of side 45.
_SIDE = 45
_LOWER = (0, 2, 25, 0, 4)
_UPPER = (_SIDE, 8, 55, 2 * math.pi, 5.5)


def channels(key: Key, *, num: int, shape: tuple[int, int] = (45, 45)) -> jax.Array:
    """`(num, *shape)` independent fields, 1 in a channel and 0 elsewhere, indexed `[field, x, y]`.

    Each has three or four channels that run along x. A channel is a sine wave at a uniformly random place,
    so channels cross, merge and leave the grid. On 45 x 45 cells its amplitude is 2 to 8 cells, its
    wavelength 25 to 55 and its width 4 to 5.5. Another `shape` gives the same fields on other cells.

    >>> import jax, jaxemu as je
    >>> je.simulators.channels(jax.random.key(0), num=3).shape
    (3, 45, 45)
    """
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise InputError(f"shape must be the cells along x and y, such as (45, 45), not {shape!r}")
    grid, num = tuple(as_count(size, "shape") for size in shape), as_count(num, "num")
    check_limit(num * math.prod(grid), 2**31, "the number of values asked for", "lower num or shape")
    return _channels(as_key(key), num, grid)


@kernel("num", "grid")
def _channels(key: jax.Array, num: int, grid: tuple[int, ...]) -> jax.Array:
    dtype = float_type()
    x, y = ((jnp.arange(size, dtype=dtype) + 0.5) * (_SIDE / size) for size in grid)
    lower, upper = (jnp.array(ends, dtype)[:, None] for ends in (_LOWER, _UPPER))

    def one(uniform: jax.Array) -> jax.Array:
        place, amplitude, wavelength, phase, width = (lower + (upper - lower) * uniform[:5])[:, :, None]
        centre = place + amplitude * jnp.sin(2 * math.pi * x[None, :] / wavelength + phase)
        present = (jnp.arange(4) < 3) | (uniform[5] < 0.5)
        inside = jnp.abs(y[None, None, :] - centre[:, :, None]) < width[:, :, None] / 2
        return (inside & present[:, None, None]).any(axis=0).astype(dtype)

    # Drawn in single precision, so that a key gives the same channels whether or not float64 is on.
    uniform = jax.random.uniform(key, (num, 6, 4), jnp.float32).astype(dtype)
    return map_blocks(jax.vmap(one), uniform, size=256)
