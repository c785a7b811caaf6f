"""The figure of a validation."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxemu._analysis.validation import Validation, validate
from jaxemu._analysis.validation._calibration import share_below
from jaxemu._analysis.validation._validate import Details, Output, details_of
from jaxemu._errors import InputError
from jaxemu._model.emulator import Emulator
from jaxemu._types import Numbers

from ._axes import literal, pyplot
from ._slices import position

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 3000
_MOST_INPUTS = 22
_LIMIT = 5.0


def validation(
    model: Emulator | Validation,
    x: "Numbers | None" = None,
    y: "Numbers | None" = None,
    *,
    output: int | str = 0,
) -> "Figure":
    """Observed against predicted values, the calibration curve, and the residuals against each input.

    `model` is the result of `validate`, or a model, which is then validated with `x` and `y`. A residual is the
    normal score of a run in its predicted law, so right laws of any shape give a standard normal cloud. Of more than
    22 inputs, those along which the residuals change most are shown.
    """
    if isinstance(model, Validation) and not (x is None and y is None):
        raise InputError("x and y go with a model; the result of validate already holds its runs")
    plt = pyplot()
    charts = panels(model if isinstance(model, Validation) else validate(model, x, y), output)
    width = min(len(charts), 3 if len(charts) < 7 else 4) if len(charts) != 4 else 2
    height = -(-len(charts) // width)
    figure, grid = plt.subplots(height, width, figsize=(3.3 * width, 3.1 * height), layout="constrained")
    for ax, chart in zip(grid.flat, charts, strict=False):
        chart(ax)
    for ax in grid.flat[len(charts) :]:
        ax.remove()
    return figure


def panels(result: Validation, output: int | str, most: int = _MOST_INPUTS) -> list[Callable[["Axes"], None]]:
    """A function that draws each panel of `validation`, with the residuals along at `most` so many inputs."""
    details = details_of(result)
    own = details.outputs[position(output, tuple(part.label for part in details.outputs), "output")]
    rng, seen = np.random.default_rng(0), np.flatnonzero(~np.isnan(own.predicted.y))
    shown = np.unravel_index(rng.permutation(seen)[:_MOST_POINTS], own.predicted.y.shape)
    scores, points = _scores(own, shown, rng), details.x[shown[0]]

    def along(column: int, ax: "Axes") -> None:
        _residuals(ax, points[:, column], scores, details.levels.get(column), rng)
        ax.set_xlabel(literal(details.labels[column]))

    return [
        lambda ax: _against_predicted(ax, details, own, shown),
        lambda ax: _calibration_curve(ax, own),
        *(functools.partial(along, column) for column in _telling_inputs(points, scores, most)),
    ]


def _scores(own: Output, shown: tuple[np.ndarray, ...], rng: np.random.Generator) -> np.ndarray:
    """Normal scores. A run on an atom gets a random one of the atom's (Dunn and Smyth's quantile residual)."""
    from scipy.special import ndtri

    below, above = own.predicted.below[shown], own.predicted.above[shown]
    levels = below + np.maximum(1 - above - below, 0) * rng.uniform(size=len(below))
    return np.clip(ndtri(np.clip(levels, 0, 1)), -_LIMIT, _LIMIT)


def _telling_inputs(points: np.ndarray, scores: np.ndarray, most: int) -> list[int]:
    def change(values: np.ndarray) -> float:
        parts = np.array_split(scores[np.argsort(values, kind="stable")], min(4, len(scores)))
        return float(np.var([part.mean() for part in parts]) + np.var([part.std() for part in parts]))

    return sorted(np.argsort([-change(values) for values in points.T])[:most].tolist())


def _dots(ax: "Axes", x: np.ndarray, y: np.ndarray, far: np.ndarray) -> None:
    size, alpha = (12, 0.8) if len(x) < 300 else (5, 0.35)
    ax.scatter(x[~far], y[~far], s=size, alpha=alpha, color="C0", linewidths=0, rasterized=True)
    ax.scatter(x[far], y[far], s=14, color="C3", marker="x", linewidths=1)


def _against_predicted(ax: "Axes", details: Details, own: Output, shown: tuple[np.ndarray, ...]) -> None:
    mean, y, label = own.predicted.mean[shown], own.predicted.y[shown], literal(own.label)
    _dots(ax, mean, y, np.isin(shown[0], own.test.outliers))
    ends = [mean.min(), mean.max()]
    ax.plot(ends, ends, color="0.4", linewidth=1)
    scale = "log" if details.logarithmic and min(ends[0], y.min()) > 0 else "linear"
    ax.set(xlabel=f"predicted mean of {label}", ylabel=f"observed {label}", xscale=scale, yscale=scale)


def _calibration_curve(ax: "Axes", own: Output) -> None:
    levels, below, above = np.linspace(0, 1, 51), own.predicted.below, own.predicted.above
    inner = [
        np.nanmean(share_below((1 + p) / 2, below, above) - share_below((1 - p) / 2, below, above))
        for p in levels
    ]
    lower = [np.nanmean(share_below(p, below, above)) for p in levels]
    error = 2 * np.sqrt(levels * (1 - levels) / own.test.effective_runs)
    ax.fill_between(levels, levels - error, levels + error, color="0.88", label="sampling error")
    ax.plot([0, 1], [0, 1], color="0.4", linewidth=1)
    ax.plot(levels, inner, color="C0", label="inside the band")
    ax.plot(levels, lower, "--", color="C1", label="below the quantile")
    ax.set(xlabel="promised share of runs", ylabel="observed share", xlim=(0, 1), ylim=(0, 1))
    ax.legend(fontsize="small", frameon=False)


def _residuals(
    ax: "Axes",
    values: np.ndarray,
    scores: np.ndarray,
    levels: tuple[str, ...] | None,
    rng: np.random.Generator,
) -> None:
    ax.axhspan(-1.645, 1.645, color="0.92", zorder=0)
    ax.axhline(0, color="0.4", linewidth=1)
    if levels:
        ax.set_xticks(range(len(levels)), [literal(level) for level in levels])
        values = values + rng.uniform(-0.2, 0.2, len(values))
    elif len(values) >= 60:
        parts = np.array_split(np.argsort(values), min(len(values) // 30, 10))
        lines = np.array([np.quantile(scores[part], [0.05, 0.5, 0.95]) for part in parts])
        ax.plot([np.median(values[part]) for part in parts], lines, color="C1", linewidth=1.2)
    _dots(ax, values, scores, np.abs(scores) >= _LIMIT)
    ax.set(ylabel="residual (normal score)", ylim=(-_LIMIT - 0.3, _LIMIT + 0.3))
