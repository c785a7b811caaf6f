"""What a page is made of. All text here is plain, and is escaped only when it becomes HTML."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

Tone: TypeAlias = Literal["good", "care", "bad"]


class Verdict(NamedTuple):
    """A sentence that stands out."""

    text: str
    tone: Tone


class Items(NamedTuple):
    """A list of sentences."""

    texts: Sequence[str]


class Rows(NamedTuple):
    """A table whose first column names the rows. The header may be empty."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


class Panel(NamedTuple):
    """One chart."""

    svg: bytes
    description: str
    """For a reader who cannot see it."""


class Pictures(NamedTuple):
    """Charts under one caption. They stand side by side where there is room, so that a phone need not shrink them."""

    panels: Sequence[Panel]
    caption: str
    small: bool


Block: TypeAlias = str | Verdict | Items | Rows | Pictures


class Section(NamedTuple):
    title: str
    blocks: Sequence[Block]
