"""A caller's function, pulled back to the unit cube and called in batches."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._errors import InputError
from jaxemu._staging.tracing import float_type, to_device
from jaxemu.domains._region import Chart
from jaxemu_kernels.staging import kernel, on_cpu

_BUFFER = 2**13


class Pullback(eqx.Module):
    """`function` of `order` physical points as one of all their parameters (the paper's G)."""

    function: Any
    chart: Chart
    order: int = eqx.field(static=True)
    name: str = eqx.field(static=True)

    @property
    def breaks(self) -> tuple[tuple[float, ...], ...]:
        """Those of one point's directions."""
        return self.chart.breaks

    def __call__(self, u: jax.Array) -> jax.Array:
        """`(n,)` for `(n, order * m)` parameters."""
        places = self.chart.points(jnp.concatenate(jnp.split(u, self.order, axis=1)))
        return self.function._pairs(*jnp.split(places, self.order))

    def refuse(self, u: np.ndarray, value: float) -> InputError:
        """The error for a value that is not finite."""
        places = np.asarray(self.chart.points(to_device(u.reshape(self.order, -1))))
        return InputError(
            f"{self.name} returns {'NaN' if np.isnan(value) else 'an infinite value'} at "
            f"{' and '.join(np.array2string(p, precision=6, separator=', ') for p in places)}; "
            "it must be finite on the whole domain"
        )


class Sampler:
    """Calls a `Pullback` from the host through one compiled shape, checks its values and counts them."""

    def __init__(self, function: Pullback) -> None:
        self.function, self.evaluations = function, 0
        self._buffer = np.full((function.order * len(function.breaks), _BUFFER), 0.5, float_type())

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """`(n,)` for `(n, d)` points."""
        return self.table(np.zeros((1, 0)), u)[0]

    def table(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """`(a, b)` values at the points that start with one of `a` rows and end with one of `b` columns."""
        values, split = np.empty((len(rows), len(columns))), rows.shape[1]
        width = min(len(columns), _BUFFER)
        for top in range(0, len(rows), _BUFFER // width):
            for left in range(0, len(columns), width):
                tile = values[top : top + _BUFFER // width, left : left + width]
                points = self._buffer[:, : tile.size].reshape(-1, *tile.shape)
                points[:split] = rows[top : top + len(tile)].T[:, :, None]
                points[split:] = columns[left : left + width].T[:, None, :]
                tile[:] = self._flush(tile.size).reshape(tile.shape)
        return values

    def _flush(self, count: int) -> np.ndarray:
        self.evaluations += count
        with jax.transfer_guard(
            "allow"
        ):  # These transfers are meant, and `device_put` would triple their cost.
            values = np.asarray(_first_values(self.function, self._buffer, np.int32(count)))
        finite = np.isfinite(values[:count])
        if not finite.all():
            raise self.function.refuse(self._buffer[:, finite.argmin()], values[finite.argmin()])
        return values[:count]


@kernel()
def _first_values(function: Pullback, buffer: Any, count: Any) -> jax.Array:
    """The values at the first `count` columns of `buffer`. A CPU works in blocks that fit its cache."""
    size = 512 if on_cpu() else _BUFFER

    def block(index: jax.Array, values: jax.Array) -> jax.Array:
        points = lax.dynamic_slice_in_dim(buffer, index * size, size, axis=1)
        return lax.dynamic_update_slice_in_dim(values, function(points.T), index * size, axis=0)

    return lax.fori_loop(0, (count + size - 1) // size, block, jnp.zeros(_BUFFER, buffer.dtype))
