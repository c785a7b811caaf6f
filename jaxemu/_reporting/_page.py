"""What `report` returns."""

import copy
import dataclasses
import json
import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from jaxemu import __version__
from jaxemu._errors import InputError
from jaxemu._files.paths import PathLike, as_path, replacing

from . import _html
from ._blocks import Block, Items, Rows, Section, Verdict

Json: TypeAlias = "dict[str, Json] | list[Json] | str | float | bool | None"


def as_json(value: object) -> Json:
    """`value` in the types of strict JSON, where a number that is not finite is `None`."""
    if isinstance(value, Mapping):
        return {str(name): as_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if hasattr(value, "__array__"):
        return as_json(np.asarray(value).tolist())
    assert isinstance(value, str | int | float | None)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def is_json(path: PathLike) -> bool:
    """Whether a report of this name is JSON rather than HTML. Any other name is refused."""
    suffix = Path(as_path(path)).suffix.lower()
    if suffix not in (".html", ".htm", ".json"):
        raise InputError(
            f"cannot write {path}: a report's name ends in .html or .json; a browser prints it to PDF"
        )
    return suffix == ".json"


@dataclasses.dataclass(frozen=True, repr=False)
class Page:
    """A report. It prints as text, shows as the page itself in a notebook, and saves as HTML or JSON."""

    title: str
    warnings: tuple[str, ...]
    """The accuracy warnings that were raised on the way, as the page's opening lists them."""
    _subtitle: str
    _opening: Sequence[Section]
    _details: Sequence[Section]
    _numbers: dict[str, Json]

    @property
    def summary(self) -> str:
        """The sentences that the page opens with."""
        return _as_text([self.title, self._subtitle], self._opening)

    def to_dict(self) -> dict[str, Json]:
        """What the JSON file holds: `validation`, `sensitivity`, `probability` with a threshold, and more."""
        summary = {title: list(_sentences(blocks)) for title, blocks in self._opening}
        words = {"warnings": self.warnings, "summary": summary, "version": __version__}
        return {"title": self.title, **copy.deepcopy(self._numbers)} | {
            k: as_json(v) for k, v in words.items()
        }

    def to_html(self) -> str:
        """The whole HTML file, with its pictures inside."""
        return _html.document(self.title, self._repr_html_())

    def save(self, path: PathLike) -> None:
        """Write an `.html` or a `.json` file."""
        text = (
            json.dumps(self.to_dict(), indent=2, allow_nan=False) + "\n" if is_json(path) else self.to_html()
        )
        with replacing(path) as scratch:
            scratch.write_text(text, "utf-8")

    def __repr__(self) -> str:
        return _as_text([self.title, self._subtitle], [*self._opening, *self._details])

    def _repr_html_(self) -> str:
        end = f"Made by jaxemu {__version__}."
        return _html.article(self.title, self._subtitle, self._opening, self._details, end)


def _sentences(blocks: Sequence[Block]) -> Iterator[str]:
    for block in blocks:
        if isinstance(block, Items):
            yield from block.texts
        elif isinstance(block, str | Verdict):
            yield block if isinstance(block, str) else block.text


def _lines(block: Block) -> list[str]:
    if isinstance(block, Rows):
        rows = [row for row in (block.header, *block.rows) if row]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return ["  ".join(["  ", *map(str.ljust, row, widths)]).rstrip() for row in rows]
    first, rest = ("  - ", "    ") if isinstance(block, Items) else ("  ", "  ")
    wrapper = textwrap.TextWrapper(100, first, rest, break_on_hyphens=False)
    return [wrapper.fill(text) for text in _sentences([block])]


def _as_text(heading: list[str], sections: Sequence[Section]) -> str:
    parts = [[title, *(line for block in blocks for line in _lines(block))] for title, blocks in sections]
    text = "\n\n".join("\n".join(lines) for lines in [heading, *parts] if len(lines) > 1)
    return _html.UNPRINTABLE.sub("\N{REPLACEMENT CHARACTER}", text)
