"""What an emulator of curves or fields predicts at one input."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_count, band_levels
from jaxemu._model.view import View
from jaxemu._types import Key, Numbers

from ._axes import axes_or_new, pyplot
from ._fields import draw, drawable
from ._slices import as_row

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxemu._methods.curves import CurveEmulator


def _read(model: "CurveEmulator", x: Numbers, y: "Numbers | None") -> tuple[Numbers, np.ndarray | None]:
    view = View(model)
    if view.output_weights is None:
        raise InputError(
            "model must be an emulator of curves or fields, from fit with domain=; try plot.bands"
        )
    return as_row(x), None if y is None else np.asarray(view.observed(y, view.output_shape))


def curve(
    model: "CurveEmulator",
    x: Numbers,
    y: "Numbers | None" = None,
    *,
    key: "Key | None" = None,
    num: int = 10,
    level: float = 0.9,
    ax: "Axes | None" = None,
) -> "Axes":
    """The median curve at the one point `x`, with a band for each time and a band for the whole curve.

    `y` is a run at that point, or several, to draw beside it. With a `key`, `num` draws are shown too.
    """
    point, runs = _read(model, x, y)
    region = drawable(model.output_domain)
    if region.dimension > 1 or len(View(model).output_shape) > 1 or region.coordinates is None:
        raise InputError("model gives fields, not curves; use plot.prediction")
    order = np.argsort(region.coordinates[:, 0])
    times, ax = region.coordinates[order, 0], axes_or_new(ax)
    low, high, median = np.asarray(model.quantile(point, [*band_levels(level), 0.5]))[:, 0, order]
    whole = np.asarray(model.band(point, level))[:, 0, order]
    ax.fill_between(times, *whole, color="C0", alpha=0.15, linewidth=0, label=f"{level:.0%} of whole curves")
    ax.fill_between(times, low, high, color="C0", alpha=0.3, linewidth=0, label=f"{level:.0%} at each time")
    if key is not None:
        draws = np.asarray(model.sample(key, point, num=as_count(num, "num")))[:, 0, order]
        ax.plot(times, draws.T, color="C0", linewidth=0.5, alpha=0.7)[0].set_label("draws")
    ax.plot(times, median, color="navy", label="median")
    if runs is not None:
        ax.plot(times, runs[:, order].T, "--", color="C1", linewidth=1.2)[0].set_label("run")
    ax.legend(fontsize="small")
    return ax


def prediction(model: "CurveEmulator", x: Numbers, y: "Numbers | None" = None) -> "Figure":
    """The mean and the standard deviation of the field at the one point `x`, and its error if `y` is the run there."""
    point, runs = _read(model, x, y)
    region = drawable(model.output_domain)
    mean, variance = (jax.device_get(moment(point))[0] for moment in (model.mean, model.variance))
    panels = {"mean": (mean, {}), "standard deviation": (np.sqrt(variance), {"cmap": "magma"})}
    if runs is not None:
        reach = np.nanmax(np.abs(runs[0] - mean))
        panels["run less mean"] = runs[0] - mean, {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    figure, axes = pyplot().subplots(
        ncols=len(panels),
        figsize=(4.2 * len(panels), 3.4),
        layout="constrained",
        subplot_kw={"projection": "3d"} if region.dimension == 3 else {},
    )
    for ax, (title, (values, style)) in zip(axes, panels.items(), strict=True):
        draw(values.ravel(), region, ax, None, style if region.dimension > 1 else {})
        ax.set_title(title)
    return figure
