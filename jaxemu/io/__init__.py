"""Tables, GSLIB grids, NURBS geometry and meshes."""

from ._gslib import *  # noqa: F403
from ._mesh import *  # noqa: F403
from ._nurbs import *  # noqa: F403
from ._table import *  # noqa: F403
