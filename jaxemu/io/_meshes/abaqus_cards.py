"""The keywords of an Abaqus input file with their lines of data, through any included files."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxemu._errors import InputError
from jaxemu._files.paths import read_text


class Card(NamedTuple):
    keyword: str
    """In capitals and without spaces, as are the keys of `parameters`."""
    parameters: dict[str, str]
    lines: list[str]
    place: str
    """The line and the file, for messages."""

    def name(self, parameter: str) -> str:
        """A parameter's value in capitals, since Abaqus ignores case; `""` if it is absent."""
        return self.parameters.get(parameter, "").upper()

    def rows(self, width: int) -> Iterator[list[float]]:
        """The first `width` numbers of each line, with zero for those left out."""
        for line in self.lines:
            words = line.lower().replace("d", "e").split(",")[:width]
            yield [float(word) if word.strip() else 0.0 for word in words] + [0.0] * (width - len(words))


def read_cards(path: Path) -> Iterator[Card]:
    """The cards in the order in which Abaqus meets them."""
    card = None
    for item in _items(path, ()):
        if isinstance(item, Card):
            if card is not None:
                yield card
            card = item
        elif card is not None:
            card.lines.append(item)
    if card is not None:
        yield card


def _items(path: Path, including: tuple[Path, ...]) -> Iterator[Card | str]:
    """Keywords and lines of data. An included file may hold either, so it stands in place of its keyword."""
    if path.resolve() in including:
        raise InputError(f"{path.name} includes itself")
    lines = [line.strip() for line in read_text(path).split("\n")]
    remaining = ((number, line) for number, line in enumerate(lines, 1) if line and line[:2] != "**")
    for number, line in remaining:
        if line[0] != "*":
            yield line
            continue
        place = f"line {number} of {path.name}"
        while line.endswith(",") and "".join(lines[number : number + 1])[:1].isalpha():
            number, more = next(remaining)
            line += more
        keyword, *words = re.findall(r'(?:"[^"]*"|[^,])+', line)
        pairs = (word.partition("=") for word in words)
        parameters = {_plain(key): value.strip().strip('"') for key, _, value in pairs}
        card = Card(_plain(keyword[1:]), parameters, [], place)
        if card.keyword != "INCLUDE":
            yield card
        if "INPUT" in parameters and card.keyword in ("INCLUDE", "NODE", "ELEMENT"):
            chain = (*including, path.resolve())
            yield from _items(_included(parameters["INPUT"], chain, place), chain)


def _plain(word: str) -> str:
    return "".join(word.split()).upper()


def _included(name: str, chain: tuple[Path, ...], place: str) -> Path:
    """Abaqus looks from the job's folder; other programs from that of the file which includes."""
    relative = name.replace("\\", "/")
    for folder in (chain[0].parent, chain[-1].parent, Path()):
        if (folder / relative).is_file():
            return folder / relative
    raise InputError(f"{place} includes {name}, which is not there; put it beside {chain[0].name}")
