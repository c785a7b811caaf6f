"""The formats that meshio (the `mesh` extra) reads: Nastran, STL, OBJ, PLY, MED, XDMF and more."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxemu._errors import InputError
from jaxemu._lazy import require

from .pieces import SHAPES, Piece, in_space, polygons

_CONVERT = "save it as .vtu, .msh or .inp"
# What meshio passes over in silence in a Nastran file, although it changes the mesh.
_NASTRAN = {
    "INCLUDE lines": rb"(?is)BEGIN BULK.*\n *INCLUDE\b",
    "nodes in local coordinate systems": rb"(?im)^CORD[12]",
}
# Fluent declares its cells but lists only their faces, which meshio would give as the mesh.
_FLUENT_CELLS = rb"\(12 \(0 1 [1-9a-f]"
_FLUENT_CELL_NODES = rb"\((?:[23]0)?12 \([^)]* [1-7]\)\s*\("


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """meshio prints while it tries formats."""
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        yield


def read_other(data: bytes, path: Path) -> Piece:
    """The mesh in the format that the file's suffix names."""
    meshio = require("meshio", extra="mesh", purpose=f"Reading {path.name}")
    known = meshio.extension_to_filetypes.items()
    formats = [name for suffix, names in known if path.name.lower().endswith(suffix) for name in names]
    if not formats:
        raise InputError(f"meshes in {path.suffix or 'such'} files are not supported; {_CONVERT}")
    try:
        with quiet():
            source = meshio.read(path)
    except ImportError as error:
        raise ImportError(f"Reading {path} needs {error.name}: pip install {error.name}") from error
    except (
        Exception,
        SystemExit,
    ) as error:  # meshio exits when no reader fits, and its readers raise anything.
        cause = f" ({type(error).__name__}: {error})" if isinstance(error, Exception) else ""
        raise InputError(
            f"it is not a whole {' or '.join(formats)} file, or uses a part of that format which is not "
            f"supported{cause}; {_CONVERT}"
        ) from error
    rank = max((block.dim for block in source.cells if len(block.data)), default=0)
    if "nastran" in formats:
        local = np.any(source.point_data.get("nastran:ref", 0))
        for feature, pattern in _NASTRAN.items():
            if re.search(pattern, data) and (local or "INCLUDE" in feature):
                raise InputError(f"Nastran's {feature} are not supported; {_CONVERT}")
    if "ansys" in formats and re.search(_FLUENT_CELLS, data) and not re.search(_FLUENT_CELL_NODES, data):
        raise InputError(f"Fluent's cells, which are given by their faces, are not supported; {_CONVERT}")
    points, blocks = in_space(np.atleast_2d(source.points)), []
    for block in source.cells:
        if block.dim == rank > 0 and len(block.data):
            shape = block.type.rstrip("0123456789")
            if shape not in (*SHAPES, "polygon"):
                raise InputError(
                    f"cells of the kind {block.type!r} are not supported; split them into simplices"
                )
            blocks += polygons(points, block.data) if shape == "polygon" else [(shape, block.data)]
    return Piece(points, blocks)
