"""Figures for any emulator that was fitted to data: bands, noise, calibration and exceedance.

`along` and `output` are a column's position or name. Along one input, the others are held at the point `at`,
which is the middle of the data if left out.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array, check_paired
from jaxemu._model.emulator import Emulator
from jaxemu._model.view import View
from jaxemu._types import Numbers

from ._axes import axes_or_new, literal
from ._slices import line, position

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _output(view: View, output: int | str) -> tuple[Any, str]:
    """The index that picks one output from a result, and that output's label."""
    index = position(output, view.output_labels, "output")
    return (..., index) if view.output_shape else ..., literal(view.output_labels[index])


def bands(
    model: Emulator,
    x: "Numbers | None" = None,
    y: "Numbers | None" = None,
    *,
    along: int | str = 0,
    output: int | str = 0,
    at: "Numbers | None" = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The median of a new run along one input, with its 50% and 90% bands, over the runs `x`, `y` if given."""
    view = View(model)
    (pick, label), (points, values, name) = _output(view, output), line(model, along, at)
    levels = np.asarray(view.outputs_last(model.quantile(points, [0.05, 0.25, 0.5, 0.75, 0.95])))[pick]
    ax = axes_or_new(ax)
    ax.fill_between(values, levels[0], levels[4], color="C0", alpha=0.15, linewidth=0, label="90%")
    ax.fill_between(values, levels[1], levels[3], color="C0", alpha=0.3, linewidth=0, label="50%")
    ax.plot(values, levels[2], color="C0", label="median")
    if x is not None or y is not None:
        check_paired(x, y)
        runs = view.columns.restore(np.asarray(view.columns.read(x), np.float64))
        heights = view.observed(view.outputs_last(y), (len(runs), *view.output_shape))[pick]
        places = np.tile(runs[:, position(along, view.columns.labels, "along")], len(heights))
        ax.scatter(places, heights.ravel(), s=8, color="0.25", label="runs")
    ax.set(xlabel=name, ylabel=label)
    ax.set_yscale("log" if view.logarithmic else "linear")
    ax.legend()
    return ax


def noise(
    model: Any,
    *,
    along: int | str = 0,
    output: int | str = 0,
    at: "Numbers | None" = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The standard deviations of the noise and of the fitted mean along one input, on the transformed scale."""
    if not hasattr(model, "noise_variance"):
        raise InputError(f"model must come from fit_gp or fit_hetgp, not be a {type(model).__name__}")
    view = View(model)
    (pick, label), (points, values, name) = _output(view, output), line(model, along, at)
    ax = axes_or_new(ax)
    ax.plot(values, np.sqrt(np.asarray(model.noise_variance(points))[pick]), label="noise")
    ax.plot(values, np.sqrt(np.asarray(model.epistemic_variance(points))[pick]), "--", label="epistemic")
    ax.set_xlabel(name)
    ax.set(ylabel=f"standard deviation of {'log ' if view.logarithmic else ''}{label}", ylim=(0, None))
    ax.legend()
    return ax


def calibration(
    model: Emulator, x: Numbers, y: Numbers, *, output: int | str = 0, ax: "Axes | None" = None
) -> "Axes":
    """The share of test runs inside each central band against the band's probability.

    `y` is `(n,)`, or `(R, n)` for several runs at each point, as in `metrics.coverage`.
    """
    view = View(model)
    pick, label = _output(view, output)
    check_paired(x, y)
    promised = np.linspace(0.02, 0.98, 25)
    levels = np.concatenate([1 - promised, 1 + promised]) / 2
    limits = np.asarray(view.outputs_last(model.quantile(x, levels)))
    values = np.asarray(view.observed(view.outputs_last(y), limits.shape[1:]))[pick]
    count = np.count_nonzero(~np.isnan(values))
    if not count:
        raise InputError(f"y has only missing values for output {output!r}; give at least one test run")
    ends = zip(limits[:25][pick], limits[25:][pick], strict=True)
    held = [((lower <= values) & (values <= upper)).sum() / count for lower, upper in ends]
    error, ax = 2 * np.sqrt(promised * (1 - promised) / count), axes_or_new(ax)
    ax.fill_between(promised, promised - error, promised + error, color="0.88", label="sampling error, 95%")
    ax.plot([0, 1], [0, 1], color="0.5", linewidth=1)
    ax.plot(promised, held, marker=".", label=label)
    ax.set(xlabel="probability of the central band", ylabel="share of runs inside", xlim=(0, 1), ylim=(0, 1))
    ax.legend()
    return ax


def exceedance(
    model: Emulator,
    inputs: Any,
    threshold: Numbers,
    *,
    reference: "Numbers | None" = None,
    output: int | str = 0,
    ax: "Axes | None" = None,
) -> "Axes":
    """The curve of `risk.exceedance`, beside that of the `reference` runs' outputs if given."""
    from jaxemu import risk

    view = View(model)
    pick, label = _output(view, output)
    thresholds = np.sort(np.ravel(as_array(threshold, "threshold")))
    ax = axes_or_new(ax)
    ax.plot(thresholds, np.asarray(risk.exceedance(model, inputs, thresholds))[pick], label="emulator")
    if reference is not None:
        shape = (len(np.atleast_1d(np.asarray(reference))), *view.output_shape)
        values = np.asarray(view.observed(reference, shape, "reference"))[pick].ravel()
        shares = (values[~np.isnan(values), None] > thresholds).mean(axis=0)
        ax.plot(thresholds[shares > 0], shares[shares > 0], "--", color="0.25", label="reference runs")
    ax.set(xlabel=f"threshold on {label}", ylabel="probability of exceedance", yscale="log")
    ax.set_xscale("log" if view.logarithmic and thresholds[0] > 0 else "linear")
    ax.legend()
    return ax
