"""The marginal error that each latent law leaves on the stochastic Ishigami function.

The function is linear in its two random parameters, so its two modes' scores are known exactly, and the error is
the law's alone. It is Eq. 20 of Lüthen, Marelli and Sudret, over that of the true trajectories used as a sample.
"""

import argparse
from collections.abc import Callable

import jax
import numpy as np
from scipy import stats

from jaxemu.latent._fit import KINDS, fit_standard

# The norms of sin(x2)^2 and x3^4 sin(x1), which the parameters multiply. The two are orthogonal.
NORMS = np.sqrt([3 / 8, np.pi**8 / 18])


def parameters(rng: np.random.Generator, num: int) -> np.ndarray:
    """`(num, 2)` lognormal parameters, joined by a Clayton copula of parameter 1.5."""
    u, w = rng.uniform(size=(2, num))
    v = ((w ** (-1.5 / 2.5) - 1) * u**-1.5 + 1) ** (-1 / 1.5)
    variance = np.log1p(np.array([0.1, 1.0]) ** 2)
    return np.array([7, 0.1]) * np.exp(np.sqrt(variance) * stats.norm.ppf([u, v]).T - variance / 2)


def marginal_error(points: int, num: int) -> Callable[[np.ndarray], float]:
    """The error of a sample of parameters whose size divides `num`."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-np.pi, np.pi, (3, points))
    factors = np.stack([np.sin(x[1]) ** 2, x[2] ** 4 * np.sin(x[0])], axis=1)
    truth = np.sort(factors @ parameters(rng, num).T)
    sd = truth.std(axis=1)

    def error(sample: np.ndarray) -> float:
        quantiles = np.repeat(np.sort(factors @ sample.T), num // len(sample), axis=1)
        return np.mean(np.sqrt(np.mean((quantiles - truth) ** 2, axis=1)) / sd)

    return error


def emulated(sample: np.ndarray, kind: str, seed: int, num: int) -> np.ndarray:
    mean, root = sample.mean(axis=0), np.sqrt(len(sample))
    left, values, right = np.linalg.svd((sample - mean) * NORMS, full_matrices=False)
    draws = np.asarray(fit_standard(left * root, kind)[0].sample(jax.random.key(seed), num=num))
    return mean + (draws * values / root) @ right / NORMS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to prove that the study runs")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    counts, seeds, num = ((30,), 2, 600) if quick else ((30, 100, 300), 40, 12_000)
    error = marginal_error(64, num)
    samples = [[parameters(np.random.default_rng([n, seed]), n) for seed in range(seeds)] for n in counts]
    plain = [np.mean([error(sample) for sample in group]) for group in samples]
    print("| kind |", " | ".join(f"R = {count}" for count in counts), "|")
    print("|---" * (len(counts) + 1) + "|")
    for kind in KINDS[:4] if quick else KINDS:
        errors = [[error(emulated(s, kind, seed, num)) for seed, s in enumerate(group)] for group in samples]
        print(
            f'| `"{kind}"` |',
            " | ".join(f"{r:.2f}" for r in np.mean(errors, axis=1) / plain),
            "|",
            flush=True,
        )


if __name__ == "__main__":
    main()
