"""A model's input columns: their names, and the map from the user's units to its own."""

import dataclasses
import unicodedata
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._saved import saved
from jaxemu._staging.padding import MOST_VALUES
from jaxemu._staging.tracing import Data, is_traced, namespace, to_device

from .categories import encode
from .checks import Names, as_points, column_names

if TYPE_CHECKING:
    import pandas as pd

    from .joint import Inputs


@saved("columns")
class Columns(eqx.Module):
    """The map `(x - origin) / scale`, done in float64 on the host whenever `x` arrives there.

    The origin is the sum of a float32 number and a remainder, so that a column such as 1e7 + [0, 1] keeps its
    digits in a float32 model.
    """

    coarse_origin: jax.Array
    fine_origin: jax.Array
    scale: jax.Array
    names: Names = eqx.field(static=True)
    extent: jax.Array | None = None
    """`(2, d)`: the least and the greatest standardised value in the data, if the model was fitted to data."""
    integers: jax.Array | None = None
    """`(d,)`: one where the data held only whole numbers, else zero."""
    levels: tuple[tuple[str, ...] | None, ...] | None = eqx.field(static=True, default=None)
    """Each column's categories, whose positions are its values; `None` if no column has any."""
    inputs: "Inputs | None" = None
    """The columns' laws, if the fit was given them."""

    @classmethod
    def of(cls, origin: Data, scale: Data, names: Names = None, points: Data | None = None) -> "Columns":
        """Columns with a given origin and scale, each `(d,)`, for data at `points`."""
        extent = integers = None
        if points is not None:
            ends = namespace(points).stack([points.min(axis=0), points.max(axis=0)])
            extent = to_device((ends - origin[None]) / scale[None])
            integers = to_device((points == points.round()).all(axis=0))
        if isinstance(origin, np.ndarray):
            coarse = origin.astype(np.float32).astype(np.float64) if np.abs(origin).max() < 1e38 else origin
        else:
            coarse = jax.lax.stop_gradient(origin)
        return cls(to_device(coarse), to_device(origin - coarse), to_device(scale), names, extent, integers)

    @classmethod
    def spanning(cls, points: Data, names: Names = None) -> "Columns":
        """Columns that map the range of `points` to [-1, 1], and a constant column to 0."""
        return cls.of(*span(points)[:2], names, points)

    @classmethod
    def plain(cls, dimension: int, names: Names = None) -> "Columns":
        """Columns that keep the user's units."""
        return cls.of(np.zeros(dimension), np.ones(dimension), names)

    def described(
        self, levels: Mapping[int, tuple[str, ...]] | None = None, inputs: "Inputs | None" = None
    ) -> "Columns":
        """These columns with the `levels` of the categorical ones, or with `inputs` in their order."""
        listed = inputs.levels if inputs else tuple((levels or {}).get(i) for i in range(self.dimension))
        kept = jax.tree.map(to_device, inputs)
        return dataclasses.replace(self, levels=listed if any(listed) else None, inputs=kept)

    @property
    def categorical(self) -> dict[int, tuple[str, ...]]:
        """From the index of each categorical column to its levels."""
        return {i: known for i, known in enumerate(self.levels or ()) if known}

    @property
    def whole(self) -> np.ndarray:
        """`(d,)`: which columns take only whole numbers or categories, by their laws or else by the data."""
        if self.inputs is not None:
            laws = self.inputs.laws
            return np.array([law.kind != "continuous" and not (law.atoms[0] % 1).any() for law in laws])
        seen = np.zeros(self.dimension) if self.integers is None else np.asarray(self.integers)
        return (seen > 0.5) | np.isin(np.arange(self.dimension), list(self.categorical))

    @property
    def dimension(self) -> int:
        return self.scale.shape[-1]

    @property
    def labels(self) -> tuple[str, ...]:
        """The names, or `x1`, `x2`, ... where there are none."""
        return self.names or tuple(f"x{i + 1}" for i in range(self.dimension))

    def read(self, x: Any, name: str = "x") -> jax.Array:
        """Check a caller's points, match a frame's columns by name, and standardise: `(n, d)`."""
        points = self.numbers(x, name)
        # Many points stay on the device. For a few, to compile for their number would cost more than the copy.
        stay = isinstance(x, jax.Array) and x.size > MOST_VALUES
        return self.standardise(x.reshape(points.shape) if stay else points)

    def numbers(self, x: object, name: str = "x") -> Data:
        """A caller's points, checked and in the columns' order, in the user's units with categories as positions."""
        x = by_name(x, self.names, name)
        points, _ = as_points(encode(x, self.categorical, self.names, name), name)
        if points.shape[1] != self.dimension:
            shape = np.shape(x)  # pyright: ignore[reportArgumentType, reportCallIssue]
            raise InputError(
                f"{name} must have shape (n, {self.dimension}), one point a row, but has shape {shape}"
                + ("; pass a single point as x[None, :]" if shape == (self.dimension,) else "")
            )
        return points

    def frame(self, points: np.ndarray) -> "pd.DataFrame":
        """`(n, d)` points in the user's units as a frame, with the categories' labels."""
        import pandas as pd

        frame = pd.DataFrame(points, columns=list(self.labels))
        for i, known in self.categorical.items():
            frame.isetitem(i, pd.Categorical.from_codes(points[:, i].round().astype(int), pd.Index(known)))
        if self.inputs is not None:
            for i in np.flatnonzero(self.whole & (points == points.round()).all(axis=0)):
                if i not in self.categorical:
                    frame.isetitem(int(i), points[:, i].astype(int))
        return frame

    def standardise(self, points: Data) -> jax.Array:
        """`(n, d)` checked points in the model's own units."""
        if isinstance(points, np.ndarray) and not is_traced(self):
            coarse, fine, scale = self._on_host()
            return to_device((points - coarse - fine) / scale)
        return _standardise(self, to_device(points))

    def restore(self, points: Data) -> Data:
        """The inverse of `standardise`: NumPy float64 for NumPy points, else a JAX array."""
        if isinstance(points, np.ndarray) and not is_traced(self):
            coarse, fine, scale = self._on_host()
            return points * scale + fine + coarse
        return points * self.scale[None, :] + self.fine_origin[None, :] + self.coarse_origin[None, :]

    def _on_host(self) -> list[np.ndarray]:
        parts = jax.device_get((self.coarse_origin, self.fine_origin, self.scale))
        return [np.asarray(part, np.float64) for part in parts]


@jax.jit
def _standardise(columns: Columns, points: jax.Array) -> jax.Array:
    return (points - columns.coarse_origin[None, :] - columns.fine_origin[None, :]) / columns.scale[None, :]


def span(points: Data) -> tuple[Data, Data, Data]:
    """The middle and the half range of each column of `(n, d)` data, and whether it varies beyond rounding.

    A column that does not has a half range of one.
    """
    xp, lower, upper = namespace(points), points.min(axis=0), points.max(axis=0)
    half = upper / 2 - lower / 2
    varies = half > 2e-12 * xp.maximum(xp.abs(lower), xp.abs(upper))
    return lower / 2 + upper / 2, xp.where(varies, half, 1), varies


def by_name(table: Any, wanted: Sequence[str] | None, source: str) -> Any:
    """A frame's `wanted` columns in that order. Where either side has no names, `table` as it is."""
    given = column_names(table) if wanted and hasattr(table, "columns") else None
    if not given or given == wanted:
        return table
    return table.iloc[:, [find_column(given, name, source) for name in wanted or ()]]


def find_column(names: tuple[str, ...], wanted: str, source: str) -> int:
    """Where `wanted` stands among `names`: exactly, or else in another case or with stray spaces."""
    for fold in (str, lambda text: " ".join(unicodedata.normalize("NFKC", text).split()).casefold()):
        found = [i for i, name in enumerate(names) if fold(name) == fold(wanted)]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{source} has {len(found)} columns called {wanted!r}; rename all but one")
    shown = ", ".join(map(repr, names[:20])) + (", ..." if len(names) > 20 else "")
    raise InputError(f"{source} has no column {wanted!r}; its columns are {shown}")
