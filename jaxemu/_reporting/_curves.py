"""Pictures of an emulator whose runs are whole curves or fields."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxemu import designs, plot
from jaxemu._analysis.sensitivity import Sensitivity
from jaxemu._inputs.joint import Inputs
from jaxemu._model.view import View
from jaxemu.domains import Points
from jaxemu.plot._axes import literal
from jaxemu.plot._fields import drawable

from ._draft import Draft
from ._maps import BAND_LEVELS, bands, map_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_INPUTS = 6


def describe(draft: Draft, view: View, laws: Inputs, shares: Sensitivity | None) -> None:
    if not draft.drawing:
        return
    model, size = view.model, math.prod(view.output_shape)
    domain = getattr(model, "output_domain", None)
    region = drawable(Points(np.arange(1.0, size + 1)) if domain is None else domain)
    points = designs.sobol(draft.key, laws, num=1024 if size <= 2**14 else 128)
    runs = np.asarray(model.sample(draft.key, points, num=1), float).reshape(len(points), size)
    names: list[str] = [] if shares is None else list(shares.names)
    parts = np.zeros((0, size)) if shares is None else np.asarray(shares.shapley, float).reshape(-1, size)
    order = np.argsort(-(parts @ runs.var(axis=0)), kind="stable")[:_MOST_INPUTS]

    if region.dimension > 1:
        charts = {
            "The mean": map_of(runs.mean(axis=0), region, "mean"),
            "The standard deviation": map_of(runs.std(axis=0), region, "standard deviation", cmap="magma"),
        }
        solid = region.dimension == 3
        draft.draw("The field", "The field when the inputs vary by their laws.", charts, solid=solid)
        charts = {
            names[i]: map_of(parts[i], region, names[i], vmin=0, vmax=1, cmap="Blues") for i in order[:4]
        }
        draft.draw(
            "The field",
            "Where the main inputs matter: their Shapley shares at each point.",
            charts,
            solid=solid,
        )
        return

    assert region.coordinates is not None
    times, section = region.coordinates[:, 0], "Bands for the curve"

    def over_the_inputs(ax: "Axes") -> None:
        bands(ax, times, np.quantile(runs, BAND_LEVELS, axis=0), runs[:6])
        if draft.event is not None:
            ax.axhline(draft.event.threshold, color="C3", linestyle="--", linewidth=1)
        ax.set(title="as the inputs vary", xlabel="position along the curve")

    def at_the_medians(ax: "Axes") -> None:
        plot.curve(model, np.asarray(laws.from_normal(np.zeros((1, laws.dimension)))), ax=ax)  # pyright: ignore[reportArgumentType]
        ax.set(title="at the inputs' medians", xlabel="position along the curve")

    def along(ax: "Axes") -> None:
        ordered = np.argsort(times)
        for i in order:
            ax.plot(times[ordered], parts[i, ordered], label=literal(names[i]))
        ax.set(xlabel="position along the curve", ylabel="Shapley share", ylim=(0, 1.02))
        ax.legend()

    charts = {"Bands as the inputs vary": over_the_inputs}
    charts |= {} if domain is None else {"Bands at the inputs' medians": at_the_medians}
    draft.draw(section, "The bands hold that share of new runs, with the model's own uncertainty.", charts)
    if len(order):
        draft.draw(section, "Where along the curve each input matters.", {"Shares along the curve": along})
