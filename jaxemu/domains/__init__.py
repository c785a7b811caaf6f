"""Where a random field lives."""

from ._box import *  # noqa: F403
from ._mesh import *  # noqa: F403
from ._nurbs import *  # noqa: F403
from ._points import *  # noqa: F403
