"""How well `fit_hetgp` predicts: three public data sets, constant noise, and random functions at few sites."""

import argparse
import warnings
from collections.abc import Callable

import jax
import numpy as np
from scipy import stats

import jaxemu as je

from ..harness import DATA

Predictor = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def ours(method: str) -> Predictor:
    def predict(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        model = je.fit_hetgp(x, y, method=method, tol=1e-3)
        padded = np.resize(new, (max(len(new), 32), new.shape[1]))  # Folds then share a compilation.
        return np.asarray(model.mean(padded))[: len(new)], np.asarray(model.variance(padded))[: len(new)]

    return predict


def hetgpy_predict(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    import hetgpy

    model, low, span = hetgpy.hetGP(), x.min(axis=0), np.ptp(x, axis=0)
    with warnings.catch_warnings(action="ignore"):
        model.mle((x - low) / span, (y - y.mean()) / y.std(), covtype="Matern5_2")
    parts = model.predict((new - low) / span)
    return y.mean() + y.std() * parts["mean"], y.var() * (parts["sd2"] + parts["nugs"])


def cross_validate(predict: Predictor, x: np.ndarray, y: np.ndarray, folds: int) -> np.ndarray:
    """Each run's predicted mean and variance, with its site in the fold that was left out."""
    site = np.unique(x, axis=0, return_inverse=True)[1].ravel()
    fold, moments = np.random.default_rng(1).permutation(site.max() + 1)[site] % folds, np.zeros((2, len(y)))
    for index in range(folds):
        moments[:, fold == index] = predict(x[fold != index], y[fold != index], x[fold == index])
    return moments


def show(data: str, method: str, y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> None:
    law = stats.norm(mean, np.sqrt(variance))
    rmse, inside = np.sqrt(np.mean((mean - y) ** 2)), np.mean(np.abs(law.cdf(y) - 0.5) < 0.45)
    print(f"| {data} | {method} | {-law.logpdf(y).mean():.3f} | {rmse:.3g} | {inside:.1%} |", flush=True)


def sparse_design(rng: np.random.Generator, sites: int) -> tuple[np.ndarray, ...]:
    """Runs of a random function of eight inputs, and new ones: a Matérn 5/2 draw, in every other case with a kink."""
    lengths, spread = np.exp(rng.normal(0.4, 0.8, 8)), np.sqrt(rng.chisquare(5, (300, 1)) / 5)
    frequencies, phases = rng.normal(size=(300, 8)) / spread / lengths, rng.uniform(0, 2 * np.pi, 300)
    x = rng.uniform(size=(sites + 500, 8))
    mean = np.cos(x @ frequencies.T + phases) @ rng.normal(size=300)
    mean = np.minimum(mean, np.median(mean)) if rng.integers(2) else mean
    y = mean / mean.std() + rng.uniform(0.05, 0.3) * np.exp(x[:, 0] - 0.5) * rng.normal(size=len(x))
    return x[:sites], y[:sites], x[sites:], y[sites:]


def read(name: str) -> np.ndarray:
    return np.loadtxt(DATA / name, delimiter=",", skiprows=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    methods = {name: ours(name) for name in ("auto", "homoscedastic")}
    print("| data | method | log score | RMSE | 90% band holds |\n|---|---|---|---|---|")

    rng, repeats = np.random.default_rng(1), 2 if quick else 20
    x = rng.uniform(size=(repeats, 590, 1))
    y = np.sin(8 * x[..., 0]) + 0.3 * rng.normal(size=x.shape[:2])
    for name, predict in methods.items():
        moments = np.array([predict(a[:90], b[:90], a[90:]) for a, b in zip(x, y, strict=True)])
        show("constant noise", name, y[:, 90:], moments[:, 0], moments[:, 1])
    for sites in [] if quick else [24, 48, 96]:
        cases = [sparse_design(rng, sites) for _ in range(40)]
        for name, predict in methods.items():
            moments = np.array([predict(*case[:3]) for case in cases])
            show(f"{sites} sites", name, np.array([case[3] for case in cases]), moments[:, 0], moments[:, 1])
    if quick or not DATA.exists():
        return

    table = read("mcycle/mcycle.csv")
    for name, predict in (methods | {"er-se": ours("er-se"), "hetGPy": hetgpy_predict}).items():
        show("mcycle", name, table[:, 1], *cross_validate(predict, table[:, :1], table[:, 1], 10))
    table = read("eeuq_building/training.csv")
    logs = np.log(table[:, 7:]).T
    for name, predict in methods.items():
        moments = np.array([cross_validate(predict, table[:, :7], column, 10) for column in logs])
        show("eeuq_building", name, logs, moments[:, 0], moments[:, 1])
    train, test = read("ato/train.csv"), read("ato/test.csv")
    for name, predict in methods.items():
        show("ato", name, test[:, -1], *predict(train[:, :-1], train[:, -1], test[:, :-1]))


if __name__ == "__main__":
    main()
