"""How accurate `risk.probability` and `active_learning` are, and how often their intervals hold, over seeds."""

import argparse
import math
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np
from scipy import integrate, stats

import jaxemu as je
from jaxemu.risk._result import Probability

from ..reliability_problems import AWKWARD, PUBLISHED, SMOOTH, Problem, normals

Rows = Iterator[tuple[str, float, list[tuple[Probability, float]]]]
"""A problem's name, its probability, and for each seed the result and its number of evaluations."""


def keys(seeds: int) -> list[jax.Array]:
    return [jax.random.key(seed) for seed in range(seeds)]


def functions(problems: dict[str, Problem], seeds: int) -> Rows:
    for name, (g, laws, truth) in problems.items():
        inputs = je.Inputs(laws)
        results = [je.risk.probability(g, inputs, 0.0, key=key, below=True) for key in keys(seeds)]
        yield name, truth, [(result, result.report.evaluations) for result in results]


def learned(problems: dict[str, Problem], seeds: int, budget: int) -> Rows:
    for name, (g, laws, truth) in problems.items():
        if math.isnan(truth):
            truth = float(
                je.risk.probability(g, laws, 0.0, key=jax.random.key(0), below=True, tol=0.003).value
            )
        simulator = jax.jit(jax.vmap(g))
        studies = [
            je.active_learning(simulator, laws, key=key, budget=budget, threshold=0.0, below=True)
            for key in keys(seeds)
        ]
        yield name, truth, [(study.probability, len(study.y)) for study in studies]


def noisy(seeds: int, budget: int = 1500) -> Rows:
    """A curved mean in two inputs, with normal noise that grows along the first."""

    def law(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return a + 0.7 * b + 0.3 * np.sin(b), 0.4 + 0.3 / (1 + np.exp(-a))

    def simulator(rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: rng.normal(*law(*x.T))

    axis, threshold = np.linspace(-8, 8, 401), 5.45
    a, b = np.meshgrid(axis, axis)
    density = stats.norm.sf(threshold, *law(a, b)) * stats.norm.pdf(a) * stats.norm.pdf(b)
    truth = integrate.trapezoid(integrate.trapezoid(density, axis), axis)
    studies = [
        je.active_learning(
            simulator(np.random.default_rng(seed)),
            normals(2),
            key=key,
            budget=budget,
            threshold=threshold,
            batch=375,
        )
        for seed, key in enumerate(keys(seeds))
    ]
    yield "a noisy simulator", truth, [(study.probability, len(study.y)) for study in studies]


PARTS: dict[str, Callable[[int], Rows]] = {
    "published": lambda seeds: functions(PUBLISHED, seeds),
    "awkward": lambda seeds: functions(AWKWARD, seeds),
    "branches": lambda seeds: learned({"four branches": PUBLISHED["four branches"]}, seeds, 40),
    "smooth": lambda seeds: learned(SMOOTH, seeds, 70),
    "noisy": noisy,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.studies.reliability", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--float64", action="store_true", help="compute in double precision")
    parser.add_argument("--quick", action="store_true", help="one problem, only to prove that the study runs")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.float64)
    warnings.simplefilter("ignore", je.AccuracyWarning)
    parts = (PARTS[name](options.seeds) for name in options.parts)
    print(
        "| problem | probability | evaluations | RMS error | worst error | interval holds | its half-width |"
    )
    print("|---" * 7 + "|")
    for rows in [functions({"RP22": PUBLISHED["RP22"]}, 2)] if options.quick else parts:
        for name, truth, results in rows:
            value, lower, upper = np.array([[p.value, p.lower, p.upper] for p, _ in results], float).T / truth
            figures = [
                f"{truth:.2e}",
                f"{np.mean([count for _, count in results]):,.0f}",
                f"{np.sqrt(np.mean((value - 1) ** 2)):.1%}",
                f"{value[np.abs(value - 1).argmax()] - 1:+.1%}",
                f"{((lower <= 1) & (upper >= 1)).sum()} of {len(results)}",
                f"{np.median(upper - lower) / 2:.1%}",
            ]
            print(f"| {name} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    main()
