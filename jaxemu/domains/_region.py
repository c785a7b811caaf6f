"""A domain as methods, figures, files and the command see it, whatever its kind."""

import abc
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import Names
from jaxemu._inputs.columns import Columns
from jaxemu._staging.tracing import Data, is_traced, namespace, on_host, to_device
from jaxemu._types import Numbers, Shape

from ._rounding import centred, exact

PROBES = 1100
# How many points a figure takes in each direction, by the number of directions.
PICTURE_POINTS = {1: 401, 2: 61, 3: 25}

Breaks = tuple[tuple[float, ...], ...]
Cells = dict[str, np.ndarray]


class Chart(eqx.Module):
    """A map from the unit cube onto a domain."""

    breaks: eqx.AbstractVar[Breaks]
    """In each direction, the ends of the spans on which the map is smooth, from 0 to 1."""
    curved: ClassVar[bool]
    """Whether `density` varies."""

    @property
    def parts(self) -> int:
        """How many patches share the cube."""
        return 1

    @abc.abstractmethod
    def points(self, u: jax.Array) -> jax.Array:
        """The `(n, d)` physical points of `(n, m)` parameters."""

    @abc.abstractmethod
    def density(self, u: jax.Array) -> jax.Array:
        """`(n,)` physical measure for a unit of parametric measure."""


class Frame(NamedTuple):
    """An `origin`, and the corners of the box around a domain as offsets from it. Each is `(d,)`."""

    origin: Data
    lower: Data
    upper: Data


class Region(abc.ABC):
    """A domain has either nodes (a grid, a mesh, a cloud) or a chart (a box, NURBS patches).

    Points are offsets from `origin`, so that they keep their digits in float32. A point that is a node carries its
    number in one more column, so that what is known at the nodes is looked up and not computed again. Arrays are
    NumPy's unless the domain is being traced, and are worked out when first asked for.
    """

    names: Names = None
    shape: Shape | None = None
    """Of the values at the nodes, if there are nodes."""
    parametric = False
    """Whether a caller's `x` holds parameters, and not coordinates."""
    is_box = False
    """Whether it is all of its bounding box, with an even measure and no nodes."""

    def __init__(self, domain: Any) -> None:
        self.domain = domain

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """Of the space."""

    @abc.abstractmethod
    def _find_frame(self) -> Frame: ...

    @abc.abstractmethod
    def rule(self, total: int | float, shares: np.ndarray, least: int = 3) -> tuple[Data, Data]:
        """Quadrature nodes and weights: its own, or about `total`, as many in each direction as its share asks."""

    @abc.abstractmethod
    def probes(self) -> tuple[Data, Data]:
        """Points at which to judge a field, and the same as a caller's `x`."""

    @abc.abstractmethod
    def picture(self) -> tuple["Region", np.ndarray, Shape]:
        """What a figure draws on, the `x` at which it evaluates a function, and the shape of those values."""

    @functools.cached_property
    def frame(self) -> Frame:
        return self._find_frame()

    origin = property(lambda self: self.frame.origin)
    lower = property(lambda self: self.frame.lower)
    upper = property(lambda self: self.frame.upper)

    @property
    def rank(self) -> int:
        """The number of parameters of a box or a patch."""
        return self.dimension

    @property
    def columns(self) -> Columns:
        """The map from coordinates to offsets."""
        return Columns.of(self.origin, np.ones(self.dimension), self.names)

    @property
    def labels(self) -> tuple[str, ...]:
        """Of the columns of a caller's `x`."""
        return self.names or tuple(f"x{i + 1}" for i in range(self.dimension))

    @property
    def bounds(self) -> np.ndarray | None:
        """`(2, d)`: the least and the greatest `x` in the domain; `None` where `read` refuses any other."""
        return np.stack([self.origin + self.lower, self.origin + self.upper])

    @property
    def nodes(self) -> Data | None:
        """`(n, d + 1)`."""
        return None

    @property
    def coordinates(self) -> np.ndarray | None:
        """The `(n, d)` nodes as a caller's `x`, with every digit that was given."""
        return None

    @property
    def cells(self) -> Cells:
        """The node numbers of each kind of cell that joins the nodes."""
        return {}

    @property
    def numbering(self) -> tuple[np.ndarray, np.ndarray | None]:
        """What a solver calls each node, and the part that it lies in if there are parts."""
        return np.arange(np.prod(self.shape or 0)), None

    def centres(self) -> "Region":
        """The centres of the cells."""
        return self

    @property
    def spacing(self) -> Data | None:
        """`(d,)` steps between the nodes, if these form a regular grid."""
        return None

    @property
    def raster(self) -> np.ndarray | None:
        """The `(2, d)` corners of the box that an array of values covers, if values come as such arrays."""
        return None

    @property
    def outlines(self) -> list[tuple[Any, Breaks]]:
        """Each NURBS patch, with the parameters of its knot lines."""
        return []

    def meshed(self, shape: Shape) -> "Region":
        """With nodes for an array of values of this shape."""
        return self

    def read(self, x: Numbers, name: str, columns: Columns) -> jax.Array:
        """A caller's `x`, checked, as points. `columns` are this region's, which a model keeps."""
        return columns.read(x, name)

    def chart(self, *, offsets: bool = False) -> Chart:
        """The map from the unit cube to coordinates, or to `offsets` from the origin."""
        raise InputError(
            f"domain must be a Box or NURBS patches, not {type(self.domain).__name__}; kl and random_field take "
            "domains that have nodes"
        )

    @property
    def unit_columns(self) -> Columns:
        """The `columns` with which `read_unit` maps a caller's `x` into the unit cube."""
        return Columns.of(self.origin + self.lower, self.upper - self.lower)

    def read_unit(self, x: Numbers, name: str, columns: Columns) -> jax.Array:
        """A caller's `x`, checked, as the parameters of `chart`."""
        return columns.read(x, name)

    def place(self, unit: np.ndarray) -> Data:
        """The points of a box, or of the first patch, at `(n, rank)` parameters in the unit cube."""
        return self.lower[None, :] + (self.upper - self.lower)[None, :] * like(unit, self.lower)


class Cloud(Region):
    """The nodes of a `Points` or a `Mesh`."""

    def __init__(self, domain: Any) -> None:
        self.domain, self.names, self.shape = domain, domain._names, domain.points.shape[-2:-1]

    @property
    def dimension(self) -> int:
        return self.domain.dimension

    @functools.cached_property
    def _offsets(self) -> tuple[Data, Data]:
        if is_traced(self.domain.points):
            return centred(self.domain.points, self.domain._rounding)
        points = self.coordinates
        origin = points.min(axis=0) / 2 + points.max(axis=0) / 2
        return origin, points - origin

    def _find_frame(self) -> Frame:
        origin, offsets = self._offsets
        return Frame(origin, offsets.min(axis=0), offsets.max(axis=0))

    @functools.cached_property
    def nodes(self) -> Data:  # pyright: ignore[reportIncompatibleMethodOverride]
        offsets = self._offsets[1]
        xp = namespace(offsets)
        return xp.concatenate([offsets, xp.arange(len(offsets), dtype=offsets.dtype)[:, None]], axis=1)

    @property
    def coordinates(self) -> np.ndarray:
        return exact(self.domain.points, self.domain._rounding)

    def rule(self, total: int | float, shares: np.ndarray, least: int = 3) -> tuple[Data, Data]:
        return self.nodes, on_host(self.domain.weights)

    def probes(self) -> tuple[Data, Data]:
        return self.nodes, self.nodes[:, :-1] + self.origin[None, :]

    def picture(self) -> tuple[Region, np.ndarray, Shape]:
        return self, self.coordinates, self.shape or ()


def like(array: np.ndarray, other: Data) -> Data:
    """`array`, on the device if `other` is being traced."""
    return to_device(array) if is_traced(other) else array
