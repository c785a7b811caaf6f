"""NURBS shapes, and fields and modes on them."""

import itertools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._core.errors import InputError
from . import _fields
from ._axes import axes_or_new

# Nodes in each direction, by the number of directions.
_NODES = {1: 401, 2: 61, 3: 25}


def shape(
    domain: Any,
    values: Callable[[Any], Any] | None = None,
    *,
    ax: Any = None,
    label: str | None = None,
    **style: Any,
) -> Any:
    """Draw a `Nurbs`, or a list of patches, and return the axes.

    `values` colours it: a function from a field's `x` to `(n,)` numbers, such as `field.variance` or
    `lambda x: field.realize(latent, x)`. Without it the knot lines and the control points are drawn. `label`
    names the colour bar, and `style` goes to matplotlib.
    """
    patches = _patches(domain)
    if values is not None:
        if not callable(values):
            raise InputError(
                "values must be a function of parameters; for an array use plot.field(values, shape.mesh(n))"
            )
        mesh, x = _mesh(patches)
        return _fields.field(values(x), mesh, ax=ax, label=label, **style)
    dimension = patches[0].control_points.shape[-1]
    ax = axes_or_new(ax, projection="3d") if dimension == 3 else axes_or_new(ax)
    if (dimension == 3) != (ax.name == "3d"):
        raise InputError(f"ax must {'' if dimension == 3 else 'not '}have projection='3d' for this shape")

    def coordinates(points: Any) -> np.ndarray:
        return np.pad(np.asarray(points).reshape(-1, dimension), ((0, 0), (0, int(dimension == 1)))).T

    for number, patch in enumerate(patches):
        lines = _knot_lines(patch._breaks)
        places = np.asarray(patch(lines.reshape(-1, lines.shape[2]))).reshape(*lines.shape[:2], -1)
        gaps = np.full((len(lines), 1, dimension), np.nan)
        (drawn,) = ax.plot(*coordinates(np.hstack([places, gaps])), **{"color": f"C{number % 10}", **style})
        ax.plot(*coordinates(patch.control_points), "o", color=drawn.get_color(), markersize=3, alpha=0.5)
    ax.set_aspect("equal" if dimension > 1 else "auto")
    return ax


def shape_modes(model: Any, *, num: int = 6) -> Any:
    """Draw the first `num` modes of a field on a `Nurbs`, or on several patches, and return the figure."""
    mesh, x = _mesh(_patches(getattr(model, "domain", None)))
    on_mesh = SimpleNamespace(domain=mesh, eigenvalues=model.eigenvalues, modes=lambda _: model.modes(x))
    return _fields.modes(on_mesh, num=num)


def _patches(domain: Any) -> list[Any]:
    from ..domains import Nurbs

    patches = list(domain) if isinstance(domain, list | tuple) else [domain]
    kinds = {(len(p.knots), p.control_points.shape[-1]) if isinstance(p, Nurbs) else (0, 4) for p in patches}
    if len(kinds) != 1 or kinds.pop()[1] > 3:
        raise InputError("domain must be a Nurbs, or a list of patches of one kind, in at most 3 dimensions")
    return patches


def _mesh(patches: list[Any]) -> tuple[Any, np.ndarray]:
    """One mesh of all the patches, and its nodes as a field's `x`."""
    from ..domains import Box, Mesh

    rank = len(patches[0].knots)
    count = max(round(_NODES[rank] / len(patches) ** (1 / rank)), 9)
    u, ((kind, cells),) = patches[0].grid(count), Box([0] * rank, [1] * rank).mesh(count).cells.items()
    numbers = range(len(patches))
    points = np.concatenate([np.asarray(patch(u)) for patch in patches])
    mesh = Mesh(points, {kind: np.concatenate([cells + number * len(u) for number in numbers])})
    return mesh, u if len(patches) == 1 else np.concatenate([np.c_[u, np.full(len(u), i)] for i in numbers])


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
