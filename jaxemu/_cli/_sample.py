"""`jaxemu sample`."""

import argparse
from pathlib import Path

import numpy as np

import jaxemu as je
from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_count
from jaxemu._model.emulator import Emulator
from jaxemu._model.view import View
from jaxemu.domains._patches import region_of

from ._fields import check_fields_path, write_fields
from ._models import input_labels, load_emulator, output_labels, own_points, read_points, seeded
from ._writing import beside, check_target, labelled, write_csv

_MAX_VALUES = 2**29
_VTK, _GSLIB = (".vtk", ".vtu"), (".gslib", ".gsl", ".geoeas", ".dat", ".out")


def run(options: argparse.Namespace) -> None:
    num, key = as_count(options.num, "--num"), seeded(options)
    if options.out is not None:
        check_target(options.out, options.model, options.table)
    model = load_emulator(options.model)
    view, outputs = View(model), output_labels(View(model))
    if options.table is not None:
        x, labels = read_points(model, options)
        points = x
    else:
        x, points, labels = None, own_points(model), list(input_labels(model))
        if points is None:
            raise InputError("this model has no grid of its own; give a TABLE of the points to draw at")
    size = num * len(points) * len(outputs)
    check_limit(
        size, _MAX_VALUES, "--num times the number of values a draw", "draw in parts, with other seeds"
    )
    suffix, domain = Path(options.out or "").suffix.lower(), getattr(model, "domain", None)
    has_nodes = x is None and domain is not None and region_of(domain).shape is not None
    with_geometry = has_nodes and (suffix in _VTK or (suffix in _GSLIB and _is_whole_field(model)))
    as_arrays = not with_geometry and (
        suffix in (".npy", ".npz") or (x is None and suffix not in ("", ".csv"))
    )
    if as_arrays:
        check_fields_path(str(options.out))
    elif not with_geometry and suffix in (".gslib", ".sgems", ".xlsx", *_VTK):
        raise InputError(f"draws at a table's points cannot be written as {suffix}; use .csv or .npy")

    draws = model.sample(key, x, num=num)
    if as_arrays:
        return write_fields(str(options.out), draws)
    values = np.asarray(view.outputs_last(draws)).reshape(num, len(points), -1).transpose(2, 0, 1)
    prefixes = [f"{name}_" for name in outputs] if len(outputs) > 1 else [""]
    if with_geometry and domain is not None:
        variables = {f"{prefix}draw": own for prefix, own in zip(prefixes, values, strict=True)}
        return je.io.write_field(str(options.out), domain, variables, at="nodes")
    first = _node_numbers(model) if has_nodes and _is_whole_field(model) else {}
    names = [f"{prefix}draw{i + 1}" for prefix in prefixes for i in range(num)]
    parts = [*first.values(), *labelled(points, view.columns), values.reshape(-1, len(points)).T]
    write_csv(options.out, beside([*first, *labels], names, next(iter(outputs))), parts)


def _is_whole_field(model: Emulator) -> bool:
    """Whether `random_field` made it. Programs rely on the layout of the files that other fields have always had."""
    return hasattr(model.report, "route")


def _node_numbers(model: Emulator) -> dict[str, np.ndarray]:
    """What the mesh's file calls each node, unless the order of the rows tells that."""
    numbers, instances = region_of(model.domain).numbering  # pyright: ignore[reportAttributeAccessIssue]
    if instances is None and numbers[0] <= 1 and (np.diff(numbers) == 1).all():
        return {}
    return ({} if instances is None else {"instance": instances.astype(object)}) | {
        "node": numbers.astype(object)
    }
