"""The studies of Lüthen, Marelli and Sudret: errors over design sizes, trajectory counts and latent laws.

Each repeat draws new designs and trajectories. Errors are measured on one validation set a simulator.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import ndtri

import jaxemu as je

from ..jobs._chaos import median_error

# The paper's trajectory errors, by points a trajectory.
PUBLISHED = {
    "ishigami": {50: 1e-3, 100: 1e-5, 150: 1e-10},
    "borehole": {20: 1e-3, 30: 1e-7, 60: 1e-10},
    "heston": {50: 0.03, 100: 0.02, 150: 0.006},
}
LAWS = ("gaussian", "parametric-vine", "kde", "kde-vine", "auto")
COMPARED = (*LAWS, "PCE-KDE", "true trajectories")


def pce_kde(fitted: np.ndarray, num: int) -> np.ndarray:
    """The paper's baseline (Remark 1): at each point, a kernel density of the fitted trajectories, as a sample."""
    bandwidth = fitted.std(axis=0, ddof=1) * (4 / (3 * len(fitted))) ** 0.2
    each = -(-num // len(fitted))
    noise = ndtri((np.arange(each)[:, None] + np.random.default_rng(0).uniform(size=len(fitted))) / each)
    return (fitted + noise[:, :, None] * bandwidth).reshape(-1, fitted.shape[1])


def experiment(
    simulator: Any, points: int, count: int, new: jax.Array, fit: Callable[..., dict[str, Any]]
) -> Any:
    """One repeat: draw designs and trajectories, and pass them to `fit`."""

    @jax.jit
    def simulate(key: jax.Array) -> tuple[jax.Array, ...]:
        designs, events = jax.random.split(key, (2, count))
        x = jax.vmap(lambda key: je.designs.latin_hypercube(key, simulator.inputs, num=points))(designs)
        return x, jax.vmap(simulator)(events, x), jax.vmap(simulator, (0, None))(events, new)

    def run(key: jax.Array) -> dict[str, Any]:
        return fit(*jax.device_get(simulate(key)), jax.random.fold_in(key, 1))

    return run


def study(name: str, options: argparse.Namespace) -> tuple[dict, dict]:
    """The trajectory errors by design size, and the other errors by trajectory count."""
    simulator, sizes = getattr(je.simulators, name), list(PUBLISHED[name])
    new = je.designs.sobol(jax.random.key(1), simulator.inputs, num=options.validation)
    keys = jax.random.split(jax.random.key(2), options.draws)
    reference = np.zeros(0) if options.report else np.asarray(jax.vmap(simulator, (0, None))(keys, new))

    def trajectory_errors(x: np.ndarray, y: np.ndarray, truth: np.ndarray, _: jax.Array) -> dict[str, Any]:
        fits = {
            s: je.fit_spectral(x, y, simulator.inputs, selection=s, latent="gaussian")
            for s in options.selections
        }
        return {selection: median_error(field.trajectories(new), truth) for selection, field in fits.items()}

    def law_errors(x: np.ndarray, y: np.ndarray, truth: np.ndarray, key: jax.Array) -> dict[str, Any]:
        fields = {law: je.fit_spectral(x, y, simulator.inputs, latent=law) for law in options.laws}
        draws = {law: field.sample(key, new, num=options.draws) for law, field in fields.items()}
        field = fields[options.laws[-1]]
        draws |= {
            "PCE-KDE": pce_kde(np.asarray(field.trajectories(new)), options.draws),
            "true trajectories": truth,
        }
        errors = {law: je.metrics.marginal_error(sample, reference) for law, sample in draws.items()}
        return {
            **errors,
            "covariance": je.metrics.covariance_error(field.covariance(new), np.cov(reference.T)),
        }

    def repeat(points: int, count: int, fit: Callable[..., dict[str, Any]]) -> dict[str, np.ndarray]:
        out = options.out and options.out / f"{name}-{fit.__name__}-{points}-{count}"
        if options.report:
            return {path.strip("[']"): errors for path, errors in je.io.read_study(out)[1].items()}
        one = experiment(simulator, points, count, new, fit)
        return je.replicate(one, jax.random.key(0), num=options.repeats, out=out)

    by_size = {
        n: repeat(n, min(100, max(options.counts)), trajectory_errors)
        for n in sizes[: 1 if options.quick else 3]
    }
    middle = sizes[0 if options.quick else 1]
    return by_size, {count: repeat(middle, count, law_errors) for count in options.counts}


def box_plot(ax: Any, results: dict[int, dict[str, np.ndarray]], names: list[str]) -> None:
    width = 0.8 / len(names)
    for k, name in enumerate(names):
        ax.boxplot(
            [np.asarray(result[name]) for result in results.values()],
            positions=np.arange(len(results)) + (k - (len(names) - 1) / 2) * width,
            widths=0.85 * width,
            patch_artist=True,
            label=name,
            boxprops={"facecolor": f"C{k}", "linewidth": 0.5},
            medianprops={"color": "k"},
            flierprops={"markersize": 2},
        )
    ax.set(yscale="log", xticks=range(len(results)), xticklabels=list(results))


def report(results: dict[str, tuple[dict, dict]], options: argparse.Namespace) -> None:
    compared = [name for name in COMPARED if name in options.laws or name not in LAWS]
    print(
        "| simulator | points | paper |",
        " | ".join(options.selections),
        "|\n|---|---|---|" + "---|" * len(options.selections),
    )
    for name, (by_size, _) in results.items():
        for points, errors in by_size.items():
            cells = " | ".join(
                f"{np.median(errors[s]):.2g} (mean {np.mean(errors[s]):.2g})" for s in options.selections
            )
            print(f"| {name} | {points} | {PUBLISHED[name][points]:g} | {cells} |")
    print(
        "\n| simulator | trajectories |",
        " | ".join(compared),
        "| covariance error |\n|---|---|---|" + "---|" * len(compared),
    )
    for name, (_, by_count) in results.items():
        for count, errors in by_count.items():
            print(
                f"| {name} | {count} |",
                " | ".join(f"{np.mean(errors[c]):.3g}" for c in [*compared, "covariance"]),
                "|",
            )

    figure, axes = plt.subplots(
        2, len(results), figsize=(4.2 * len(results), 6.4), squeeze=False, layout="constrained"
    )
    for (top, bottom), (name, (by_size, by_count)) in zip(axes.T, results.items(), strict=True):
        box_plot(top, by_size, options.selections)
        top.plot([PUBLISHED[name][points] for points in by_size], "k*", label="paper")
        top.set(title=name.title(), xlabel="points a trajectory", ylabel="trajectory error")
        box_plot(bottom, by_count, compared)
        bottom.set(xlabel="trajectories", ylabel="marginal error")
    axes[0, 0].legend(fontsize="x-small", loc="upper right")
    figure.legend(*axes[1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=len(compared))
    if options.figure:
        figure.savefig(options.figure, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to prove that the study runs")
    parser.add_argument(
        "--report", action="store_true", help="run nothing; tabulate and plot what --out holds"
    )
    parser.add_argument("--repeats", type=int, default=50)
    parser.add_argument("--simulators", nargs="+", choices=list(PUBLISHED), default=list(PUBLISHED))
    parser.add_argument("--counts", nargs="+", type=int, default=[10, 30, 100, 300])
    parser.add_argument("--selections", nargs="+", default=["joint", "separate"])
    parser.add_argument("--laws", nargs="+", choices=LAWS, default=list(LAWS))
    parser.add_argument("--validation", type=int, default=1000, help="how many points to measure errors at")
    parser.add_argument(
        "--draws", type=int, default=10_000, help="how many trajectories to measure them with"
    )
    parser.add_argument("--out", type=Path, help="a folder to resume from")
    parser.add_argument("--figure", type=Path, help="where to write the box plots")
    options = parser.parse_args()
    if options.report and not options.out:
        parser.error("--report needs --out, the folder of a finished run")
    if options.quick:
        vars(options).update(
            repeats=2,
            simulators=["ishigami"],
            counts=[16],
            selections=["joint"],
            laws=["auto"],
            validation=32,
            draws=200,
        )
    jax.config.update("jax_enable_x64", True)
    report({name: study(name, options) for name in options.simulators}, options)


if __name__ == "__main__":
    main()
