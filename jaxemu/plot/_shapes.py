"""The outline of a NURBS shape."""

import itertools
from typing import Any

import numpy as np

from jaxemu._errors import InputError

from ._axes import axes_or_new
from ._fields import drawable


def shape(domain: Any, *, ax: Any = None, **style: Any) -> Any:
    """Draw the knot lines and control points of a `Nurbs`, or of a list of patches, and return the axes.

    `style` goes to matplotlib. To colour a shape by values, use `plot.field`.
    """
    region = drawable(domain)
    dimension = region.dimension
    if not region.outlines:
        raise InputError("domain must be a Nurbs, or a list of patches; plot.field draws the other domains")
    ax = axes_or_new(ax, projection="3d") if dimension == 3 else axes_or_new(ax)
    if (dimension == 3) != (ax.name == "3d"):
        raise InputError(f"ax must {'' if dimension == 3 else 'not '}have projection='3d' for this shape")

    def coordinates(points: Any) -> np.ndarray:
        return np.pad(np.asarray(points).reshape(-1, dimension), ((0, 0), (0, int(dimension == 1)))).T

    for number, (patch, breaks) in enumerate(region.outlines):
        lines = _knot_lines(breaks)
        places = np.asarray(patch(lines.reshape(-1, lines.shape[2]))).reshape(*lines.shape[:2], -1)
        gaps = np.full((len(lines), 1, dimension), np.nan)
        (drawn,) = ax.plot(*coordinates(np.hstack([places, gaps])), **{"color": f"C{number % 10}", **style})
        ax.plot(*coordinates(patch.control_points), "o", color=drawn.get_color(), markersize=3, alpha=0.5)
    ax.set_aspect("equal" if dimension > 1 else "auto")
    return ax


def _knot_lines(breaks: tuple[tuple[float, ...], ...]) -> np.ndarray:
    """`(lines, n, m)` parameters along the edges of the knot spans; in a solid, those on its faces."""
    lines = []
    for k, ends in enumerate(breaks):
        along = np.linspace(0, 1, 201)
        along[np.rint(np.array(ends) * 200).astype(int)] = ends
        for others in itertools.product(*breaks[:k], *breaks[k + 1 :]):
            if len(others) < 2 or {0.0, 1.0} & set(others):
                lines.append(np.insert(np.tile(others, (len(along), 1)), k, along, axis=1))
    return np.array(lines)
