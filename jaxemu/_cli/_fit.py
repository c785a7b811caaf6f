"""`jaxemu fit`: from a file's layout to the call that fits it."""

import argparse
import sys
import warnings

import numpy as np
import pandas

import jaxemu as je
from jaxemu._errors import InputError
from jaxemu._model.emulator import Emulator
from jaxemu._staging import progress
from jaxemu.io._numbers import is_number, rough_value

from ._progress import shown
from ._runs import fit_runs, read_inputs
from ._tables import DataFile
from ._writing import check_target

_OF_A_LAYOUT = {
    "trajectory",
    "inputs",
    "laws",
    "log",
    "method",
    "curve",
    "modes",
    "window",
    "variable",
    "axis",
    "shape",
}


def run(options: argparse.Namespace) -> None:
    if options.fields:
        layout, fit, allowed = "--fields", _fit_fields, {"window", "variable", "axis", "shape", "modes"}
    elif options.wide == "rows":
        layout, fit, allowed = "--wide rows", _fit_rows, {"trajectory", "modes"}
    elif options.wide:
        layout, fit, allowed = "--wide columns", _fit_columns, {"modes"}
    elif options.trajectory is not None:
        layout, fit, allowed = "--trajectory", _fit_long, {"trajectory", "inputs", "laws", "modes"}
    else:
        layout, fit, allowed = "independent runs", fit_runs, {"inputs", "laws", "log", "method", "curve"}
    for name in sorted(_OF_A_LAYOUT - allowed):
        if (value := getattr(options, name)) is not None and value is not False:
            raise InputError(f"--{name} does not go with {layout}; leave it out")
    check_target(options.save, options.table, options.laws)
    with shown():
        progress.step(f"reading {options.table}")
        model, remarks = fit(options)
    je.save(options.save, model)
    print(model.report, *remarks, f"Saved to {options.save}", sep="\n", file=sys.stderr)


def _frame(table: DataFile, columns: list[int]) -> pandas.DataFrame:
    return pandas.DataFrame(table.numbers(columns), columns=[table.names[j] for j in columns])


def _question_counter(table: DataFile, columns: list[int], remedy: str) -> None:
    """Warn if the first of several columns goes up by one a row, as run numbers and years do."""
    if len(columns) > 1 and len(table.lines) > 4:
        counts = (np.diff(table.numbers(columns, missing=True), axis=0) == 1).all(axis=0)
        if counts[0] and not counts.all():
            warnings.warn(f"column {table.names[columns[0]]!r} only counts the rows; {remedy}", stacklevel=1)


def _fit_long(options: argparse.Namespace) -> tuple[Emulator, list[str]]:
    table = DataFile.read(options)
    output, label = table.find(options.output), table.find(options.trajectory)
    if output == label:
        raise InputError("--output and --trajectory name the same column")
    y = table.numbers([output], missing=True)[:, 0]
    laws = None if options.laws is None else je.io.read_laws(options.laws)
    x, remarks = read_inputs(table, options, laws, [output, label], None)
    groups = table.groups(label)
    if len(groups) < 2:
        raise InputError(f"column {table.names[label]!r} names one trajectory, and at least 2 are needed")
    return je.fit_spectral(
        [x.iloc[rows] for rows in groups], [y[rows] for rows in groups], laws, modes=options.modes
    ), remarks


def _fit_rows(options: argparse.Namespace) -> tuple[Emulator, list[str]]:
    table = DataFile.read(options)
    label = [] if options.trajectory is None else [table.find(options.trajectory)]
    columns = table.numeric(without=label)
    if not columns:
        raise InputError(f"{table.path} has no column of numbers")
    words = [table.names[j] for j in columns if not is_number(table.names[j])]
    if 0 < len(words) < len(columns):
        raise InputError(
            f"the header of {table.path} has numbers but also {words[0]!r}; if that column names the "
            f"trajectories, add --trajectory {words[0]}"
        )
    _question_counter(table, columns, "if it names the trajectories, say so with --trajectory")
    counted = bool(words) or not table.has_header
    x = (
        np.arange(1.0, len(columns) + 1)
        if counted
        else np.array([rough_value(table.names[j]) for j in columns])
    )
    ends = f"columns {table.names[columns[0]]} to {table.names[columns[-1]]}"
    remarks = [f"Input: x, from {x[0]:g} to {x[-1]:g} for {ends}", *table.unused(columns + label)]
    return je.fit_spectral(x[:, None], table.numbers(columns, missing=True), modes=options.modes), remarks


def _fit_columns(options: argparse.Namespace) -> tuple[Emulator, list[str]]:
    table = DataFile.read(options)
    x, columns = _frame(table, [0]), table.numeric(without=[0])
    if len(columns) < 2:
        raise InputError(
            f"{table.path} has {len(columns)} column(s) of numbers after the first; at least 2 are needed"
        )
    remarks = [f"Input: {table.names[0]}", *table.unused([0, *columns])]
    return je.fit_spectral(x, table.numbers(columns, missing=True).T, modes=options.modes), remarks


def _fit_fields(options: argparse.Namespace) -> tuple[Emulator, list[str]]:
    from ._fields import read_fields

    fields = read_fields(
        options.table,
        options.window,
        options.variable,
        axis=options.axis,
        shape=options.shape,
        encoding=options.encoding,
    )
    progress.step("fitting")
    return je.fit_kpca(fields, **({} if options.modes is None else {"modes": options.modes})), []
