"""Scores and error measures."""

from ._fields import *  # noqa: F403
from ._scores import *  # noqa: F403
from ._seismic import *  # noqa: F403
