"""Run each job beside its rival, in a process of its own, and print one table."""

import argparse
import importlib
import multiprocessing
import pkgutil
from concurrent.futures import ProcessPoolExecutor

import jax

from . import jobs
from .harness import Row, Setting

HEADER = "| job | warm, s | cold, s | compiling, s | peak, MiB | rival | rival, s | ratio | target | error |"


def cells(row: Row) -> list[str]:
    ours, theirs = row.ours, row.theirs
    times = (
        [f"{ours.warm:.3g}", f"{ours.cold:.3g}", f"{ours.compiling:.2g}", f"{ours.peak_mib:.0f}"]
        if ours
        else [""] * 4
    )
    rival = [f"{theirs.warm:.3g}", f"{theirs.warm / ours.warm:.3g}×"] if ours and theirs else ["", ""]
    return [row.job, *times, row.rival, *rival, row.target, row.errors]


def run_job(name: str, setting: Setting) -> list[list[str]]:
    jax.config.update("jax_enable_x64", True)
    return [cells(row) for row in importlib.import_module(f"{jobs.__name__}.{name}").run(setting)]


def main() -> None:
    names = [module.name for module in pkgutil.iter_modules(jobs.__path__) if not module.name.startswith("_")]
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(names)}; all by default")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to prove that the jobs run")
    parser.add_argument("--scale", type=int, default=1, help="multiply each job's main size")
    options = parser.parse_args()
    print(HEADER, "|---" * (HEADER.count("|") - 1) + "|", sep="\n")
    for name in options.jobs or names:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            for row in pool.submit(run_job, name, Setting(options.quick, options.scale)).result():
                print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
