"""Where a random field lives."""

from ._box import Box
from ._mesh import Mesh
from ._nurbs import Nurbs
from ._points import Points

__all__ = ["Box", "Mesh", "Nurbs", "Points"]
