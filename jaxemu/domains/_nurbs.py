"""Exact CAD geometry: one NURBS patch."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_array, as_points
from jaxemu._saved import saved
from jaxemu._staging.tracing import Data, float_type, is_traced, to_device
from jaxemu._types import Numbers
from jaxemu_kernels.geometry import splines

from ._base import Domain
from ._box import Box
from ._mesh import Mesh
from ._quadrature import span_rule, tensor_rule
from ._region import Region

MAX_DEGREE = 30


@saved("domains.nurbs")
class Nurbs(Domain):
    """A NURBS curve, surface or solid with `m` parameters, in a space of `D >= m` dimensions.

    `knots` holds one knot vector a direction, `control_points` is `(n1, ..., nm, D)`, not multiplied by the
    weights, and `weights` is `(n1, ..., nm)`. A direction's degree is its number of knots less its number of
    control points, less one. Parameters `u` lie in [0, 1]^m, which stands for the valid span of the knots.
    Everything is differentiable in the control points and the weights; the knots are fixed.

    >>> from jaxemu.domains import Nurbs
    >>> arc = Nurbs([[0, 0, 0, 1, 1, 1]], [[1, 0], [1, 1], [0, 1]], weights=[1, 0.5**0.5, 1])
    >>> print(f"{arc.measure():.4f}")
    1.5708
    >>> print(f"{arc.invert(arc([0.3]))[0, 0]:.4f}")
    0.3000
    """

    knots: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    control_points: jax.Array
    weights: jax.Array

    def __init__(self, knots: Any, control_points: Numbers, weights: "Numbers | None" = None) -> None:
        vectors = _knot_vectors(knots)
        points = as_array(control_points, "control_points")
        if len(vectors) == points.ndim == 1:
            points = points[:, None]
        if points.ndim != len(vectors) + 1 or points.shape[-1] < len(vectors):
            raise InputError(
                f"control_points must have an axis for each of the {len(vectors)} knot vector(s) and a last "
                f"one of at least as many coordinates, but has shape {points.shape}"
            )
        for direction, vector in enumerate(vectors):
            _check_knots(vector, points.shape[direction], f"knots[{direction}]")
        weights = np.ones(points.shape[:-1]) if weights is None else as_array(weights, "weights")
        if weights.shape != points.shape[:-1]:
            raise InputError(
                f"weights must have shape {points.shape[:-1]}, one a control point, but has {weights.shape}"
            )
        if isinstance(weights, np.ndarray) and (weights <= 0).any():
            raise InputError(f"weights must be positive, but one is {weights.min():g}")
        for name, array in (("control_points", points), ("weights", weights)):
            if (
                isinstance(array, np.ndarray)
                and np.abs(array).max() > float(np.finfo(float_type()).max) ** 0.5
            ):
                raise InputError(f"{name} has a number too large for {float_type()}; change the units")
        self.knots = tuple(tuple(vector.tolist()) for vector in vectors)
        self.control_points, self.weights = to_device(points), to_device(weights)

    @property
    def degrees(self) -> tuple[int, ...]:
        """The degree in each direction."""
        return tuple(len(row) - size - 1 for row, size in zip(self.knots, self._sizes, strict=True))

    def __call__(self, u: Numbers) -> jax.Array:
        """The physical points, `(n, D)`, of `(n, m)` parameters."""
        return self._points(self._read(u))

    def jacobian(self, u: Numbers) -> jax.Array:
        """The derivative of each physical point in its parameters, `(n, D, m)`."""
        return splines.jacobians(self._unit_knots, self.control_points, self.weights, self._read(u))

    def measure(self) -> jax.Array:
        """The length, area or volume."""
        nodes, weights = self._rule(self._orders(2**16, 24))
        return (self._density(to_device(nodes)) * to_device(weights)).sum()

    def invert(self, points: Numbers) -> jax.Array:
        """The parameters, `(n, m)`, of `(n, D)` physical points.

        A point off the shape gets those of its closest point, so `shape(shape.invert(points)) - points` tells
        how far off it is.
        """
        targets = _rows(points, "points", self.control_points.shape[-1])
        seeds = to_device(self._rule(self._orders(2**12, 64))[0])
        return splines.closest(self._unit_knots, self.control_points, self.weights, seeds, to_device(targets))

    def grid(self, shape: int | Sequence[int]) -> np.ndarray:
        """`(n, m)` evenly spaced parameters, `shape` in each direction, so ordered that values reshape to it."""
        return np.asarray(self._cube().grid(shape))

    def mesh(self, shape: int | Sequence[int]) -> Mesh:
        """The segments, quadrilaterals or hexahedra between the physical points of `grid(shape)`.

        It takes a field's values at `grid(shape)` to `io.write_mesh`, `plot.field` or a solver.
        """
        cube = self._cube()
        return Mesh(self(cube.grid(shape)), cube.mesh(shape).cells)

    def _region(self) -> Region:
        from ._patches import Patches

        return Patches((self,))

    def _cube(self) -> Box:
        return Box(np.zeros(len(self.knots)), np.ones(len(self.knots)))

    def __repr__(self) -> str:
        sizes = " x ".join(map(str, self._sizes))
        return f"Nurbs(degrees {self.degrees}, {sizes} control points in {self.control_points.shape[-1]}-D)"

    @property
    def _sizes(self) -> tuple[int, ...]:
        return self.control_points.shape[-1 - len(self.knots) : -1]

    @property
    def _unit_knots(self) -> splines.Knots:
        return tuple(
            tuple((knot - row[degree]) / (row[-degree - 1] - row[degree]) for knot in row)
            for row, degree in zip(self.knots, self.degrees, strict=True)
        )

    @property
    def _breaks(self) -> tuple[tuple[float, ...], ...]:
        """In each direction, the ends of the spans on which the map is smooth, from 0 to 1."""
        return tuple(tuple(sorted({knot for knot in row if 0 <= knot <= 1})) for row in self._unit_knots)

    def _read(self, u: Numbers, name: str = "u") -> jax.Array:
        """A caller's parameters, checked: `(n, m)`."""
        rows = _rows(u, name, len(self.knots))
        if isinstance(rows, np.ndarray) and (outside := np.abs(rows - 0.5) > 0.501).any():
            row, column = np.argwhere(outside)[0]
            raise InputError(
                f"{name} must be parameters in [0, 1], but has {rows[row, column]:g} in row {row}, column "
                f"{column}; shape.invert gives the parameters of physical points"
            )
        return to_device(rows)

    def _points(self, u: jax.Array) -> jax.Array:
        """`(n, D)` for `(n, m)` parameters that need no check."""
        return splines.points(self._unit_knots, self.control_points, self.weights, u)

    def _density(self, u: jax.Array) -> jax.Array:
        """`(n,)` physical measure for a unit of parametric measure."""
        return splines.densities(self._unit_knots, self.control_points, self.weights, u)

    def _orders(self, budget: int, most: int) -> list[int]:
        """Gauss points a span in each direction: about `budget` in all, but enough for the degree."""
        share = round(budget ** (1 / len(self.knots)))
        pairs = zip(self._breaks, self.degrees, strict=True)
        return [max(min(share // (len(ends) - 1), most), degree + 2) for ends, degree in pairs]

    def _rule(self, order: int | Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Gauss nodes `(n, m)` and weights `(n,)` on [0, 1]^m, the last direction fastest."""
        orders = [order] * len(self.knots) if isinstance(order, int) else order
        return tensor_rule([span_rule(*pair) for pair in zip(self._breaks, orders, strict=True)])

    def _quadrature(self, order: int | Sequence[int]) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Gauss quadrature with `order` points a knot span in each direction (or one order a direction).

        Gives the parametric nodes `(n, m)`, the physical points `(n, D)`, and the weights `(n,)`, which hold
        the Jacobian and so sum to the measure. It can be traced.
        """
        nodes, weights = map(to_device, self._rule(order))
        return nodes, self._points(nodes), self._density(nodes) * weights


def _rows(value: Numbers, name: str, width: int) -> Data:
    rows, _ = as_points(value, name)
    if rows.shape[1] != width:
        raise InputError(
            f"{name} must have shape (n, {width}), one point a row, but has shape {np.shape(value)}"  # pyright: ignore[reportArgumentType, reportCallIssue]
            + (f"; pass a single point as {name}[None, :]" if rows.shape == (width, 1) else "")
        )
    return rows


def _knot_vectors(knots: Any) -> list[np.ndarray]:
    if is_traced(knots):
        raise InputError(
            "knots fix the shape's structure, so they cannot be traced; pass lists or NumPy arrays"
        )
    if not isinstance(knots, Sequence | Data) or getattr(knots, "ndim", 1) == 0 or len(knots) == 0:
        raise InputError(
            f"knots must hold one knot vector a direction, such as [[0, 0, 1, 1]], not {knots!r}"
        )
    rows = knots if isinstance(knots[0], Sequence) or getattr(knots[0], "ndim", 0) else [knots]
    return [np.asarray(as_array(row, f"knots[{direction}]")) for direction, row in enumerate(rows)]


def _check_knots(vector: np.ndarray, size: int, name: str) -> None:
    if vector.ndim != 1:
        raise InputError(f"{name} must be a list of numbers, but has shape {vector.shape}")
    degree = len(vector) - size - 1
    if not 1 <= degree < size:
        raise InputError(
            f"{name} has {len(vector)} knots for {size} control points, which would be degree {degree}; "
            "degree p >= 1 needs n > p control points and n + p + 1 knots"
        )
    check_limit(degree, MAX_DEGREE, f"the degree of {name}", "use more spans of a lower degree")
    if np.abs(vector).max() > 1e300:
        raise InputError(f"{name} has a knot beyond 1e300; scale the knots")
    if (falls := np.flatnonzero(np.diff(vector) < 0)).size:
        raise InputError(
            f"{name} must not decrease, but {vector[falls[0] + 1]:g} follows {vector[falls[0]]:g}; sort it"
        )
    values, counts = np.unique(vector, return_counts=True)
    if counts.max() > degree + 1:
        raise InputError(
            f"{name} repeats {values[counts.argmax()]:g} {counts.max()} times; degree {degree} allows at most "
            f"{degree + 1}"
        )
    if vector[degree] == vector[size]:
        raise InputError(f"{name} has no valid span: knots {degree} and {size} are equal; spread them")
