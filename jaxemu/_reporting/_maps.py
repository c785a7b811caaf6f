"""Values on a domain, as charts for a page."""

from typing import TYPE_CHECKING

import numpy as np

from jaxemu.domains._region import Region
from jaxemu.plot._axes import literal
from jaxemu.plot._fields import draw

from ._draft import Chart

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BAND_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


def map_of(values: np.ndarray, region: Region, title: str, **style: object) -> Chart:
    """`style` sets the colours, of which a domain of one dimension has none."""

    def chart(ax: "Axes") -> None:
        draw(values, region, ax, None, style if region.dimension > 1 else {})
        for artist in ax.collections:  # A mesh may have a million cells.
            artist.set_rasterized(True)
        if region.dimension == 3:  # The layout does not see the colour bar of 3-D axes.
            ax.figure.set_layout_engine("constrained", rect=(0, 0, 0.85, 1))  # pyright: ignore[reportAttributeAccessIssue]
        ax.locator_params(nbins=3 if region.dimension == 3 else 6)
        ax.set_title(literal(title))

    return chart


def bands(ax: "Axes", times: np.ndarray, quantiles: np.ndarray, draws: np.ndarray) -> None:
    """`quantiles` are `(5, n)`, at `BAND_LEVELS`, and `draws` a few whole curves."""
    order = np.argsort(times)
    times, quantiles = times[order], quantiles[:, order]
    ax.fill_between(times, quantiles[0], quantiles[4], color="C0", alpha=0.15, linewidth=0, label="90%")
    ax.fill_between(times, quantiles[1], quantiles[3], color="C0", alpha=0.3, linewidth=0, label="50%")
    ax.plot(times, draws[:, order].T, color="0.4", linewidth=0.5)[0].set_label("draws")
    ax.plot(times, quantiles[2], color="navy", label="median")
    ax.legend()
