"""Values on grids, boxes, meshes, clouds of points and NURBS shapes."""

from typing import Any

import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array
from jaxemu.domains._patches import region_of
from jaxemu.domains._region import Region

from ._axes import axes_or_new, literal

_FACES = {
    "triangle": [[0, 1, 2]],
    "quadrilateral": [[0, 1, 2, 3]],
    "tetrahedron": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    "hexahedron": [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}


def field(values: Any, domain: Any, *, ax: Any = None, label: str | None = None, **style: Any) -> Any:
    """Draw values on a domain of up to 3 dimensions, and return the axes. A solid shows its surface.

    `values` is a function from a field's `x` to `(n,)` numbers, such as `model.variance`. On a `Mesh` or
    `Points` it may be an `(n,)` array, one a node, and on a `Grid` or a `Box` an array in a grid's shape, such as
    `(nx, ny)`; in one dimension also `(num, n)`, for several curves. `label` names the colour bar, and `style`
    goes to matplotlib, as in `cmap="magma", vmin=0`.

    >>> import jaxemu as je
    >>> ax = je.plot.field(lambda x: x[:, 0] * x[:, 1], je.domains.Box([0, 0], [2, 1]), label="area")
    """
    region = drawable(domain)
    if callable(values):
        region, x, shape = region.picture()
        values = as_array(values(x), "values", missing=True)
        if values.shape[-1:] == (len(x),):
            values = values.reshape(values.shape[:-1] + shape)
    return draw(np.asarray(as_array(values, "values", missing=True)), region, ax, label, style)


def drawable(domain: object) -> Region:
    """The region of a domain that a figure can show."""
    region = region_of(domain)
    if region.dimension > 3:
        raise InputError(f"domain must have at most 3 dimensions to be drawn, but has {region.dimension}")
    return region


def draw(data: np.ndarray, region: Region, ax: Any, label: str | None, style: dict[str, Any]) -> Any:
    """`field` for an array of values."""
    if (corners := region.raster) is not None:
        data = data.reshape(region.shape) if region.shape and data.shape == (np.prod(region.shape),) else data
        shape = data.shape[-region.dimension :]
        if data.ndim not in (region.dimension, max(region.dimension, 2)) or region.shape not in (None, shape):
            raise InputError(
                f"values must have the shape of a grid in {region.dimension} direction(s), but has shape "
                f"{data.shape}; reshape it to {region.shape or 'the shape given to box.grid'}"
            )
        if region.dimension == 2:
            ax, placing = axes_or_new(ax), {"extent": corners.T.ravel(), "aspect": _aspect(corners)}
            return _finish(ax, ax.imshow(data.T, origin="lower", **placing, **style), label)
        region, data = region.meshed(shape), data if region.dimension == 1 else data.ravel()
    points, cells = region.coordinates, region.cells
    if points is None:
        raise InputError(
            "on a Nurbs, values must be a function of the parameters; or else pass shape.mesh(n)"
        )
    if data.shape[-1:] != (len(points),) or data.ndim > (2 if region.dimension == 1 else 1):
        raise InputError(f"values must have shape ({len(points)},), one a node, but has shape {data.shape}")
    if region.dimension == 1:
        ax, order = axes_or_new(ax), np.argsort(points[:, 0])
        ax.plot(points[order, 0], data.T[order], **style)
        ax.set_ylabel(literal(label or ""))
        return ax
    solid = region.dimension == 3
    ax = axes_or_new(ax, projection="3d") if solid else axes_or_new(ax)
    if solid != (ax.name == "3d"):
        raise InputError(f"ax must {'' if solid else 'not '}have projection='3d' for this domain")
    if not cells:
        artist = ax.scatter(*points.T, c=data, **{"s": 12, **style})
    elif solid or "segment" in cells:
        artist = _flat_cells(ax, points, cells, data, style)
    else:
        halves = [
            block[:, half]
            for block in cells.values()
            for half in ([0, 1, 2], [0, 2, -1])[: block.shape[1] - 2]
        ]
        artist = ax.tripcolor(*points.T, data, triangles=np.concatenate(halves), shading="gouraud", **style)
        ax.margins(0)
    ax.set_aspect(_aspect(points))
    return _finish(ax, artist, label)


def _aspect(points: np.ndarray) -> str:
    widths = np.ptp(points, axis=0)
    return "equal" if widths.max() <= 20 * widths.min() else "auto"


def _finish(ax: Any, artist: Any, label: str | None) -> Any:
    bar = ax.inset_axes([1.25 if ax.name == "3d" else 1.03, 0.05, 0.04, 0.9])
    ax.figure.colorbar(artist, cax=bar, label=literal(label or ""))
    return ax


def _flat_cells(
    ax: Any, points: np.ndarray, cells: dict[str, np.ndarray], data: np.ndarray, style: Any
) -> Any:
    """Segments, or the faces that belong to one cell only, each in the colour of its nodes' average."""
    from matplotlib.collections import LineCollection
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

    style = dict(style)
    limits = style.pop("vmin", None), style.pop("vmax", None)
    if "segment" in cells:
        pieces = cells["segment"]
        artist = (Line3DCollection if ax.name == "3d" else LineCollection)(
            list(points[pieces]), **{"linewidths": 3, **style}
        )
        colours = data[pieces].mean(axis=1)
    else:
        faces = [block[:, face] for kind, block in cells.items() for face in _FACES[kind]]
        pieces = np.concatenate([face[:, [0, 1, 2, -1]] for face in faces])
        colours = np.concatenate([data[face].mean(axis=1) for face in faces])
        names = np.sort(pieces, axis=1)
        names[:, 1:][np.diff(names, axis=1) == 0] = -1
        _, first, counts = np.unique(np.sort(names, axis=1), axis=0, return_index=True, return_counts=True)
        outer = first[counts == 1]
        artist = Poly3DCollection(points[pieces[outer]], **{"antialiased": False, "linewidths": 0, **style})
        colours = colours[outer]
    artist.set_array(colours)
    artist.set_clim(*limits)
    ax.add_collection(artist)
    if ax.name == "3d":
        ax.auto_scale_xyz(*points.T)
    else:
        ax.autoscale_view()
    return artist
