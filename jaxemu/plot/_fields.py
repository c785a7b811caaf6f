"""Values on boxes, meshes, clouds of points and NURBS shapes."""

from typing import Any

import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array

from ._axes import axes_or_new, literal
from ._nodes import nodes

_FACES = {
    "triangle": [[0, 1, 2]],
    "quadrilateral": [[0, 1, 2, 3]],
    "tetrahedron": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    "hexahedron": [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}


def field(values: Any, domain: Any, *, ax: Any = None, label: str | None = None, **style: Any) -> Any:
    """Draw values on a domain of up to 3 dimensions, and return the axes. A solid shows its surface.

    `values` is a function from a field's `x` to `(n,)` numbers, such as `model.variance`. On a `Mesh` or
    `Points` it may be an `(n,)` array, one a node, and on a `Box` an array in the shape of a grid, such as
    `(nx, ny)`; in one dimension also `(num, n)`, for several curves. `label` names the colour bar, and `style`
    goes to matplotlib, as in `cmap="magma", vmin=0`.

    >>> import jaxemu as je
    >>> ax = je.plot.field(lambda x: x[:, 0] * x[:, 1], je.domains.Box([0, 0], [2, 1]), label="area")
    """
    from jaxemu.domains import Box, Mesh, Points
    from jaxemu.domains._rounding import exact

    if callable(values):
        domain, x, shape = nodes(domain)
        values = as_array(values(x), "values", missing=True)
        if values.shape[-1:] == (len(x),):
            values = values.reshape(values.shape[:-1] + shape)
    if not isinstance(domain, Box | Mesh | Points) or domain.dimension > 3:
        raise InputError(
            "domain must be a Box, Mesh or Points of at most 3 dimensions; on a Nurbs, values must be a "
            "function of the parameters, or else pass shape.mesh(n)"
        )
    data = np.asarray(as_array(values, "values", missing=True))
    if isinstance(domain, Box):
        if data.ndim != domain.dimension and (data.ndim, domain.dimension) != (2, 1):
            raise InputError(
                f"values must have the shape of a grid in {domain.dimension} direction(s), but has shape "
                f"{data.shape}; reshape it to the shape given to box.grid"
            )
        if domain.dimension == 2:
            ax, extent = axes_or_new(ax), np.asarray(domain._corners()).T.ravel()
            aspect = _aspect(np.asarray(domain._corners()))
            return _finish(
                ax, ax.imshow(data.T, origin="lower", extent=extent, aspect=aspect, **style), label
            )
        shape = data.shape[-domain.dimension :]
        domain, data = domain.mesh(shape), data if domain.dimension == 1 else data.ravel()
    points = exact(domain.points, domain._rounding)
    if data.shape[-1:] != (len(points),) or data.ndim > (2 if domain.dimension == 1 else 1):
        raise InputError(f"values must have shape ({len(points)},), one a node, but has shape {data.shape}")
    cells = domain.cells if isinstance(domain, Mesh) else {}
    if domain.dimension == 1:
        ax, order = axes_or_new(ax), np.argsort(points[:, 0])
        ax.plot(points[order, 0], data.T[order], **style)
        ax.set_ylabel(literal(label or ""))
        return ax
    solid = domain.dimension == 3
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
