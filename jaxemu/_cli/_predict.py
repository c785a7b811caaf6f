"""`jaxemu predict`."""

import argparse
import sys

import numpy as np

from ._cache import with_kept_draws
from ._models import load_emulator, output_labels, outputs_last, read_points
from ._tables import write_csv


def run(options: argparse.Namespace) -> None:
    model = load_emulator(options.model)
    x, inputs = read_points(model, options)
    model = with_kept_draws(model, options.model)
    quantiles = outputs_last(model, model.quantile(x, [0.05, 0.5, 0.95]), 1)
    mean, variance = (outputs_last(model, result, 0) for result in (model.mean(x), model.variance(x)))
    results = np.stack([mean, np.sqrt(variance), *quantiles], axis=-1)
    names = ["mean", "sd", "q05", "q50", "q95"]
    if results.ndim == 3 and results.shape[1] > 1:
        names = [f"{output}_{name}" for output in output_labels(model, results.shape[1]) for name in names]
    write_csv(sys.stdout, [*inputs, *names], np.hstack([x, results.reshape(len(x), -1)]))
