"""What `sensitivity` returns."""

import dataclasses
import textwrap
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np

from jaxemu._inputs.checks import as_choice, band_levels
from jaxemu._staging.tracing import Data, is_traced, on_host, to_device
from jaxemu._types import Shape

from ._estimators import REPLICATES

if TYPE_CHECKING:
    import pandas as pd

KINDS = ("first", "total", "shapley")


class Sensitivity(eqx.Module):
    """Shares of a new run's variance, each `(d,)`. Several outputs add their axes last. It prints as a table."""

    _table: jax.Array
    """`(4, 3 d + 1, k + 1)`: shares, their standard errors, and the bias and spread of plausible simulators'."""
    names: tuple[str, ...] = eqx.field(static=True)
    """Of the inputs, or of the groups and then the inputs in none."""
    outputs: tuple[str, ...] = eqx.field(static=True)
    """The names of several outputs."""
    num: int = eqx.field(static=True)
    """The number of base points; 0 where the shares are exact from coefficients."""
    _shape: Shape = eqx.field(static=True)
    _title: str = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    """Sentences on how to read these shares, as the table prints them."""

    def _rows(self, kind: str) -> Data:
        size, table = len(self.names), on_host(self._table)[..., :-1]
        if as_choice(kind, "kind", (*KINDS, "noise")) == "noise":
            return table[:, -1].reshape(4, *self._shape)
        return table[:, KINDS.index(kind) * size :][:, :size].reshape(4, size, *self._shape)

    @property
    def first(self) -> jax.Array:
        """The share that knowing this input alone would remove."""
        return to_device(self._rows("first")[0])

    @property
    def total(self) -> jax.Array:
        """The share that acts through the mean and is left when all other inputs are known."""
        return to_device(self._rows("total")[0])

    @property
    def shapley(self) -> jax.Array:
        """The input's fair share, with interactions and dependence split evenly. With `noise` they sum to 1."""
        return to_device(self._rows("shapley")[0])

    @property
    def noise(self) -> jax.Array:
        """The share that is the simulator's own randomness."""
        return to_device(self._rows("noise")[0])

    @property
    def overall(self) -> "Sensitivity":
        """The shares of the variance summed over all outputs, as along a curve. They need a common unit."""
        return dataclasses.replace(
            self, _table=to_device(on_host(self._table)[..., [-1, -1]]), outputs=(), _shape=()
        )

    def interval(self, kind: str = "shapley", level: float = 0.9) -> jax.Array:
        """`(2, d)` ends for `"first"`, `"total"` or `"shapley"`, or `(2,)` for `"noise"`.

        It allows for sampling and for the model's own uncertainty. Call it outside `jit`.
        """
        from scipy import special

        upper = band_levels(level)[1]
        shares, error, bias, spread = np.asarray(self._rows(kind), float)
        sd = np.hypot(spread, error * special.stdtrit(REPLICATES - 1, upper) / special.ndtri(upper))
        # A fit's errors add variance of their own, so plausible simulators lie to one side of the estimate, and the
        # estimate to that side of the truth. The interval is the one about the estimate that holds `level` of them.
        ratio = np.minimum(np.abs(bias) / np.where(sd > 0, sd, 1), 30)
        half = np.abs(bias) + sd * (np.sqrt(special.chndtrix(level, 1, ratio**2)) - ratio)
        return to_device(np.clip([shares - half, shares + half], 0, 1))

    def frame(self) -> "pd.DataFrame":
        """The shares and their 90% intervals, one row an input, or one for each output and input."""
        import pandas as pd

        columns = {}
        for kind in KINDS:
            values = np.array([getattr(self, kind), *np.asarray(self.interval(kind))])
            flat = values.reshape(3, len(self.names), -1).swapaxes(1, 2).reshape(3, -1)
            columns |= dict(zip((kind, f"{kind}_lower", f"{kind}_upper"), flat, strict=True))
        if not self._shape:
            return pd.DataFrame(columns, pd.Index(self.names, name="input"))
        outputs = self.outputs or range(self._table.shape[-1] - 1)
        return pd.DataFrame(
            columns, pd.MultiIndex.from_product([outputs, self.names], names=["output", "input"])
        )

    def __repr__(self) -> str:
        if is_traced(self) or self._table.ndim != 3:
            return f"Sensitivity({', '.join(self.names)})"
        source = f"from {self.num:,} points" if self.num else "exact from the coefficients"
        lines = [f"Shares of the variance of {self._title}, with 90% intervals ({source})"]
        if self._shape and 1 <= len(self.outputs) <= 4:
            for index, output in enumerate(self.outputs):
                lines += self._lines(output, (..., index))
        else:
            heading = "all outputs" if self._shape else "".join(self.outputs)
            lines += self.overall._lines(heading, (...,))  # noqa: SLF001
        return "\n".join(lines + [textwrap.fill(note, 100) for note in self.notes])

    def _lines(self, heading: str, pick: tuple) -> list[str]:
        def cells(kind: str) -> list[str]:
            parts = np.asarray(getattr(self, kind))[pick], *np.asarray(self.interval(kind))[pick]
            return [f"{a:.3f} ({b:.3f} to {c:.3f})" for a, b, c in zip(*map(np.ravel, parts), strict=True)]

        rows = list(zip(self.names, *map(cells, KINDS), strict=True))
        order = np.argsort(-np.asarray(self.shapley)[pick], kind="stable")
        shown = [(heading, "first", "total", "Shapley"), *(rows[i] for i in order[:25])]
        shown += [(f"{len(rows) - 25} more", "", "", "")] * (len(rows) > 25)
        shown += [("noise", "", "", *cells("noise"))] * bool(np.asarray(self.noise)[pick] > 0)
        width = max(len(row[0]) for row in shown)
        return [f"  {name:<{width}}  {a:<22}  {b:<22}  {c}".rstrip() for name, a, b, c in shown]
