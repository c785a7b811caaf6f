"""Sequential design: which runs to make next, for any model that knows its own uncertainty."""

from ._model import Sequential
from ._suggest import allowed, plan
from ._targets import Region, boundary

__all__ = ["Region", "Sequential", "allowed", "boundary", "plan"]
