"""Failure probabilities, and the runs that were spent on one."""

from typing import TYPE_CHECKING

import numpy as np

from jaxemu._analysis.learning import Study
from jaxemu._errors import InputError
from jaxemu.risk._result import Probability

from ._axes import axes_or_new, literal, pyplot
from ._slices import position

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def probability(result: Probability, *, output: int | str = 0, ax: "Axes | None" = None) -> "Axes":
    """Draw the probability against the threshold, with its 90% interval; return the axes."""
    if not isinstance(result, Probability):
        raise InputError(f"result must be what risk.probability returns, not {type(result).__name__}")
    index, thresholds = position(output, result.outputs, "output"), np.ravel(np.asarray(result.threshold))
    parts = np.reshape([result.value, result.lower, result.upper], (3, len(thresholds), -1))
    order = np.argsort(thresholds)
    thresholds, (value, lower, upper) = thresholds[order], parts[:, order, index]
    # A logarithmic axis has no zero, so an interval that reaches it runs off the bottom.
    floor = min(upper.min(), np.maximum(lower, value / 1e3)[value > 0].min(initial=1)) / 3
    lower, value = np.maximum(lower, floor / 10), np.where(value > 0, value, np.nan)
    ax = axes_or_new(ax)
    assert ax is not None
    (line,) = ax.plot(thresholds, value, "o" if len(value) < 3 else "-", label="best estimate")
    band = ax.vlines if len(value) < 3 else ax.fill_between
    band(thresholds, lower, upper, color=line.get_color(), alpha=0.3, label="90% interval")
    label = f"probability of {'falling below' if result.below else 'exceeding'} it"
    ax.set(xlabel=f"threshold on {literal(result.outputs[index])}", ylabel=label, yscale="log")
    ax.set_ylim(bottom=floor)
    ax.legend()
    return ax


def learning(study: Study, *, columns: tuple[int | str, int | str] | None = None) -> "Figure":
    """Draw a study's runs in two inputs, and with a threshold the failure boundary and the estimate's course.

    By default the inputs are the two that matter most. The others are held at the most likely failure.
    """
    if not isinstance(study, Study):
        raise InputError(f"study must be what active_learning returns, not {type(study).__name__}")
    result, names = study.probability, study.inputs.names
    if columns is not None:
        shown = [position(column, names, "columns") for column in columns]
    else:
        shares = np.ones(len(names)) if result is None else np.asarray(result.importance)
        shown = sorted(np.argsort(-shares, kind="stable")[:2].tolist())
    panels = 1 if result is None else 2
    figure, axes = pyplot().subplots(
        1, panels, figsize=(5.4 * panels, 4.4), layout="constrained", squeeze=False
    )
    ax, crashed = axes[0, 0], np.isnan(study.y)
    across, up = study.x[:, shown[0]], study.x[:, shown[1]] if len(shown) > 1 else study.y
    dots = ax.scatter(across[~crashed], up[~crashed], c=np.flatnonzero(~crashed) + 1, s=22, zorder=3)
    if crashed.any():
        ax.plot(across[crashed], np.nan_to_num(up[crashed]), "x", color="C3", label="no output")
    ax.use_sticky_edges = False
    figure.colorbar(dots, ax=ax, label="run")
    ax.set(xlabel=literal(names[shown[0]]), ylabel=literal(names[shown[1]]) if len(shown) > 1 else "output")
    for axis, column in zip((ax.xaxis, ax.yaxis), shown, strict=False):
        if levels := study.inputs.levels[column]:
            axis.set_ticks(range(len(levels)), map(literal, levels))
    if result is not None:
        _boundary(ax, study, result, shown)
        _history(axes[0, 1], study, result)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    return figure


def _boundary(ax: "Axes", study: Study, result: Probability, shown: list[int]) -> None:
    """Where a run is as likely to fail as not."""
    point, threshold = np.asarray(result.design_point, float), float(result.threshold)
    if len(shown) == 1:
        ax.axhline(threshold, color="C3", label="threshold")
    if len(shown) == 1 or np.isnan(point).any():
        return
    lines = [
        np.linspace(study.x[:, i].min(), study.x[:, i].max(), 128)
        if study.inputs.kinds[i] == "continuous"
        else np.unique(study.x[:, i])
        for i in shown
    ]
    across, up = np.meshgrid(*lines)
    grid = np.tile(point, (across.size, 1))
    grid[:, shown[0]], grid[:, shown[1]] = across.ravel(), up.ravel()
    above = np.asarray(study.model.exceedance(grid, threshold)).reshape(across.shape)
    chance = 1 - above if result.below else above
    if min(across.shape) > 1 and chance.min() < 0.5 < chance.max():
        ax.contourf(across, up, chance, [0.5, 1.01], colors="C3", alpha=0.15)
        ax.fill([], [], color="C3", alpha=0.15, label="fails")
    ax.plot(*point[shown], "*", color="C3", markersize=14, zorder=4, label="most likely failure")


def _history(ax: "Axes", study: Study, result: Probability) -> None:
    # The estimate changes with each round, and rests on the runs before it.
    new = np.diff(study.history[:, 0], prepend=np.nan) != 0
    rows = np.flatnonzero(new & (study.history[:, 0] > 0))
    last = [float(result.value), float(result.lower), float(result.upper)]
    runs, (value, lower, upper) = np.append(rows, len(study.y)), np.vstack([study.history[rows], last]).T
    ax.plot(runs, value, ".-", label="estimate")
    ax.fill_between(runs, lower, upper, alpha=0.3, label="90% interval")
    ax.set(
        xlabel="runs",
        ylabel="probability of failure",
        yscale="log" if upper.max() > 10 * lower.min() else "linear",
    )
    ax.locator_params(axis="x", integer=True)
    if last[0] > 0:
        ax.set_ylim(max(lower.min(), last[0] / 100) / 1.3, min(upper.max(), 100 * last[0]) * 1.3)
    ax.legend()
