"""Run jobs, each in a process of its own, so that cold times and peak memory are its own."""

import importlib
import pkgutil
import platform
import re
from dataclasses import replace
from pathlib import Path

import jax

from jaxemu_kernels.staging import cores

from . import jobs
from .harness import Row, Setting, in_new_process

JOBS = [module.name for module in pkgutil.iter_modules(jobs.__path__) if not module.name.startswith("_")]


def run(name: str, setting: Setting) -> list[Row]:
    return in_new_process(_rows, name, setting)


def machine() -> str:
    """What the jobs run on. Another process asks, so that this one holds no GPU."""
    return in_new_process(_machine)


def _machine() -> str:
    host, devices = f"{cores()} core{'s' * (cores() > 1)} of {_processor()}", jax.devices()
    if devices[0].platform != "cpu":
        host = f"{len(devices)} × {devices[0].device_kind} and {host}"
    return f"{host}, with JAX {jax.__version__}"


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    found = listing.exists() and re.search(r"^model name\s*: (.+)", listing.read_text(), re.MULTILINE)
    return " ".join(found[1].split()) if found else platform.processor() or platform.machine()


def _rows(name: str, setting: Setting) -> list[Row]:
    return [
        replace(
            row,
            ours=row.ours and replace(row.ours, result=None),
            theirs=row.theirs and replace(row.theirs, result=None),
        )
        for row in importlib.import_module(f"{jobs.__name__}.{name}").run(setting)
    ]
