"""`jaxemu sample`."""

import argparse
import sys
from pathlib import Path

import jax
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._files.paths import replacing
from jaxemu._inputs.checks import as_count
from jaxemu._model.view import View

from ._fields import check_fields_path, write_fields
from ._models import input_labels, load_emulator, own_points, read_points
from ._tables import beside, check_target, write_csv

_MAX_VALUES = 2**29


def run(options: argparse.Namespace) -> None:
    num = as_count(options.num, "--num")
    check_limit(as_count(options.seed, "--seed", minimum=0), 2**63 - 1, "--seed", "use a smaller one")
    if options.out is not None:
        check_target(options.out, options.model, options.table)
    model = load_emulator(options.model)
    if options.table is not None:
        x, labels = read_points(model, options)
        points = x
    else:
        x, points, labels = None, own_points(model), list(input_labels(model))
        if points is None:
            raise InputError("this model has no grid of its own; give a TABLE of the points to draw at")
    check_limit(
        num * len(points), _MAX_VALUES, "--num times the number of points", "draw in parts, with other seeds"
    )
    suffix = Path(options.out or "").suffix.lower()
    as_arrays = suffix in (".npy", ".npz") or (x is None and suffix not in ("", ".csv"))
    if as_arrays:
        check_fields_path(str(options.out))
    elif suffix in (".gslib", ".sgems", ".xlsx"):
        raise InputError(f"draws at a table's points cannot be written as {suffix}; use .csv or .npy")

    draws = model.sample(jax.random.key(options.seed), x, num=num)
    if as_arrays:
        return write_fields(str(options.out), draws)
    view = View(model)
    values = np.asarray(view.outputs_last(draws)).reshape(num, len(points), -1)
    outputs = [f"{name}_" for name in view.output_labels] if values.shape[2] > 1 else [""]
    names = [f"{output}draw{i + 1}" for output in outputs for i in range(num)]
    labels = beside(labels, names, view.output_labels[0])
    table = np.hstack([points, values.transpose(1, 2, 0).reshape(len(points), -1)])
    if options.out is None:
        return write_csv(sys.stdout, labels, table)
    with replacing(options.out) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        write_csv(file, labels, table)
