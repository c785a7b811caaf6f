"""Ensembles of fields, and the flow through them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_count, band_levels
from jaxemu._inputs.ensembles import as_ensemble

from ._axes import axes_or_new, literal, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def ensembles(fields: Any, *, num: int = 6) -> Any:
    """A figure with a row for each ensemble in `{label: (R, *grid) fields}`, such as training fields and draws.

    A row shows the first `num` fields, on one scale for all, with x to the right. Fields on one axis are
    curves, and those on three show their middle layer.

    >>> import jax, jaxemu as je
    >>> fields = je.simulators.channels(jax.random.key(0), num=6)
    >>> figure = je.plot.ensembles({"first": fields[:3], "second": fields[3:]})
    """
    named, num = _labelled(fields, "fields"), as_count(num, "num")
    rows = [
        np.asarray(as_ensemble(value, f"fields {label!r}" if label else "fields"))[:num]
        for label, value in named.items()
    ]
    rows = [row[..., row.shape[3] // 2] if row.ndim == 4 else row for row in rows]
    low, high = min(np.nanmin(row) for row in rows), max(np.nanmax(row) for row in rows)
    columns = max(map(len, rows))
    height = 1.5 * (np.clip(rows[0].shape[2] / rows[0].shape[1], 0.4, 2) if rows[0].ndim == 3 else 1)
    size = (1.5 * columns + 1, height * len(rows) + 0.1)
    figure, grid = pyplot().subplots(len(rows), columns, figsize=size, layout="constrained", squeeze=False)
    image = None
    for label, row, axes in zip(named, rows, grid, strict=True):
        for field, ax in zip(row, axes, strict=False):
            if field.ndim == 1:
                ax.plot(field)
                ax.update_datalim([(0, low), (0, high)])
                ax.tick_params(labelleft=ax is axes[0])
            else:
                image = ax.imshow(field.T, origin="lower", vmin=low, vmax=high, cmap="cividis")
                ax.set(xticks=[], yticks=[])
        for ax in axes[len(row) :]:
            ax.set_axis_off()
        axes[0].set_ylabel(literal(str(label)))
    if image is not None:
        figure.colorbar(image, ax=grid, shrink=0.8, aspect=12 * len(rows))
    return figure


def water_cut(floods: Any, *, level: float = 0.9, ax: "Axes | None" = None) -> "Axes":
    """The mean water cut of each result of `simulators.waterflood` in `{label: result}`, with a band.

    The band holds the central share `level` of the fields. Returns the axes.

    >>> import jax, jax.numpy as jnp, jaxemu as je
    >>> fields = je.simulators.channels(jax.random.key(0), num=5, shape=(12, 12))
    >>> ax = je.plot.water_cut({"ensemble": je.simulators.waterflood(jnp.exp(fields))})
    """
    named, levels = _labelled(floods, "floods"), band_levels(level)
    if not all(hasattr(flood, "water_cut") for flood in named.values()):
        raise InputError("floods must hold results of simulators.waterflood, not fields")
    ax, lines = axes_or_new(ax), []
    for flood in named.values():
        order = np.argsort(np.asarray(flood.pvi))
        pvi, cut = np.asarray(flood.pvi)[order], np.asarray(flood.water_cut)[:, order]
        lines += ax.plot(pvi, cut.mean(axis=0))
        band = np.quantile(cut, levels, axis=0)
        ax.fill_between(pvi, *band, color=lines[-1].get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="pore volumes injected", ylabel=f"water cut: mean and {level:.0%} band")
    if any(named):
        ax.legend(lines, [literal(str(label)) for label in named])
    return ax


def _labelled(value: Any, name: str) -> Mapping[Any, Any]:
    if isinstance(value, Mapping) and not value:
        raise InputError(f"{name} is empty; give at least one entry")
    return value if isinstance(value, Mapping) else {"": value}
