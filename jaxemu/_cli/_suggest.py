"""`jaxemu suggest`: the next runs to make, in the columns of the design."""

import argparse
import warnings

import numpy as np

import jaxemu as je
from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_count
from jaxemu._inputs.columns import find_column
from jaxemu._model.view import View
from jaxemu._staging import progress

from ._design import as_columns
from ._models import load_emulator, output_labels, seeded
from ._progress import shown
from ._writing import check_runs_target, labelled, write_csv


def run(options: argparse.Namespace) -> None:
    num, key, model = as_count(options.num, "--num"), seeded(options), load_emulator(options.model)
    view, suggest = View(model), getattr(model, "suggest", None)
    if suggest is None:
        raise InputError(
            f"{options.model} holds a model that cannot tell where it is uncertain; suggest takes one that "
            "jaxemu fit --output has made from independent runs"
        )
    laws = None if options.laws is None else je.io.read_laws(options.laws)
    own = view.columns.labels
    names = own if laws is None else laws.names
    places = range(len(own))
    if laws is not None and view.columns.names:
        places = [find_column(laws.names, name, str(options.laws)) for name in own]
    threshold = options.below if options.above is None else options.above
    output = _output(view, options, threshold)
    check_runs_target(options.out, names, options.model, options.laws)

    with shown():
        progress.step("choosing the runs")
        points = np.asarray(suggest(key, num=num, threshold=threshold, inputs=laws, output=output))
    found = dict(zip(places, labelled(points, view.columns, integers=True), strict=True))
    if laws is not None and (unknown := [name for i, name in enumerate(names) if i not in found]):
        warnings.warn(
            f"the model does not know {', '.join(map(repr, unknown))}, so these values are drawn from their laws, "
            "without regard to the other inputs",
            stacklevel=1,
        )
        found = (
            dict(enumerate(as_columns(np.asarray(je.designs.latin_hypercube(key, laws, num=num)), laws)))
            | found
        )
    # The columns of a table without a header are called 1, 2, ..., which would be appended as a run.
    header = None if all(map(str.isdecimal, names)) else names
    write_csv(options.out, header, [found[i] for i in range(len(names))])


def _output(view: View, options: argparse.Namespace, threshold: float | None) -> int | None:
    labels = output_labels(view)
    if options.output is not None:
        if threshold is None:
            raise InputError("--output says which output fails; give --above or --below too, or leave it out")
        return find_column(labels, options.output, f"the output of {options.model}")
    if threshold is not None and len(labels) > 1:
        listed = ", ".join(labels[:8]) + ", ..." * (len(labels) > 8)
        raise InputError(f"the model has several outputs ({listed}); name the one that fails with --output")
    return None
