"""Gmsh's `.msh` files of versions 1 to 4.1, as text or binary."""

from collections import defaultdict

import numpy as np

from jaxemu._errors import InputError

from .pieces import Block, Piece, numbered
from .stream import Stream

# Gmsh's numbers for the elements of each shape, up to the fifth order, and how many nodes they have.
_NODES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 99: 32, 100: 44, 101: 56},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 111: 24, 112: 33, 113: 42},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 120: 91, 125: 21, 126: 29, 127: 37},
}
# The same for the sixth to the tenth order, whose numbers run on from that of the sixth.
for _shape, _first, _counts in [
    ("line", 62, (7, 8, 9, 10, 11)),
    ("triangle", 42, (28, 36, 45, 55, 66)),
    ("quad", 47, (49, 64, 81, 100, 121)),
    ("tetra", 71, (84, 120, 165, 220, 286)),
    ("hexahedron", 95, (343, 512, 729, 1000)),
    ("wedge", 107, (196, 288, 405, 550)),
]:
    _NODES[_shape] |= dict(enumerate(_counts, _first))
_TYPES = {number: (shape, count) for shape, counts in _NODES.items() for number, count in counts.items()}
_END_OF_LINE = rb"[ \t]*(?:\r\n?|\n)"

Nodes = tuple[np.ndarray, np.ndarray]
"""Their `(n,)` numbers and `(n, 3)` coordinates."""


def read_gmsh(data: bytes) -> Piece:
    """All the nodes and elements, whatever physical groups and partitions they are in."""
    stream, version, size = Stream(data), 1.0, "u8"
    if stream.seek(rb"\$MeshFormat"):
        number, binary, width = stream.line().split()[:3]
        version, size = float(number), f"u{width}"
        if binary == "1":
            stream.order = "<" if data[stream.position] == 1 else ">"
    if not (version < 3 or 4 <= version <= 4.1):
        raise InputError(f"version {version:g} of Gmsh's format is not supported; save it as 4.1 or 2.2")
    if not stream.seek(rb"\$(?:Nodes|NOD)" + _END_OF_LINE):
        raise InputError("it has no $Nodes section; mesh the geometry, and save it without parametric nodes")
    listed = version < 3
    nodes = _listed_nodes(stream, int(stream.line()), 3) if listed else _grouped_nodes(stream, version, size)
    if not stream.seek(rb"\$(?:Elements|ELM)" + _END_OF_LINE):
        raise InputError("it has no $Elements section, so it is cut short or was saved before meshing")
    blocks = _listed_elements(stream, version) if listed else _grouped_elements(stream, version, size)
    if not stream.line().lower().startswith("$end"):
        raise InputError("its elements do not end where it says, so it is cut short or was edited")
    return numbered(*nodes, [block for block in blocks if block[0] != "vertex"])


def _type(number: int) -> tuple[str, int]:
    if number not in _TYPES:
        raise InputError(f"Gmsh's element type {number} is not supported; mesh it with a lower order")
    return _TYPES[number]


def _listed_nodes(stream: Stream, count: int, coordinates: int) -> Nodes:
    """Nodes that are each a number and then coordinates, as they are before version 4.1."""
    if stream.order is None:
        rows = stream.numbers(count * (1 + coordinates), "f8").reshape(count, 1 + coordinates)
        return rows[:, 0].astype(np.int64), rows[:, 1:4]
    layout = np.dtype([("number", stream.order + "i4"), ("point", stream.order + "f8", (coordinates,))])
    records = stream.records(count, layout)
    return records["number"].astype(np.int64), records["point"][:, :3].astype(float)


def _grouped_nodes(stream: Stream, version: float, size: str) -> Nodes:
    """The nodes of version 4, which come in a group for each point, curve, surface and volume."""
    groups = [(np.zeros(0, np.int64), np.zeros((0, 3)))]
    for _ in range(stream.numbers(2 if version == 4 else 4, size)[0]):
        first, second, parametric = stream.numbers(3, "i4")
        count = int(stream.numbers(1, size)[0])
        # A parametric node also has a coordinate for each direction of its curve or surface.
        coordinates = 3 + int(parametric * (second if version == 4 else first))
        if version == 4:
            groups.append(_listed_nodes(stream, count, coordinates))
        else:
            numbers = stream.numbers(count, size)
            points = stream.numbers(count * coordinates, "f8").reshape(count, coordinates)
            groups.append((numbers, points[:, :3]))
    return np.concatenate([group[0] for group in groups]), np.concatenate([group[1] for group in groups])


def _listed_elements(stream: Stream, version: float) -> list[Block]:
    """The elements of versions 1 and 2, whose nodes follow any number of tags."""
    left, found = int(stream.line()), defaultdict(list)
    while left > 0:
        if stream.order is None:
            words = stream.line().split()
            if len(words) < 4:
                raise InputError("it has fewer elements than it declares, so it is cut short")
            number = int(words[1])
            start = 5 if version < 2 else 3 + int(words[2])
            if len(words) != start + _type(number)[1]:
                raise InputError(f"its element {words[0]} has the wrong number of nodes for type {number}")
            found[number].append(list(map(int, words[start:])))
            left -= 1
        else:
            number, count, tags = stream.numbers(3, "i4").tolist()
            width = 1 + tags + _type(number)[1]
            found[number] += stream.numbers(count * width, "i4").reshape(count, width)[:, 1 + tags :].tolist()
            left -= count
    return [(_type(number)[0], np.array(rows)) for number, rows in found.items() if rows]


def _grouped_elements(stream: Stream, version: float, size: str) -> list[Block]:
    blocks = []
    for _ in range(stream.numbers(2 if version == 4 else 4, size)[0]):
        shape, nodes = _type(int(stream.numbers(3, "i4")[2]))
        count = int(stream.numbers(1, size)[0])
        rows = stream.numbers(count * (1 + nodes), "i4" if version == 4 else size)
        blocks.append((shape, rows.reshape(count, 1 + nodes)[:, 1:]))
    return blocks
