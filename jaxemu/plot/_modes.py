"""The modes and the eigenvalues of any random field."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_count
from jaxemu._model.field import RandomField
from jaxemu._model.view import View
from jaxemu.domains import Grid

from ._axes import axes_or_new, literal, pyplot
from ._fields import draw, drawable
from ._slices import line


def modes(model: Any, *, num: int = 6, domain: Any = None, along: int | str = 0, at: Any = None) -> Any:
    """Draw the first `num` modes of a field, one a panel, and return the figure.

    They are drawn on `domain`, or else on the field's own domain or grid. A field with neither, as from
    `fit_spectral`, is cut along the input `along` through the point `at`, as in `trajectories`.
    """
    _check_field(model)
    values = np.asarray(model.eigenvalues)[: as_count(num, "num")]
    if not len(values):
        raise InputError("model has no modes to draw: it does not vary")
    shapes, solid, panel = _panels(model, domain, along, at)
    columns = min(len(values), 3)
    rows = -(-len(values) // columns)
    figure = pyplot().figure(figsize=(3.6 * columns, 2.9 * rows), layout="constrained")
    for k, value in enumerate(values):
        ax = figure.add_subplot(rows, columns, k + 1, projection="3d" if solid else None)
        panel(shapes[..., k], ax)
        ax.locator_params(nbins=3 if solid else 5)
        ax.set_title(f"mode {k + 1}, eigenvalue {value:.3g}", fontsize=10)
    return figure


def _panels(
    model: Any, domain: Any, along: int | str, at: Any
) -> tuple[np.ndarray, bool, Callable[[np.ndarray, Any], None]]:
    """The modes on a last axis, whether they need 3-D axes, and a function that draws one."""
    domain = getattr(model, "domain", None) if domain is None else domain
    if domain is None and View(model).columns.extent is not None:
        points, places, label = line(model, along, at)

        def curve(mode: np.ndarray, ax: Any) -> None:
            ax.plot(places, mode)
            ax.set_xlabel(label)

        return np.asarray(model.modes(points)), False, curve
    if domain is None:
        shapes = np.asarray(model.modes())
        region = drawable(Grid(shapes.shape[:-1]))
    else:
        region, x, shape = drawable(domain).picture()
        shapes = np.asarray(model.modes(x)).reshape(*shape, -1)

    def picture(mode: np.ndarray, ax: Any) -> None:
        peak = np.nanmax(np.abs(mode))
        style = {} if region.dimension == 1 else {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak}
        draw(mode, region, ax, None, style)

    return shapes, region.dimension == 3, picture


def _check_field(model: Any) -> None:
    if not isinstance(model, RandomField):
        raise InputError(f"model must be a random field, with eigenvalues, not {type(model).__name__}")


def spectrum(model: Any, *, ax: Any = None, label: str | None = None) -> Any:
    """Draw the eigenvalues of any random field on a logarithmic scale, and return the axes."""
    _check_field(model)
    values, ax = np.asarray(model.eigenvalues), axes_or_new(ax)
    numbers = np.flatnonzero(values > 0)
    ax.plot(numbers + 1, values[numbers], ".-" if len(values) <= 200 else "-", label=label and literal(label))
    ax.set(xlabel="mode", ylabel="eigenvalue", yscale="log" if len(numbers) else "linear")
    ax.xaxis.get_major_locator().set_params(integer=True)
    if label:
        ax.legend()
    return ax
