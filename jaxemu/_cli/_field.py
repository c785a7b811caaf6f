"""`jaxemu field`: a random field on a mesh or a grid, perhaps fitted to measurements and conditioned on them."""

import argparse
import math
import re
import sys
import warnings

import numpy as np

import jaxemu as je
from jaxemu._errors import InputError, check_limit
from jaxemu._methods.expansion.kriging import MAX_MEASUREMENTS
from jaxemu._methods.stationary import with_marginal
from jaxemu._staging import progress
from jaxemu.domains import Grid, Mesh, Points
from jaxemu.domains._patches import region_of

from ._progress import shown
from ._roles import is_bookkeeping
from ._structure import Structure, estimate, trend
from ._tables import DataFile
from ._writing import check_target

_AXES = (
    r"x1?|east(ing)?|lon(g|gitude)?",
    r"y|x2|north(ing)?|lat(itude)?",
    r"z|x3|depth|elev(ation)?|height",
)


def run(options: argparse.Namespace) -> None:
    _check_flags(options)
    check_target(options.save, options.mesh, options.table)
    domain = _domain(options)
    bounds = np.asarray(region_of(domain).bounds, float)
    given = _given(options, bounds.shape[1])
    x, y, remarks = (None, None, []) if options.table is None else _measurements(options, bounds)
    mean, sd = options.mean, options.sd
    with shown():
        if x is None or y is None:
            structure, mean, sd = given, mean or 0.0, sd or 1.0
            mean, sd = _of_logarithm(mean, sd) if options.log else (mean, sd)
        else:
            progress.step("fitting the covariance")
            mean, sd = _of_logarithm(mean, sd) if options.log and mean is not None else (mean, sd)
            values = np.log(y) if options.log else y
            structure, mean, sd = estimate(given, x, values, mean, sd, fixed=options.fixed)
            _question(options, given, structure, x, y, mean, sd)
        progress.step("making the field")
        if options.log:
            from scipy import stats

            law = stats.lognorm(sd, scale=math.exp(mean))
            scores = je.random_field(structure.covariance(), domain)
            field = with_marginal(scores, law)  # pyright: ignore[reportArgumentType]
            mean, sd = law.mean(), law.std()
        else:
            field = je.random_field(structure.covariance(sd**2), domain, mean)
        if x is not None and y is not None:
            progress.step("conditioning on the measurements")
            field = field.condition(x, y)
    je.save(options.save, field)
    flags = f"Field: {structure.flags()} --mean {mean:.6g} --sd {sd:.4g}" + " --log" * options.log
    print(field.report, *remarks, flags, f"Saved to {options.save}", sep="\n", file=sys.stderr)


def _check_flags(options: argparse.Namespace) -> None:
    if (options.mesh is None) == (options.grid is None):
        raise InputError("give either a MESH file or --grid, as in --grid 200,100")
    needs = {"spacing": "grid", "origin": "grid", "cells": "mesh", "table": "output", "fixed": "lengthscale"}
    needs |= {"output": "table", "inputs": "table", "angle": "lengthscale"}
    for name, other in needs.items():
        if getattr(options, name) not in (None, False) and getattr(options, other) is None:
            first, second = ({"table": "--data", "mesh": "a MESH"}.get(n, f"--{n}") for n in (name, other))
            raise InputError(f"{first} needs {second}; give that too, or leave it out")
    if options.lengthscale is None and options.table is None:
        raise InputError("--lengthscale is needed, or else --data to estimate it from")
    for name in ("lengthscale", "spacing", "sd"):
        if (value := getattr(options, name)) is not None and not 1e-100 < np.min(value) <= np.max(
            value
        ) < 1e100:
            raise InputError(f"--{name} must be above 0 and of a usual size, not {np.min(value):g}")
    if options.nugget is not None and not 0 <= options.nugget < 1:
        raise InputError(f"--nugget is a share of the variance, from 0 to below 1, not {options.nugget:g}")
    estimated = options.table is not None and (options.mean, options.sd) == (None, None)
    if (
        options.log
        and not estimated
        and not (options.mean and options.sd and options.mean / options.sd > 1e-4)
    ):
        raise InputError("--log needs both a positive --mean and --sd, of the field itself, or only --data")


def _per_axis(options: argparse.Namespace, name: str, dimension: int) -> tuple[float, ...] | None:
    values = getattr(options, name)
    if values is not None and len(values) not in (1, dimension):
        raise InputError(
            f"--{name} has {len(values)} numbers for {dimension} axes; give one, or one for each axis"
        )
    return None if values is None else values * (dimension // len(values))


def _domain(options: argparse.Namespace) -> Grid | Mesh | Points:
    if options.mesh is not None:
        mesh = je.io.read_mesh(options.mesh)
        if options.cells and len(mesh.cells) > 1:
            warnings.warn(
                f"the elements are listed by kind ({', '.join(mesh.cells)}), which need not be the order of "
                f"{options.mesh}; match the rows of a draw to them by their centres",
                stacklevel=1,
            )
        return mesh.centres() if options.cells else mesh
    spacing, origin = (_per_axis(options, name, len(options.grid)) for name in ("spacing", "origin"))
    return Grid(options.grid, spacing or 1.0, origin or 0.0)


def _given(options: argparse.Namespace, dimension: int) -> Structure:
    if options.angle is not None and (dimension, len(options.angle)) not in ((2, 1), (3, 1), (3, 3)):
        raise InputError(
            f"--angle takes one angle in 2-D and one or three in 3-D, but the domain is {dimension}-D"
        )
    lengths = _per_axis(options, "lengthscale", dimension)
    return Structure(options.covariance, lengths, options.angle, options.nugget)


def _of_logarithm(mean: float, sd: float) -> tuple[float, float]:
    """The mean and the deviation of a lognormal variable's logarithm."""
    variance = math.log1p((sd / mean) ** 2)
    return math.log(mean) - variance / 2, math.sqrt(variance)


def _coordinates(table: DataFile, options: argparse.Namespace, output: int, dimension: int) -> list[int]:
    if options.inputs is not None:
        columns = table.select(options.inputs)
    else:
        columns = [j for j in table.numeric(without=[output]) if not is_bookkeeping(table, j)]
        words = {
            j: re.sub(r"[ _]*[(\[].*|[ _](coord\w*|m|km|ft)$", "", table.names[j].casefold()) for j in columns
        }
        named = [j for pattern in _AXES for j in columns if re.fullmatch(pattern, words[j])]
        if len(named) == dimension:
            columns = named
        elif named and len(columns) == dimension:
            order = ", ".join(table.names[j] for j in columns)
            warnings.warn(
                f"the coordinates were taken to be {order}, in this order; if they are not, name them with --inputs",
                stacklevel=1,
            )
    if len(columns) != dimension or output in columns:
        raise InputError(
            f"the domain has {dimension} axes; name as many columns of {table.path} with --inputs, in their order"
        )
    return columns


def _measurements(
    options: argparse.Namespace, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The distinct points, the value at each, and what to say of the table."""
    table = DataFile.read(options)
    output = table.find(options.output)
    columns = _coordinates(table, options, output, bounds.shape[1])
    x, y = table.numbers(columns), table.numbers([output], missing=True)[:, 0]
    if options.log:
        table.refuse(y <= 0, output, "--log needs positive values")
    remarks = [
        f"Coordinates: {', '.join(table.names[j] for j in columns)}",
        *table.unused([*columns, output]),
    ]
    if not (seen := ~np.isnan(y)).any():
        raise InputError(f"column {table.names[output]!r} of {table.path} has no values")
    if not seen.all():
        remarks.append(f"Rows without a value, left out: {(~seen).sum()}")
    slack = 0.1 * np.ptp(bounds, axis=0) + 1e-9 * np.abs(bounds).max(axis=0)
    if (far := ((x < bounds[0] - slack) | (x > bounds[1] + slack)).any(axis=1) & seen).any():
        box = " by ".join(f"{lower:.8g} to {upper:.8g}" for lower, upper in bounds.T)
        remedy = "check the units" + (", --origin and --spacing" if options.grid else "")
        text = (
            f"measurement(s) lie far outside the domain, {box}, the first in line {table.lines[far.argmax()]}"
        )
        if (far == seen).all():
            raise InputError(f"all {text}; {remedy}")
        warnings.warn(f"{far.sum()} {text}; {remedy}", stacklevel=1)
    points, site, counts = np.unique(x[seen], axis=0, return_inverse=True, return_counts=True)
    check_limit(len(points), MAX_MEASUREMENTS, "the number of measured points", "thin them out")
    means = np.bincount(site.ravel(), y[seen]) / counts
    if (differs := ~np.isclose(means[site.ravel()], y[seen], rtol=1e-9, atol=0)).any():
        line = table.lines[seen][differs.argmax()]
        warnings.warn(
            f"some points have several values, as in line {line}; their mean was used", stacklevel=1
        )
    return points, means, remarks


def _question(
    options: argparse.Namespace,
    given: Structure,
    found: Structure,
    x: np.ndarray,
    y: np.ndarray,
    mean: float,
    sd: float,
) -> None:
    """Say where the measurements overruled the flags, and where they are too few or unsuited."""
    texts = []
    if given.lengths not in (None, found.lengths):
        texts.append(
            f"the measurements contradict --lengthscale, so {found.flags()} was used; --fixed keeps yours"
        )
    if options.sd is None and len(y) < 20:
        texts.append(
            f"{len(y)} measurements say little of the field's spread; give --mean and --sd if you know them"
        )
    if not options.log and y.min() > 0 and len(y) * math.erfc(mean / sd / math.sqrt(2)) / 2 > 2:
        texts.append(
            "every measurement is positive, but this field will often be negative; --log keeps it positive"
        )
    if slope := trend(found, x, np.log(y) if options.log else y):
        texts.append(
            f"the {'logarithm of the ' * options.log}measured value changes by {slope[1]:.3g} a unit along axis "
            f"{slope[0] + 1}, but the field has one mean everywhere, so it is wrong away from the measurements; "
            "take that trend out of them, and put it back into the draws"
        )
    for text in texts:
        warnings.warn(text, stacklevel=1)
