"""A saved model as the command sees it: its inputs, where it can be trusted, and its own points."""

import argparse
import warnings

import jax
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_count
from jaxemu._model.emulator import Emulator
from jaxemu._model.view import View
from jaxemu._storage import load
from jaxemu.domains._patches import region_of
from jaxemu.domains._region import Region

from ._tables import DataFile


def load_emulator(path: str) -> Emulator:
    model = load(path)
    if not isinstance(model, Emulator):
        raise InputError(f"{path} holds a {type(model).__name__}, not an emulator; use it from Python")
    return model


def seeded(options: argparse.Namespace) -> jax.Array:
    """The key that `--seed` stands for."""
    check_limit(as_count(options.seed, "--seed", minimum=0), 2**63 - 1, "--seed", "use a smaller one")
    return jax.random.key(options.seed)


def output_labels(view: View) -> tuple[str, ...]:
    """A name for each of the flattened outputs. Those on a grid are `y1_1`, `y1_2`, ..."""
    if len(view.output_shape) < 2 or view.output_names:
        return view.output_labels
    return tuple("y" + "_".join(str(i + 1) for i in index) for index in np.ndindex(view.output_shape))


def _region(model: Emulator) -> Region | None:
    domain = getattr(model, "domain", None)
    return None if domain is None else region_of(domain)


def input_labels(model: Emulator) -> tuple[str, ...]:
    """On NURBS the inputs are parameters, and then the patch's number if there are several."""
    region = _region(model)
    return region.labels if region and region.parametric else View(model).columns.labels


def own_points(model: Emulator) -> np.ndarray | None:
    """The `(n, d)` nodes of the model's mesh or the cells of its grid, if it has either."""
    if region := _region(model):
        return region.coordinates
    try:
        return np.asarray(View(model).columns.restore(np.asarray(View(model).locate(None))))
    except InputError:
        return None


def _bounds(model: Emulator) -> np.ndarray | None:
    """`(2, d)`: the box around the model's data or its domain. NURBS refuse a point outside by themselves."""
    if View(model).columns.extent is not None:
        return np.asarray(View(model).columns.restore(np.asarray(View(model).columns.extent)))
    if region := _region(model):
        return region.bounds
    points = own_points(model)
    return None if points is None else np.array([points.min(axis=0), points.max(axis=0)])


def read_points(model: Emulator, options: argparse.Namespace) -> tuple[np.ndarray, list[str]]:
    """`points_in` the command's table, with a warning if they lie far from the model's data."""
    table = DataFile.read(options)
    points, names = points_in(model, table)
    if (bounds := _bounds(model)) is not None:
        slack = 0.1 * (bounds[1] - bounds[0]) + 1e-9 * np.abs(bounds).max(axis=0)
        far = (points < bounds[0] - slack) | (points > bounds[1] + slack)
        if far.any():
            row, column = np.argwhere(far)[0]
            warnings.warn(
                f"{far.any(axis=1).sum()} row(s) lie far outside the model's data or domain, the first in line "
                f"{table.lines[row]}, column {names[column]!r}; do not trust the results there",
                stacklevel=1,
            )
    return points, names


def points_in(model: Emulator, table: DataFile) -> tuple[np.ndarray, list[str]]:
    """The table's columns that are the model's inputs, and their names."""
    labels, named = input_labels(model), View(model).columns.names
    categorical = View(model).columns.categorical
    if (named and table.has_header) or all(map(table.has, labels)):
        found = [table.find(label) for label in labels]
    elif len(found := range(len(table.names)) if categorical else table.numeric()) != len(labels):
        raise InputError(
            f"{table.path} has {len(found)} columns{' of numbers' * (not categorical)} but the model has "
            f"{len(labels)} input(s); keep only those, or call them {', '.join(labels)}"
        )
    columns = [
        table.positions(j, categorical[i]) if i in categorical else table.numbers([j])[:, 0]
        for i, j in enumerate(found)
    ]
    return np.column_stack(columns).astype(float), list(named or (table.names[j] for j in found))
