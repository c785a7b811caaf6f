"""Where a random field lives."""

from ._box import Box
from ._grid import Grid
from ._mesh import Mesh
from ._nurbs import Nurbs
from ._points import Points

__all__ = ["Box", "Grid", "Mesh", "Nurbs", "Points"]
