"""A line through a fitted model's inputs, for figures against one of them."""

from typing import Any

import numpy as np

from .._core.checks import as_count
from .._core.columns import find_column
from .._core.errors import InputError
from ._axes import literal


def input_index(model: Any, along: int | str) -> int:
    """Which of the model's inputs a name or an index means."""
    labels = model._columns.labels
    index = (
        find_column(labels, along, "the model")
        if isinstance(along, str)
        else as_count(along, "along", minimum=0)
    )
    if index >= len(labels):
        raise InputError(f"along is {index}, but the model has only {len(labels)} input(s), counted from 0")
    return index


def line(model: Any, along: int | str, at: Any = None) -> tuple[np.ndarray, np.ndarray, str]:
    """`(200, d)` points that cross the data in one input, that input's values, and its label.

    The other inputs are those of the point `at`, or lie in the middle of the data.
    """
    columns, index = model._columns, input_index(model, along)
    if columns.extent is None:
        raise InputError("this figure needs a model that was fitted to runs or trajectories; try plot.field")
    ends = np.asarray(columns.extent, float)
    centre = ends.mean(axis=0) if at is None else np.asarray(columns.read(np.reshape(at, (1, -1)), "at"))[0]
    points = np.tile(centre, (200, 1)).astype(float)
    points[:, index] = np.linspace(*ends[:, index], 200)
    points = np.asarray(columns.restore(points))
    return points, points[:, index], literal(columns.labels[index])
