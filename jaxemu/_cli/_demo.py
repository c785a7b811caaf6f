"""`jaxemu demo`: check an emulator of the Heston model, then go from the laws of a simulator's inputs to a report."""

import argparse
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas

import jaxemu as je
from jaxemu._errors import InputError
from jaxemu._files.paths import check_writable, replacing
from jaxemu._model.field import RandomField
from jaxemu._staging import progress
from jaxemu.plot._axes import pyplot

from ._progress import shown

_TRAJECTORIES, _POINTS, _FRESH, _CHECKS = 200, 60, 2000, 64
_RUNS, _TRUE_RUNS, _LIMIT = 500, 1_000_000, 45.0
_LAWS = """\
[wind]         # a storm's mean speed, in m/s
law = "uniform"
lower = 20
upper = 28

[stiffness]    # of the mast, in kN/m
law = "uniform"
lower = 16
upper = 24
"""


def run(options: argparse.Namespace) -> None:
    figure = _can_draw()
    folder = Path(options.out)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from error
    check_writable(folder, "the demo's files")
    _heston(folder, figure)
    _road(folder, figure)


def _heston(folder: Path, figure: bool) -> None:
    start, heston = time.perf_counter(), je.simulators.heston
    design, event, check, fresh, draw = jax.random.split(jax.random.key(0), 5)
    with progress.bar():
        progress.step("running the simulator")
        x = jax.vmap(lambda key: je.designs.latin_hypercube(key, heston.inputs, num=_POINTS))(
            jax.random.split(design, _TRAJECTORIES)
        )
        events = jax.random.split(event, _TRAJECTORIES)
        y = np.asarray(jax.vmap(heston)(events, x))
        field = je.fit_spectral(
            [pandas.DataFrame(a, columns=heston.names) for a in np.asarray(x)], y, heston.inputs
        )

        progress.step("checking against fresh runs")
        points = je.designs.sobol(check, heston.inputs, num=_CHECKS)
        keys = jax.numpy.concatenate([events, jax.random.split(fresh, _FRESH)])
        known, unseen = np.split(np.asarray(jax.vmap(heston, (0, None))(keys, points)), [_TRAJECTORIES])
        errors = ((np.asarray(field.trajectories(points)) - known) ** 2).mean(axis=1) / known.var(axis=1)
        checks = {
            "trajectories' median relative squared error": np.median(errors),
            "share of fresh runs in the 90% band": je.metrics.coverage(field, points, unseen),
            "marginal error of the emulator": je.metrics.marginal_error(
                field.sample(draw, points, num=4000), unseen
            ),
            f"marginal error of the {_TRAJECTORIES} true trajectories": je.metrics.marginal_error(
                known, unseen
            ),
        }
        if figure:
            progress.step("drawing")
            _draw(field, np.asarray(points), unseen, folder / "heston.png")
    je.save(folder / "heston.jaxemu", field)

    print(
        f"Heston model: {_TRAJECTORIES} trajectories of {_POINTS} runs each, in 6 inputs\n\n{field.report}\n"
    )
    print(f"At {_CHECKS} new points, against {_FRESH} fresh trajectories")
    for name, value in checks.items():
        print(f"  {name:<45}{float(value):.3g}")
    written = f"{folder / 'heston.png'} and " * figure + str(folder / "heston.jaxemu")
    print(f"\nWrote {written} in {time.perf_counter() - start:.0f} s", flush=True)


def _sway(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    """The second simulator: how far a mast sways, in cm, in the strongest gust of a storm."""
    wind, stiffness = x.T
    return (wind * (1 + 0.05 * rng.gumbel(size=len(x)))) ** 2 / stiffness


def _road(folder: Path, pictures: bool) -> None:
    """The steps of design, fit and report, with the files that those verbs read and write."""
    start = time.perf_counter()
    print(
        "\nHow far does a mast sway in a storm? The strongest gust is random, and its law is skewed.\n"
        f"Laws of 2 inputs -> a design of {_RUNS} runs -> the simulator -> fit with method glam -> report\n",
        flush=True,
    )
    laws_file, runs_file, model_file, page_file = (
        folder / name for name in ("mast.toml", "mast.csv", "mast.jaxemu", "report.html")
    )
    with replacing(laws_file) as scratch:
        scratch.write_text(_LAWS)
    (design, analysis, check), rng = jax.random.split(jax.random.key(1), 3), np.random.default_rng(0)
    with shown():
        progress.step("running the simulator")
        laws = je.io.read_laws(laws_file)
        x = np.asarray(je.designs.latin_hypercube(design, laws, num=_RUNS))
        runs = laws.frame(x).assign(sway=_sway(rng, x))
        with replacing(runs_file) as scratch:
            runs.to_csv(scratch, index=False)
        progress.step("fitting")
        model = je.fit(runs[list(laws.names)], runs["sway"], laws, method="glam")
        je.save(model_file, model)
        page = je.report(model, key=analysis, threshold=_LIMIT, pictures=pictures)
    page.save(page_file)
    truth = (_sway(rng, np.asarray(laws.sample(check, num=_TRUE_RUNS))) > _LIMIT).mean()
    print(page.summary)
    print(f"\nAs a check, {truth:.2g} of {_TRUE_RUNS:,} runs of the simulator itself are above {_LIMIT:g}.")
    print(f"\nWrote {laws_file}, {runs_file} and {model_file} in {time.perf_counter() - start:.0f} s")
    print(f"Open the report in a browser: {page_file}")


def _can_draw() -> bool:
    try:
        pyplot().switch_backend("Agg")
    except ImportError as error:
        warnings.warn(f"the demo will draw no figure. {error}", stacklevel=1)
        return False
    return True


def _draw(field: RandomField, points: np.ndarray, unseen: np.ndarray, path: Path) -> None:
    figure, axes = pyplot().subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    je.plot.trajectories(field, along="nu_0", ax=axes[0]).set(
        title="Trajectories", ylabel="price after a year"
    )
    spread = unseen.std(axis=0)
    extremes = [spread.argmin(), spread.argmax()]
    je.plot.marginals(field, points[extremes], unseen[:, extremes], ax=axes[1])
    axes[1].set(title="Emulator against fresh runs", xlabel="price after a year")
    je.plot.sobol(field, ax=axes[2]).set(title="Where the variance comes from")
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=110)
    pyplot().close(figure)
