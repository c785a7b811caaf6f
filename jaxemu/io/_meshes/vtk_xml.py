"""VTK's XML files: every kind of data set, in any number of pieces, and the indexes that join several files."""

import base64
import itertools
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._files.paths import MAX_FILE_BYTES, read_bytes

from .pieces import Piece, in_space
from .stream import parse_numbers
from .vtk_cells import POLYGON, POLYLINE, STRIP, check_grid, grid_cells, grid_points, is_ghost, listed_cells
from .vtk_legacy import read_legacy

_DECOMPRESSORS = {"vtkZLibDataCompressor": zlib.decompressobj, "vtkLZMADataCompressor": lzma.LZMADecompressor}
_GRIDS = ("ImageData", "RectilinearGrid", "StructuredGrid")
# The lists of a PolyData piece, in the order in which its cells are counted, and the type of their cells.
_LISTS = {"Verts": 2, "Lines": POLYLINE, "Polys": POLYGON, "Strips": STRIP}


def read_vtk(data: bytes, path: Path, indexes: tuple[Path, ...] = ()) -> list[Piece]:
    """The pieces in a VTK file or in the files that it names. `indexes` are the files that led to this one."""
    if data.lstrip()[:5].lower() == b"# vtk":
        return [read_legacy(data)]
    file = _File(data)
    kind = file.root.get("type", "")
    if kind in ("UnstructuredGrid", "PolyData", *_GRIDS):
        return [
            _piece(file, data_set, piece) for data_set in file.root for piece in data_set.findall("Piece")
        ]
    sources = [entry for entry in file.root.iter() if entry.get("Source") or entry.get("file")]
    if not sources or "AMR" in kind or "Hierarchical" in kind:
        raise InputError(f"VTK's {kind} data sets are not supported; save it from ParaView as .vtu")
    if path.resolve() in indexes:
        raise InputError(f"{path.name} names itself as a piece")
    pieces = []
    for entry in sources:
        if entry.get("timestep") == sources[0].get("timestep"):  # Of a series in time, the first mesh.
            source = path.parent / (entry.get("Source") or entry.get("file", "")).replace("\\", "/")
            pieces += read_vtk(read_bytes(source), source, (*indexes, path.resolve()))
    return pieces


class _File:
    """A file's tree, and its arrays in whichever way they are encoded."""

    def __init__(self, data: bytes) -> None:
        self._appended, self._raw = memoryview(b""), False
        if found := re.search(rb"<AppendedData([^>]*)>\s*_", data):  # Raw bytes are not XML.
            self._appended, self._raw = memoryview(data)[found.end() :], b"raw" in found[1]
            data = data[: found.start()] + b"</VTKFile>"
        self.root = fromstring(data.lstrip())
        self._order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._count = self._dtype(self.root.get("header_type", "UInt32"))

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(self._order)  # pyright: ignore[reportCallIssue, reportArgumentType]

    def array(self, element: Element | None) -> np.ndarray:
        """A `DataArray`'s values, flat, as float64 or int64."""
        if element is None:
            raise InputError("one of its pieces lacks its points or its cells")
        dtype, form = self._dtype(element.attrib["type"]), element.get("format", "ascii")
        text = "".join([element.text or "", *(child.tail or "" for child in element)])
        if form == "ascii":
            return parse_numbers(text, dtype.kind)
        if form == "appended":
            source, raw = self._appended[int(element.attrib["offset"]) :], self._raw
        else:
            source, raw = memoryview("".join(text.split()).encode()), False
        values = np.frombuffer(b"".join(self._contents(source, raw)), dtype)
        return values.astype(float if dtype.kind == "f" else np.int64)

    def _contents(self, source: memoryview, raw: bool) -> Iterator[bytes]:
        """The bytes behind a header, which gives their number or the sizes of their compressed blocks."""

        def first(size: int) -> bytes:
            if raw:
                found = bytes(source[:size])
            else:
                # The header may be encoded apart from the data, with padding of its own.
                parts = re.findall(
                    rb"[^=]+=*", bytes(source[: 4 * (size // 3 + 2)]).partition(b"<")[0].strip()
                )
                found = b"".join(base64.b64decode(part[: len(part) // 4 * 4]) for part in parts)
            if len(found) < size:
                raise InputError("an array has fewer bytes than it declares, so the file is cut short")
            return found[:size]

        def header(count: int) -> list[int]:
            return np.frombuffer(first(count * self._count.itemsize), self._count).tolist()

        compressor, width = self.root.get("compressor"), self._count.itemsize
        if not compressor:
            yield first(width + header(1)[0])[width:]
            return
        if compressor not in _DECOMPRESSORS:
            raise InputError(f"{compressor} is not supported; save it with ZLib or no compression")
        blocks, size, _, *sizes = header(3 + header(1)[0])
        check_limit(blocks * size, MAX_FILE_BYTES, "an array's unpacked size in bytes", "use a coarser mesh")
        bounds = list(itertools.accumulate(sizes, initial=(3 + blocks) * width))
        packed = first(bounds[-1])
        for start, end in itertools.pairwise(bounds):
            yield _DECOMPRESSORS[compressor]().decompress(packed[start:end], size + 1)


def _piece(file: _File, data_set: Element, piece: Element) -> Piece:
    def named(group: str, name: str) -> Element | None:
        return piece.find(f"{group}/DataArray[@Name='{name}']")

    sizes = parse_numbers(piece.get("Extent", ""), "i").reshape(-1, 2) @ [-1, 1] + 1
    if piece.get("NumberOfPoints", "").strip() == "0" or (sizes < 1).any():
        return Piece(np.zeros((0, 3)), [])
    check_grid(sizes.tolist())
    points, hidden = _points(file, data_set, piece), None
    for name in ("vtkGhostType", "vtkGhostLevels"):
        if (marks := named("CellData", name)) is not None:
            hidden = is_ghost(name, file.array(marks))
    if data_set.tag in _GRIDS:
        return Piece(points, grid_cells(sizes.tolist(), points, hidden))
    blocks, start = [], 0
    for group in ("Cells", *_LISTS):
        if count := int(piece.get(f"NumberOf{group}", 0)):
            types = file.array(named(group, "types")) if group == "Cells" else np.full(count, _LISTS[group])
            if hidden is not None:
                types, start = np.where(hidden[start : start + count], 0, types), start + count
            bounds = np.concatenate([[0], file.array(named(group, "offsets"))])
            blocks += listed_cells(points, types, bounds, file.array(named(group, "connectivity")))
    return Piece(points, blocks)


def _points(file: _File, data_set: Element, piece: Element) -> np.ndarray:
    if data_set.tag == "RectilinearGrid":
        return grid_points([file.array(axis) for axis in piece.findall("Coordinates/DataArray")])
    if data_set.tag == "ImageData":
        extent = parse_numbers(piece.attrib["Extent"], "i").reshape(3, 2)
        steps = grid_points([np.arange(lower, upper + 1) for lower, upper in extent])
        defaults = {"Origin": "0 0 0", "Spacing": "1 1 1", "Direction": "1 0 0 0 1 0 0 0 1"}
        origin, spacing, direction = (parse_numbers(data_set.get(*item)) for item in defaults.items())
        return origin + (steps * spacing) @ direction.reshape(3, 3).T
    element = piece.find("Points/DataArray")
    values = file.array(element)
    return in_space(values.reshape(-1, 3 if element is None else int(element.get("NumberOfComponents", 3))))
