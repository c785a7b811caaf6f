"""From a file to a `Mesh`: which reader it needs, and which of its cells make up the domain."""

import codecs
import lzma
import re
import zlib
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxemu._errors import InputError
from jaxemu._files.encodings import decode
from jaxemu._files.paths import PathLike, read_bytes

from .pieces import SHAPES, Piece

if TYPE_CHECKING:
    from jaxemu.domains import Mesh


class NumberedMesh(NamedTuple):
    """A mesh, and what its file calls each node."""

    mesh: "Mesh"
    numbers: np.ndarray | None
    """`(n,)`, from Gmsh and Abaqus files. The other formats count their nodes in order."""
    instances: np.ndarray | None
    """`(n,)` names, from an Abaqus assembly, in which each instance numbers its own nodes."""


def read_mesh(path: PathLike) -> "Mesh":
    """The `domains.Mesh` in a Gmsh, Abaqus or VTK file, or in another that meshio reads, such as STL.

    The nodes keep their order; instances and pieces follow each other. Only the cells of the highest dimension
    are used, each once and by its corner nodes. Wedges and pyramids become collapsed hexahedra, and polygons
    triangles. A last coordinate that is zero everywhere is dropped.
    """
    return read_numbered_mesh(path).mesh


def read_numbered_mesh(path: PathLike) -> NumberedMesh:
    """`read_mesh`'s result with the file's own numbering, under which values can go back to a solver."""
    from jaxemu.domains import Mesh

    data = read_bytes(path)
    try:
        pieces = [piece for piece in _pieces(data, Path(path)) if len(piece.points)]
        points, cells = _joined(pieces)
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from error
    except (
        ValueError,
        LookupError,
        TypeError,
        OverflowError,
        SyntaxError,
        zlib.error,
        lzma.LZMAError,
    ) as error:
        raise InputError(
            f"cannot read {path}: it is cut short or departs from its format ({type(error).__name__}: {error})"
        ) from error
    numbers = [piece.numbers for piece in pieces if piece.numbers is not None]
    names, sizes = [piece.name for piece in pieces], [len(piece.points) for piece in pieces]
    own, instances = (
        np.concatenate(numbers) if numbers else None,
        np.repeat(names, sizes) if any(names) else None,
    )
    try:
        return NumberedMesh(Mesh(points, cells, own, instances), own, instances)
    except InputError as error:
        raise InputError(f"cannot use {path}: {error}") from error


def _pieces(data: bytes, path: Path) -> list[Piece]:
    """The contents tell the format, since `.msh`, `.inp` and `.xml` each stand for several."""
    from . import abaqus, gmsh, others, vtk_xml

    if data.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # An editor saved it.
        data = re.sub(r"\A\s*<\?xml.*?\?>", "", decode(data, path)).encode()
    head = data[:65536]
    if re.search(rb"(?m)^\s*\$(?:MeshFormat|NOD)\s*$", head.replace(b"\r", b"\n")):
        return [gmsh.read_gmsh(data)]
    if re.match(rb"(?i)\s*# vtk", head) or b"<VTKFile" in head:
        return vtk_xml.read_vtk(data, path)
    if path.suffix.lower() == ".inp" or re.match(rb"(?i)\s*\*(?:\*|heading|node *[,\r\n]|part *,)", head):
        return abaqus.read_abaqus(path)
    return [others.read_other(data, path)]


def _joined(pieces: list[Piece]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """All the nodes, and the cells of the highest dimension."""
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    blocks = [
        (SHAPES[shape], nodes.astype(np.int64) + start)
        for piece, start in zip(pieces, starts, strict=False)
        for shape, nodes in piece.blocks
        if len(nodes)
    ]
    if not blocks:
        raise InputError("it has no lines, faces or solids; for a cloud of points use jaxemu.domains.Points")
    rank, cells = max(shape[0] for shape, _ in blocks), defaultdict(list)
    for (dimension, kind, corners), nodes in blocks:
        if dimension == rank:
            cells[kind].append(nodes[:, corners])
    points = np.concatenate([piece.points for piece in pieces])
    # Gmsh writes a cell once for each group that it is in, and pieces may overlap with nodes of their own.
    places, joined = _first_equal(points), {kind: np.concatenate(rows) for kind, rows in cells.items()}
    for kind, nodes in joined.items():
        if 0 <= nodes.min() <= nodes.max() < len(points):  # If not, `Mesh` names the missing node.
            joined[kind] = nodes[_first_equal(np.sort(places[nodes], axis=1)) == np.arange(len(nodes))]
    while points.shape[1] > rank and not points[:, -1].any():
        points = points[:, :-1]
    return points, joined


def _first_equal(rows: np.ndarray) -> np.ndarray:
    """For each row, the index of the first that equals it. This is several times as fast as `np.unique`."""
    order = np.lexsort(rows.T)
    new = np.concatenate([[True], (rows[order[1:]] != rows[order[:-1]]).any(axis=1)])
    first = np.empty_like(order)
    first[order] = order[new][np.cumsum(new) - 1]
    return first
