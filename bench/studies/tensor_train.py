"""The three examples of the tensor-train paper: errors, ranks and factors beside the published ones."""

import argparse
import functools
from typing import Any

import jax
import numpy as np

import jaxemu as je

from .. import tt_examples as examples

# The paper's tolerance for the covariance, its two trains' errors, and its number of factors.
PUBLISHED = {
    "line": (1e-6, 3.9e-13, 1.1e-12, 5),
    "saddle": (1e-6, 2.1e-7, 6.9e-6, 11),
    "shell": (1e-5, 3.4e-6, 8.8e-4, 17),
}


def dense_eigenvalues(shape: Any, measure: str) -> np.ndarray:
    """The six largest of a dense Gauss-Legendre Nystrom matrix."""
    orders = [6, 14, 14] if len(shape.knots) == 3 else [24, 24]
    _, points, weights = jax.device_get(shape._quadrature(orders))
    roots = np.sqrt(weights if measure == "physical" else shape._rule(orders)[1])
    matrix = np.exp(-((points[:, None] - points[None]) ** 2).sum(axis=2))
    return np.linalg.eigvalsh(roots[:, None] * matrix * roots[None])[:-7:-1]


def row(name: str, measure: str, seeds: int) -> list[str]:
    shape, (tol, second, third, factors) = getattr(examples, name)(), PUBLISHED[name]
    function = examples.brownian if name == "line" else examples.gaussian
    exact = examples.BROWNIAN if name == "line" else dense_eigenvalues(shape, measure)
    fit = functools.partial(
        je.tt_kl, function, shape, explained=1, tol=tol, measure=measure, third_cumulant=function
    )
    fields = [fit(key=jax.random.key(seed)) for seed in range(seeds)]
    reports = [field.report for field in fields]

    def worst(entry: str) -> str:
        return f"{max(getattr(report, entry) for report in reports):.1e}"

    miss = max(np.abs(np.asarray(field.eigenvalues)[: len(exact)] - exact).max() for field in fields)
    return [
        f"{name}, {measure}",
        f"{reports[0].ranks[-1]}",
        f"{worst('error')} ({second:.1e})",
        f"{worst('cumulant_error')} ({third:.1e})",
        f"{miss / exact[0]:.1e}",
        worst("rebuilt_error"),
        f"{', '.join(map(str, sorted({report.factors for report in reports})))} ({factors})",
        worst("sampler_error"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the saddle alone, with one key")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    curved = [(name, measure) for name in ("saddle", "shell") for measure in ("parametric", "physical")]
    print(
        "| example | rank | `error` | `cumulant_error` | eigenvalues | `rebuilt_error` | `factors` | `sampler_error` |"
    )
    print("|---" * 8 + "|")
    for name, measure in curved[:1] if quick else [("line", "physical"), *curved]:
        print("| " + " | ".join(row(name, measure, 1 if quick else 3)) + " |", flush=True)


if __name__ == "__main__":
    main()
