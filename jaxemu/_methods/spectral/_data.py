"""Trajectories as callers give them: on one design or on many, in arrays or in lists, with gaps."""

from typing import NamedTuple

import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import Names, as_array, as_points, check_paired, column_names
from jaxemu._inputs.columns import Columns, by_name
from jaxemu._inputs.joint import Inputs, InputsLike, as_inputs, given_names
from jaxemu._inputs.points import read_points
from jaxemu._inputs.standardise import standardise
from jaxemu._methods.polynomial.basis import Space
from jaxemu._methods.polynomial.curves import Curves
from jaxemu._methods.polynomial.reuse import space_like
from jaxemu._staging.tracing import Data, float_type, namespace, on_host
from jaxemu._types import PyTree

from ._model import SpectralField

MAX_VALUES = 2**28


class Trajectories(NamedTuple):
    space: Space
    curves: Curves
    centre: Data
    scale: Data
    missing: Data
    """How many values were NaN."""
    points: Data
    """`(m, d)`: all the points, in the caller's units."""


def read_trajectories(
    x: PyTree, y: PyTree, inputs: "InputsLike | None", like: SpectralField | None
) -> Trajectories:
    """Check, standardise and pad the data of `fit_spectral`."""
    if isinstance(x, list | tuple) and isinstance(y, list | tuple):
        for r, (design, values) in enumerate(zip(x, y, strict=False)):
            check_paired(design, values, f"x[{r}]", f"y[{r}]")
    elif hasattr(y, "columns"):  # A trajectory is a row of y, so its points are the columns.
        own_designs = _shape(x) == y.shape and y.shape[0] != y.shape[1]
        check_paired(x, y if own_designs else y.T, "x", "y" if own_designs else "y.T")
    values, lengths = _read_values(y)
    x, inputs, categories = (_as_columns(x, like._columns), None, {}) if like else _as_numbers(x, inputs)
    points, names = _read_points(x, lengths)
    xp, (count, longest) = namespace(values), values.shape
    seen = ~xp.isnan(values)
    if isinstance(seen, np.ndarray) and (observed := int(seen.any(axis=1).sum())) < 2:
        raise InputError(f"y has values in {observed} of its {count} trajectories; at least 2 need some")

    def place(row: int) -> str:
        return f"row {row}" if len(points) == 1 else f"trajectory {row // longest}, row {row % longest}"

    flat = points.reshape(-1, points.shape[2])
    if like is None:
        space = Space.of(flat, names or (given_names(inputs) if inputs else None), inputs, place, categories)
    elif flat.shape[1] == like._columns.dimension:
        space = space_like(like._columns, like._basis, like.report.ignored, flat, place)
    else:
        raise InputError(f"x has {flat.shape[1]} input(s), but like was fitted to {like._columns.dimension}")
    standard, centre, scale = standardise(values, seen)
    standard = standard.astype(float_type())
    curves = Curves(
        on_host(space.columns.standardise(flat)).reshape(points.shape), standard, seen.astype(standard.dtype)
    )
    return Trajectories(space, curves, centre, scale, int(lengths.sum()) - seen.sum(), flat)


def _as_numbers(
    x: PyTree, inputs: "InputsLike | None"
) -> tuple[PyTree, Inputs | None, dict[int, tuple[str, ...]]]:
    """A frame or a list of frames with positions for categories and in the order of `inputs`; and the levels."""
    frames = list(x) if isinstance(x, list | tuple) else [x]
    if not frames or not all(map(column_names, frames)):
        laws = None if inputs is None else as_inputs(inputs)
        return x, laws, {i: levels for i, levels in enumerate(laws.levels if laws else ()) if levels}
    import pandas as pd

    names = column_names(frames[0])
    frames = [
        by_name(pd.DataFrame(frame), names, f"x[{r}]").set_axis(names, axis=1)
        for r, frame in enumerate(frames)
    ]
    read = read_points(pd.concat(frames, ignore_index=True), inputs, numbered=False)
    parts = np.split(read.x, np.cumsum([len(frame) for frame in frames])[:-1])
    frames = [pd.DataFrame(part, columns=read.names) for part in parts]
    return frames if isinstance(x, list | tuple) else frames[0], read.inputs, read.levels


def _as_columns(x: PyTree, columns: Columns) -> PyTree:
    """A frame or a list of frames as numbers, in the order and with the categories of a model's `columns`."""
    if isinstance(x, list | tuple):
        return [columns.numbers(a, f"x[{r}]") if column_names(a) else a for r, a in enumerate(x)]
    return columns.numbers(x) if column_names(x) else x


def as_given(x: PyTree, y: PyTree, columns: Columns) -> tuple[Data, Data]:
    """Known data in the caller's units: `(n, d)` shared points or `(R, n, d)`, and `(R, n)` values."""
    values, lengths = _read_values(y)
    points = _read_points(_as_columns(x, columns), lengths)[0]
    return points[0] if len(points) == 1 else points, values


def _is_list_of_arrays(value: PyTree) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0 and all(_shape(item) for item in value)


def _shape(value: PyTree) -> tuple[int, ...]:
    """That of a ragged list is its length, and `as_array` then names the fault."""
    try:
        return np.shape(value)
    except ValueError:
        return (len(value),)


def _stack(arrays: list[Data], name: str, **padding: float | str) -> Data:
    xp, longest = namespace(arrays), max(len(array) for array in arrays)
    size = len(arrays) * longest * int(np.prod(arrays[0].shape[1:]))
    check_limit(
        size, MAX_VALUES, f"the size of {name}, padded to the longest trajectory,", "thin the longest ones"
    )
    rest = [(0, 0)] * (arrays[0].ndim - 1)
    return xp.stack(
        [a if len(a) == longest else xp.pad(a, [(0, longest - len(a)), *rest], **padding) for a in arrays]
    )


def _read_values(y: PyTree) -> tuple[Data, np.ndarray]:
    """`(R, n)` values, padded with NaN, and each trajectory's length."""
    if _is_list_of_arrays(y):
        rows = [as_array(row, f"y[{r}]", missing=True) for r, row in enumerate(y)]
        for r, row in enumerate(rows):
            if row.shape[1:] not in ((), (1,)) or not len(row):
                raise InputError(
                    f"y[{r}] must have shape (n,), with at least one value, but has shape {row.shape}"
                )
        values = _stack([row.reshape(-1) for row in rows], "y", constant_values=np.nan)
        lengths = np.array([len(row) for row in rows])
    else:
        values = as_array(y, "y", missing=True, limit=MAX_VALUES)
        if values.size == 0:
            raise InputError(f"y is empty (shape {values.shape}); give one trajectory a row")
        if values.ndim > 2:
            raise InputError(f"y must have shape (R, n), one trajectory a row, but has shape {values.shape}")
        values = values.reshape(-1, values.shape[-1] if values.ndim else 1)
        lengths = np.full(len(values), values.shape[1])
    if len(values) < 2:
        raise InputError("y holds one trajectory, and at least 2 are needed, one a row; for one, use fit_pce")
    return values, lengths


def _read_points(x: PyTree, lengths: np.ndarray) -> tuple[Data, Names]:
    """`(R, n, d)` points, or `(1, n, d)` if the trajectories share them."""
    count, longest = len(lengths), int(lengths.max())
    if _is_list_of_arrays(x) and _are_designs(x, lengths):
        points, names = _read_designs(x, lengths)
    elif _is_list_of_arrays(x) and len({_shape(item) for item in x}) > 1:
        raise InputError(f"x has {len(x)} designs but y has {count} trajectories; give one design each")
    elif len(_shape(x)) == 3:
        points, names = as_array(x, "x"), None
    else:
        points, names = as_points(x)
        # An (R, n) array is one input with a design a trajectory, unless it can be a shared (n, d) design.
        own = len(points) != longest and points.shape == (count, longest)
        points, names = (points[:, :, None], None) if own else (points[None], names)
    shared_but_ragged = len(points) == 1 and lengths.min() < longest
    if (
        len(points) not in (1, count)
        or points.shape[1] != longest
        or shared_but_ragged
        or not points.shape[2]
    ):
        sizes = f"{longest}" if lengths.min() == longest else f"{lengths.min()} to {longest}"
        raise InputError(
            f"y has {count} trajectories of {sizes} values, but x has shape {np.shape(x)}; x must be "
            f"(n, d) or ({count}, n, d) for y of shape ({count}, n), or a list of {count} designs"
        )
    if isinstance(points, np.ndarray) and (points == points[:1]).all():
        points = points[:1]
    return points, names


def _are_designs(x: PyTree, lengths: np.ndarray) -> bool:
    """Whether a list holds a design for each trajectory, rather than the points of one shared design."""
    if len(x) != len(lengths):
        return False
    shapes = {_shape(item) for item in x}
    return len(shapes) > 1 or len(_shape(x[0])) > 1 or len(x[0]) == lengths.max() or len(x) != lengths.max()


def _read_designs(x: PyTree, lengths: np.ndarray) -> tuple[Data, Names]:
    names, designs = column_names(x[0]), []
    for r, design in enumerate(x):
        designs.append(as_points(by_name(design, names, f"x[{r}]"), f"x[{r}]")[0])
        if len(designs[r]) != lengths[r]:
            raise InputError(
                f"x[{r}] has {len(designs[r])} points but y[{r}] has {lengths[r]} values; they must agree"
            )
        if designs[r].shape[1] != designs[0].shape[1]:
            raise InputError(f"x[{r}] has {designs[r].shape[1]} columns but x[0] has {designs[0].shape[1]}")
    return _stack(designs, "x", mode="edge"), names
