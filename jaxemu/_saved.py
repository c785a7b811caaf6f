"""The classes that a model file may hold, under names that outlive their place in the code."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

from jaxemu._types import PyTree

T = TypeVar("T", bound=type)
Fields = dict[str, PyTree]


class Entry(NamedTuple):
    """How one class stands in a file."""

    cls: type
    attributes: dict[str, str]
    """From each field's name in the file to its attribute."""
    migrations: Mapping[int, Callable[[Fields], Fields]]


CLASSES: dict[str, Entry] = {}


def saved(
    name: str,
    *,
    fields: Mapping[str, str] | None = None,
    migrations: Mapping[int, Callable[[Fields], Fields]] | None = None,
) -> Callable[[T], T]:
    """Let `save` write an Equinox module as `name`. The name and the fields' names are the file format.

    Fields may hold arrays, other such modules, `None`, numbers, text, and tuples, lists or dicts of these.
    `load` sets them directly and runs no `__init__`; one that a file lacks gets its default. A module that holds
    anything else, such as a Python function, defines `_portable()` to return a stand-in that does not. One whose
    stand-in leaves out what can be computed again defines `_restored()`, which `load` calls.

    Args:
        name: The class's name in a file. It is found fastest if it starts with that of its folder and a dot.
        fields: From an attribute to its name in a file, which is otherwise its own without leading underscores.
        migrations: From a format version to a function that turns the fields of that version, by their names in
            the file, into those of the next.
    """

    def register(cls: T) -> T:
        own = [field.name for field in dataclasses.fields(cls)]  # pyright: ignore[reportArgumentType]
        attributes = {(fields or {}).get(attribute, attribute.lstrip("_")): attribute for attribute in own}
        CLASSES[name] = Entry(cls, attributes, migrations or {})
        return cls

    return register
