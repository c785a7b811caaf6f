"""`jaxemu predict`."""

import argparse

import numpy as np

from jaxemu._model.view import View

from ._cache import with_kept_draws
from ._models import load_emulator, output_labels, read_points
from ._writing import beside, labelled, write_csv


def run(options: argparse.Namespace) -> None:
    model = load_emulator(options.model)
    x, inputs = read_points(model, options)
    view, model = View(model), with_kept_draws(model, options.model)
    quantiles = np.asarray(view.outputs_last(model.quantile(x, [0.05, 0.5, 0.95])))
    mean, variance = (np.asarray(view.outputs_last(result)) for result in (model.mean(x), model.variance(x)))
    results = np.stack([mean, np.sqrt(variance), *quantiles], axis=-1)
    names = ["mean", "sd", "q05", "q50", "q95"]
    if len(outputs := output_labels(view)) > 1:
        names = [f"{output}_{name}" for output in outputs for name in names]
    header = beside(inputs, names, view.output_labels[0])
    write_csv(None, header, [*labelled(x, view.columns), results.reshape(len(x), -1)])
