"""`jaxemu report`: one page on a saved model."""

import argparse
import dataclasses
import sys

import numpy as np

import jaxemu as je
from jaxemu._errors import InputError
from jaxemu._model.emulator import Emulator
from jaxemu._model.field import RandomField
from jaxemu._model.view import View
from jaxemu._reporting._page import is_json
from jaxemu._types import Numbers

from ._models import input_labels, output_labels, points_in, seeded
from ._progress import shown
from ._tables import DataFile, listed
from ._writing import check_target


def run(options: argparse.Namespace) -> None:
    pictures, key = not is_json(options.out), seeded(options)
    check_target(options.out, options.model, options.laws, options.table)
    model, x, y, output = je.load(options.model), None, None, options.output
    laws = None if options.laws is None else je.io.read_laws(options.laws)
    if options.table is not None:
        if not isinstance(model, Emulator):
            raise InputError(
                f"{options.model} holds no emulator, so there is nothing to test; leave --test out"
            )
        x, y = _test_runs(model, options)
        output = output if len(output_labels(View(model))) > 1 else None
    elif options.trajectory is not None:
        raise InputError(
            "--trajectory names a column of the test runs; give those with --test, or leave it out"
        )
    with shown():
        page = je.report(
            model,
            laws,
            key=key,
            x=x,
            y=y,
            threshold=options.below if options.above is None else options.above,
            below=options.below is not None,
            output=output,
            title=options.title,
            pictures=pictures,
        )
    page.save(options.out)
    print(page.summary, f"Saved to {options.out}", sep="\n\n", file=sys.stderr)


def _test_runs(model: Emulator, options: argparse.Namespace) -> tuple[Numbers, Numbers]:
    """The inputs and the outputs in the table of `--test`."""
    view, table = View(model), DataFile.read(options)
    label = [] if options.trajectory is None else [table.find(options.trajectory)]
    outputs = _output_columns(view, table, options.output, label)
    rest = [j for j in range(len(table.names)) if j not in (*outputs, *label)]
    names, columns = tuple(table.names[j] for j in rest), [table.columns[j] for j in rest]
    x = points_in(model, dataclasses.replace(table, names=names, columns=columns))[0]
    y = table.numbers(outputs, missing=True).reshape(-1, *view.output_shape)
    if not label:
        return x, y.T if view.points_last else y
    if not isinstance(model, RandomField):
        raise InputError("--trajectory does not go with a model of independent runs; leave it out")
    groups = list(map(np.array, table.groups(label[0])))
    return [x[rows] for rows in groups], [y[rows] for rows in groups]


def _output_columns(view: View, table: DataFile, named: str | None, taken: list[int]) -> list[int]:
    """By the outputs' names, or else the numbers that are left over once the inputs have theirs."""
    labels, inputs = output_labels(view), input_labels(view.model)
    if named is not None and len(labels) == 1:
        return [table.find(named)]
    if (view.output_names and table.has_header) or (
        all(map(table.has, labels)) and not _coordinate(view, table)
    ):
        return [table.find(label) for label in labels]
    if all(map(table.has, inputs)):
        left = table.numeric(without=[*map(table.find, inputs), *taken])
    else:
        left = table.numeric(without=taken)[len(inputs) - len(view.columns.categorical) :]
    if len(left) != len(labels):
        remedy = "name it with --output" if len(labels) == 1 else f"call them {listed(labels, 4)}"
        raise InputError(
            f"{table.path} has {len(left)} column(s) of numbers besides the inputs, but the model has {len(labels)} "
            f"output(s); {remedy}"
        )
    print(f"Test runs' outputs: {listed((table.names[j] for j in left), 8)}", file=sys.stderr)
    return left


def _coordinate(view: View, table: DataFile) -> bool:
    """Whether a column y is the second coordinate, and not the output that has no name of its own."""
    return not view.output_shape and view.columns.dimension > 1 and table.has("x")
