"""Ensembles in GSLIB and NumPy files, for `jaxemu fit --fields` and `jaxemu sample`."""

import contextlib
import math
import re
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._files.paths import PathLike, replacing
from jaxemu._inputs.columns import find_column
from jaxemu._staging.tracing import Data
from jaxemu._types import Shape
from jaxemu.io._gslib import read_grids, write_gslib
from jaxemu.io._windows import windows

MAX_VALUES = 2**30
GSLIB_SUFFIXES = (".gslib", ".gsl", ".sgems", ".geoeas", ".dat", ".out", ".txt")


def read_fields(
    path: PathLike,
    window: Shape | None,
    variable: str | None,
    *,
    axis: int | None = None,
    shape: Shape | None = None,
    encoding: str | None = None,
) -> np.ndarray:
    """`(R, *grid)` fields: a file's realisations, or windows of its training image.

    `axis` counts the realisations in a NumPy array, and `shape` is the grid of a GSLIB file that declares none.
    """
    if _is_numpy(path):
        if shape is not None:
            raise InputError(f"{path} is a NumPy file, which knows its shape; leave out --shape")
        images = _numpy_images(path, window, variable, axis)
    elif axis is not None:
        raise InputError(f"{path} is a GSLIB file, whose realisations follow each other; leave out --axis")
    else:
        images = _gslib_images(path, variable, shape, encoding)
    grid = " x ".join(map(str, images.shape[1:]))
    if window is None:
        if len(images) == 1:
            raise InputError(
                f"{path} holds one image, of {grid} cells; cut an ensemble from it with --window"
            )
        return images
    while len(window) > images.ndim - 1 and window[-1] == 1:
        window = window[:-1]
    if len(window) != images.ndim - 1:
        raise InputError(
            f"--window needs a size for each axis of the {grid} cells in {path}, but has {len(window)}"
        )
    return windows(images, window)


def write_fields(path: PathLike, draws: Data) -> None:
    """Write `(num, *grid)` draws as GSLIB or NumPy, by the suffix. A failure changes nothing."""
    suffix, values = check_fields_path(path), np.asarray(draws)
    if suffix in GSLIB_SUFFIXES:
        return write_gslib(path, values, values.shape[1:])
    with replacing(path) as scratch, open(scratch, "wb") as file:
        if suffix == ".npy":
            np.save(file, values)
        else:
            np.savez_compressed(file, fields=values)


def check_fields_path(path: PathLike) -> str:
    """The suffix of a file that `write_fields` can write, which is worth knowing before drawing."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".npy", ".npz", *GSLIB_SUFFIXES):
        raise InputError(f"cannot tell a format from the name {path}; end it in .gslib, .npy or .npz")
    return suffix


def _is_numpy(path: PathLike) -> bool:
    with contextlib.suppress(OSError):
        if Path(path).is_file():
            with open(path, "rb") as file:
                if file.read(6).startswith((b"\x93NUMPY", b"PK\x03\x04")):
                    return True
    return Path(path).suffix.lower() in (".npy", ".npz")


def _choose(names: list[str], variable: str | None, path: PathLike) -> str:
    if variable is not None:
        return names[find_column(tuple(names), variable, str(path))]
    if len(names) != 1:
        shown = ", ".join(map(repr, names[:20])) + (", ..." if len(names) > 20 else "")
        raise InputError(f"{path} holds {len(names)} variables ({shown}); name one with --variable")
    return names[0]


def _gslib_images(
    path: PathLike, variable: str | None, shape: Shape | None, encoding: str | None
) -> np.ndarray:
    variables, grid = read_grids(path, shape, None, encoding)
    if grid is None:
        raise InputError(
            f"{path} holds points, or does not declare its grid; give the grid with --shape NX,NY"
        )
    # SGeMS writes each realisation as a variable: name__real0, name__real1, ...
    stems = {re.sub(r"(?i)(?<=real)(i[sz]ation)?[ _]?\d+$", "", name) for name in variables}
    if variable is None and len(stems) == 1:
        return np.concatenate([array.reshape(-1, *grid) for array in variables.values()])
    return variables[_choose(list(variables), variable, path)].reshape(-1, *grid)


def _numpy_images(path: PathLike, window: Shape | None, variable: str | None, axis: int | None) -> np.ndarray:
    with _damage_named(path):
        array = _load(path, window if axis is None else None, variable)
    if axis is None and window is not None and array.ndim <= len(window):
        return array[None]
    if not 2 <= array.ndim <= 4 or array.size == 0:
        raise InputError(
            f"{path} holds an array of shape {array.shape}; fields need 2 to 4 axes, one counting them"
        )
    if axis is None:
        axis = _realisation_axis(array, path)
    elif not -array.ndim <= axis < array.ndim:
        raise InputError(
            f"--axis is {axis}, but the array in {path} has shape {array.shape}; count axes from 0"
        )
    return np.moveaxis(array, axis, 0)


@contextlib.contextmanager
def _damage_named(path: PathLike) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except (
        ValueError,
        TypeError,
        SyntaxError,
        SystemError,  # Python 3.13.0 raises it for a null byte in the header.
        EOFError,
        RuntimeError,
        tokenize.TokenError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path} is not a NumPy file, or is cut short ({error})") from error


def _load(path: PathLike, window: Shape | None, variable: str | None) -> np.ndarray:
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            if variable is not None:
                raise InputError(f"{path} holds one array, without a name; leave out --variable")
            return _read_array(file, Path(path).stat().st_size, path)
        with zipfile.ZipFile(file) as archive:
            members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
            if not members:
                raise InputError(
                    f"{path} is an archive without NumPy arrays; pass a GSLIB, .npy or .npz file"
                )
            names = list(members)
            if variable is None and len(names) > 1:
                # Of an image and its realisations, a window means the first and no window the second.
                ranks = {name: len(_header(archive.open(member))[0]) for name, member in members.items()}
                suited = [
                    name for name in names if (ranks[name] == len(window) if window else ranks[name] > 2)
                ]
                names = suited if len(suited) == 1 else names
            member = members[_choose(names, variable, path)]
            return _read_array(archive.open(member), member.file_size, path)


def _header(file: IO[bytes]) -> tuple[Shape, bool, np.dtype]:
    file.seek(0)
    first = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(file)


def _read_array(file: IO[bytes], size: int, path: PathLike) -> np.ndarray:
    shape, _, dtype = _header(file)
    if dtype.kind not in "biuf":
        raise InputError(f"{path} holds {dtype}, not real numbers; save one array of fields of equal shape")
    check_limit(
        math.prod(shape), MAX_VALUES, f"the number of values that {path} declares", "use fewer fields"
    )
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise InputError(
            f"{path} declares an array of shape {shape} but is too short for it; it is cut short"
        )
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _realisation_axis(array: np.ndarray, path: PathLike) -> int:
    """The axis along which neighbours are unrelated, as realisations are and cells are not."""
    unrelated = [axis for axis in range(array.ndim) if _roughness(array, axis) > 0.8]
    if len(unrelated) == 1:
        return unrelated[0]
    square = array.ndim > 2 and len(set(array.shape[1:3])) == 1 and array.shape[0] != array.shape[1]
    if square and (not unrelated or 0 in unrelated) and (array.ndim == 3 or array.shape[3] <= array.shape[1]):
        return 0
    raise InputError(
        f"cannot tell which axis of the {array.shape} array in {path} counts the realisations; name it with "
        "--axis, or pass --window if it is one training image"
    )


def _roughness(array: np.ndarray, axis: int) -> float:
    """Half the mean squared step along `axis` over the variance along it: 1 if independent, 0 if smooth."""
    if array.shape[axis] < 4:
        return 0.0
    thinned = tuple(
        slice(2048) if i == axis else slice(None, None, 1 + n // 24) for i, n in enumerate(array.shape)
    )
    lines = np.moveaxis(array[thinned], axis, -1).astype(float)
    lines = lines[np.isfinite(lines).any(axis=-1)]
    with np.errstate(all="ignore"):
        centres = np.nansum(lines, axis=-1, keepdims=True) / np.isfinite(lines).sum(axis=-1, keepdims=True)
        return float(np.nansum(np.diff(lines) ** 2) / (2 * np.nansum((lines - centres) ** 2)))
