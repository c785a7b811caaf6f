"""A heteroscedastic fit of up to a million runs of eight inputs, whose time should be linear in the runs."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

import jaxemu as je

from ..harness import Row, Setting, timed


def simulate(size: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Inputs, runs, and their true mean and deviation."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(size, 8))
    mean = (
        np.sin(6 * x[:, 0] * x[:, 1])
        + 2 * (x[:, 2] - 0.5) ** 2
        + np.abs(x[:, 3] - x[:, 4])
        + x[:, 5] * x[:, 6] * x[:, 7]
    )
    sd = 0.05 + 0.4 * x[:, 0] * x[:, 5]
    return x, mean + sd * rng.normal(size=size), mean, sd


def run(setting: Setting) -> Iterator[Row]:
    new, runs, mean, sd = simulate(200 if setting.quick else 10_000, 1)
    for size in (200,) if setting.quick else (250_000, 1_000_000) if setting.scale == 1 else ():
        x, y = simulate(size, 0)[:2]
        fit = timed(lambda x=x, y=y: je.fit_hetgp(x, y, solver="neighbours"), repeats=0)
        law = stats.norm(np.asarray(fit.result.mean(new)), np.sqrt(fit.result.variance(new)))
        errors = (
            f"{fit.result.report.neighbours} neighbours; the mean is off by {np.std(law.mean() - mean):.4f}; "
            f"log score {-law.logpdf(runs).mean():.3f}, the truth's {-stats.norm(mean, sd).logpdf(runs).mean():.3f}; "
            f"90% band {np.mean(abs(law.cdf(runs) - 0.5) < 0.45):.1%}"
        )
        yield Row(
            f"heteroscedastic fit, {size:,} runs of 8 inputs",
            fit,
            target="900 s and 6144 MiB at 1e6",
            errors=errors,
        )
