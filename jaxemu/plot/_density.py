"""The whole law of a new run along one input."""

from typing import TYPE_CHECKING

import numpy as np

from jaxemu._model.emulator import Emulator
from jaxemu._model.view import View
from jaxemu._types import Numbers

from ._axes import axes_or_new
from ._runs import _output
from ._slices import line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CELLS = 120


def density(
    model: Emulator,
    *,
    along: int | str = 0,
    output: int | str = 0,
    at: "Numbers | None" = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The density of a new run along one input, as a shade. A value with a probability of its own is a dark line.

    The other inputs are held at the point `at`, or in the middle of the data.
    """
    view = View(model)
    (pick, label), (points, values, name) = _output(view, output), line(model, along, at)
    ends = np.asarray(view.outputs_last(model.quantile(points, [0.002, 0.998])), float)[pick]
    lower, upper = ends.min(), ends.max()
    step = (upper - lower) / _CELLS or 1.0
    if (ends == ends.round()).all():  # Every cell must hold as many whole numbers as the next.
        step = np.ceil(step)
    edges = lower - min(step, 1) / 2 + step * np.arange(np.ceil((upper - lower) / step) + 2)
    beyond = np.asarray(view.outputs_last(model.exceedance(points, edges)), float)[pick]
    heights = np.maximum(-np.diff(beyond, axis=0), 0) / step
    ax = axes_or_new(ax)
    half = (values[1] - values[0]) / 2
    # An atom would otherwise take the whole range of shades.
    darkest = np.quantile(heights, 0.985) or heights.max()
    columns = np.append(values - half, values[-1] + half)
    mesh = ax.pcolormesh(columns, edges, heights, cmap="Blues", vmin=0, vmax=darkest, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="density", extend="max")
    ax.set(xlabel=name, ylabel=label)
    return ax
