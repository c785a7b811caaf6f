"""Categorical inputs. A process sees one indicator for each level, in the place of the level's column.

Each indicator has its own lengthscale, so a level that behaves unlike the others moves away from them alone, and
neither the levels' order nor their names matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxemu._inputs.columns import Columns
from jaxemu._staging.tracing import Data, is_traced, namespace, on_host

_SITES_FOR_AN_OFFSET = 6


class Layout(NamedTuple):
    """For each feature of a process, its column, and its level or -1 for a column of numbers."""

    column: tuple[int, ...]
    level: tuple[int, ...]

    @classmethod
    def of(cls, columns: Columns) -> "Layout":
        known = columns.categorical
        levels = [range(len(known[i])) if i in known else [-1] for i in range(columns.dimension)]
        return cls(*zip(*((i, level) for i, own in enumerate(levels) for level in own), strict=True))

    @property
    def categorical(self) -> bool:
        return max(self.level) >= 0

    @property
    def indicators(self) -> np.ndarray:
        return np.array(self.level) >= 0

    def membership(self, dtype: np.dtype) -> np.ndarray:
        """`(features, columns)`: one where the feature belongs to the column."""
        return np.eye(self.column[-1] + 1, dtype=dtype)[list(self.column)]

    def averaging(self, dtype: np.dtype) -> np.ndarray:
        """`(features, columns)`: the matrix that averages each column's features."""
        return self.membership(dtype) / self.membership(dtype).sum(axis=0)

    def features(self, x: Data, points: Data, active: Data) -> Data:
        """Of `(n, d)` inputs, given as `x` and as standardised `points`. They are zero where not `active`."""
        known = isinstance(points, np.ndarray) and not is_traced(x, active)
        xp, column = np if known else jnp, np.array(self.column)
        if not self.categorical:
            return points * xp.round(active)[None, :]
        positions = xp.round(xp.asarray(x))[:, column]
        chosen = positions == np.array(self.level, positions.dtype)[None, :]
        wide = xp.where(self.indicators[None, :], chosen.astype(points.dtype), points[:, column])
        return wide * xp.round(active)[None, column]

    def points(self, columns: Columns, features: Data) -> Data:
        """The inverse of `features`."""
        if not self.categorical:
            return features
        xp, dtype = namespace(columns, features), features.dtype
        coarse, fine, scale = on_host((columns.coarse_origin, columns.fine_origin, columns.scale))
        weights = np.where(self.indicators, self.level, 1).astype(dtype)[:, None] * self.membership(dtype)
        sums, coded = features @ weights, self.indicators @ self.membership(dtype) > 0
        return xp.where(coded[None, :], (sums - coarse[None, :] - fine[None, :]) / scale[None, :], sums)

    def scales(self, columns: Columns) -> Data:
        """The size of each feature's unit in the caller's."""
        scale = on_host(columns.scale)[np.array(self.column)]
        return namespace(scale).where(self.indicators, 1, scale)

    def trend(self, linear: list[int], sites: np.ndarray | None) -> tuple[int, ...]:
        """The features with a term in the trend: the `linear` columns of numbers, and offsets for the levels.

        A column's levels get offsets if each has enough `sites` to fix one, and they repeat no other term.
        """
        terms = [i for i, column in enumerate(self.column) if column in linear and self.level[i] < 0]
        if sites is None:
            return tuple(terms)

        def spare(features: list[int]) -> int:
            return (
                len(features) - np.linalg.matrix_rank(sites[:, features] - sites[:1, features])
                if features
                else 0
            )

        for column in np.unique(np.array(self.column)[self.indicators]):
            own = np.flatnonzero(np.array(self.column) == column).tolist()
            enough = sites[:, own].sum(axis=0).min() >= _SITES_FOR_AN_OFFSET
            if enough and 4 * len(terms + own) <= len(sites) and spare(terms + own[1:]) == spare(terms):
                terms += own[1:]
        return tuple(terms)
