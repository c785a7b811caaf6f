"""How often `validate` says that a model is not calibrated: false alarms for right laws, and power for wrong ones."""

import argparse
import warnings
from collections.abc import Callable

import jax
import numpy as np

import jaxemu as je

Errors = Callable[[np.random.Generator, np.ndarray], np.ndarray]


def normal(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    return rng.normal(size=len(x))


ERRORS: dict[str, Errors] = {
    "right": normal,
    "1.25 times as wide": lambda rng, x: 1.25 * normal(rng, x),
    "1.5 times as wide": lambda rng, x: 1.5 * normal(rng, x),
    "twice as wide": lambda rng, x: 2 * normal(rng, x),
    "half as wide": lambda rng, x: 0.5 * normal(rng, x),
    "shifted by half a deviation": lambda rng, x: 0.5 + normal(rng, x),
    "exponential": lambda rng, x: rng.exponential(size=len(x)) - 1,
    "two modes": lambda rng, x: 0.93 * rng.choice([-1, 1], len(x)) + 0.37 * normal(rng, x),
    "spread in proportion to an input": lambda rng, x: 3**0.5 * x[:, 1] * normal(rng, x),
}


def alarms(seeds: int, case: Callable[[np.random.Generator], je.Report]) -> str:
    return f"{np.mean([not case(np.random.default_rng(seed)).calibrated for seed in range(seeds)]):.0%}"


def known_law(seeds: int, sizes: tuple[int, ...]) -> None:
    """A constant fitted to many values of ±1 predicts the standard normal law everywhere."""
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 40)] * 2), axis=-1).reshape(-1, 2)
    signs = np.tile([1.0, -1.0], len(grid))
    model = je.fit_pce(np.repeat(grid, 2, axis=0), signs, degree=1, q=1, terms=1)
    print("| the errors are |", " | ".join(f"{size} runs" for size in sizes), "|")
    print("|---" * (len(sizes) + 1) + "|")
    for name, errors in ERRORS.items():

        def case(rng: np.random.Generator, size: int, errors: Errors = errors) -> je.Report:
            x = rng.uniform(size=(size, 2))
            return je.validate(model, x, errors(rng, x))

        print(
            f"| {name} |",
            " | ".join(alarms(seeds, lambda r, n=n: case(r, n)) for n in sizes),
            "|",
            flush=True,
        )

    def replicates(rng: np.random.Generator, factor: float) -> je.Report:
        errors = 0.5 * rng.normal(size=(1, 20)) + 0.75**0.5 * rng.normal(size=(50, 20))
        return je.validate(model, rng.uniform(size=(20, 2)), factor * errors)

    field = je.kl(je.covariance.Gaussian(0.5), je.domains.Box([0], [1]).mesh(30), modes=6)
    modes = np.asarray(field.modes()) * np.sqrt(field.eigenvalues)

    def curves(count: int) -> Callable[[np.random.Generator, float], je.Report]:
        return lambda rng, factor: je.validate(field, None, factor * rng.normal(size=(count, 6)) @ modes.T)

    print("\n| dependent runs | right | 1.5 times as wide | twice as wide |\n|---|---|---|---|")
    for name, dependent in {
        "20 sites of 50 replicates, which share a quarter of the variance": replicates,
        **{f"{count} smooth trajectories of 30 points": curves(count) for count in (5, 30, 200)},
    }.items():
        shares = (alarms(seeds, lambda r, f=f, d=dependent: d(r, f)) for f in (1, 1.5, 2))
        print(f"| {name} |", " | ".join(shares), "|", flush=True)


def fitted(seeds: int) -> None:
    def runs(rng: np.random.Generator, count: int, varying: bool) -> tuple[np.ndarray, np.ndarray]:
        x = rng.uniform(size=(count, 2))
        return x, np.sin(4 * x[:, 0]) + x[:, 1] + (0.4 * x[:, 1] if varying else 0.2) * normal(rng, x)

    print("\n| the noise is | cross-validated | on 2000 new runs |\n|---|---|---|")
    for name, varying in [("constant, as the model assumes", False), ("in proportion to an input", True)]:
        found = []
        for rng in map(np.random.default_rng, range(seeds)):
            model = je.fit_gp(*runs(rng, 200, varying), je.covariance.Gaussian(1.0), noise=True)
            found.append(
                [
                    je.validate(model, folds=5).calibrated,
                    je.validate(model, *runs(rng, 2000, varying)).calibrated,
                ]
            )
        print(
            f"| {name} |", " | ".join(f"{1 - share:.0%}" for share in np.mean(found, axis=0)), "|", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to prove that the study runs")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", je.AccuracyWarning)
    known_law(1 if quick else 100, (20,) if quick else (30, 100, 300, 3000))
    if not quick:
        fitted(30)


if __name__ == "__main__":
    main()
