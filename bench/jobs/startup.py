"""What a user waits for before any work: the import, a repeated `jaxemu predict`, and the demo."""

import os
import subprocess
import sys
import tempfile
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
        environment = {**os.environ, "XDG_CACHE_HOME": folder}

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
        yield Row(
            "`jaxemu demo`", outside(timed(lambda: python("-m", "jaxemu", "demo"), repeats=1)), target="60 s"
        )
        Path(folder, "x.csv").write_text(
            "mu,kappa,theta,sigma,rho,nu_0\n" + "0.05,1,0.04,0.3,-0.7,0.04\n" * 100
        )
        predict = timed(lambda: python("-m", "jaxemu", "predict", "jaxemu-demo/heston.jaxemu", "x.csv"))
        yield Row("`jaxemu predict`, 100 rows", outside(predict), target="3 s")
