"""What `probability` returns."""

import equinox as eqx
import jax
import numpy as np
from jax.scipy.special import ndtri

from jaxemu._model.report import Report
from jaxemu._staging.tracing import is_traced

_SHOWN = 12


class Probability(eqx.Module):
    """A failure probability with its 90% interval.

    Each number has the threshold's shape, and then that of several outputs. `report.converged` is false, and
    `report.reason` says why, if the value cannot be trusted by itself.
    """

    value: jax.Array
    lower: jax.Array
    upper: jax.Array
    design_point: jax.Array
    """`(..., d)`: the most likely failure, in the inputs' units. It is NaN if no failure was found."""
    importance: jax.Array
    """`(..., d)`: each input's share of the squared normal scores at that point."""
    threshold: jax.Array
    report: Report
    below: bool = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    """Of the inputs."""
    _levels: tuple[tuple[str, ...] | None, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)

    @property
    def reliability_index(self) -> jax.Array:
        """The generalised index: the number of standard deviations beyond which a normal law has this tail."""
        return -ndtri(self.value)

    def __repr__(self) -> str:
        if is_traced(self) or self.value.size != self.threshold.size * len(self.outputs):
            return f"Probability of shape {self.value.shape}"
        from scipy.special import ndtri

        shape = (self.threshold.size, len(self.outputs))
        value, lower, upper = (np.reshape(np.asarray(a), shape) for a in (self.value, self.lower, self.upper))
        thresholds = np.ravel(np.asarray(self.threshold))
        rows = [["event", "probability", "90% interval", "reliability index", "most likely failure"]]
        for i, k in np.ndindex(shape):
            event = f"{self.outputs[k]} {'<' if self.below else '>'} {thresholds[i]:.6g}"
            interval = f"{lower[i, k]:.3g} to {upper[i, k]:.3g}"
            index = f"{-ndtri(value[i, k]):.2f}" if value[i, k] > 0 else f"above {-ndtri(upper[i, k]):.2f}"
            rows.append([event, f"{value[i, k]:.3g}", interval, index, self._in_words(i, k)])
        # One result reads best down the page. A curve has a row for each threshold, and no room for the points.
        rows = list(zip(*rows, strict=True)) if value.size == 1 else [row[:4] for row in rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(["", *map(str.ljust, row, widths)]).rstrip() for row in rows]
        if value.size > 1:
            i, k = divmod(int(np.where(value > 0, value, 2).argmin()), shape[1])
            lines.append(f"  most likely failure of {rows[1 + i * shape[1] + k][0]}: {self._in_words(i, k)}")
        caution = [] if self.report.converged else [f"  caution: {self.report.reason}"]
        return "\n".join(["Failure probability", *lines, *caution])

    def _in_words(self, row: int, output: int) -> str:
        shape = (self.threshold.size, len(self.outputs), -1)
        point, shares = (
            np.reshape(np.asarray(a), shape)[row, output] for a in (self.design_point, self.importance)
        )
        if np.isnan(point).any():
            return "none found"
        parts = []
        for i in np.sort(np.argsort(-shares, kind="stable")[:_SHOWN]):
            levels, value = self._levels[i], float(point[i])
            parts.append(f"{self.names[i]} = {levels[round(value)] if levels else format(value, '.4g')}")
        rest = len(point) - len(parts)
        return ", ".join(parts) + f", and {rest} nearer to their medians" * (rest > 0)
