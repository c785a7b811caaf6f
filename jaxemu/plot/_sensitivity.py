"""Which inputs matter, and how."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxemu._analysis.sensitivity import Sensitivity, main_effects
from jaxemu._analysis.sensitivity._effects import Effect
from jaxemu._analysis.sensitivity._response import Model, Target
from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_count
from jaxemu._inputs.joint import InputsLike
from jaxemu._types import Key

from ._axes import axes_or_new, literal, pyplot
from ._slices import position

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def sensitivity(
    result: Sensitivity, *, output: int | str | None = None, most: int = 15, ax: "Axes | None" = None
) -> "Axes":
    """Draw the `most` largest shares with their 90% intervals, ranked by the Shapley share; return the axes.

    Past the eighth, it leaves out inputs whose shares are surely below 0.001. Of several outputs it draws the
    one given by its name or flat position, and by default all together.
    """
    if not isinstance(result, Sensitivity):
        raise InputError(f"result must be what jaxemu.sensitivity returns, not {type(result).__name__}")
    size = np.size(result.noise)
    shares = result.overall if output is None else result
    index = 0 if output is None else position(output, result.outputs or ("",) * size, "output")

    def read(kind: str) -> np.ndarray:
        parts = np.array([getattr(shares, kind), *np.asarray(shares.interval(kind))])
        return parts.reshape(3, 1 if kind == "noise" else len(result.names), -1)[:, :, index]

    order, noise = np.argsort(-read("shapley")[0], kind="stable")[: as_count(most, "most")], read("noise")
    order = order[: max(8, (read("shapley")[2] > 0.001).sum())]
    labels = [literal(result.names[i]) for i in order] + ["own randomness"] * int(noise[0, 0] > 5e-4)
    if ax is None:
        ax = axes_or_new(None)
        ax.figure.set_figheight(1.4 + 0.42 * len(labels))  # pyright: ignore
    assert ax is not None

    def bars(places: np.ndarray, parts: np.ndarray, colour: str, label: str | None) -> None:
        errors, style = np.abs(parts[1:] - parts[0]), {"elinewidth": 1, "capsize": 2}
        ax.barh(places, parts[0], 0.27, xerr=errors, color=colour, label=label, error_kw=style)

    kinds = ("first", "#a6cee3", "first order"), ("shapley", "C0", "Shapley"), ("total", "#fdbf6f", "total")
    for shift, (kind, colour, label) in enumerate(kinds):
        bars(np.arange(len(order)) + 0.27 * (shift - 1), read(kind)[:, order], colour, label)
    if len(labels) > len(order):
        bars(np.array([len(order)]), noise, "0.6", None)
    ax.set_yticks(range(len(labels)), labels)
    hidden = len(result.names) - len(order)
    label = "share of the variance"
    if size > 1:
        label += " of " + literal(
            "all outputs" if output is None else str((result.outputs or range(size))[index])
        )
    label += f" ({hidden} smaller inputs not shown)" * bool(hidden)
    ax.set(xlabel=label, ylim=(len(labels) - 0.4, -0.6), xlim=(0, None))
    ax.legend(fontsize="small", ncols=3, frameon=False, loc="lower right", bbox_to_anchor=(1, 1))
    return ax


def effects(
    model: Model,
    inputs: "InputsLike | None" = None,
    *,
    key: Key,
    output: int | str = 0,
    target: Target = "mean",
    most: int = 12,
) -> "Figure":
    """Draw the mean output given each input, with a 90% band for the model's uncertainty; return the figure.

    The `most` largest effects are shown, on one scale. The other arguments are those of `jaxemu.sensitivity`.
    """
    found, problem = main_effects(model, inputs, key, target)
    index = position(output, problem.outputs or ("",) * problem.response.size, "output")
    found = sorted(found, key=lambda effect: -effect.size[index])[: as_count(most, "most")]
    rows = math.ceil(len(found) / 4)
    columns = math.ceil(len(found) / rows)
    figure, axes = pyplot().subplots(
        rows,
        columns,
        figsize=(0.6 + 2.3 * columns, 2.4 * rows),
        sharey=True,
        squeeze=False,
        layout="constrained",
    )
    for ax, effect in zip(axes.flat, found, strict=False):
        draw_effect(ax, effect, index)
    for ax in axes.flat[len(found) :]:
        ax.remove()
    name = literal(problem.outputs[index]) if problem.outputs else "output"
    for ax in axes[:, 0]:
        ax.set_ylabel(f"mean {name}" if target == "mean" else problem.title)
    return figure


def draw_effect(ax: "Axes", effect: Effect, index: int) -> None:
    """One panel of `effects`, for the output at this flat position."""
    values, half = effect.values[:, index], effect.half_width[:, index]
    if effect.continuous:
        ax.fill_between(effect.at, values - half, values + half, alpha=0.25, linewidth=0)
        ax.plot(effect.at, values)
    else:
        ax.errorbar(effect.at, values, half, fmt="o", capsize=2, markersize=4)
        ax.margins(x=0.6 / len(effect.at))
    if effect.labels:
        crowded = {"rotation": 40, "ha": "right"} if sum(map(len, effect.labels)) > 20 else {}
        ax.set_xticks(effect.at, [literal(label) for label in effect.labels], **crowded)
    ax.set_xlabel(literal(effect.name))
