"""What a user waits for: the import, the demo, a repeated `jaxemu predict`, and a table's `fit` and `report`."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..harness import Row, Setting, Timing, timed

_IMPORT = """
import time, jax, equinox
start = time.perf_counter()
import jaxemu
print(time.perf_counter() - start)
[getattr(jaxemu, name) for name in jaxemu.__all__]
print(time.perf_counter() - start)
"""


def run(setting: Setting) -> Iterator[Row]:
    if setting.scale > 1:
        return
    with tempfile.TemporaryDirectory() as folder:
        environment = {**os.environ, "XDG_CACHE_HOME": str(Path(folder, "cache"))}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)

        def python(*arguments: str) -> str:
            done = subprocess.run(
                [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, check=True
            )
            return done.stdout.decode()

        def outside(timing: Timing) -> Timing:
            return Timing(timing.cold, np.nan, timing.warm, np.nan)

        runs = np.array([python("-c", _IMPORT).split() for _ in range(2 if setting.quick else 4)], float)
        bare, whole = (Timing(times[0], np.nan, times[1:].min(), np.nan) for times in runs.T)
        yield Row("`import jaxemu`, after JAX and Equinox", bare, target="0.5 s")
        yield Row("the same, and every public name, each of which loads at first use", whole)
        if setting.quick:
            return
        heston = []

        def demo() -> None:
            start = time.time()
            python("-m", "jaxemu", "demo")
            heston.append(Path(folder, "jaxemu-demo", "heston.jaxemu").stat().st_mtime - start)

        whole = timed(demo, repeats=1)
        yield Row(
            "`jaxemu demo`, until the Heston figure and model are written",
            Timing(heston[0], np.nan, heston[1], np.nan),
            target="12 s cold",
        )
        yield Row("`jaxemu demo`, all of it", outside(whole), target="45 s cold")
        Path(folder, "x.csv").write_text(
            "mu,kappa,theta,sigma,rho,nu_0\n" + "0.05,1,0.04,0.3,-0.7,0.04\n" * 100
        )
        predict = timed(lambda: python("-m", "jaxemu", "predict", "jaxemu-demo/heston.jaxemu", "x.csv"))
        yield Row("`jaxemu predict`, 100 rows", outside(predict), target="3 s")

        def fit_and_report() -> None:
            python("-m", "jaxemu", "fit", "runs.csv", "--output", "flow", "--save", "well.jaxemu")
            python("-m", "jaxemu", "report", "well.jaxemu", "--above", "220", "--out", "well.html")

        _write_runs(Path(folder, "runs.csv"))
        environment["XDG_CACHE_HOME"] = str(Path(folder, "another cache"))
        yield Row(
            "`jaxemu fit` and `report`, 500 noisy runs of 8 inputs",
            outside(timed(fit_and_report, repeats=1)),
            target="90 s cold",
        )


def _write_runs(path: Path) -> None:
    """The flow through a borehole, with a lognormal error of 10%."""
    lower = [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855]
    upper = [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045]
    rng = np.random.default_rng(0)
    x = rng.uniform(lower, upper, (500, 8))
    rw, r, tu, hu, tl, hl, length, kw = x.T
    log = np.log(r / rw)
    flow = 2 * np.pi * tu * (hu - hl) / (log * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw))
    table = np.c_[x, flow * rng.lognormal(0, 0.1, len(x))]
    np.savetxt(path, table, delimiter=",", header="rw,r,Tu,Hu,Tl,Hl,L,Kw,flow", comments="")
