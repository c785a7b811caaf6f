"""The cells of VTK's data sets, which its legacy and XML files describe alike."""

import math
from collections.abc import Sequence

import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu.domains._mesh import CORNERS, MAX_NODES

from .pieces import Block, polygons

# VTK's numbers for each shape: linear, quadratic, cubic, Lagrange and Bézier.
_TYPES = {
    "line": (3, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "quad": (9, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78),
    "hexahedron": (12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
}
_SHAPES = {number: shape for shape, numbers in _TYPES.items() for number in numbers}
POLYLINE, STRIP, POLYGON = 4, 6, 7
_PIXEL, _VOXEL, _QUADRATIC_POLYGON = 8, 11, 36
_PRISMS = (15, 16)


def listed_cells(points: np.ndarray, types: np.ndarray, bounds: np.ndarray, nodes: np.ndarray) -> list[Block]:
    """Cell i has the type `types[i]` and the nodes `nodes[bounds[i]:bounds[i + 1]]`. Type 0 is no cell."""
    sizes = np.diff(bounds)
    if len(sizes) != len(types) or (sizes < 0).any() or bounds[-1] > len(nodes):
        raise InputError("its lists of cells disagree in length, so it is cut short or was edited")
    if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(points):
        raise InputError(f"its cells use nodes outside the {len(points)} that it has")
    blocks = []
    for number in np.unique(types[types > 2]).tolist():  # 1 and 2 are vertices.
        for size in np.unique(sizes[types == number]):
            starts = bounds[:-1][(types == number) & (sizes == size)]
            blocks += _blocks(points, number, nodes[starts[:, None] + np.arange(size)])
    return blocks


def _blocks(points: np.ndarray, number: int, rows: np.ndarray) -> list[Block]:
    size = rows.shape[1]
    if number in _SHAPES:
        return [(_SHAPES[number], rows)]
    if number in (POLYLINE, STRIP):
        shape, corners = ("line", 2) if number == POLYLINE else ("triangle", 3)
        windows = np.arange(size - corners + 1)[:, None] + np.arange(corners)
        return [(shape, rows[:, windows].reshape(-1, corners))]
    if number in (POLYGON, _QUADRATIC_POLYGON):
        return polygons(points, rows if number == POLYGON else rows[:, : size // 2])
    if number in (_PIXEL, _VOXEL):
        return [("quad" if number == _PIXEL else "hexahedron", rows[:, [0, 1, 3, 2, 4, 5, 7, 6][:size]])]
    kind = "polyhedra" if number in (41, 42, *_PRISMS) else f"cells of VTK's type {number}"
    raise InputError(f"{kind} are not supported; apply ParaView's Tetrahedralize filter and save the result")


def grid_points(axes: Sequence[np.ndarray]) -> np.ndarray:
    """The `(n, 3)` nodes of a rectilinear grid, with x running fastest."""
    check_grid([len(axis) for axis in axes])
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)


def check_grid(sizes: Sequence[int]) -> None:
    check_limit(math.prod(sizes), MAX_NODES, "the number of nodes", "use a coarser mesh")


def grid_cells(sizes: Sequence[int], points: np.ndarray, hidden: np.ndarray | None = None) -> list[Block]:
    """The cells of a structured grid with so many nodes along x, y and z, less the `hidden` ones."""
    if math.prod(sizes) != len(points):
        raise InputError(f"it has {len(points)} nodes for a grid of {' x '.join(map(str, sizes))}")
    index = np.arange(len(points)).reshape(sizes[::-1]).squeeze()
    if index.ndim == 0:
        return []
    shape, kind = [("line", "segment"), ("quad", "quadrilateral"), ("hexahedron", "hexahedron")][
        index.ndim - 1
    ]
    corners = [
        index[tuple(slice(1, None) if side else slice(-1) for side in corner[::-1])].ravel()
        for corner in CORNERS[kind]
    ]
    cells = np.stack(corners, axis=1)
    return [(shape, cells if hidden is None else cells[~hidden])]


def is_ghost(name: str, values: np.ndarray) -> np.ndarray:
    """Which cells, by the array of this name, are hidden or are copies of another piece's."""
    return values > 0 if name == "vtkGhostLevels" else values & 0b100001 > 0
