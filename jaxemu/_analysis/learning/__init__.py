"""Active learning: run a simulator where its runs decide the answer."""

from ._loop import active_learning
from ._result import Study

__all__ = ["Study", "active_learning"]
