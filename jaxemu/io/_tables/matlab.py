"""The variables of a MATLAB file as the columns of one table."""

import io
import math
import warnings
from collections.abc import Iterator, Mapping

import numpy as np

from jaxemu._errors import InputError

from .cells import check_cells
from .columns import Column, Parsed


def parse_matlab(data: bytes, chosen: str | None) -> Parsed:
    """A vector is a column, and a matrix `X` the columns `X_1`, `X_2`, ... `chosen` lists variables by commas."""
    from scipy.io import loadmat, whosmat

    if data.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB's format 7.3 is not supported; save it again with save(..., '-v7')")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if b"MCOS" not in data:  # whosmat fails on objects.
                check_cells(sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(data))))
            found = dict(_variables(loadmat(io.BytesIO(data), simplify_cells=True), ""))
    except InputError:
        raise
    except Exception as error:  # SciPy's parser raises anything.
        raise InputError(
            f"it is a MATLAB file that is cut short or holds what is not supported ({error}); write the data "
            "with writetable"
        ) from error
    shapes = ", ".join(f"{name} ({' x '.join(map(str, array.shape))})" for name, array in found.items())
    if chosen is not None:
        wanted = [name.strip() for name in chosen.split(",")]
        if absent := [name for name in wanted if name not in found]:
            raise InputError(f"it has no variable {absent[0]!r}; its vectors and matrices are {shapes}")
        found = {name: found[name] for name in wanted}
    if not found:
        raise InputError(
            "it is a MATLAB file with no vector or matrix; MATLAB's own tables can be written with writetable"
        )
    # Runs are rows, unless the variables only agree the other way round.
    sizes = [array.shape[axis] for axis in (0, -1) for array in found.values()]
    count = next((n for n in sizes if all(n in array.shape for array in found.values())), None)
    if count is None or any(array.ndim > 2 or array.dtype.kind == "c" for array in found.values()):
        raise InputError(
            f"the variables of this MATLAB file, {shapes}, do not make one table of real numbers; name those "
            "to use, as in sheet='X,Y' or --sheet X,Y"
        )
    names, columns = [], []
    for name, array in found.items():
        matrix = (array if len(array) == count else array.T).reshape(count, -1)
        names += [name] if array.ndim == 1 else [f"{name}_{j + 1}" for j in range(matrix.shape[1])]
        columns += map(_column, matrix.T)
    turned = [name for name, array in found.items() if len(array) > count]
    remark = f"the columns of {', '.join(turned)} were taken as rows, to match the other variables: {shapes}"
    return Parsed(names, columns, np.arange(1, count + 1), [remark] if turned else [])


def _variables(values: Mapping[str, object], prefix: str) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays of more than one value, also from within structures. A lone number is a setting, not a column."""
    for name, value in values.items():
        if name.startswith("__"):
            continue
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            # An array of structures has a run in each.
            fields = {key: [item[key] for item in value] for key in value[0]}
            value = {
                key: np.array(rows) for key, rows in fields.items() if len(set(map(np.shape, rows))) == 1
            }
        if isinstance(value, dict):
            yield from _variables(value, f"{prefix}{name}.")
        elif hasattr(value, "toarray"):
            check_cells(math.prod(np.shape(value)))  # pyright: ignore[reportArgumentType, reportCallIssue]
            yield prefix + name, value.toarray().squeeze()  # pyright: ignore[reportAttributeAccessIssue]
        elif isinstance(value, np.ndarray) and value.size > 1 and value.dtype.kind in "biufcUO":
            yield prefix + name, value


def _column(values: np.ndarray) -> Column:
    if values.dtype.kind in "biuf":
        return values.astype(float)  # MATLAB stores whole doubles as small integers, to save space.
    if all(isinstance(value, int | float) for value in values):
        return values.astype(float)
    return [str(value).strip() or None if np.size(value) else None for value in values]
