"""Run jobs, each in a process of its own, so that cold times and peak memory are its own."""

import importlib
import multiprocessing
import pkgutil
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import jax

from . import jobs
from .harness import Row, Setting

JOBS = [module.name for module in pkgutil.iter_modules(jobs.__path__) if not module.name.startswith("_")]


def run(name: str, setting: Setting) -> list[Row]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_rows, name, setting).result()


def _rows(name: str, setting: Setting) -> list[Row]:
    jax.config.update("jax_enable_x64", True)
    return [
        replace(
            row,
            ours=row.ours and replace(row.ours, result=None),
            theirs=row.theirs and replace(row.theirs, result=None),
        )
        for row in importlib.import_module(f"{jobs.__name__}.{name}").run(setting)
    ]
