"""NURBS geometry from GeoPDEs text files and geomdl JSON files."""

import json
import math
import re
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._files.paths import PathLike, read_text
from jaxemu._inputs.checks import as_array, as_count

if TYPE_CHECKING:
    from jaxemu.domains import Nurbs

Json: TypeAlias = Any
"""Whatever `json.loads` gave, which is checked where it is used."""

MAX_PATCHES = 10**5
MAX_CONTROL_POINTS = 2**24
MAX_DIMENSION = 16

_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[+-]?[0-9]+)?")
_SPELLING = str.maketrans({"−": "-", "D": "e", "d": "e", "E": "e"})


def read_nurbs(path: PathLike) -> list["Nurbs"]:
    """The patches of a geometry file, as a list of `domains.Nurbs`.

    It reads GeoPDEs text (versions 0.6, 0.7 and 2.1) and geomdl JSON, and tells them apart by their contents.
    Interfaces, subdomains and boundaries are not kept. A trimmed surface is refused.
    """
    text = read_text(path)
    try:
        return (
            _geomdl(text) if re.match(r"\s*[{[]", text) or re.search(r'"shape"\s*:', text) else _geopdes(text)
        )
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from error


def _patch(number: int, knots: list[np.ndarray], points: np.ndarray, weights: np.ndarray | None) -> "Nurbs":
    from jaxemu.domains import Nurbs

    try:
        return Nurbs(knots, points, weights)
    except InputError as error:
        raise InputError(f"in patch {number}, {error}") from error


def _check_sizes(sizes: list[int], number: int) -> None:
    what = f"the number of control points that patch {number} declares"
    check_limit(math.prod(sizes), MAX_CONTROL_POINTS, what, "the file is damaged, or the patch must be split")


class _Line(NamedTuple):
    number: int
    cells: list[str]


class _Rows:
    """The numbers of a GeoPDEs file, row by row. A row may go on over several lines."""

    def __init__(self, lines: list[_Line]) -> None:
        self.lines, self.position = lines, 0

    def take(self, count: int, what: str) -> np.ndarray:
        cells, start = [], self.position
        while len(cells) < count:
            if self.position == len(self.lines):
                raise InputError(f"it is cut short: it ends after {len(cells)} of the {count} {what}")
            line = self.lines[self.position]
            if self.position > start and (_is_label(line) or len(cells) + len(line.cells) > count):
                break
            if (bad := next((cell for cell in line.cells if not _is_number(cell)), None)) is not None:
                raise InputError(
                    f"line {line.number} has {bad[:40]!r} among the {what}, which is not a number"
                )
            cells += line.cells
            self.position += 1
        if len(cells) != count:
            raise InputError(
                f"line {self.lines[start].number} should hold the {count} {what}, not {len(cells)}"
            )
        return np.array([float(cell.translate(_SPELLING)) for cell in cells])

    def counts(self, count: int, what: str, minimum: int = 1) -> list[int]:
        values = self.take(count, what).tolist()
        name = f"each of the {what} on line {self.lines[self.position - 1].number}"
        return [as_count(value, name, minimum=minimum) for value in values]

    def skip_labels(self) -> None:
        while self.position < len(self.lines) and _is_label(self.lines[self.position]):
            self.position += 1


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.translate(_SPELLING)) is not None


def _is_label(line: _Line) -> bool:
    return line.cells[0][0].isalpha()


def _lines(text: str) -> list[_Line]:
    """The cells of each line from the first that holds only numbers, without comments."""
    rows = [re.split(r"[#%]", row.replace("\ufeff", ""), maxsplit=1)[0] for row in text.split("\n")]
    first = next(
        (i for i, row in enumerate(rows) if re.fullmatch(r"[\s\"',;|]*[0-9][0-9\s\"',;|.]*", row)), None
    )
    if first is None:
        raise InputError("it is neither a GeoPDEs text file nor geomdl JSON: no line gives the dimensions")
    rows = rows[first:]
    # The first line holds whole numbers, so commas alone between them part cells. Otherwise a comma is a
    # decimal mark, unless the file has decimal points. A wrong choice would show in the length of a row.
    parts = "," in rows[0] and not re.search(r"[0-9][\s;|]+[0-9]", rows[0])
    parts |= any(re.search(r"[0-9]\.[0-9]", row) for row in rows if not row.lstrip(" \t\"'")[:1].isalpha())
    lines = []
    for number, row in enumerate(rows, first + 1):
        row = re.sub(r'"([^",]*),([^",]*)"', r"\1.\2", row).replace(",", " " if parts else ".")
        if cells := [cell.rstrip(".") or cell for cell in re.sub(r"[\"';|]", " ", row).split()]:
            lines.append(_Line(number, cells))
    return lines


def _geopdes(text: str) -> list["Nurbs"]:
    lines = _lines(text)
    header = _Rows(lines).counts(len(lines[0].cells), "dimensions and counts", minimum=0)
    if len(header) > 5:
        raise InputError(f"line {lines[0].number} should give the dimensions, but has {len(header)} numbers")
    # Version 2.1 put the dimension of the space before the number of patches. Without a version, the layout
    # that fits the rest of the file is the right one.
    old, new = [header[0], *header, *[1][len(header) - 1 :]], [*header, *[1][max(len(header) - 2, 0) :]]
    version = re.search(r"nurbs\s+(?:mesh|geometry)\s+v\.?\s*([0-9])", text[:4096], re.IGNORECASE)
    layouts = {1: [old], 5: [new]}.get(
        len(header), [new, old] if version and version[1] >= "2" else [old, new]
    )
    failures = []
    for layout in layouts:
        try:
            return _patches(_Rows(lines[1:]), layout, ended=text[-1].isspace())
        except InputError as error:
            failures.append(error)
        if version and len(header) > 2:
            break
    raise failures[0]


def _patches(rows: _Rows, layout: list[int], *, ended: bool) -> list["Nurbs"]:
    rank, dimension, count, interfaces = [*layout, 0][:4]
    if not 1 <= rank <= dimension or count < 1:
        raise InputError(f"its first line declares {count} patch(es) of {rank} parameter(s) in {dimension}-D")
    check_limit(dimension, MAX_DIMENSION, "the dimension that it declares", "the file is damaged")
    check_limit(count, MAX_PATCHES, "the number of patches that it declares", "split the file")
    patches = []
    for number in range(1, count + 1):
        rows.skip_labels()
        degrees = rows.counts(rank, f"degrees of patch {number}")
        sizes = rows.counts(rank, f"numbers of control points of patch {number}")
        _check_sizes(sizes, number)
        knots = [
            rows.take(n + p + 1, f"knots of patch {number}") for n, p in zip(sizes, degrees, strict=True)
        ]
        names = ["coordinates"] * dimension + ["weights"]
        net = np.stack([rows.take(math.prod(sizes), f"{name} of patch {number}") for name in names])
        # Points are multiplied by their weights, and the first index runs fastest.
        net = net.reshape(dimension + 1, *sizes[::-1]).T
        with np.errstate(all="ignore"):
            points = net[..., :-1] / np.where(net[..., -1:] > 0, net[..., -1:], 1)
        patches.append(_patch(number, knots, points, net[..., -1]))
    _check_end(rows, count, interfaces, ended=ended)
    return patches


def _check_end(rows: _Rows, count: int, interfaces: int, *, ended: bool) -> None:
    rest = rows.lines[rows.position :]
    if rest and (not _is_label(rest[0]) or rest[0].cells[0].upper() == "PATCH"):
        raise InputError(
            f"line {rest[0].number} goes on after the {count} patch(es) that the first line declares"
        )
    if (found := sum(map(_is_label, rest))) < interfaces:
        raise InputError(f"it is cut short: it holds {found} of the {interfaces} interfaces that it declares")
    if not rest and not ended:
        *others, last = rows.lines[-1].cells
        fewest = min((len(cell.partition(".")[2]) for cell in others), default=0)
        fewer = fewest >= 4 and len(last.partition(".")[2]) < fewest
        if fewer or (
            "." in last and any(cell.startswith(last) and cell[len(last) :].strip("0") for cell in others)
        ):
            raise InputError(
                f"it seems cut short in its last number, {last}; if it is whole, end it with a line break"
            )


def _geomdl(text: str) -> list["Nurbs"]:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is cut short, or is not valid JSON ({error})") from error
    shape = _entry(document, "shape")
    kind, items = _entry(shape, "type"), _entry(shape, "data")
    if kind not in ("curve", "surface", "volume"):
        raise InputError(f"its type must be 'curve', 'surface' or 'volume', not {str(kind)[:40]!r}")
    items = [items] if isinstance(items, dict) else items
    if not isinstance(items, list) or not items or shape.get("count", len(items)) != len(items):
        raise InputError(
            f"its 'data' must list the {str(shape.get('count', 'one or more'))[:40]} patch(es) declared"
        )
    check_limit(len(items), MAX_PATCHES, "the number of patches", "split the file")
    suffixes = {"curve": [""], "surface": ["_u", "_v"], "volume": ["_u", "_v", "_w"]}[kind]
    return [_geomdl_patch(item, suffixes, number) for number, item in enumerate(items, 1)]


def _entry(parent: Json, name: str) -> Json:
    if not isinstance(parent, dict) or name not in parent:
        raise InputError(f"it is not geomdl JSON: the entry {name!r} is missing")
    return parent[name]


def _numbers(parent: Json, key: str, axes: int, number: int) -> np.ndarray:
    name = f"{key!r} of patch {number}"
    try:
        values = np.asarray(as_array(_entry(parent, key), name))
    except OverflowError as error:
        raise InputError(f"{name} has a number that is too large") from error
    if values.ndim != axes:
        raise InputError(f"{name} must be a list of {'points' if axes == 2 else 'numbers'}")
    return values


def _geomdl_patch(item: Json, suffixes: list[str], number: int) -> "Nurbs":
    net = _entry(item, "control_points")
    if (trims := item.get("trims")) and (not isinstance(trims, dict) or trims.get("data")):
        raise InputError(
            f"patch {number} is trimmed, which a Nurbs cannot be; export it untrimmed, or as a mesh"
        )
    points = _numbers(net, "points", 2, number)
    weights = np.ones(len(points)) if net.get("weights") is None else _numbers(net, "weights", 1, number)
    sizes = [as_count(_entry(item, f"size{s}"), f"size{s}") if s else len(points) for s in suffixes]
    _check_sizes(sizes, number)
    if not len(points) == len(weights) == math.prod(sizes):
        raise InputError(
            f"patch {number} declares {math.prod(sizes)} control points, but has {len(points)} points and "
            f"{len(weights)} weights"
        )
    knots = [_numbers(item, f"knotvector{s}", 1, number) for s in suffixes]
    for suffix, size, vector in zip(suffixes, sizes, knots, strict=True):
        degree = as_count(_entry(item, f"degree{suffix}"), f"degree{suffix}")
        if len(vector) != size + degree + 1:
            raise InputError(
                f"knotvector{suffix} of patch {number} has {len(vector)} knots, but degree {degree} with {size} "
                f"control points needs {size + degree + 1}"
            )
    # v runs fastest, then u, then w.
    index = np.arange(len(points))
    index = (
        np.moveaxis(index.reshape(sizes[2], *sizes[:2]), 0, 2) if len(sizes) == 3 else index.reshape(sizes)
    )
    return _patch(number, knots, points[index], weights[index])
