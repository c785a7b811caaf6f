"""The `x` of a fit together with its `inputs`, where columns may be categorical."""

from typing import NamedTuple

import numpy as np

from jaxemu._staging.tracing import Data, namespace

from .categories import encode, find_levels
from .checks import Names, Runs, as_points, as_runs, column_names
from .columns import Columns, by_name, span
from .joint import Inputs, InputsLike, as_inputs, given_names


class FitPoints(NamedTuple):
    """A fit's points as numbers, and what its `Columns` must remember about them."""

    x: Data
    """`(n, d)` in the user's units. A category is its position in its levels."""
    names: Names
    levels: dict[int, tuple[str, ...]]
    """Of each categorical column."""
    inputs: Inputs | None
    """In the columns' order."""

    def runs(self, y: object, *, minimum: int = 2) -> Runs:
        """As `as_runs`."""
        return as_runs(self.x, y, minimum=minimum)._replace(names=self.names)

    def columns(
        self, origin: Data | None = None, scale: Data | None = None, points: Data | None = None
    ) -> Columns:
        """The model's columns, which keep the levels and the inputs.

        `points` are the rows in use, by default all. Without `origin` and `scale`, their range goes to [-1, 1].
        A categorical column is never shifted or scaled, so that a model sees its positions.
        """
        points = self.x if points is None else points
        if origin is None or scale is None:
            origin, scale, _ = span(points)
        if self.levels:
            xp, coded = namespace(origin, scale), np.isin(np.arange(len(origin)), list(self.levels))
            origin, scale = xp.where(coded, 0, origin), xp.where(coded, 1, scale)
        assert origin is not None
        assert scale is not None
        return Columns.of(origin, scale, self.names, points).described(self.levels, self.inputs)


def read_points(
    x: object, inputs: "InputsLike | None" = None, name: str = "x", *, numbered: bool = True
) -> FitPoints:
    """Check the `x` of a fit. Text and pandas categories become positions, with or without `inputs`.

    The columns of a frame take the order of a named `Inputs`, so that its samples suit the model.
    """
    names, wanted = column_names(x), given_names(inputs) if isinstance(inputs, Inputs) else None
    if names and wanted and len(names) == len(wanted) > 1:
        x, names = by_name(x, wanted, name), wanted
    laws = None if inputs is None else as_inputs(inputs, None, names)
    levels = (
        find_levels(x, name, numbered=numbered)
        if laws is None
        else {i: known for i, known in enumerate(laws.levels) if known}
    )
    points, _ = as_points(encode(x, levels, names, name), name)
    if laws is not None:
        laws = as_inputs(laws, points.shape[1])
        names = names or given_names(laws)
    return FitPoints(points, names, levels, laws)
