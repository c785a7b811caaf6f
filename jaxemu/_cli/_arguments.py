"""The command's verbs and their arguments.

The verb `name` is a function `_name` here, listed in `_VERBS`, and a function `run(options)` in `_name.py`. That
module is imported only when the verb runs, so that help and a mistyped flag do not wait for JAX.
"""

import argparse
import math
import re
from argparse import ArgumentParser
from typing import NoReturn

from jaxemu import __version__
from jaxemu._errors import InputError


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def joined(arguments: list[str]) -> list[str]:
    """`--below -1e-3` as `--below=-1e-3`, since argparse takes a negative number with an exponent for a flag."""
    result: list[str] = []
    for word in arguments:
        if result and re.fullmatch(r"--[a-z-]+", result[-1]) and re.match(r"-\.?\d", word):
            result[-1] += f"={word}"
        else:
            result.append(word)
    return result


def _sizes(text: str) -> tuple[int, ...]:
    sizes = [size.strip() for size in text.lower().replace("x", ",").split(",")]
    if not all(size.isdecimal() and int(size) for size in sizes):
        raise argparse.ArgumentTypeError(f"must be sizes such as 45,45, not {text!r}")
    return tuple(map(int, sizes))


def _number(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a finite number such as 0.5 or 2e11, not {text!r}")


def _numbers(text: str) -> tuple[float, ...]:
    return tuple(map(_number, text.split(",")))


def _count_flags(verb: ArgumentParser, what: str) -> None:
    verb.add_argument("--num", type=int, metavar="N", required=True, help=f"how many {what}")
    verb.add_argument(
        "--seed", type=int, metavar="S", required=True, help=f"the same seed gives the same {what}"
    )


def _table_flags(verb: ArgumentParser) -> None:
    table = verb.add_argument_group("where a table is ambiguous")
    table.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether it has a header")
    table.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="its decimal mark, . or ,")
    table.add_argument("--encoding", metavar="NAME", help="such as cp1251, if names come out garbled")
    table.add_argument("--sheet", metavar="NAME", help="a workbook's sheet, or MATLAB variables: X,Y")
    table.add_argument(
        "--missing", action="append", metavar="CODE", help="a number or word that marks a missing value"
    )


def _threshold_flags(verb: ArgumentParser) -> None:
    side = verb.add_mutually_exclusive_group()
    side.add_argument("--above", type=_number, metavar="T", help="failure is an output above T")
    side.add_argument("--below", type=_number, metavar="T", help="failure is an output below T")


def _demo(verb: ArgumentParser) -> None:
    verb.add_argument("--out", metavar="FOLDER", default="jaxemu-demo", help="for the files that it writes")


def _design(verb: ArgumentParser) -> None:
    verb.add_argument("laws", metavar="LAWS", help="a TOML file with the law of each input")
    _count_flags(verb, "runs")
    verb.add_argument("--out", metavar="FILE", help="a CSV file; by default standard output")


def _fit(verb: ArgumentParser) -> None:
    verb.add_argument(
        "table", metavar="TABLE", help="a text table, .xlsx, LAS or .mat; with --fields, GSLIB, .npy or .npz"
    )
    verb.add_argument("--save", metavar="MODEL", required=True, help="the model file to write")
    layout = verb.add_mutually_exclusive_group(required=True)
    layout.add_argument(
        "--output", metavar="Y[,Z]", help="the results: columns by name, as FIRST:LAST or as a pattern, 'y_*'"
    )
    layout.add_argument("--wide", choices=["rows", "columns"], help="one trajectory a row, or one a column")
    layout.add_argument("--fields", action="store_true", help="an ensemble of fields, or a training image")
    verb.add_argument("--trajectory", metavar="COLUMN", help="the column that names each row's trajectory")
    verb.add_argument(
        "--inputs",
        metavar="A,B",
        help="the input columns; by default those of --laws, or else the other columns",
    )
    verb.add_argument(
        "--laws", metavar="LAWS", help="a TOML file with the law of each input, to save with the model"
    )
    verb.add_argument(
        "--method",
        choices=["auto", "gp", "hetgp", "pce", "glam", "spce", "mixture"],
        metavar="M",
        help="one of %(choices)s; the default, auto, chooses by cross-validation",
    )
    verb.add_argument(
        "--curve", action=argparse.BooleanOptionalAction, help="whether the output's columns are one curve"
    )
    verb.add_argument("--log", action="store_true", help="fit a Gaussian process to the output's logarithm")
    verb.add_argument(
        "--modes", type=int, metavar="N", help="how many modes to keep, of trajectories or fields"
    )
    verb.add_argument(
        "--window", type=_sizes, metavar="45,45", help="cut fields of this size from a training image"
    )
    verb.add_argument(
        "--variable", metavar="NAME", help="which variable or array of the file holds the fields"
    )
    verb.add_argument("--axis", type=int, metavar="N", help="which axis of an array counts the fields")
    verb.add_argument(
        "--shape", type=_sizes, metavar="50,50", help="the grid of a GSLIB file that declares none"
    )
    _table_flags(verb)


def _predict(verb: ArgumentParser) -> None:
    verb.add_argument("model", metavar="MODEL")
    verb.add_argument("table", metavar="TABLE")
    _table_flags(verb)


def _sample(verb: ArgumentParser) -> None:
    verb.add_argument("model", metavar="MODEL")
    verb.add_argument("table", metavar="TABLE", nargs="?", help="the points; a model on a grid needs none")
    _count_flags(verb, "draws")
    verb.add_argument(
        "--out", metavar="FILE", help=".csv, .npy, .gslib, .vtk or .vtu; by default CSV on standard output"
    )
    _table_flags(verb)


def _report(verb: ArgumentParser) -> None:
    verb.add_argument("model", metavar="MODEL")
    verb.add_argument("--out", metavar="FILE", required=True, help="the .html or .json file to write")
    verb.add_argument(
        "--laws", metavar="LAWS", help="the inputs' laws, in place of those that the model keeps"
    )
    verb.add_argument(
        "--test",
        dest="table",
        metavar="TABLE",
        help="runs that the model has not seen; by default it is cross-validated",
    )
    _threshold_flags(verb)
    verb.add_argument(
        "--output", metavar="Y", help="report on this output alone; also its column in the test runs"
    )
    verb.add_argument(
        "--trajectory", metavar="COLUMN", help="the column that names each test run's trajectory"
    )
    verb.add_argument("--title", metavar="TEXT", help="the page's heading")
    verb.add_argument("--seed", type=int, metavar="S", default=0, help="for the sampling; by default 0")
    _table_flags(verb)


def _suggest(verb: ArgumentParser) -> None:
    verb.add_argument("model", metavar="MODEL")
    _count_flags(verb, "runs")
    verb.add_argument(
        "--laws", metavar="LAWS", help="the inputs' laws, in place of those that the model keeps"
    )
    _threshold_flags(verb)
    verb.add_argument("--output", metavar="Y", help="the output that fails, if the model has several")
    verb.add_argument("--out", metavar="FILE", help="a CSV file; by default standard output")


def _field(verb: ArgumentParser) -> None:
    verb.add_argument("--save", metavar="MODEL", required=True, help="the model file to write")
    where = verb.add_argument_group("the domain")
    where.add_argument(
        "mesh", metavar="MESH", nargs="?", help="a mesh from Gmsh, Abaqus, VTK or another program"
    )
    where.add_argument(
        "--cells", action="store_true", help="one value for each element, and not for each node"
    )
    where.add_argument("--grid", type=_sizes, metavar="200,100", help="the number of cells along each axis")
    where.add_argument("--spacing", type=_numbers, metavar="DX,DY", help="the size of a cell; by default 1")
    where.add_argument("--origin", type=_numbers, metavar="X,Y", help="the first cell's centre; by default 0")
    law = verb.add_argument_group("the field")
    law.add_argument(
        "--covariance",
        type=str.lower,
        choices=["exponential", "spherical", "gaussian", "matern32", "matern"],
        default="exponential",
        metavar="NAME",
        help="one of %(choices)s; by default the first",
    )
    law.add_argument("--lengthscale", type=_numbers, metavar="20,5", help="one, or one for each axis")
    law.add_argument(
        "--angle", type=_numbers, metavar="DEGREES", help="turn the first axis anticlockwise from x"
    )
    law.add_argument(
        "--nugget", type=_number, metavar="SHARE", help="the variance's share without correlation"
    )
    law.add_argument("--mean", type=_number, metavar="M", help="by default that of the measurements, or 0")
    law.add_argument("--sd", type=_number, metavar="S", help="by default that of the measurements, or 1")
    law.add_argument("--log", action="store_true", help="a positive field, whose logarithm is normal")
    data = verb.add_argument_group("measurements")
    data.add_argument(
        "--data", dest="table", metavar="TABLE", help="fit the field to these, and pass through them"
    )
    data.add_argument("--output", metavar="Y", help="the column of measured values")
    data.add_argument("--inputs", metavar="X,Y", help="the columns of coordinates, in the order of the axes")
    data.add_argument(
        "--fixed", action="store_true", help="keep --lengthscale even if the measurements disagree"
    )
    _table_flags(verb)


_VERBS = {
    "demo": (_demo, "emulate two simulators, check the results and write a report"),
    "design": (_design, "write the first runs to make, from the inputs' laws"),
    "fit": (_fit, "fit a model to a table or to fields"),
    "report": (_report, "write one page: whether to trust a model, what matters, and how likely failure is"),
    "suggest": (_suggest, "write the next runs to make"),
    "field": (_field, "make a random field on a mesh or a grid"),
    "predict": (_predict, "write the mean, deviation and quantiles at a table's rows, as CSV"),
    "sample": (_sample, "draw new runs or fields"),
}


def parser() -> ArgumentParser:
    root = _Parser(
        prog="jaxemu", description="Fit and use emulators of stochastic simulators and random fields."
    )
    root.add_argument("--version", action="version", version=f"jaxemu {__version__}")
    verbs = root.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_arguments, summary) in _VERBS.items():
        add_arguments(verbs.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."))
    return root
