"""Steady single-phase flow through a porous box."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_array
from jaxemu._staging.tracing import Data, namespace, to_device
from jaxemu._types import Numbers
from jaxemu_kernels.physics import darcy as volumes
from jaxemu_kernels.staging import kernel, map_blocks

# Entries of the factorisation of one field: 512 x 512 cells, or 42 x 42 x 42.
MAX_FACTOR = 2**27
_LEFT_TO_RIGHT = ((1.0, 0.0), (None, None))


def darcy(
    permeability: Numbers, *, source: Numbers = 0.0, boundary: Any = _LEFT_TO_RIGHT, size: Numbers = 1.0
) -> jax.Array:
    """The pressure p that solves -div(permeability grad p) = source, at the centres of a grid's cells.

    `permeability` is `(*batch, *grid)`, one positive value a cell, and the result has its shape.
    `boundary` has a pair for each of the grid's 1 to 3 directions: the pressure on its lower and upper side,
    each a number, an array over that side's cells, or `None` where no fluid crosses. By default the grid is
    2-D, and the pressure falls from 1 to 0 along its first axis. With every side closed, `source` must sum
    to zero and p has average zero. `source` is a rate per unit volume: a number or `(*grid)`. `size` is the
    box's length, one number or one a direction. The error is of second order in the cells' size.

    >>> import numpy as np, jaxemu as je
    >>> print(np.asarray(je.simulators.darcy(np.ones((4, 3))))[:, 0].round(3))
    [0.875 0.625 0.375 0.125]
    """
    return _solve(*_problem(permeability, source, boundary, size), flux=False)


def darcy_flux(
    permeability: Numbers, *, source: Numbers = 0.0, boundary: Any = _LEFT_TO_RIGHT, size: Numbers = 1.0
) -> tuple[jax.Array, ...]:
    """The volume that crosses each face of the grid in unit time, for the problem of `darcy`.

    There is an array for each direction, positive along it: `(*batch, nx + 1, ny)` and `(*batch, nx, ny + 1)`
    in 2-D. Every cell's flows balance its source.

    >>> import numpy as np, jaxemu as je
    >>> along, across = je.simulators.darcy_flux(np.full((4, 3), 2.0))
    >>> round(float(along[-1].sum()), 4)
    2.0
    """
    return _solve(*_problem(permeability, source, boundary, size), flux=True)


@kernel("flux")
def _solve(fields: jax.Array, source: jax.Array, sides: volumes.Sides, size: jax.Array, flux: bool) -> Any:
    grid = source.shape
    spacing = size / jnp.array(grid, size.dtype)
    # Elimination costs the cube of a slab's size, so it runs along the longest direction.
    order = sorted(range(len(grid)), key=lambda axis: axis != grid.index(max(grid)))
    back = [order.index(axis) for axis in range(len(grid))]

    def turn(side: jax.Array | None, axis: int) -> jax.Array | None:
        return None if side is None else jnp.expand_dims(side, axis).transpose(order).squeeze(back[axis])

    turned = tuple((turn(sides[axis][0], axis), turn(sides[axis][1], axis)) for axis in order)

    def one(field: jax.Array) -> Any:
        faces = volumes.conductances(field.transpose(order), spacing[jnp.array(order)], turned)
        pressure = volumes.solve(faces, source.transpose(order) * spacing.prod(), turned)
        if not flux:
            return pressure.transpose(back)
        flows = volumes.flows(faces, pressure, turned)
        return tuple(flows[axis].transpose(back) for axis in back)

    batch = fields.shape[: fields.ndim - len(grid)]
    together = max(1, 2**20 // _factor_size(grid))
    results = map_blocks(jax.vmap(one), fields.reshape(-1, *grid), size=together)
    return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), results)


def _factor_size(grid: tuple[int, ...]) -> int:
    return math.prod(grid) ** 2 // max(grid)


def _problem(
    permeability: Numbers, source: Numbers, boundary: Any, size: Numbers
) -> tuple[jax.Array, jax.Array, volumes.Sides, jax.Array]:
    pairs = isinstance(boundary, tuple | list) and 1 <= len(boundary) <= 3
    if not pairs or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in boundary):
        raise InputError(
            f"boundary must hold a pair (lower, upper) for each of 1 to 3 directions, as {_LEFT_TO_RIGHT} does"
        )
    fields = as_array(permeability, "permeability")
    if fields.ndim < len(boundary) or fields.size == 0:
        raise InputError(
            f"permeability must end in the {len(boundary)} axes of the grid that boundary describes, but has "
            f"shape {fields.shape}; reshape it"
        )
    grid = fields.shape[-len(boundary) :]
    check_limit(
        _factor_size(grid), MAX_FACTOR, f"the factorisation's size on a {grid} grid", "use fewer cells"
    )
    if isinstance(fields, np.ndarray) and fields.min() <= 0:
        index = tuple(int(i) for i in np.argwhere(fields <= 0)[0])
        raise InputError(
            f"permeability must be positive, but is {fields[index]:g} at index {index}; if it is a logarithm, "
            "pass its exponential"
        )
    rates, lengths = _spread(source, "source", grid), _spread(size, "size", (len(grid),))
    if isinstance(lengths, np.ndarray) and lengths.min() <= 0:
        raise InputError(f"size must be positive, not {size!r}")
    closed = all(side is None for pair in boundary for side in pair)
    if closed and isinstance(rates, np.ndarray) and abs(rates.sum()) > 1e-5 * np.abs(rates).sum():
        raise InputError(
            "source must sum to zero when every side is closed; add a sink or fix a side's pressure"
        )

    def side(value: Any, axis: int) -> jax.Array | None:
        return (
            None if value is None else to_device(_spread(value, "boundary", grid[:axis] + grid[axis + 1 :]))
        )

    sides = tuple((side(lower, axis), side(upper, axis)) for axis, (lower, upper) in enumerate(boundary))
    return to_device(fields), to_device(rates), sides, to_device(lengths)


def _spread(value: Any, name: str, shape: tuple[int, ...]) -> Data:
    array = as_array(value, name)
    if array.shape not in ((), shape):
        raise InputError(f"{name} must be a number or have shape {shape}, but has shape {array.shape}")
    return namespace(array).broadcast_to(array, shape)
