"""Meshes from, and fields to, the files of finite-element tools, through meshio (the `mesh` extra)."""

import contextlib
import io
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._files.paths import MAX_FILE_BYTES, PathLike, replacing
from jaxemu._inputs.checks import as_array
from jaxemu._lazy import require
from jaxemu._staging.tracing import is_traced

# meshio's kinds of cell, less any count of nodes: our kind, and which nodes are its corners.
_KINDS = {
    "line": ("segment", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "quad": ("quadrilateral", [0, 1, 2, 3]),
    "tetra": ("tetrahedron", [0, 1, 2, 3]),
    "hexahedron": ("hexahedron", list(range(8))),
    "wedge": ("hexahedron", [0, 1, 2, 2, 3, 4, 5, 5]),
    "pyramid": ("hexahedron", [0, 1, 2, 3, 4, 4, 4, 4]),
}


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """meshio prints while it tries formats."""
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        yield


def read_mesh(path: PathLike) -> Any:
    """The `domains.Mesh` in a file that meshio reads: Gmsh, VTK, Abaqus, Nastran, STL and more.

    The nodes keep their order. Only the cells of the highest dimension are used, by their corner nodes;
    wedges and pyramids become collapsed hexahedra. A last coordinate that is zero everywhere is dropped.
    """
    from jaxemu.domains import Mesh

    meshio = require("meshio", extra="mesh", purpose="Reading a mesh")
    try:
        size = os.stat(path).st_size
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    check_limit(size, MAX_FILE_BYTES, f"the size of {path} in bytes", "use a coarser mesh")
    try:
        with _quiet():
            source = meshio.read(path)
    except (
        Exception,
        SystemExit,
    ) as error:  # meshio exits when no reader fits, and its readers raise anything.
        cause = f" ({error})" if isinstance(error, Exception) and str(error) else ""
        raise InputError(
            f"cannot read {path}: it is damaged, or not the mesh that its suffix names{cause}"
        ) from error
    rank = max((block.dim for block in source.cells if len(block.data)), default=0)
    if rank == 0:
        raise InputError(f"{path} has no cells; for a cloud of points use jaxemu.domains.Points")
    cells: dict[str, list[np.ndarray]] = {}
    for block in source.cells:
        if block.dim == rank and len(block.data):
            if (name := block.type.rstrip("0123456789")) not in _KINDS:
                raise InputError(f"{path} has cells of the kind {block.type!r}; split them into simplices")
            cells.setdefault(_KINDS[name][0], []).append(block.data[:, _KINDS[name][1]])
    points = np.asarray(source.points)
    while points.ndim == 2 and points.shape[1] > rank and not points[:, -1].any():
        points = points[:, :-1]
    try:
        return Mesh(points, {kind: np.concatenate(blocks) for kind, blocks in cells.items()})
    except InputError as error:
        raise InputError(f"cannot use {path}: {error}") from error


def write_mesh(path: PathLike, domain: Any, variables: Mapping[str, Any] | None = None) -> None:
    """Write a `Mesh` or `Points`, with values at its nodes, as a `.vtu` or `.vtk` file for ParaView.

    Each of `variables` is `(n,)`, or `(num, n)`, which is written as `name_0`, `name_1` and so on. A failure
    leaves an earlier file whole.
    """
    from jaxemu.domains import Mesh, Points
    from jaxemu.domains._mesh import MESHIO_NAMES
    from jaxemu.domains._rounding import exact

    meshio = require("meshio", extra="mesh", purpose="Writing a mesh")
    if not isinstance(path, str | os.PathLike) or (suffix := Path(path).suffix.lower()) not in (
        ".vtu",
        ".vtk",
    ):
        raise InputError(f"path must name a .vtu or .vtk file, not {path!r}")
    if not isinstance(domain, Mesh | Points) or domain.dimension > 3 or is_traced(domain):
        raise InputError(
            "domain must be a Mesh or Points in at most 3 dimensions; of a Box, pass box.mesh(shape)"
        )
    points = np.pad(exact(domain.points, domain._rounding), ((0, 0), (0, 3 - domain.dimension)))
    if isinstance(domain, Mesh):
        cells = [(MESHIO_NAMES[kind], block) for kind, block in domain.cells.items()]
    else:
        cells = [("vertex", np.arange(len(points))[:, None])]
    data = {_escaped(name, suffix): values for name, values in _columns(variables, len(points)).items()}
    with replacing(path) as scratch, _quiet():
        meshio.write(scratch, meshio.Mesh(points, cells, point_data=data), file_format=suffix[1:])


def _columns(variables: Any, count: int) -> dict[str, np.ndarray]:
    if not isinstance(variables, Mapping | None):
        raise InputError("variables must map names to values at the nodes, as in {'modulus': values}")
    columns = {}
    for name, given in (variables or {}).items():
        values = np.asarray(as_array(given, f"variables[{name!r}]", missing=True))
        if values.ndim not in (1, 2) or values.shape[-1] != count:
            raise InputError(
                f"variables[{name!r}] must have shape ({count},) or (num, {count}), but has {values.shape}; "
                "transpose modes to put them first"
            )
        digits = len(str(len(values) - 1))
        rows = (
            {str(name): values}
            if values.ndim == 1
            else {f"{name}_{i:0{digits}}": v for i, v in enumerate(values)}
        )
        if "" in rows or (rows.keys() & columns.keys()):
            raise InputError(f"variables has an empty or repeated name, from {name!r}; rename it")
        columns |= rows
    return columns


def _escaped(name: str, suffix: str) -> str:
    """meshio writes names as they are, so each format's special characters are spelt out here."""
    if suffix == ".vtu":
        name = "".join(c if c.isprintable() else " " for c in name)
        return "".join(c if c.isascii() and c not in "<>&\"'" else f"&#{ord(c)};" for c in name)
    return "".join(chr(b) if 32 < b < 127 and b != ord("%") else f"%{b:02X}" for b in name.encode())
