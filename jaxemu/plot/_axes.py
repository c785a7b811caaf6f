"""What every figure needs."""

from types import ModuleType
from typing import TYPE_CHECKING

from jaxemu._lazy import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pyplot() -> ModuleType:
    """`matplotlib.pyplot`, or an error that names the extra."""
    return require("matplotlib.pyplot", extra="plot", purpose="Plotting")


def axes_or_new(ax: "Axes | None", **subplot: str) -> "Axes":
    """The caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    return pyplot().subplots(figsize=(6, 4), layout="constrained", subplot_kw=subplot)[1]


def literal(text: str) -> str:
    """A user's text, escaped so that matplotlib does not read it as mathematics.

    A legend leaves out a label that starts with an underscore, so a space of no width goes before one.
    """
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text.replace("$", r"\$")
