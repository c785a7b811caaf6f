"""Figures, drawn with matplotlib (the `plot` extra)."""

from ._ensembles import *  # noqa: F403
from ._fields import *  # noqa: F403
from ._runs import *  # noqa: F403
from ._shapes import *  # noqa: F403
from ._trajectories import *  # noqa: F403
