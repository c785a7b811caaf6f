"""The study of Yi and Taflanidis (section 5.4): emulators of the frame, over budgets and replicate shares.

Each repeat draws a training set, fits an emulator, and scores its law at fixed test scenarios against a Monte
Carlo reference. The defaults are the paper's whole grid, which takes about a week on one core; the flags pick a
part. Everything finished is kept under --out. A later run adds to it, and the table covers it all.
"""

import argparse
import functools
import itertools
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxemu as je

MOTIONS = {"boore": je.simulators.Boore, "rezaeian": je.simulators.Rezaeian, "vlachos": je.simulators.Vlachos}
METHODS = ("pr-se", "er-se", "auto")
OUTPUTS = je.simulators.ShearFrame.outputs
SINGLES = (200, 400, 600, 800, 1000)
PUBLISHED = {500: (0.15, "mostly under 0.15"), 1000: (0.15, "mostly under 0.15"), 1500: (0.1, "under 0.1")}
"""What the paper's text says of AD_KL at each budget. Its box plots give no numbers."""


class Design(NamedTuple):
    """`budget` runs: `singles` at sites of their own, and the rest in groups of `replicates`."""

    budget: int
    singles: int
    replicates: int

    @property
    def label(self) -> str:
        share = f"{100 * self.singles / self.budget:.0f}%"
        return share if self.replicates == 1 else f"{share}, rest ×{self.replicates}"


class Reference(NamedTuple):
    """Draws of the frame's inputs at the test scenarios, and the moments of the logarithm of its outputs."""

    features: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


Results = dict[tuple[str, Design, str], np.ndarray]
"""AD_KL, cc_m and cc_s as `(repeats, 3, outputs)`, by motion, design and method."""


def designs(options: argparse.Namespace) -> Iterator[Design]:
    for budget in options.budgets:
        counts = [round(share * budget) for share in options.shares] if options.shares else [*SINGLES, budget]
        for replicates, singles in itertools.product(options.replicates, sorted(set(counts))):
            if singles < budget:
                yield Design(budget, singles + (budget - singles) % replicates, replicates)
        if budget in counts:
            yield Design(budget, budget, 1)


def simulate(frame: Any, key: jax.Array, x: Any) -> np.ndarray:
    with jax.enable_x64(False):  # Twice as fast, and its rounding is far below the error of the time step.
        return np.asarray(frame(key, np.asarray(x)), float)


def frame_of(name: str, options: argparse.Namespace) -> Any:
    return je.simulators.ShearFrame(MOTIONS[name](dt=0.04, steps=1024) if options.quick else MOTIONS[name]())


def reference(name: str, options: argparse.Namespace) -> Reference:
    frame = frame_of(name, options)
    first, second, third = jax.random.split(jax.random.key(0), 3)
    scenarios = np.asarray(je.designs.latin_hypercube(first, frame.scenarios, num=options.scenarios))

    def experiment(key: jax.Array) -> np.ndarray:
        first, second = jax.random.split(key)
        return simulate(frame, second, frame.features(first, scenarios))

    folder = options.out / f"{name}-{options.scenarios}" / "reference"
    logs = np.log(np.asarray(je.replicate(experiment, second, num=options.runs, out=folder)))
    features = frame.features(third, scenarios, num=1 if name == "boore" else options.draws)
    return Reference(np.asarray(features), logs.mean(axis=0), logs.std(axis=0, ddof=1))


@functools.lru_cache(maxsize=64)
def training_set(frame: Any, key: bytes, design: Design) -> tuple[np.ndarray, np.ndarray]:
    first, second = jax.random.split(jax.random.wrap_key_data(np.frombuffer(key, np.uint32)))
    groups = (design.budget - design.singles) // design.replicates
    sites = np.asarray(je.designs.latin_hypercube(first, frame.inputs, num=design.singles + groups))
    x = np.repeat(sites, [design.replicates] * groups + [1] * design.singles, axis=0)
    return x, simulate(frame, second, x)


def fit(frame: Any, x: np.ndarray, y: np.ndarray, method: str, as_published: bool) -> Any:
    if not as_published:
        return je.fit_hetgp(x, y, transform="log", method=method)
    covariance = je.covariance.PowerExponential(np.ptp(x, axis=0))
    trend = [i for i, name in enumerate(frame.names) if name in ("magnitude", "log_intensity")]
    return je.fit_hetgp(x, y, covariance, trend, "log", method)


def home(name: str, options: argparse.Namespace) -> Path:
    """The folder of a motion's cases. Only what shares a test set and a covariance is tabulated together."""
    test = f"{options.runs}-{options.draws}" + "-paper" * options.paper_covariance
    return options.out / f"{name}-{options.scenarios}" / test


def score(
    name: str, truth: Reference, design: Design, method: str, output: str, options: argparse.Namespace
) -> None:
    """Run one case's repeats, and leave their `(repeats, 3)` scores in its folder."""
    frame, column = frame_of(name, options), OUTPUTS.index(output)

    def experiment(key: jax.Array) -> dict[str, Any]:
        # Every method and output sees the same training sets.
        x, y = training_set(frame, np.asarray(jax.random.key_data(key)).tobytes(), design)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", je.AccuracyWarning)
            model = fit(frame, x, y[:, column], method, options.paper_covariance and method != "auto")
        laws = je.risk.log_moments(model, truth.features), (truth.mean[:, column], truth.sd[:, column])
        values = [
            je.metrics.lognormal_divergence(*laws),
            je.metrics.median_correlation(*laws),
            je.metrics.dispersion_correlation(*laws),
        ]
        return {"scores": np.array(values), "converged": np.array(model.report.converged)}

    folder = home(name, options) / "_".join(map(str, (*design, method))) / output
    results = je.replicate(experiment, jax.random.key(1), num=options.repeats, batch=1, out=folder)
    if missed := options.repeats - int(np.sum(results["converged"])):
        print(f"{folder}: {missed} fit(s) missed the tolerance, and are scored all the same", file=sys.stderr)
    np.save(folder / "scores.npy", results["scores"])


def run(options: argparse.Namespace) -> None:
    for name in options.models:
        truth = reference(name, options)
        for design, method, output in itertools.product(designs(options), options.methods, options.outputs):
            if method != "pr-se" or design.replicates > 1:
                score(name, truth, design, method, output, options)


def collect(options: argparse.Namespace) -> Results:
    """Every case under `options.out` that is finished for all the outputs asked for."""
    results: Results = {}
    for name in MOTIONS:
        cases = [(folder.name.split("_"), folder) for folder in home(name, options).glob("*_*_*_*")]
        order = [(Design(*map(int, parts[:3])), METHODS.index(parts[3]), folder) for parts, folder in cases]
        for design, method, folder in sorted(order):
            files = [folder / output / "scores.npy" for output in options.outputs]
            if all(file.exists() for file in files):
                columns = [np.load(file) for file in files]
                repeats = min(map(len, columns))
                results[name, design, METHODS[method]] = np.stack([c[:repeats] for c in columns], axis=-1)
    return results


def table(results: Results, outputs: list[str]) -> str:
    """Medians over the repeats of the means over the outputs."""
    header = [
        "motion",
        "runs",
        "not replicated",
        "method",
        "repeats",
        "AD_KL",
        "range",
        "drift",
        "acceleration",
    ]
    rows = [[*header, "cc_m", "cc_s", "paper's AD_KL"], ["---"] * (len(header) + 3)]
    drifts = np.array([name.startswith("drift") for name in outputs])
    for (name, design, method), values in results.items():
        divergence, medians, spreads = values.mean(axis=2).T
        kinds = [
            f"{np.median(values[:, 0, k].mean(axis=1)):.3f}" if k.any() else "" for k in (drifts, ~drifts)
        ]
        extent = f"{divergence.min():.3f}–{divergence.max():.3f}" if len(values) > 1 else ""
        figures = [f"{np.median(divergence):.3f}", extent, *kinds]
        figures += [f"{np.median(medians):.3f}", f"{np.median(spreads):.2f}"]
        published = PUBLISHED[design.budget][1] if design.budget in PUBLISHED and method != "auto" else ""
        rows.append([name, str(design.budget), design.label, method, str(len(values)), *figures, published])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def box_plots(results: Results, path: Path) -> None:
    """A panel for each budget and motion, with a dot for each repeat and a dashed line at the paper's bound."""
    import matplotlib.pyplot as plt
    from matplotlib.patches import Patch

    names = list(dict.fromkeys(case[0] for case in results))
    budgets = sorted({case[1].budget for case in results})
    shown = {b: sorted({case[1] for case in results if case[1].budget == b}) for b in budgets}
    size = (len(names) * max(3.6, 0.9 * max(map(len, shown.values()))), 2.9 * len(budgets) + 0.4)
    figure, axes = plt.subplots(len(budgets), len(names), figsize=size, squeeze=False, layout="constrained")
    for (name, design, method), values in results.items():
        ax, index = axes[budgets.index(design.budget), names.index(name)], METHODS.index(method)
        place, divergence = shown[design.budget].index(design) + 0.27 * (index - 1), values[:, 0].mean(axis=1)
        style = {"boxprops": {"facecolor": f"C{index}", "alpha": 0.5}, "medianprops": {"color": "black"}}
        ax.boxplot(divergence, positions=[place], widths=0.22, patch_artist=True, showfliers=False, **style)
        ax.plot(np.full(len(values), place), divergence, ".", color=f"C{index}")
    for (budget, name), ax in zip(itertools.product(budgets, names), axes.ravel(), strict=True):
        ax.set_visible(ax.has_data())
        if budget in PUBLISHED:
            ax.axhline(PUBLISHED[budget][0], color="grey", linestyle="--", linewidth=1)
        ax.set_xticks(
            range(len(shown[budget])), [design.label.replace(", ", "\n") for design in shown[budget]]
        )
        ax.set(title=f"{name.title()}, {budget} runs", xlabel="runs not replicated", ylabel="AD_KL")
        ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    handles = [Patch(color=f"C{i}", alpha=0.5, label=method) for i, method in enumerate(METHODS)]
    figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def risk_curves(options: argparse.Namespace) -> str:
    """The exceedance curves of section 5.5 under `Boore`, with their intervals, beside plain Monte Carlo."""
    import matplotlib.pyplot as plt

    frame, budget, keys = (
        frame_of("boore", options),
        max(options.budgets),
        jax.random.split(jax.random.key(2), 4),
    )
    x, y = training_set(frame, np.asarray(jax.random.key_data(keys[0])).tobytes(), Design(budget, budget, 1))
    direct = simulate(
        frame, keys[1], je.Inputs(frame.hazard).sample(keys[2], num=options.scenarios * options.runs)
    )
    levels = np.geomspace(0.5, 10 / len(direct), 7)
    count = len(options.outputs)
    figure, axes = plt.subplots(1, count, figsize=(4.5 * count, 3.6), squeeze=False, layout="constrained")
    rows = ["| output | threshold | Monte Carlo | emulator | 90% interval |", "|---" * 5 + "|"]
    for output, ax in zip(options.outputs, axes[0], strict=True):
        column = OUTPUTS.index(output)
        thresholds = np.quantile(direct[:, column], 1 - levels)
        curve = je.risk.probability(
            fit(frame, x, y[:, column], "auto", False), frame.hazard, thresholds, key=keys[3]
        )
        je.plot.probability(curve, ax=ax).plot(thresholds, levels, "o", color="0.25", label="Monte Carlo")
        ax.set(xlabel=output)
        ax.legend()
        for parts in zip(
            thresholds, levels, *np.asarray([curve.value, curve.lower, curve.upper]), strict=True
        ):
            rows.append("| {} | {:.3g} | {:.2g} | {:.2g} | {:.2g} to {:.2g} |".format(output, *parts))
    figure.savefig(options.out / "seismic-risk.png", dpi=100)
    return "\n".join(rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.studies.seismic", description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="tiny sizes, only to prove that the study runs")
    add("--report", action="store_true", help="run nothing; tabulate and plot what --out holds")
    add("--risk", action="store_true", help="draw the risk curves of the largest budget instead")
    add("--repeats", type=int, default=15)
    add("--models", nargs="+", choices=MOTIONS, default=list(MOTIONS), help="the ground-motion models")
    add("--budgets", nargs="+", type=int, default=[500, 1000, 1500], help="runs in a training set")
    add(
        "--shares",
        nargs="+",
        type=float,
        help="shares of runs not replicated, 0 to 1; the paper's by default",
    )
    add("--replicates", nargs="+", type=int, default=[5, 10], help="runs at a replicated site")
    add("--methods", nargs="+", choices=METHODS, default=METHODS)
    add(
        "--paper-covariance",
        action="store_true",
        help="give PR-SE and ER-SE the paper's covariance and trend",
    )
    add("--outputs", nargs="+", choices=OUTPUTS, default=OUTPUTS)
    add("--scenarios", type=int, default=1000, help="test scenarios")
    add("--runs", type=int, default=200, help="reference runs of each test scenario")
    add("--draws", type=int, default=1000, help="draws of the ground-motion features in each test scenario")
    add(
        "--out", type=Path, default=Path("build/seismic-study"), help="the folder to write to and resume from"
    )
    with tempfile.TemporaryDirectory() as scratch:
        if parser.parse_args().quick:
            parser.set_defaults(repeats=2, models=["boore"], budgets=[60], shares=[0.5], replicates=[5])
            parser.set_defaults(methods=METHODS[:2], outputs=OUTPUTS[:1], scenarios=60, runs=10, draws=8)
            parser.set_defaults(out=Path(scratch))
        options = parser.parse_args()
        if not all(0 <= share <= 1 for share in options.shares or []) or min(options.replicates) < 2:
            parser.error("--shares must lie between 0 and 1, and --replicates must be at least 2")
        options.out = options.out / "quick" if options.quick else options.out
        jax.config.update("jax_enable_x64", True)
        if options.risk:
            options.out.mkdir(parents=True, exist_ok=True)
            print(risk_curves(options))
            return
        if not options.report:
            run(options)
        if not (results := collect(options)):
            parser.error(
                f"{options.out} holds no finished case for these flags (pr-se needs a share below 1)"
            )
        print(table(results, options.outputs))
        box_plots(results, options.out / "seismic-study.png")


if __name__ == "__main__":
    main()
