"""Values on a domain, written with its geometry and its own numbering: VTK, GSLIB and CSV."""

import csv
import math
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxemu._errors import InputError
from jaxemu._files.paths import PathLike, replacing
from jaxemu._inputs.checks import as_array
from jaxemu._lazy import require
from jaxemu._staging.tracing import is_traced
from jaxemu._types import Numbers
from jaxemu.domains import Grid, Mesh, Points
from jaxemu.domains._mesh import MESHIO_NAMES
from jaxemu.domains._patches import region_of
from jaxemu.domains._region import Region

from ._gslib import write_blocks
from ._mesh import _columns, _escaped
from ._meshes.others import quiet

_GSLIB = (".gslib", ".gsl", ".geoeas", ".dat", ".out")

Columns = dict[str, np.ndarray]


def write_field(
    path: PathLike, domain: Grid | Mesh | Points, variables: Mapping[str, Numbers], *, at: str | None = None
) -> None:
    """Write values on a domain, in the format that the suffix names. A failure leaves an earlier file whole.

    Args:
        path: `.vtk` or `.vtu` for ParaView, `.gslib` or `.dat`, or `.csv`.
        domain: A `Grid` keeps its origin and spacing. A `Mesh` keeps its order and its nodes' numbers.
        variables: From each name to values in the shape of a field's results. A first axis more holds
            realisations. They follow each other in a GSLIB grid, and are otherwise `name_0`, `name_1` and so on.
        at: `"nodes"`, or `"cells"` for values at `mesh.centres()`. By default the number of values tells.
    """
    suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else ""
    if suffix not in (".vtk", ".vtu", ".csv", *_GSLIB):
        raise InputError(f"path must end in .vtk, .vtu, .gslib, .dat or .csv, but is {path!r}")
    region = region_of(domain)
    if region.shape is None or region.dimension > 3 or is_traced(domain, variables):
        raise InputError("domain must be a Grid, Mesh or Points in at most 3 dimensions, outside jit")
    if not isinstance(variables, Mapping) or not variables:
        raise InputError("variables must map names to values, as in {'modulus': values}")
    arrays = {name: _flat(values, name, region) for name, values in variables.items()}
    on_cells = _on_cells(region, arrays, at)
    if region.spacing is not None and suffix in _GSLIB:
        return _gslib_grid(path, region, arrays)
    places = region.centres() if on_cells else region
    columns = _columns(arrays, math.prod(places.shape or ()))
    if suffix in (".vtk", ".vtu"):
        return (_vtk_cells if region.spacing is None else _vtk_grid)(path, suffix, region, columns, on_cells)
    table = _identity(region, places, on_cells)
    if clash := table.keys() & columns.keys():
        raise InputError(
            f"variables has the name {min(clash)!r}, which the file uses for the geometry; rename it"
        )
    if suffix == ".csv":
        return _csv(path, table | columns)
    if "instance" in table:  # GSLIB holds only numbers, so the instances are counted from 1.
        table["instance"] = np.cumsum(np.r_[True, table["instance"][1:] != table["instance"][:-1]])
    write_blocks(
        path, "points", {name: values[None].astype(float) for name, values in (table | columns).items()}
    )


def _flat(values: Numbers, name: str, region: Region) -> np.ndarray:
    """With one axis in place of a grid's."""
    array, shape = np.asarray(as_array(values, f"variables[{name!r}]", missing=True)), region.shape or ()
    return array.reshape(*array.shape[: -len(shape)], -1) if array.shape[-len(shape) :] == shape else array


def _on_cells(region: Region, arrays: Columns, at: str | None) -> bool:
    cells = 0 if region.spacing is not None else sum(map(len, region.cells.values()))
    nodes, sizes = math.prod(region.shape or ()), {array.shape[-1:] for array in arrays.values()}
    if at not in (None, "nodes", "cells"):
        raise InputError(f"at must be 'nodes' or 'cells', not {at!r}")
    if at is None and cells == nodes:
        raise InputError("this mesh has as many cells as nodes; say where the values lie with at=")
    return bool(cells) and (at == "cells" or (at is None and sizes == {(cells,)}))


def _identity(region: Region, places: Region, on_cells: bool) -> Columns:
    """The columns that say which node or cell a row is, and where it lies."""
    points, table = np.asarray(places.coordinates), {}
    numbers, instances = region.numbering
    if on_cells:
        width = max(block.shape[1] for block in region.cells.values())
        corners = np.vstack(
            [np.pad(b, ((0, 0), (0, width - b.shape[1])), "edge") for b in region.cells.values()]
        )
        table = {} if instances is None else {"instance": instances[corners[:, 0]]}
        table |= {"cell": np.arange(len(points))} | {
            f"node{i + 1}": numbers[corners[:, i]] for i in range(width)
        }
    elif region.spacing is None:
        table = ({} if instances is None else {"instance": instances}) | {"node": numbers}
    return table | dict(zip(region.names or "xyz", points.T, strict=False))


def _csv(path: PathLike, table: Columns) -> None:
    def text(value: str) -> str:
        # A spreadsheet would run these as formulas.
        return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value

    with replacing(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(text, table))
        for start in range(0, len(next(iter(table.values()))), 2**16):
            parts = [column[start : start + 2**16] for column in table.values()]
            lists = [map(text, part) if part.dtype.kind == "U" else part.tolist() for part in parts]
            writer.writerows(zip(*lists, strict=True))


def _geometry(region: Region) -> tuple[list[int], list[float], list[float]]:
    """A grid's counts, first centre and spacing, in three directions."""
    extra, spacing = 3 - region.dimension, np.asarray(region.spacing)
    first = np.asarray(region.coordinates)[0]
    return (
        [*(region.shape or ()), *[1] * extra],
        first.tolist() + [0.0] * extra,
        spacing.tolist() + [1.0] * extra,
    )


def _gslib_grid(path: PathLike, region: Region, arrays: Columns) -> None:
    shape = region.shape or ()
    if len({array.shape for array in arrays.values()}) > 1:
        raise InputError(
            "variables must all have as many realisations to share a GSLIB grid; write them apart"
        )
    _columns(arrays, math.prod(shape))
    stacks = {str(name): array.reshape(-1, *shape) for name, array in arrays.items()}
    counts, first, spacing = _geometry(region)
    # As SGSIM writes it, after the number of variables: nx ny nz, xmn ymn zmn, xsiz ysiz zsiz, realisations.
    geometry = " ".join(map(repr, [*counts, *first, *spacing, len(next(iter(stacks.values())))]))
    write_blocks(path, " ".join(map(str, counts)), stacks, geometry=geometry)


def _vtk_grid(path: PathLike, suffix: str, region: Region, columns: Columns, _: bool) -> None:
    """Each value belongs to a whole cell, so the file's origin is the first cell's corner."""
    shape, size = region.shape or (), region.dimension
    if suffix == ".vtu":
        from jaxemu.domains import Box

        corners = Box(*np.asarray(region.raster)).mesh([count + 1 for count in shape])
        return _vtk_cells(path, suffix, region_of(corners), columns, True)
    counts, first, spacing = _geometry(region)
    header = [
        "# vtk DataFile Version 3.0\njaxemu field\nBINARY\nDATASET STRUCTURED_POINTS",
        "DIMENSIONS {} {} {}".format(*(count + (axis < size) for axis, count in enumerate(counts))),
        "ORIGIN {!r} {!r} {!r}".format(
            *(first[axis] - spacing[axis] / 2 * (axis < size) for axis in range(3))
        ),
        "SPACING {!r} {!r} {!r}".format(*spacing),
        f"CELL_DATA {math.prod(shape)}\nFIELD FieldData {len(columns)}\n",
    ]
    with replacing(path) as scratch, open(scratch, "wb") as file:
        file.write("\n".join(header).encode())
        for name, values in columns.items():
            file.write(f"{_escaped(name, suffix)} 1 {values.size} double\n".encode())
            file.write(values.reshape(shape).astype(">f8").tobytes(order="F") + b"\n")


def _vtk_cells(path: PathLike, suffix: str, region: Region, columns: Columns, on_cells: bool) -> None:
    meshio = require("meshio", extra="mesh", purpose="Writing a mesh")
    points = np.pad(np.asarray(region.coordinates), ((0, 0), (0, 3 - region.dimension)))
    cells = [(MESHIO_NAMES[kind], block) for kind, block in region.cells.items()]
    data, ends = (
        {_escaped(name, suffix): v for name, v in columns.items()},
        np.cumsum([len(c[1]) for c in cells]),
    )
    numbers = region.numbering[0]
    at_nodes = {} if np.array_equal(numbers, np.arange(len(points))) else {"node": numbers}
    mesh = meshio.Mesh(
        points,
        cells or [("vertex", np.arange(len(points))[:, None])],
        point_data=at_nodes if on_cells else at_nodes | data,
        cell_data={name: np.split(values, ends[:-1]) for name, values in data.items()} if on_cells else {},
    )
    with replacing(path) as scratch, quiet():
        meshio.write(scratch, mesh, file_format=suffix[1:])
