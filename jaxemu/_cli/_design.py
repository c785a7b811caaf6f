"""`jaxemu design`: the first runs to make."""

import argparse

import numpy as np

import jaxemu as je
from jaxemu._inputs.checks import as_count
from jaxemu._inputs.columns import Columns
from jaxemu._inputs.joint import Inputs

from ._models import seeded
from ._writing import check_runs_target, labelled, write_csv


def run(options: argparse.Namespace) -> None:
    num, key, inputs = as_count(options.num, "--num"), seeded(options), je.io.read_laws(options.laws)
    check_runs_target(options.out, inputs.names, options.laws)
    write_csv(
        options.out,
        inputs.names,
        as_columns(np.asarray(je.designs.latin_hypercube(key, inputs, num=num)), inputs),
    )


def as_columns(points: np.ndarray, inputs: Inputs) -> list[np.ndarray]:
    """The columns of a design: categories as labels, and discrete values exactly as their law lists them."""
    points = np.array(points, float)
    for i, law in enumerate(inputs.laws):
        if law.kind == "discrete":
            atoms = np.asarray(law.atoms[0], float)
            points[:, i] = atoms[np.searchsorted((atoms[1:] + atoms[:-1]) / 2, points[:, i])]
    return labelled(
        points, Columns.plain(inputs.dimension, inputs.names).described(inputs=inputs), integers=True
    )
