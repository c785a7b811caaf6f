"""How near `fit_pce`'s error estimate is to its error on fresh runs, and how many of those its 90% band holds.

    python -m bench.studies.chaos [--data FOLDER] [--quick]

FOLDER holds the public data sets `circadapt` and `pbx9501`; without it only the synthetic cases run.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxemu as je

Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def ishigami(x: np.ndarray) -> np.ndarray:
    a, b, c = np.pi * (2 * x.T - 1)
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def sobol_g(x: np.ndarray) -> np.ndarray:
    weights = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
    return ((np.abs(4 * x - 2) + weights) / (1 + weights)).prod(axis=1)


def friedman(x: np.ndarray) -> np.ndarray:
    return 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]


def ridge(x: np.ndarray) -> np.ndarray:
    return np.exp(x @ (1 / np.arange(2, x.shape[1] + 2)))


# The function, the numbers of inputs and of runs, and the noise's deviation.
SYNTHETIC: dict[str, tuple[Callable[[np.ndarray], np.ndarray], int, int, float]] = {
    "Ishigami": (ishigami, 3, 40, 0),
    "Ishigami, more runs": (ishigami, 3, 96, 0),
    "Sobol's g": (sobol_g, 8, 96, 0),
    "Friedman with noise": (friedman, 8, 96, 1),
    "an exponential ridge": (ridge, 45, 320, 0),
}


def synthetic(name: str, repeats: int) -> Iterator[Split]:
    function, inputs, runs, noise = SYNTHETIC[name]
    for seed in range(repeats):
        rng = np.random.default_rng(seed)
        x = rng.uniform(size=(runs + 2000, inputs))
        y = function(x) + noise * rng.normal(size=len(x))
        yield x[:runs], y[:runs], x[runs:], y[runs:]


def measured(x: pd.DataFrame, y: pd.DataFrame, runs: int, repeats: int) -> Iterator[Split]:
    """Each repeat takes other runs and another output."""
    for seed in range(repeats):
        order, output = np.random.default_rng(seed).permutation(len(x)), y.iloc[:, 3 * seed % y.shape[1]]
        points, values = x.to_numpy()[order], output.to_numpy()[order]
        yield points[:runs], values[:runs], points[runs:], values[runs:]


def row(name: str, splits: Iterator[Split], *, on_cube: bool = False) -> str:
    ratios, held, errors, sizes, warned = [], [], [], (0, 0), 0
    for x, y, new, truth in splits:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", je.AccuracyWarning)
            model = je.fit_pce(x, y, [(0, 1)] * x.shape[1] if on_cube else None)
        errors.append(np.mean((np.asarray(model(new)) - truth) ** 2) / y.var())
        ratios.append(model.report.error / errors[-1])
        held.append(float(je.metrics.coverage(model, new, truth)))
        sizes, warned = x.shape, warned + (not model.report.converged)
    cells = [name, sizes[1], sizes[0], f"{np.median(errors):.2g}"]
    cells += [f"{np.median(v):.2f} ({min(v):.2f} to {max(v):.2f})" for v in (ratios, held)]
    return "| " + " | ".join(map(str, [*cells, warned])) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    repeats = 1 if options.quick else options.repeats
    print(
        "| case | inputs | runs | error | estimate over error | 90% band holds | warned |\n"
        + "|---" * 7
        + "|"
    )
    for name in list(SYNTHETIC)[: 1 if options.quick else None]:
        print(row(name, synthetic(name, repeats), on_cube=True), flush=True)
    if options.data:
        heart = [pd.read_csv(options.data / f"circadapt/{name}.csv") for name in ("parameters", "outputs")]
        gold = pd.read_csv(options.data / "pbx9501/gold.csv")
        for name, x, y, sizes in [
            ("circadapt", *heart, (96, 320)),
            ("pbx9501", gold.iloc[:, 10:], gold.iloc[:, :10], (40, 320)),
        ]:
            for runs in sizes:
                print(row(name, measured(x, y, runs, repeats)), flush=True)


if __name__ == "__main__":
    main()
