"""What a notebook or a GPU waits for: the compiler, results from the device, and loop steps in sequence."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import jax
import numpy as np

import jaxemu as je
from jaxemu._model.view import View

from .. import counts, tt_examples
from ..harness import Row, Setting, Timing, in_new_process, timed
from ._chaos import trajectories
from .kl import LENGTHSCALE, triangles

Fit = Callable[[], je.Emulator]


def _spectral() -> partial[je.RandomField]:
    x, y, *_ = trajectories(je.simulators.ishigami, 300, 100)
    return partial(je.fit_spectral, x, y, je.simulators.ishigami.inputs)


def _heteroscedastic() -> Fit:
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (400, 4))
    y = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + 0.2 * np.exp(x[:, 3]) * rng.normal(size=len(x))
    return partial(je.fit_hetgp, x, y)


def _kl() -> Fit:
    return partial(je.kl, je.covariance.Matern(LENGTHSCALE, nu=1.5), triangles(21), modes=50)


def _train() -> Fit:
    return partial(je.tt_kl, je.covariance.Gaussian(1.0), tt_examples.saddle(), key=jax.random.key(0))


def _kernel_pca() -> Fit:
    return partial(je.fit_kpca, np.asarray(je.simulators.channels(jax.random.key(0), num=300)))


SPECTRAL, HETEROSCEDASTIC, KL = (
    "`fit_spectral`, 300 × 100 points",
    "`fit_hetgp`, 400 sites",
    "`kl`, 441 nodes",
)
FITS: dict[str, Callable[[], Fit]] = {
    SPECTRAL: _spectral,
    HETEROSCEDASTIC: _heteroscedastic,
    KL: _kl,
    "`tt_kl`, a saddle": _train,
    "`fit_kpca`, 300 fields of 45 × 45": _kernel_pca,
}


def run(setting: Setting) -> Iterator[Row]:
    if setting.scale > 1:
        return
    for name in [KL] if setting.quick else FITS:
        timing, programs = in_new_process(_first_fit, name)
        yield Row(f"the first {name}", timing, target="4 s compiling", errors=f"{programs} compilations")
    for name in [KL] if setting.quick else [SPECTRAL, HETEROSCEDASTIC]:
        fit = FITS[name]()
        yield Row(f"a warm {name}, as on a GPU", target="under 30 waits", errors=_on_a_device(fit))
        yield Row(f"{name}, then 40 numbers of points from 100 to 300", target="5 each", errors=_sizes(fit()))
    if not setting.quick:
        yield Row("40 spectral fits of 250 to 300 trajectories of 80 to 100 points", errors=_nearby_fits())


def _first_fit(name: str) -> tuple[Timing, int]:
    fit = FITS[name]()
    with counts.compilations() as names:
        timing = timed(fit, repeats=1)
    return replace(timing, result=None), len(names)


def _on_a_device(fit: Fit) -> str:
    with counts.off_cpu():
        fit()
        with counts.waits() as waits:
            fit()
        with counts.loop_steps() as steps:
            fit()
    return f"{waits.waits} waits, {steps.steps:,} steps in sequence"


def _sizes(model: je.Emulator) -> str:
    calls = {
        "mean": model.mean,
        "variance": model.variance,
        "quantile": lambda x: model.quantile(x, 0.9),
        "sample": lambda x: model.sample(jax.random.key(0), x, num=10),
    }
    x, found = np.random.default_rng(0).uniform(size=(300, View(model).columns.dimension)), []
    for name, call in calls.items():
        with counts.compilations() as names:
            for size in np.linspace(100, 300, 40).astype(int):
                call(x[:size])
        found.append(f"`{name}` {len(names)}")
    return f"compilations: {', '.join(found)}"


def _nearby_fits() -> str:
    whole, rng, compiled = _spectral(), np.random.default_rng(0), []
    x, y, inputs = whole.args
    whole()
    for count, points in rng.integers((250, 80), (301, 101), (40, 2)):
        with counts.compilations() as names:
            je.fit_spectral(x[:count, :points], y[:count, :points], inputs)
        compiled.append(len(names))
    return f"{np.count_nonzero(compiled)} of them compile, {sum(compiled)} compilations in all"
