"""An interval, a rectangle or a box."""

import math
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_array, as_count
from jaxemu._saved import saved
from jaxemu._staging.tracing import Data, is_traced, to_device
from jaxemu._types import Numbers, Shape

from ._base import Domain
from ._mesh import MAX_NODES, Mesh, lattice_cells
from ._quadrature import line_rule, sobol_points, tensor_rule, unit_probes
from ._region import PICTURE_POINTS, PROBES, Breaks, Chart, Frame, Region, like
from ._rounding import exact, rounding

# Past this many directions a product of Gauss rules has too few nodes in each.
_MAX_PRODUCT_RULE = 5


@saved("domains.box")
class Box(Domain):
    """The points between `lower` and `upper`: two numbers for an interval, or two `(d,)` corners.

    >>> import jaxemu as je
    >>> box = je.domains.Box([0, 0], [2, 1])
    >>> float(box.measure()), box.grid((5, 3)).shape
    (2.0, (15, 2))
    """

    lower: jax.Array
    """`(d,)`."""
    upper: jax.Array
    """`(d,)`."""
    _rounding: jax.Array | None

    def __init__(self, lower: Numbers, upper: Numbers) -> None:
        low, high = as_array(lower, "lower"), as_array(upper, "upper")
        if max(low.ndim, high.ndim) > 1 or low.size != high.size or low.size == 0:
            raise InputError(
                f"lower and upper must each hold one number a direction, but have shapes {low.shape} and "
                f"{high.shape}"
            )
        corners = (jnp if is_traced(low, high) else np).stack([low.reshape(-1), high.reshape(-1)])
        if isinstance(corners, np.ndarray) and (corners[0] >= corners[1]).any():
            axis = int(np.argmax(corners[0] >= corners[1]))
            start, end = corners[:, axis]
            cause = "are reversed; swap them" if start > end else "are equal; leave that direction out"
            raise InputError(
                f"lower must be below upper, but in direction {axis} the bounds {start:g} and {end:g} {cause}"
            )
        self.lower, self.upper, self._rounding = (
            to_device(corners[0]),
            to_device(corners[1]),
            rounding(corners),
        )

    @property
    def dimension(self) -> int:
        """The number of directions."""
        return self.lower.shape[-1]

    def measure(self) -> jax.Array:
        """The length, area or volume."""
        corners = self._corners()
        return to_device((corners[1] - corners[0]).prod())

    def grid(self, shape: int | Sequence[int], *, centres: bool = False) -> Data:
        """`(n, d)` evenly spaced points, so ordered that values at them reshape to `shape`.

        The points reach the boundary or, with `centres`, are the centres of that many equal cells. They are
        NumPy float64 unless the box is being traced.
        """
        counts = self._counts(shape, 1 if centres else 2)
        axes = [(np.arange(n) + 0.5) / n if centres else np.linspace(0, 1, n) for n in counts]
        unit = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, self.dimension)
        corners = self._corners()
        if is_traced(corners):
            unit = to_device(unit)
        return corners[:1] * (1 - unit) + corners[1:] * unit

    def mesh(self, shape: int | Sequence[int]) -> Mesh:
        """The segments, quadrilaterals or hexahedra between the nodes `grid(shape)`."""
        if self.dimension > 3:
            raise InputError(
                f"a mesh has at most 3 directions, not {self.dimension}; use Points(box.grid(shape))"
            )
        counts = self._counts(shape, 2)
        return Mesh(self.grid(counts), lattice_cells(counts))

    def _counts(self, shape: int | Sequence[int], minimum: int) -> tuple[int, ...]:
        sizes = list(shape) if np.ndim(shape) else [shape] * self.dimension  # pyright: ignore[reportArgumentType]
        if len(sizes) != self.dimension:
            raise InputError(f"shape must be one number or {self.dimension} of them, not {shape!r}")
        counts = tuple(as_count(size, "shape", minimum=minimum) for size in sizes)
        check_limit(math.prod(counts), MAX_NODES, "the number of grid points", "give a smaller shape")
        return counts

    def _corners(self) -> Data:
        """`(2, d)`: NumPy float64 with every digit that was given, unless traced."""
        if is_traced(self):
            return jnp.stack([self.lower, self.upper])
        lower, upper = jax.device_get((self.lower, self.upper))
        return exact(np.stack([lower, upper]), self._rounding)

    def _region(self) -> "Solid":
        return Solid(self)


class Stretch(Chart):
    """The chart of a box."""

    lower: jax.Array
    width: jax.Array
    breaks: Breaks = eqx.field(static=True)
    curved: ClassVar[bool] = False

    def points(self, u: jax.Array) -> jax.Array:
        return self.lower[None, :] + self.width[None, :] * u

    def density(self, u: jax.Array) -> jax.Array:
        return jnp.broadcast_to(self.width.prod(), u.shape[:1])


class Solid(Region):
    """All the points of a box."""

    is_box = True

    @property
    def dimension(self) -> int:
        return self.domain.dimension

    def _find_frame(self) -> Frame:
        (lower, upper), lost = self.domain._corners(), self.domain._rounding
        half = (upper - lower) / 2
        if is_traced(half) and lost is not None:
            half = half + (lost[1] - lost[0]) / 2
        return Frame((lower + upper) / 2, -half, half)

    @property
    def raster(self) -> np.ndarray:
        return self.domain._corners()

    def meshed(self, shape: Shape) -> Region:
        return self.domain.mesh(shape)._region()

    def chart(self, *, offsets: bool = False) -> Stretch:
        lower = self.lower if offsets else self.domain._corners()[0]
        return Stretch(
            lower=to_device(lower), width=to_device(self.upper - self.lower), breaks=((0.0, 1.0),) * self.rank
        )

    def rule(self, total: int | float, shares: np.ndarray, least: int = 3) -> tuple[Data, Data]:
        if self.rank > _MAX_PRODUCT_RULE:
            unit = sobol_points(2 ** math.ceil(math.log2(total)), self.rank)
            weights = np.full(len(unit), 1 / len(unit))
        else:
            counts = shares * (total / shares.prod()) ** (1 / self.rank)
            unit, weights = tensor_rule([line_rule((0.0, 1.0), count, least) for count in counts])
        return self.place(unit), like(weights, self.lower) * (self.upper - self.lower).prod()

    def probes(self) -> tuple[Data, Data]:
        points = self.place(unit_probes(self.rank, PROBES))
        return points, points + self.origin[None, :]

    def picture(self) -> tuple[Region, np.ndarray, Shape]:
        shape = (PICTURE_POINTS[self.rank],) * self.rank
        return self, self.domain.grid(shape), shape
