"""Sequential design: which runs to make next, for any model that knows its own uncertainty."""

from ._model import Sequential

__all__ = ["Sequential"]
