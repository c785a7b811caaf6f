"""Curves and fields as functions of the inputs: the error, and how often each 90% band holds."""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxemu as je

from ..harness import DATA

TIMES = np.linspace(0, 1, 200)


class Case(NamedTuple):
    """The first `train` runs are fitted, and the others are predicted."""

    name: str
    x: np.ndarray
    y: np.ndarray
    domain: object
    train: int


def pulses(x: np.ndarray, times: np.ndarray = TIMES) -> np.ndarray:
    """A narrow pulse whose place, width and height are the three inputs, on the unit cube."""
    place, width, height = (0.2 + 0.6 * x[:, :1], 0.02 + 0.02 * x[:, 1:2], 1 + x[:, 2:])
    return height * np.exp(-(((times - place) / width) ** 2) / 2)


def pulse_case(seed: int, train: int = 80, noise: float = 0.0) -> Case:
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(train + 200, 3))
    y = pulses(x + noise * rng.normal(size=x.shape))
    return Case(f"pulse{', jittered' * bool(noise)}, seed {seed}", x, y, TIMES, train)


def walk_case(seed: int) -> Case:
    """Random walks whose drift and volatility are the inputs."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(700, 2))
    steps = 4 * x[:, :1] / 200 + (0.1 + 0.9 * x[:, 1:]) * rng.normal(size=(700, 200)) / 200**0.5
    return Case(f"random walks, seed {seed}", x, steps.cumsum(axis=1), TIMES, 300)


def darcy_case(train: int, cells: int = 45) -> Case:
    """Pressure as a function of the ten latent variables of a lognormal permeability."""
    square = je.domains.Box([0, 0], [1, 1])
    field = je.kl(je.covariance.Matern(0.5, 0.5), square, mean=1.0, modes=10, marginal="lognormal")
    latent = field.sample_latent(jax.random.key(0), num=train + 200)
    y = je.simulators.darcy(field.realize(latent, square.grid(cells, centres=True)).reshape(-1, cells, cells))
    return Case("Darcy pressure", np.asarray(latent), np.asarray(y), je.domains.Grid((cells, cells)), train)


def flyer_case() -> Case:
    data = np.load(DATA / "flyer" / "copper.npz")
    return Case("flyer", data["x"], data["velocity"], data["time"], 800)


def spiral_case() -> Case:
    data = np.load(DATA / "reaction_diffusion" / "runs.npz")
    return Case("reaction_diffusion", data["x"], data["y"], je.domains.Grid((50, 50)), 40)


def cases(names: list[str]) -> Iterator[Callable[[], Case]]:
    known = {
        "pulse": [functools.partial(pulse_case, seed) for seed in range(3)],
        "stochastic": [functools.partial(pulse_case, 0, 200, 0.04), functools.partial(walk_case, 0)],
        "darcy": [functools.partial(darcy_case, train) for train in (100, 400)],
        "reaction_diffusion": [spiral_case] * (DATA / "reaction_diffusion").exists(),
        "flyer": [flyer_case] * (DATA / "flyer").exists(),
    }
    for name in names or known:
        yield from known[name]


def error(mean: np.ndarray, truth: np.ndarray) -> float:
    """The RMSE over the root mean variance of the test runs."""
    return float(np.sqrt(np.mean((mean - truth) ** 2) / truth.var(axis=0).mean()))


def components_with_processes(x: np.ndarray, y: np.ndarray, new: np.ndarray, count: int = 8) -> np.ndarray:
    """The usual route: principal components, and one of scikit-learn's processes for each."""
    from sklearn.decomposition import PCA
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    pca, low, span = PCA(count), x.min(axis=0), np.ptp(x, axis=0)
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(x.shape[1]), nu=2.5) + kernels.WhiteKernel(
        1e-2
    )
    scores = [
        GaussianProcessRegressor(kernel, normalize_y=True)
        .fit((x - low) / span, own)
        .predict((new - low) / span)
        for own in pca.fit_transform(y.reshape(len(y), -1)).T
    ]
    return pca.inverse_transform(np.transpose(scores)).reshape(len(new), *y.shape[1:])


def row(case: Case, rival: bool) -> str:
    x, y, new, truth = case.x[: case.train], case.y[: case.train], case.x[case.train :], case.y[case.train :]
    model, axes = je.fit(x, y, domain=case.domain), tuple(range(1, y.ndim))
    lower, upper = np.asarray(model.band(new))
    # Far from a pulse the truth is 1e-100, and the band is exactly zero.
    slack = 1e-9 * np.abs(y).max()
    low, high = np.asarray(model.quantile(new, [0.05, 0.95]))
    held = [
        np.mean((low - slack <= truth) & (truth <= high + slack)),
        je.metrics.coverage(model.derive(jax.numpy.max), new, truth.max(axis=axes)),
        je.metrics.coverage(model.derive(jax.numpy.sum), new, truth.sum(axis=axes)),
        np.mean(((lower - slack <= truth) & (truth <= upper + slack)).all(axis=axes)),
    ]
    errors = [error(np.asarray(model.mean(new)), truth), model.report.error**0.5]
    theirs = f"{error(components_with_processes(x, y, new), truth):.3g}" if rival else ""
    cells = [
        case.name,
        case.train,
        getattr(model.report, "alignment", ""),
        *(f"{e:.3g}" for e in errors),
        theirs,
    ]
    return "| " + " | ".join(map(str, [*cells, *(f"{share:.0%}" for share in held)])) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.studies.curves", description=__doc__)
    parser.add_argument("cases", nargs="*", help="by default all")
    parser.add_argument("--alone", action="store_true", help="without scikit-learn")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to prove that the study runs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(
        "| case | runs | alignment | error | its estimate | rival's error | at a node | peak | total | whole run |"
    )
    print("|---" * 10 + "|")
    for make in [lambda: darcy_case(20, 5)] if options.quick else cases(options.cases):
        print(row(make(), not options.alone), flush=True)


if __name__ == "__main__":
    main()
