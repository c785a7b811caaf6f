"""The points at which a function on a domain is evaluated, to be drawn."""

from typing import Any

import numpy as np

from jaxemu._errors import InputError

# Nodes in each direction, by the number of directions.
_NODES = {1: 401, 2: 61, 3: 25}


def nodes(domain: Any) -> tuple[Any, Any, tuple[int, ...]]:
    """The `Box`, `Mesh` or `Points` to draw on, its nodes as a field's `x`, and the shape of values there."""
    from jaxemu.domains import Box, Mesh, Nurbs, Points
    from jaxemu.domains._rounding import exact

    if isinstance(domain, Nurbs | list | tuple):
        mesh, x = _mesh(as_patches(domain))
        return mesh, x, (len(x),)
    if not isinstance(domain, Box | Mesh | Points) or domain.dimension > 3:
        raise InputError("domain must be a Box, Mesh, Points or Nurbs of at most 3 dimensions")
    if isinstance(domain, Box):
        shape = (_NODES[domain.dimension],) * domain.dimension
        return domain, domain.grid(shape), shape
    return domain, exact(domain.points, domain._rounding), domain.points.shape[:1]


def as_patches(domain: Any) -> list[Any]:
    """A `Nurbs`, or several of one kind, as a list."""
    from jaxemu.domains import Nurbs

    patches = list(domain) if isinstance(domain, list | tuple) else [domain]
    kinds = {(len(p.knots), p.control_points.shape[-1]) if isinstance(p, Nurbs) else (0, 4) for p in patches}
    if len(kinds) != 1 or kinds.pop()[1] > 3:
        raise InputError("domain must be a Nurbs, or a list of patches of one kind, in at most 3 dimensions")
    return patches


def _mesh(patches: list[Any]) -> tuple[Any, np.ndarray]:
    """One mesh of all the patches, and its nodes as a field's `x`."""
    from jaxemu.domains import Box, Mesh

    rank = len(patches[0].knots)
    count = max(round(_NODES[rank] / len(patches) ** (1 / rank)), 9)
    u, ((kind, cells),) = patches[0].grid(count), Box([0] * rank, [1] * rank).mesh(count).cells.items()
    numbers = range(len(patches))
    points = np.concatenate([np.asarray(patch(u)) for patch in patches])
    mesh = Mesh(points, {kind: np.concatenate([cells + number * len(u) for number in numbers])})
    return mesh, u if len(patches) == 1 else np.concatenate([np.c_[u, np.full(len(u), i)] for i in numbers])
