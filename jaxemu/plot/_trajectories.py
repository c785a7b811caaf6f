"""Figures of a spectral emulator."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array, as_count, band_levels
from jaxemu._inputs.quasi import normal_points
from jaxemu._model.emulator import Emulator
from jaxemu._model.view import View
from jaxemu._types import Numbers

from ._axes import axes_or_new, literal, pyplot
from ._slices import line, position

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _check(model: Any, attribute: str, kind: str) -> None:
    if not hasattr(model, attribute):
        raise InputError(f"model must come from {kind}, but is a {type(model).__name__}")


def trajectories(
    model: Any,
    *,
    along: int | str = 0,
    at: "Numbers | None" = None,
    num: int = 30,
    level: float = 0.9,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw `num` fitted trajectories, the mean and a band against the input `along`, and return the axes.

    The other inputs are those of the point `at`, or lie in the middle of the data.
    """
    _check(model, "trajectories", "fit_spectral")
    points, values, label = line(model, along, at)
    (lower, upper), ax = np.asarray(model.quantile(points, band_levels(level))), axes_or_new(ax)
    ax.fill_between(values, lower, upper, color="C0", alpha=0.25, lw=0, label=f"{100 * level:g}% band")
    curves = ax.plot(
        values, np.asarray(model.trajectories(points))[: as_count(num, "num")].T, color="0.4", lw=0.5
    )
    curves[0].set_label("fitted trajectories")
    ax.plot(values, np.asarray(model.mean(points)), color="C0", lw=2, label="mean")
    ax.set(xlabel=label, ylabel="output", xlim=values[[0, -1]] if values[-1] > values[0] else None)
    ax.legend(fontsize="small")
    return ax


def marginals(model: Emulator, x: Numbers, y: Numbers, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the model's density at each of a few points over a histogram of `y`, `(R, n)`, and return the axes."""
    View(model)
    mean, sd = np.asarray(model.mean(x)), np.sqrt(np.asarray(model.variance(x)))
    values = np.asarray(as_array(y, "y", missing=True))
    if mean.ndim != 1 or values.shape[1:] != mean.shape or len(mean) > 10:
        raise InputError(
            f"y must be (R, n), for one output at n <= 10 points, but is {values.shape} for {mean.shape}"
        )
    ends = np.concatenate([*np.nanquantile(values, [0.002, 0.998], axis=0), mean - 3 * sd, mean + 3 * sd])
    grid = np.linspace(ends.min(), ends.max(), 241)
    densities = np.exp(model.log_prob(x, np.repeat(grid[:, None], len(mean), axis=1)))
    ax = axes_or_new(ax)
    for i, column in enumerate(values.T):
        ax.hist(column[~np.isnan(column)], bins="auto", density=True, color=f"C{i}", alpha=0.3)
        ax.plot(grid, densities[:, i], color=f"C{i}", label=f"point {i + 1}")
    ax.set(xlabel="output", ylabel="density", xlim=grid[[0, -1]])
    ax.legend(fontsize="small", title="lines: model\nbars: data", title_fontsize="small")
    return ax


def latent_pairs(model: Any, *, num: int = 3) -> Any:
    """Draw the training scores of the first `num` modes, pair by pair, over draws of their law; return the figure."""
    _check(model, "trajectories", "fit_spectral")
    noise = normal_points(2048, model.law.dimension)
    scores, draws = jax.device_get((View(model).training_latent(), model.law.transform(noise)))
    num = min(as_count(num, "num"), scores.shape[1])
    if not num:
        raise InputError("model has no modes to draw: its trajectories are all the same")
    figure, axes = pyplot().subplots(
        num,
        num,
        figsize=(1.2 + 2.1 * num, 0.8 + 2.1 * num),
        squeeze=False,
        sharex="col",
        layout="constrained",
    )
    for (i, j), ax in np.ndenumerate(axes):
        if i < j:
            ax.set_axis_off()
        elif i == j:
            ax.hist(draws[:, i], bins=40, density=True, color="C0", alpha=0.4, label="law")
            ax.hist(scores[:, i], bins="auto", density=True, histtype="step", color="k", label="training")
            ax.set_yticks([])
        else:
            ax.scatter(draws[:, j], draws[:, i], s=4, color="C0", alpha=0.25, lw=0)
            ax.scatter(scores[:, j], scores[:, i], s=7, color="k", lw=0)
        ax.set(
            xlabel=f"latent {j + 1}" if i == num - 1 else "", ylabel=f"latent {i + 1}" if j == 0 < i else ""
        )
    axes[0, 0].legend(fontsize="small")
    return figure


def sobol(model: Any, *, output: int | str = 0, ax: "Axes | None" = None) -> "Axes":
    """Draw the Sobol' indices of a spectral emulator, or of one output of a polynomial chaos; return the axes."""
    _check(model, "sobol", "fit_pce or fit_spectral")
    shares, labels, ax = jax.device_get(model.sobol()), list(View(model).columns.labels), axes_or_new(ax)
    first, total = (np.reshape(part, (len(labels), -1)) for part in (shares.first, shares.total))
    output = position(output, View(model).output_names or ("",) * first.shape[1], "output")
    places = np.arange(len(labels))
    ax.bar(places - 0.2, first[:, output], 0.4, label="alone")
    ax.bar(places + 0.2, total[:, output], 0.4, label="with interactions")
    if hasattr(shares, "latent"):
        ax.bar(
            len(labels) + np.array([-0.2, 0.2]),
            [shares.latent, shares.latent + shares.interaction],
            0.4,
            color=["C0", "C1"],
        )
        labels.append("latent event")
    crowded = {"rotation": 40, "ha": "right"} if sum(map(len, labels)) > 30 else {}
    ax.set_xticks(range(len(labels)), [literal(label) for label in labels], **crowded)
    ax.set(ylabel="share of the variance")
    ax.legend(fontsize="small")
    return ax
