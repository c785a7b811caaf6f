"""How often 90% intervals of shares hold the truth, through models fitted to few runs.

python -m bench.studies.sensitivity [--quick] [--seeds N] [--method function|gp|pce]
"""

import argparse
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxemu as je

KINDS = ("first", "total", "shapley")
WEIGHTS, RHO = np.array([0, 1, 4.5, 9]), 0.6


def from_terms(terms: dict[tuple[int, ...], float], size: int) -> np.ndarray:
    """The three kinds of share, from the variances of the terms of independent inputs."""
    weights = (lambda u: len(u) == 1, lambda u: 1, lambda u: 1 / len(u))
    shares = [[sum(v * w(u) for u, v in terms.items() if i in u) for i in range(size)] for w in weights]
    return np.array(shares) / sum(terms.values())


def cases() -> dict[str, tuple]:
    """From a name to the simulator's mean, its noise's standard deviation, the inputs, the runs and the truth."""
    ishigami = {(0,): (1 + 0.02 * np.pi**4) ** 2 / 2, (1,): 49 / 8, (0, 2): 0.08 * np.pi**8 / 225}
    subsets = [u for k in range(4) for u in itertools.combinations(range(4), k + 1)]
    g = {u: float(np.prod(1 / (3 * (1 + WEIGHTS[list(u)]) ** 2))) for u in subsets}
    dependent = [
        [1, (1 + 2 * RHO) ** 2, (2 + RHO) ** 2],
        [1, 1 - RHO**2, 4 - 4 * RHO**2],
        [1, 1 + 2 * RHO + 1.5 * RHO**2, 4 + 2 * RHO - 1.5 * RHO**2],
    ]
    return {
        "Ishigami": (
            lambda x: jnp.sin(x[..., 0]) * (1 + 0.1 * x[..., 2] ** 4) + 7 * jnp.sin(x[..., 1]) ** 2,
            0.0,
            je.Inputs([(-np.pi, np.pi)] * 3),
            100,
            from_terms(ishigami, 3),
        ),
        "Sobol's g": (
            lambda x: ((abs(4 * x - 2) + WEIGHTS) / (1 + WEIGHTS)).prod(axis=-1),
            0.0,
            je.Inputs([(0, 1)] * 4),
            150,
            from_terms(g, 4),
        ),
        "dependent, noisy": (
            lambda x: x.sum(axis=-1),
            1.0,
            je.Inputs([stats.norm(), stats.norm(), stats.norm(0, 2)], {("x2", "x3"): RHO}),
            100,
            np.array(dependent) / (7 + 4 * RHO),
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--method", choices=["function", "gp", "pce"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", je.AccuracyWarning)
    methods = (
        [options.method] if options.method else ["function"] if options.quick else ["function", "gp", "pce"]
    )
    print(
        "| function | runs | model | intervals hold | mean width | rms error | largest error |\n"
        + "|---" * 7
        + "|"
    )
    for method, (name, (mean, sd, inputs, runs, truth)) in itertools.product(methods, cases().items()):
        held, widths, errors = [], [], []
        if method == "function":  # It has no noise, so its Shapley shares sum to one.
            truth, runs = truth / truth[2].sum(), 0
        for seed in range(1 if options.quick else options.seeds):
            design, key = jax.random.split(jax.random.key(seed))
            model = mean
            if method != "function":
                x = np.asarray(je.designs.latin_hypercube(design, inputs, num=runs))
                y = np.asarray(mean(x)) + sd * np.random.default_rng(seed).normal(size=runs)
                model = je.fit_pce(x, y, inputs) if method == "pce" else je.fit_gp(x, y, noise=sd > 0)
            s = je.sensitivity(model, inputs, key=key)
            lower, upper = np.stack([s.interval(kind) for kind in KINDS], axis=1)
            held.append((lower - 1e-9 <= truth) & (truth <= upper + 1e-9))
            widths.append(upper - lower)
            errors.append([getattr(s, kind) for kind in KINDS] - truth)
        figures = f"{np.mean(held):.2f} | {np.mean(widths):.2g} | {np.sqrt(np.mean(np.square(errors))):.2g}"
        print(f"| {name} | {runs} | {method} | {figures} | {np.abs(errors).max():.2g} |", flush=True)
        if options.quick:
            break


if __name__ == "__main__":
    main()
