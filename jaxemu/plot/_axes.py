"""What every figure needs."""

from typing import Any

from .._core.lazy import require


def pyplot() -> Any:
    """`matplotlib.pyplot`, or an error that names the extra."""
    return require("matplotlib.pyplot", extra="plot", purpose="Plotting")


def axes_or_new(ax: Any, **subplot: Any) -> Any:
    """The caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    return pyplot().subplots(figsize=(6, 4), layout="constrained", subplot_kw=subplot)[1]


def literal(text: str) -> str:
    """A user's text, escaped so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")
