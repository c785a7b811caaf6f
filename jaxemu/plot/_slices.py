"""A line through a fitted model's inputs, for figures against one of them."""

from typing import Any

import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.columns import find_column
from jaxemu._model.emulator import Emulator
from jaxemu._model.view import View
from jaxemu._types import Numbers

from ._axes import literal


def position(choice: int | str, labels: tuple[str, ...], name: str) -> int:
    """Which of `labels` the argument `name`, a label or a position, means."""
    if isinstance(choice, str):
        return find_column(labels, choice, f"{name}: the model")
    if not isinstance(choice, int | np.integer) or not 0 <= choice < len(labels):
        raise InputError(f"{name} must be a name or a position from 0 to {len(labels) - 1}, not {choice!r}")
    return int(choice)


def as_row(point: Any) -> Any:
    """One point as a table of one row. A frame's row keeps its names."""
    if hasattr(point, "to_frame"):
        return point.to_frame().T
    return point if np.shape(point)[:-1] == (1,) else np.reshape(point, (1, -1))


def line(
    model: Emulator, along: int | str, at: "Numbers | None" = None
) -> tuple[np.ndarray, np.ndarray, str]:
    """`(200, d)` points that cross the data in one input, that input's values, and its label.

    The other inputs are those of the point `at`, or lie in the middle of the data.
    """
    columns = View(model).columns
    index = position(along, columns.labels, "along")
    if columns.extent is None:
        raise InputError("this figure needs a model that was fitted to runs or trajectories; try plot.field")
    ends = np.asarray(columns.extent, float)
    centre = ends.mean(axis=0) if at is None else np.asarray(columns.read(as_row(at), "at"))[0]
    points = np.tile(centre, (200, 1)).astype(float)
    points[:, index] = np.linspace(ends[0, index], ends[1, index], 200)
    points = np.asarray(columns.restore(points))
    return points, points[:, index], literal(columns.labels[index])
