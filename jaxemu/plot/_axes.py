"""What every figure needs."""

from typing import Any

from jaxemu._lazy import require


def pyplot() -> Any:
    """`matplotlib.pyplot`, or an error that names the extra."""
    return require("matplotlib.pyplot", extra="plot", purpose="Plotting")


def axes_or_new(ax: Any, **subplot: Any) -> Any:
    """The caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    return pyplot().subplots(figsize=(6, 4), layout="constrained", subplot_kw=subplot)[1]


def literal(text: str) -> str:
    """A user's text, escaped so that matplotlib does not read it as mathematics.

    A legend leaves out a label that starts with an underscore, so a space of no width goes before one.
    """
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text.replace("$", r"\$")
