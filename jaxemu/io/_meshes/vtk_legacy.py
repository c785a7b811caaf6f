"""VTK's legacy `.vtk` files: every kind of data set, as text or binary, up to version 5.1."""

import numpy as np

from jaxemu._errors import InputError

from .pieces import Piece
from .stream import Stream
from .vtk_cells import POLYGON, POLYLINE, STRIP, check_grid, grid_cells, grid_points, is_ghost, listed_cells

_KINDS = {
    "float": "f4",
    "double": "f8",
    "char": "i1",
    "short": "i2",
    "int": "i4",
    "long": "i8",
    "vtkidtype": "i4",
}
_KINDS |= {f"unsigned_{name}": f"u{_KINDS[name][1]}" for name in ("char", "short", "int", "long")}
_KINDS |= {f"vtktype{sign}int{8 * n}": f"{sign or 'i'}{n}" for sign in ("", "u") for n in (1, 2, 4, 8)}
_KINDS |= {"vtktypefloat32": "f4", "vtktypefloat64": "f8", "signed_char": "i1"}
# The lists of a POLYDATA file, in the order in which its cells are counted, and the type of their cells.
_LISTS = {"vertices": 2, "lines": POLYLINE, "polygons": POLYGON, "triangle_strips": STRIP}
_AXES = ("x_coordinates", "y_coordinates", "z_coordinates")


def read_legacy(data: bytes) -> Piece:
    """The geometry, which stands before the values at points and cells."""
    stream = Stream(data)
    if not stream.seek(rb"(?i)[\r\n][ \t]*(?=(?:ascii|binary)\s+dataset)"):
        raise InputError("it has no DATASET line, so it holds no mesh")
    stream.order = ">" if stream.line().lower() == "binary" else None
    kind = stream.line().lower().split()[-1]
    arrays, lists = _sections(stream)
    sizes = arrays.get("dimensions", np.zeros(3)).astype(int).tolist()
    check_grid(sizes)
    if kind == "structured_points":
        origin, spacing = arrays.get("origin", np.zeros(3)), arrays.get("spacing", np.ones(3))
        points = grid_points([origin[i] + spacing[i] * np.arange(sizes[i]) for i in range(3)])
    elif kind == "rectilinear_grid":
        points = grid_points([arrays[name] for name in _AXES])
    elif kind in ("polydata", "unstructured_grid", "structured_grid"):
        points = arrays["points"].reshape(-1, 3).astype(float)
    else:
        raise InputError(f"VTK's {kind.upper()} data sets are not supported; save it from ParaView as .vtu")
    hidden = _ghosts(stream)
    if kind not in ("polydata", "unstructured_grid"):
        return Piece(points, grid_cells(sizes, points, hidden))
    blocks, start = [], 0
    for name in (name for name in ("cells", *_LISTS) if name in lists):
        bounds, nodes = lists[name]
        types = arrays["cell_types"] if name == "cells" else np.full(len(bounds) - 1, _LISTS[name])
        if hidden is not None:
            types, start = np.where(hidden[start : start + len(types)], 0, types), start + len(types)
        blocks += listed_cells(points, types, bounds, nodes)
    return Piece(points, blocks)


def _sections(stream: Stream) -> tuple[dict[str, np.ndarray], dict[str, tuple[np.ndarray, np.ndarray]]]:
    """The arrays, and the lists of cells, by their keywords. The stream stops before any values."""
    arrays, lists = {}, {}
    while line := stream.line().lower():
        keyword, *words = line.split()
        if keyword in ("point_data", "cell_data"):
            stream.position = stream.data.rfind(b"\n", 0, stream.position - len(line))
            break
        if keyword in ("dimensions", "origin", "spacing", "aspect_ratio"):
            arrays[keyword.replace("aspect_ratio", "spacing")] = np.array(words, float)
        elif keyword in ("points", *_AXES):
            arrays[keyword] = _array(stream, int(words[0]) * (3 if keyword == "points" else 1), words[1:])
        elif keyword == "cell_types":
            arrays[keyword] = stream.numbers(int(words[0]), "i4")
        elif keyword in ("cells", *_LISTS):
            lists[keyword] = _cell_list(stream, int(words[0]), int(words[1]))
        elif (
            keyword == "field"
        ):  # Such as the time. Its arrays may hold strings, so look for what follows them.
            stream.seek(rb"(?im)^(?=(?:points|dimensions|origin|spacing) +[-\d.])")
    return arrays, lists


def _array(stream: Stream, count: int, words: list[str]) -> np.ndarray:
    return stream.numbers(count, _KINDS[words[0]] if stream.order else "f8")


def _cell_list(stream: Stream, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell's nodes start and end, and the nodes."""
    start = stream.position
    if (line := stream.line().lower()).startswith("offsets"):
        bounds = stream.numbers(count, _KINDS[line.split()[1]])
        stream.seek(rb"(?i)(?=connectivity)")
        nodes = stream.numbers(size, _KINDS[stream.line().lower().split()[1]])
        return bounds if count else np.zeros(1, int), nodes
    # Before version 5, each cell is its number of nodes and then the nodes.
    stream.position = start
    flat, heads = stream.numbers(size, "i4"), [0]
    values = flat.tolist()
    for _ in range(min(count, size)):
        heads.append(heads[-1] + 1 + values[heads[-1]])
    return np.array(heads) - np.arange(len(heads)), np.delete(flat, heads[:-1])


def _ghosts(stream: Stream) -> np.ndarray | None:
    """Which cells are marked as hidden or as copies, if the file has such marks."""
    if b"vtkGhost" not in stream.data or not stream.seek(rb"(?m)^CELL_DATA "):
        return None
    count = int(stream.line())
    if not stream.seek(rb"(?m)^(?=vtkGhost(?:Type|Levels) 1 %d )" % count):
        return None
    name, *_, kind = stream.line().split()
    return is_ghost(name, stream.numbers(count, _KINDS[kind]))
