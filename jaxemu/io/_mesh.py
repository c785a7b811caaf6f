"""Fields on meshes, written for ParaView through meshio (the `mesh` extra)."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxemu._errors import InputError
from jaxemu._files.paths import PathLike, replacing
from jaxemu._inputs.checks import as_array
from jaxemu._lazy import require
from jaxemu._staging.tracing import is_traced
from jaxemu._types import Numbers

from ._meshes.others import quiet

if TYPE_CHECKING:
    from jaxemu.domains import Mesh, Points


def write_mesh(
    path: PathLike, domain: "Mesh | Points", variables: Mapping[str, Numbers] | None = None
) -> None:
    """Write a `Mesh` or `Points`, with values at its nodes, as a `.vtu` or `.vtk` file for ParaView.

    Each of `variables` is `(n,)`, or `(num, n)`, which is written as `name_0`, `name_1` and so on. A failure
    leaves an earlier file whole.
    """
    from jaxemu.domains._mesh import MESHIO_NAMES
    from jaxemu.domains._patches import region_of

    meshio = require("meshio", extra="mesh", purpose="Writing a mesh")
    if not isinstance(path, str | os.PathLike) or (suffix := Path(path).suffix.lower()) not in (
        ".vtu",
        ".vtk",
    ):
        raise InputError(f"path must name a .vtu or .vtk file, not {path!r}")
    region = region_of(domain)
    if region.dimension > 3 or is_traced(domain) or (points := region.coordinates) is None:
        raise InputError(
            "domain must be a Mesh or Points in at most 3 dimensions; of a Box, pass box.mesh(shape)"
        )
    points = np.pad(points, ((0, 0), (0, 3 - region.dimension)))
    cells = [(MESHIO_NAMES[kind], block) for kind, block in region.cells.items()]
    cells = cells or [("vertex", np.arange(len(points))[:, None])]
    data = {_escaped(name, suffix): values for name, values in _columns(variables, len(points)).items()}
    with replacing(path) as scratch, quiet():
        meshio.write(scratch, meshio.Mesh(points, cells, point_data=data), file_format=suffix[1:])


def _columns(variables: Mapping[str, Numbers] | None, count: int) -> dict[str, np.ndarray]:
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
