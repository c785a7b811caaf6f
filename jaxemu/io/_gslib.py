"""GSLIB (GeoEAS) files: a title, the number of variables, their names, and a row for each cell or point."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._files.paths import PathLike, read_text, replacing
from jaxemu._inputs.checks import as_array, as_count
from jaxemu._staging.tracing import Data
from jaxemu._types import Numbers

from ._gslib_text import MAX_CELLS, Header, is_row, read_header, read_rows

# GSLIB's own, two longer ones, that of well logs, and SGeMS's. GSLIB also trims at 1e21.
_MISSING = (-999, -9999, -99999, -999.25, -9966699)
_TRIMMED = 1e21
_COORDINATES = (
    re.compile(r"x([ _-]?(loc|coord)\w*)?|east(ing)?", re.IGNORECASE),
    re.compile(r"y([ _-]?(loc|coord)\w*)?|north(ing)?", re.IGNORECASE),
)


def read_gslib(
    path: PathLike,
    shape: Sequence[int] | None = None,
    *,
    missing: "Numbers | None" = None,
    encoding: str | None = None,
) -> dict[str, np.ndarray]:
    """Each variable of a GSLIB file by its name, as float64.

    A grid is indexed `[x, y]` or `[x, y, z]`, with realisations first where there are several. Its size is
    `shape`, or else what the title or the line after it declares. A file that declares none, or whose rows
    are points with their own coordinates, gives `(rows,)` arrays.

    `missing` is the code, or the list of codes, that becomes NaN. By default these are -999, -9999, -99999,
    -999.25, -9966699 and anything beyond 1e21; pass `()` for none. A repeated name gains ` (2)`, ` (3)`, ...
    `encoding`, such as `"cp1251"`, is needed only where the names come out garbled.

    >>> import pathlib, tempfile, jaxemu as je
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "grid.gslib")
    ...     _ = path.write_text("2 2 1\\n1\\nfacies\\n0\\n1\\n-999\\n1\\n")
    ...     print(je.io.read_gslib(path)["facies"].tolist())
    [[0.0, nan], [1.0, 1.0]]
    """
    return read_grids(path, shape, missing, encoding)[0]


def read_grids(
    path: PathLike, shape: Sequence[int] | None, missing: "Numbers | None", encoding: str | None = None
) -> tuple[dict[str, np.ndarray], tuple[int, ...] | None]:
    """`read_gslib`'s result and the grid, which tells realisations of a plane from a volume."""
    grid = None if shape is None else _as_grid(shape)
    text = read_text(path, encoding)
    header = read_header(text, path)
    rows = without_missing(read_rows(text, header, path), missing)
    if grid is None and not _are_points(rows, header):
        grid = header.grid
    if grid is None:
        return {name: rows[:, i].copy() for i, name in enumerate(header.names)}, None
    cells, declared = math.prod(grid), header.realisations if shape is None else None
    if len(rows) % cells or (declared and len(rows) != declared * cells):
        several = f", {declared:,} time(s) over" if declared else " or a multiple"
        raise InputError(
            f"{path} has {len(rows):,} rows, which do not fill its grid of {' x '.join(map(str, grid))}: that "
            f"needs {cells:,}{several}; if the file is not cut short, give the right shape"
        )
    stacks = rows.reshape(-1, *grid[::-1], len(header.names)).T  # x runs fastest in the file.
    stacks = stacks[..., 0] if len(rows) == cells else np.moveaxis(stacks, -1, 1)
    return {name: stack.copy() for name, stack in zip(header.names, stacks, strict=True)}, grid


def without_missing(rows: np.ndarray, missing: "Numbers | None") -> np.ndarray:
    """`rows`, changed in place, with NaN for the codes `missing`, or else for the usual ones."""
    codes = _MISSING if missing is None else as_array(missing, "missing")
    rows[np.isin(rows, codes) | ((np.abs(rows) >= _TRIMMED) & (missing is None))] = np.nan
    return rows


def _as_grid(shape: Sequence[int]) -> tuple[int, ...]:
    if not isinstance(shape, tuple | list) or not 1 <= len(shape) <= 3:
        raise InputError(f"shape must be the cells along 1 to 3 axes, such as (50, 50), not {shape!r}")
    grid = tuple(as_count(size, "shape") for size in shape)
    check_limit(math.prod(grid), MAX_CELLS, "the number of cells in shape", "correct it")
    return grid


def _are_points(rows: np.ndarray, header: Header) -> bool:
    """Whether the rows have x and y of their own that are not those of the declared grid.

    GSLIB's kriging program repeats the grid's size above its estimates at scattered points.
    """
    found = [
        next((i for i, name in enumerate(header.names) if form.fullmatch(name)), None)
        for form in _COORDINATES
    ]
    if header.grid is None or None in found:
        return False
    x, y = (rows[:, column] for column in found)
    index, (nx, ny) = np.arange(len(rows)), header.grid[:2]
    regular = (x == x[index % nx]).all() and (y == y[index // nx % ny * nx]).all()
    return not regular or (len(rows) < nx and np.ptp(y) > 0)


def write_gslib(
    path: PathLike,
    variables: "Mapping[str, Numbers] | Numbers",
    shape: Sequence[int] | None = None,
    *,
    missing: float = -999,
) -> None:
    """Write `{name: array}`, or one array, so that `read_gslib` gives it back. A failure changes nothing.

    `shape` is the grid, and an array with one more axis holds realisations on its first. Without `shape`, a
    1-D array is a column of points, one of 2 or 3 axes is a single grid, and one of 4 holds realisations.
    NaN is written as the code `missing`.
    """
    named = variables if isinstance(variables, Mapping) else {"value": variables}
    names = [str(name) for name in named]
    arrays = [
        np.asarray(as_array(value, f"variable {name!r}", missing=True)) for name, value in named.items()
    ]
    if len({array.shape for array in arrays}) != 1 or arrays[0].size == 0 or not 1 <= arrays[0].ndim <= 4:
        raise InputError(
            f"variables must be arrays of one shape, with 1 to 4 axes, but have {[a.shape for a in arrays]}"
        )
    full = arrays[0].shape
    grid = full[-3:] if shape is None else _as_grid(shape)
    if grid not in (full, full[1:]):
        raise InputError(f"variables must have shape {grid}, or realisations of it first, but have {full}")
    title = "points" if shape is None and len(full) == 1 else " ".join(map(str, (*grid, 1, 1)[:3]))
    write_blocks(
        path, title, {name: a.reshape(-1, *grid) for name, a in zip(names, arrays, strict=True)}, missing
    )


def write_blocks(
    path: PathLike, title: str, variables: dict[str, np.ndarray], missing: float = -999, *, geometry: str = ""
) -> None:
    """Write `(R, *grid)` arrays, the first direction fastest. `geometry` follows the number of variables."""
    names, stacks, code = list(variables), list(variables.values()), as_array(missing, "missing")
    for name, array in variables.items():
        if not name.strip(' ,;"') or not name.isprintable() or is_row(name):
            raise InputError(f"a variable's name must be one line of text with a letter in it, not {name!r}")
        if code.ndim or (array == code).any():
            raise InputError(
                f"missing must be one number that variable {name!r} does not hold, not {missing!r}"
            )
    together = max(1, 2**18 // stacks[0][0].size)
    with replacing(path) as scratch, open(scratch, "w", encoding="utf-8", newline="\n") as file:
        file.write("\n".join([title, f"{len(names)} {geometry}".strip(), *names, ""]))
        for start in range(0, len(stacks[0]), together):
            columns = [
                _texts(np.moveaxis(s[start : start + together], 0, -1).T.ravel(), code) for s in stacks
            ]
            file.write(
                "\n".join(columns[0] if len(columns) == 1 else map(" ".join, zip(*columns, strict=True)))
                + "\n"
            )


def _texts(values: np.ndarray, code: Data) -> list[str]:
    """The shortest digits that read back exactly; whole numbers, such as facies, have no point."""
    distinct, index = np.unique(np.where(np.isnan(values), code, values), return_inverse=True)
    return np.array([repr(value).removesuffix(".0") for value in distinct.tolist()], object)[index].tolist()
