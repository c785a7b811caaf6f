"""The flow study of Ma and Zabaras: water pushed through a porous box from one side to the other."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_array, as_count
from jaxemu._staging.tracing import is_traced, namespace, to_device
from jaxemu._types import Numbers
from jaxemu_kernels.physics import transport
from jaxemu_kernels.staging import bucket, kernel, map_blocks

from ._darcy import darcy_flux

MAX_STEPS = 10**6


class Flood(NamedTuple):
    """What `waterflood` found in each of R fields."""

    pvi: jax.Array
    """`(m,)` pore volumes injected."""
    water_cut: jax.Array
    """`(R, m)` share of water in what leaves the outlet."""
    recovery: jax.Array
    """`(R, m)` share of the pore volume that holds water."""
    saturation: jax.Array
    """`(R, *grid)` at the `snapshot`."""
    rate: jax.Array
    """`(R,)` total flow, which in the unit box is also the effective permeability."""
    steps: int
    """How many time steps were taken."""


def waterflood(
    permeability: Numbers, pvi: "Numbers | None" = None, *, snapshot: Numbers = 0.2, steps: int | None = None
) -> Flood:
    """Flood each field of `permeability`, `(R, *grid)`, with water along its first axis (Eqs. 49 and 50).

    The grid has 1 to 3 directions and fills the unit box. The pressure falls from 1 at the inlet to 0 at the
    outlet, and the other sides are closed. NaN marks a cell without pores. Time is in pore volumes injected:
    `pvi` is `(m,)`, by default 0 to 2 in steps of 0.02. The result has `pvi`, `water_cut` and `recovery`
    `(R, m)`, the `saturation` `(R, *grid)` at time `snapshot`, the flow `rate` `(R,)`, and `steps`.

    Each field takes its own longest stable time step, so its result does not depend on the others. Under
    `jit`, `vmap` or `grad`, give the number of `steps`; a time that they do not reach gives NaN.

    >>> import numpy as np, jaxemu as je
    >>> flood = je.simulators.waterflood(np.ones((1, 20, 5)), [0.5, 1.5])
    >>> print(np.asarray(flood.water_cut).round(3))
    [[0. 1.]]
    """
    fields = as_array(permeability, "permeability", missing=True)
    if not 2 <= fields.ndim <= 4 or fields.size == 0:
        raise InputError(
            f"permeability must have shape (R, *grid) with 1 to 3 grid axes, but has shape {fields.shape}"
        )
    times = as_array(np.linspace(0, 2, 101) if pvi is None else pvi, "pvi")
    moment = as_array(snapshot, "snapshot")
    for name, array, rank, form in [
        ("pvi", times, 1, "a list of numbers"),
        ("snapshot", moment, 0, "a number"),
    ]:
        if array.ndim != rank or array.size == 0 or (isinstance(array, np.ndarray) and array.min() < 0):
            raise InputError(f"{name} must be {form} of pore volumes injected, none below 0, not {array}")
    if steps is None and is_traced(fields, times, moment, results=True):
        raise InputError(
            "waterflood cannot count its time steps under jit, vmap or grad: give steps= "
            "(the result of an ordinary call shows its own)"
        )
    xp = namespace(fields)
    closed = xp.isnan(fields)
    if isinstance(closed, np.ndarray):
        _check_passage(closed)
    axes = tuple(range(1, fields.ndim))
    least = xp.where(closed, np.inf, xp.abs(fields)).min(axis=axes, keepdims=True)
    sides = ((1.0, 0.0), *[(None, None)] * (fields.ndim - 2))
    flows = darcy_flux(xp.where(closed, 1e-10 * least, fields), boundary=sides)
    pores = to_device(~closed)
    if steps is None:
        needed = float(max(times.max(), moment)) / float(_shortest_step(flows, pores))
        steps = bucket(math.ceil(needed) + 1 if math.isfinite(needed) else MAX_STEPS + 1)
    steps = as_count(steps, "steps")
    check_limit(steps, MAX_STEPS, "the number of time steps", "lower pvi, or the permeability's contrast")
    times = to_device(times)
    return Flood(times, *_flood(flows, pores, times, to_device(moment), steps), steps)


def _check_passage(closed: np.ndarray) -> None:
    from scipy import ndimage

    for number in np.flatnonzero(closed.reshape(len(closed), -1).any(axis=1)):
        bodies = np.zeros(closed.shape[1:], np.int32)
        ndimage.label(~closed[number], output=bodies)
        if not np.intersect1d(bodies[0], bodies[-1]).any():
            raise InputError(
                f"permeability's NaN cells seal the inlet from the outlet in field {number}, so nothing can "
                "flow; crop the grid to its active cells, or open a passage"
            )


@kernel()
def _shortest_step(flows: tuple[jax.Array, ...], pores: jax.Array) -> jax.Array:
    return jax.vmap(lambda *field: transport.longest_step(transport.inflows(*field)))(flows, pores).min()


@kernel("steps")
def _flood(
    flows: tuple[jax.Array, ...], pores: jax.Array, times: jax.Array, snapshot: jax.Array, steps: int
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    def one(field: tuple[tuple[jax.Array, ...], jax.Array]) -> tuple[jax.Array, ...]:
        cut, recovery, saturation = transport.flood(*field, times, snapshot, steps)
        return cut, recovery, jnp.where(field[1] > 0, saturation, jnp.nan), field[0][0][-1].sum()

    return map_blocks(jax.vmap(one), (flows, pores), size=max(1, 2**13 // pores[0].size))
