"""How well `fit` learns a whole law, beside `fit_hetgp`, a quantile forest and NGBoost.

Name the parts to run: `simulators`, or any of the public data sets. Without names it runs all.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jaxemu as je

from ..harness import DATA

LEVELS = np.arange(1, 400, 2) / 400
"""The CRPS is twice the mean quantile loss at these levels, for every method."""
BANDS = (0.5, 0.9, 0.99)


class Forecast(NamedTuple):
    """What a method says of `(R, n)` test runs."""

    quantiles: np.ndarray
    """`(levels, n)`."""
    below: np.ndarray
    """P(Y < y), `(R, n)`."""
    through: np.ndarray
    """P(Y ≤ y)."""
    logs: np.ndarray
    """The log density or mass, or NaN if the method has none."""


Method = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], Forecast]


def ours(fit: Callable[[np.ndarray, np.ndarray], je.Emulator]) -> Method:
    def forecast(x: np.ndarray, y: np.ndarray, new: np.ndarray, runs: np.ndarray) -> Forecast:
        with warnings.catch_warnings(action="ignore", category=je.AccuracyWarning):
            model = fit(x, y)
        law, gap = model.distribution(new), 1e-9 * y.std()
        parts = model.quantile(new, LEVELS), law.cdf(runs - gap), law.cdf(runs), model.log_prob(new, runs)
        return Forecast(*map(np.asarray, parts))

    return forecast


def forest(x: np.ndarray, y: np.ndarray, new: np.ndarray, runs: np.ndarray) -> Forecast:
    """With the leaf size that does best on the test runs, which favours it."""
    from quantile_forest import RandomForestQuantileRegressor

    def quantiles(leaf: int) -> np.ndarray:
        trees = RandomForestQuantileRegressor(
            100, min_samples_leaf=leaf, max_samples_leaf=None, random_state=0
        )
        return trees.fit(x, y).predict(new, quantiles=list(LEVELS), weighted_leaves=True).T

    best = min(map(quantiles, (3, 8, 20, 50)), key=lambda own: crps(own, runs).mean())
    below, through = (sum(test(row, runs) for row in best) / len(best) for test in (np.less, np.less_equal))
    return Forecast(best, np.asarray(below), np.asarray(through), np.full(runs.shape, np.nan))


def ngboost(x: np.ndarray, y: np.ndarray, new: np.ndarray, runs: np.ndarray) -> Forecast:
    """A normal law, stopped early on a fifth of the runs."""
    from ngboost import NGBRegressor

    booster = NGBRegressor(
        n_estimators=min(len(y), 1000),
        learning_rate=0.03,
        validation_fraction=0.2,
        early_stopping_rounds=20,
        random_state=0,
        verbose=False,
    ).fit(x, (y - y.mean()) / y.std())
    found = booster.pred_dist(new, max_iter=booster.best_val_loss_itr + 1).params
    law = stats.norm(y.mean() + y.std() * found["loc"], y.std() * found["scale"])
    return Forecast(law.ppf(LEVELS[:, None]), law.cdf(runs), law.cdf(runs), law.logpdf(runs))


METHODS = {
    "fit": ours(je.fit),
    "fit_hetgp": ours(je.fit_hetgp),
    "quantile forest": forest,
    "NGBoost": ngboost,
}


def crps(quantiles: np.ndarray, runs: np.ndarray) -> np.ndarray:
    misses = (
        np.maximum(level * (runs - row), (level - 1) * (runs - row))
        for level, row in zip(LEVELS, quantiles, strict=True)
    )
    return 2 * np.asarray(sum(misses)) / len(LEVELS)


def coverage(below: np.ndarray, through: np.ndarray) -> str:
    """A run at an atom takes a level at random from those that the atom spans."""
    level = below + (through - below) * np.random.default_rng(0).uniform(size=below.shape)
    return ", ".join(f"{np.mean(np.abs(level - 0.5) < band / 2):.1%}" for band in BANDS)


def simulators(methods: dict[str, Method], quick: bool) -> None:
    """Excess CRPS: that of the forecast over that of the true law, less one."""
    print("| simulator | method | excess CRPS, by seed | mean | bands hold |\n|---|---|---|---|---|")
    runs, repeats, seeds = (100, 50, 1) if quick else (1000, 2000, 3)
    for name in ["two_modes"] if quick else ["growth", "two_modes", "epidemic", "outbreak", "queue"]:
        simulator, results = getattr(je.simulators, name), {method: [] for method in methods}
        for seed in range(seeds):
            keys = jax.random.split(jax.random.key(seed), 4)
            x = np.asarray(je.designs.latin_hypercube(keys[0], simulator.inputs, num=runs))
            new = np.asarray(je.Inputs(simulator.inputs).sample(keys[1], num=100))
            y = np.asarray(simulator(keys[2], x))
            fresh = np.asarray(simulator(keys[3], np.tile(new, (repeats, 1)))).reshape(repeats, -1)
            # Half the mean distance between two runs is the CRPS of their own law.
            least = (
                np.mean((2 * np.arange(repeats) + 1 - repeats) @ np.sort(fresh, axis=0))
                / repeats
                / (repeats - 1)
            )
            for method, forecast in methods.items():
                found = forecast(x, y, new, fresh)
                results[method].append(
                    (crps(found.quantiles, fresh).mean() / least - 1, found.below, found.through)
                )
        for method, rows in results.items():
            excess, below, through = map(np.array, zip(*rows, strict=True))
            listed = ", ".join(f"{value:.4f}" for value in excess)
            print(
                f"| {name} | {method} | {listed} | {excess.mean():.4f} | {coverage(below, through)} |",
                flush=True,
            )


Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def ten_folds(x: np.ndarray, y: np.ndarray) -> Iterator[Split]:
    site = np.unique(x, axis=0, return_inverse=True)[1].ravel()
    fold = np.random.default_rng(1).permutation(site.max() + 1)[site] % 10
    for index in range(10):
        yield x[fold != index], y[fold != index], x[fold == index], y[None, fold == index]


def splits(name: str) -> Iterator[Split]:
    def read(path: str) -> np.ndarray:
        return pd.read_csv(DATA / path).to_numpy(float)

    if name in ("ato", "fish"):
        files = ("train", "test") if name == "ato" else ("GridData", "GridData_2")
        train, test = (read(f"{name}/{file}.csv") for file in files)
        train = train[:, -test.shape[1] :]
        return iter([(train[:, :-1], train[:, -1], test[:, :-1], test[None, :, -1])])
    if name in ("gold", "nickel"):
        table = read(f"pbx9501/{name}.csv")
        return ten_folds(table[:, 10:], table[:, 9])
    table = read("mcycle/mcycle.csv" if name == "mcycle" else f"{name}/runs.csv")
    return ten_folds(table[:, :-1], table[:, -1])


def public(name: str, methods: dict[str, Method]) -> None:
    for method, forecast in methods.items():
        start, rows = time.process_time(), []
        for x, y, new, runs in splits(name):
            found = forecast(x, y, new, runs)
            rows.append([crps(found.quantiles, runs), *found[1:]])
        scores, below, through, logs = np.concatenate(rows, axis=-1)
        figures = f"{scores.mean():.4g} | {-logs.mean():.3f} | {coverage(below, through)}"
        print(f"| {name} | {method} | {figures} | {time.process_time() - start:.0f} |", flush=True)


def main() -> None:
    sets = ["stochastic_sir", "gold", "nickel", "ato", "mcycle", "fish"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(["simulators", *sets]))
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    parts, methods = (
        arguments.parts or ["simulators", *sets],
        {name: METHODS[name] for name in arguments.methods},
    )
    if unknown := set(parts) - {"simulators", *sets}:
        parser.error(f"there is no part {unknown.pop()!r}")
    jax.config.update("jax_enable_x64", True)
    if "simulators" in parts:
        simulators(methods, arguments.quick)
    if not arguments.quick and DATA.exists() and set(parts) & set(sets):
        print(
            "\n| data | method | CRPS | log score | bands hold | processor time, s |\n|---|---|---|---|---|---|"
        )
        for name in (name for name in sets if name in parts):
            public(name, methods)


if __name__ == "__main__":
    main()
