"""`jaxemu predict`."""

import argparse
import sys

import numpy as np

from jaxemu._model.view import View

from ._cache import with_kept_draws
from ._models import load_emulator, read_points
from ._tables import beside, write_csv


def run(options: argparse.Namespace) -> None:
    model = load_emulator(options.model)
    x, inputs = read_points(model, options)
    view, model = View(model), with_kept_draws(model, options.model)
    quantiles = np.asarray(view.outputs_last(model.quantile(x, [0.05, 0.5, 0.95])))
    mean, variance = (np.asarray(view.outputs_last(result)) for result in (model.mean(x), model.variance(x)))
    results = np.stack([mean, np.sqrt(variance), *quantiles], axis=-1)
    names = ["mean", "sd", "q05", "q50", "q95"]
    if results.ndim == 3 and results.shape[1] > 1:
        names = [f"{output}_{name}" for output in view.output_labels for name in names]
    header = beside(inputs, names, view.output_labels[0])
    write_csv(sys.stdout, header, np.hstack([x, results.reshape(len(x), -1)]))
