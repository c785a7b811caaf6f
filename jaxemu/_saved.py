"""The classes that a model file may hold, under names that outlive their place in the code."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T", bound=type)

CLASSES: dict[str, type] = {}


def saved(name: str) -> Callable[[T], T]:
    """Let `save` write an Equinox module as `name`. The name and the fields' names are the file format.

    Fields may hold arrays, other such modules, `None`, numbers, text, and tuples, lists or dicts of these.
    `load` sets them directly and runs no `__init__`. A module that holds anything else, such as a Python
    function, defines `_portable()` to return a stand-in that does not.
    """

    def register(cls: T) -> T:
        CLASSES[name] = cls
        return cls

    return register
