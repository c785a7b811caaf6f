"""Fields, modes and spectra on boxes, meshes and clouds of points."""

from typing import Any

import numpy as np

from .._core.checks import as_array, as_count
from .._core.errors import InputError
from ._axes import axes_or_new, literal, pyplot

_FACES = {
    "triangle": [[0, 1, 2]],
    "quadrilateral": [[0, 1, 2, 3]],
    "tetrahedron": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    "hexahedron": [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}


def field(values: Any, domain: Any, *, ax: Any = None, label: str | None = None, **style: Any) -> Any:
    """Draw values on a domain of up to 3 dimensions, and return the axes. A solid shows its surface.

    `values` is `(n,)`, one a node, on a `Mesh` or `Points`. On a `Box` it has the shape of a grid, such as
    `(nx, ny)`. In one dimension it may also be `(num, n)`, for several curves. `label` names the colour bar,
    and `style` goes to matplotlib, as in `cmap="magma", vmin=0`.
    """
    from ..domains import Box, Mesh, Points
    from ..domains._rounding import exact

    if not isinstance(domain, Box | Mesh | Points) or domain.dimension > 3:
        raise InputError("domain must be a Box, Mesh or Points of at most 3 dimensions")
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


def modes(model: Any, *, num: int = 6, domain: Any = None) -> Any:
    """Draw the first `num` modes of a field on its domain, or on another `domain`, and return the figure."""
    from ..domains import Box, Mesh, Nurbs, Points
    from ._shapes import shape_modes

    if domain is None and isinstance(getattr(model, "domain", None), Nurbs | tuple):
        return shape_modes(model, num=num)
    domain = getattr(model, "domain", None) if domain is None else domain
    if not isinstance(domain, Box | Mesh | Points) or domain.dimension > 3:
        raise InputError(
            "domain is needed: pass the Box, Mesh or Points, of at most 3 dimensions, to draw on"
        )
    if isinstance(domain, Box):
        shape = ((401,), (81, 81), (17, 17, 17))[domain.dimension - 1]
        shapes = np.asarray(model.modes(domain.grid(shape))).reshape(*shape, -1)
    else:
        shapes = np.asarray(model.modes(None if domain is getattr(model, "domain", None) else domain.points))
    num, values = min(as_count(num, "num"), shapes.shape[-1]), np.asarray(model.eigenvalues)
    columns = min(num, 3)
    rows = -(-num // columns)
    figure = pyplot().figure(figsize=(3.6 * columns, 2.9 * rows), layout="constrained")
    for k in range(num):
        ax = figure.add_subplot(rows, columns, k + 1, projection="3d" if domain.dimension == 3 else None)
        peak = np.abs(shapes[..., k]).max()
        style = {} if domain.dimension == 1 else {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak}
        field(shapes[..., k], domain, ax=ax, **style).set_title(
            f"mode {k + 1}, eigenvalue {values[k]:.3g}", fontsize=10
        )
    return figure


def spectrum(model: Any, *, ax: Any = None, label: str | None = None) -> Any:
    """Draw the eigenvalues of any random field on a logarithmic scale, and return the axes."""
    if not hasattr(model, "eigenvalues"):
        raise InputError(f"model must be a random field, with eigenvalues, not {type(model).__name__}")
    values, ax = np.asarray(model.eigenvalues), axes_or_new(ax)
    numbers = np.flatnonzero(values > 0)
    ax.plot(numbers + 1, values[numbers], ".-" if len(values) <= 200 else "-", label=label and literal(label))
    ax.set(xlabel="mode", ylabel="eigenvalue", yscale="log" if len(numbers) else "linear")
    ax.xaxis.get_major_locator().set_params(integer=True)
    if label:
        ax.legend()
    return ax
