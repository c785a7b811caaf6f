"""A regular grid of cells."""

import functools
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_array, as_count
from jaxemu._saved import saved
from jaxemu._staging.tracing import Data, is_traced, namespace, to_device
from jaxemu._types import Numbers, Shape

from ._base import Domain
from ._mesh import MAX_NODES, lattice_cells
from ._region import Cells, Cloud, Frame, like
from ._rounding import exact, rounding


@saved("domains.grid")
class Grid(Domain):
    """Equal cells in 1 to 3 directions. Cell `i` has its centre at `origin + i * spacing`.

    `shape` counts the cells in each direction, and values on the grid have that shape. `spacing` and `origin` are
    each a number, or one a direction.

    >>> import jaxemu as je
    >>> grid = je.domains.Grid((3, 2), spacing=[10.0, 0.5], origin=[100.0, 0.0])
    >>> float(grid.measure()), grid.points[-1].tolist()
    (30.0, [120.0, 0.5])
    """

    shape: Shape = eqx.field(static=True)
    spacing: jax.Array
    """`(d,)`."""
    origin: jax.Array
    """`(d,)`: the centre of the first cell."""
    _rounding: jax.Array | None

    def __init__(self, shape: int | Sequence[int], spacing: Numbers = 1.0, origin: Numbers = 0.0) -> None:
        sizes = list(shape) if np.ndim(shape) else [shape]  # pyright: ignore[reportArgumentType]
        if not 1 <= len(sizes) <= 3:
            raise InputError(f"shape must count the cells in 1 to 3 directions, not {shape!r}")
        self.shape = tuple(as_count(size, "shape") for size in sizes)
        check_limit(math.prod(self.shape), MAX_NODES, "the number of cells", "give a smaller shape")
        rows = [_each(spacing, "spacing", len(sizes)), _each(origin, "origin", len(sizes))]
        if isinstance(rows[0], np.ndarray) and (rows[0] <= 0).any():
            raise InputError(f"spacing must be positive, but is {rows[0]}; flip the values along that axis")
        self.spacing, self.origin = map(to_device, rows)
        self._rounding = rounding(namespace(rows).stack(rows))

    @property
    def dimension(self) -> int:
        """The number of directions."""
        return len(self.shape)

    @property
    def points(self) -> Data:
        """`(n, d)` centres, so ordered that values at them reshape to `shape`; NumPy float64 unless traced."""
        spacing, origin = self._steps()
        return origin[None, :] + _indices(self.shape, spacing) * spacing[None, :]

    @property
    def weights(self) -> jax.Array:
        """`(n,)`: each cell's length, area or volume."""
        return jnp.broadcast_to(self.spacing.prod(), (math.prod(self.shape),))

    def measure(self) -> jax.Array:
        """The length, area or volume."""
        return self.spacing.prod() * math.prod(self.shape)

    def __repr__(self) -> str:
        spacing, origin = (row if is_traced(row) else row.tolist() for row in self._steps())
        return f"Grid({self.shape}, spacing={spacing}, origin={origin})"

    def _steps(self) -> tuple[Data, Data]:
        """The spacing and the origin: NumPy float64 with every digit that was given, unless traced."""
        if is_traced(self):
            return self.spacing, self.origin
        spacing, origin = exact(np.stack(jax.device_get((self.spacing, self.origin))), self._rounding)
        return spacing, origin

    def _region(self) -> "Lattice":
        return Lattice(self)


def _each(value: Numbers, name: str, dimension: int) -> Data:
    array = as_array(value, name)
    if array.shape not in ((), (dimension,)):
        raise InputError(f"{name} must be one number or {dimension} of them, but has shape {array.shape}")
    return namespace(array).broadcast_to(array, (dimension,))


def _indices(shape: Shape, spacing: Data) -> Data:
    return namespace(spacing).indices(shape, spacing.dtype).reshape(len(shape), -1).T


class Lattice(Cloud):
    """The centres of a grid's cells."""

    def __init__(self, domain: Grid) -> None:
        self.domain, self.shape = domain, domain.shape

    @property
    def spacing(self) -> Data:
        return self.domain._steps()[0]

    def _find_frame(self) -> Frame:
        spacing, first = self.domain._steps()
        half = spacing * like((np.array(self.shape) - 1) / 2, spacing)
        return Frame(first + half, -half, half)

    @functools.cached_property
    def _offsets(self) -> tuple[Data, Data]:
        steps = _indices(self.domain.shape, self.spacing) - like(
            (np.array([self.shape]) - 1) / 2, self.spacing
        )
        return self.origin, steps * self.spacing[None, :]

    @property
    def coordinates(self) -> np.ndarray:
        return np.asarray(self.domain.points)

    @property
    def cells(self) -> Cells:
        return lattice_cells(self.domain.shape)

    @property
    def raster(self) -> np.ndarray:
        return np.asarray(self.bounds) + np.array([[-0.5], [0.5]]) * np.asarray(self.spacing)
