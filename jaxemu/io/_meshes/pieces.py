"""What every reader of meshes gives: nodes, and cells by their corners."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxemu._errors import InputError

# Each shape that files have: its dimension, the kind of `Mesh` cell that it becomes, and that cell's corners
# among the shape's nodes. Every format lists the corners before any nodes on edges and faces.
SHAPES = {
    "line": (1, "segment", [0, 1]),
    "triangle": (2, "triangle", [0, 1, 2]),
    "quad": (2, "quadrilateral", [0, 1, 2, 3]),
    "tetra": (3, "tetrahedron", [0, 1, 2, 3]),
    "hexahedron": (3, "hexahedron", [0, 1, 2, 3, 4, 5, 6, 7]),
    "wedge": (3, "hexahedron", [0, 1, 2, 2, 3, 4, 5, 5]),
    "pyramid": (3, "hexahedron", [0, 1, 2, 3, 4, 4, 4, 4]),
}

Block = tuple[str, np.ndarray]
"""One of `SHAPES`, and the `(c, k)` nodes of cells of that shape."""


class Piece(NamedTuple):
    """A mesh, or a part of one that counts its own nodes."""

    points: np.ndarray
    """`(n, 3)`."""
    blocks: list[Block]
    """The nodes are rows of `points`."""
    numbers: np.ndarray | None = None
    """`(n,)`: what the file calls each node, in the formats that number them."""
    name: str = ""
    """That of an Abaqus instance."""


def numbered(numbers: np.ndarray, points: np.ndarray, blocks: Sequence[Block]) -> Piece:
    """A piece from cells that name their nodes by the file's `numbers`, which may have gaps and any order."""
    order = np.argsort(numbers, kind="stable")
    ordered = numbers[order]

    def rows(nodes: np.ndarray) -> np.ndarray:
        if not (known := np.isin(nodes, numbers)).all():
            raise InputError(f"an element uses node {nodes[~known][0]}, which the file does not define")
        return order[np.searchsorted(ordered, nodes)]

    return Piece(points, [(shape, rows(nodes)) for shape, nodes in blocks], numbers)


def in_space(points: np.ndarray) -> np.ndarray:
    """`(n, 3)` float64 points, from those of up to three coordinates."""
    return np.pad(np.asarray(points, float), ((0, 0), (0, 3 - points.shape[1])))


def polygons(points: np.ndarray, nodes: np.ndarray) -> list[Block]:
    """`(c, k)` polygons as triangles, except that convex ones of four sides stay quadrilaterals."""
    sides = nodes.shape[1]
    if sides <= 3:
        return [("triangle", nodes)] if sides == 3 else []
    corners = points[nodes] - points[nodes[:, :1]]
    following = np.roll(corners, -1, axis=1)
    normals = np.cross(corners, following).sum(axis=1)
    turns = np.cross(corners - np.roll(corners, 1, axis=1), following - corners)
    convex = (np.einsum("ckd,cd->ck", turns, normals) >= 0).all(axis=1)
    fan = [[0, i, i + 1] for i in range(1, sides - 1)]
    return [
        ("quad", nodes[convex]) if sides == 4 else ("triangle", nodes[convex][:, fan].reshape(-1, 3)),
        *(("triangle", nodes[i][_clip_ears(corners[i], normals[i])]) for i in np.flatnonzero(~convex)),
    ]


def _clip_ears(corners: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """`(k - 2, 3)` triangles that tile a polygon which is not convex; a fan of them would overlap."""
    left, triangles = list(range(len(corners))), []

    def turn(a: int, b: int, others: np.ndarray) -> np.ndarray:
        return np.cross(corners[b] - corners[a], others - corners[a]) @ normal

    while len(left) > 2:
        for i in range(len(left)):
            a, b, c = left[i - 2], left[i - 1], left[i]
            others = corners[left]
            others = others[(others[:, None] != corners[[a, b, c]]).any(axis=2).all(axis=1)]
            inside = (turn(a, b, others) >= 0) & (turn(b, c, others) >= 0) & (turn(c, a, others) >= 0)
            area = turn(a, b, corners[c])
            if area == 0 or (area > 0 and not inside.any()):
                triangles.append([a, b, c])
                left.remove(b)
                break
        else:
            raise InputError("one of its polygons crosses itself; split the polygons into triangles")
    return np.array(triangles)
