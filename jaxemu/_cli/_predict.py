"""`jaxemu predict`."""

import argparse
import sys

import numpy as np

from ._tables import load_emulator, output_labels, read_points, write_csv


def run(options: argparse.Namespace) -> None:
    model = load_emulator(options.model)
    x = read_points(model, options)
    quantiles = np.asarray(model.quantile(x, [0.05, 0.5, 0.95]))
    results = np.stack(
        [np.asarray(model.mean(x)), np.sqrt(np.asarray(model.variance(x))), *quantiles], axis=-1
    )
    names = ["mean", "sd", "q05", "q50", "q95"]
    if results.ndim == 3 and results.shape[1] > 1:
        names = [f"{output}_{name}" for output in output_labels(model, results.shape[1]) for name in names]
    write_csv(sys.stdout, [*x.columns, *names], np.hstack([x.to_numpy(), results.reshape(len(x), -1)]))
