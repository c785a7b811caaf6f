"""Run every example: the Python and shell blocks of the README and the docs, the notebooks, and the docstrings.

Each page runs in a process and an empty folder of its own, by the rules in `pages.py`, and each notebook in a Jupyter
kernel. All share one cache of compiled code. Give paths to run only those.
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

import nbclient
import nbformat
from pages import ROOT, blocks_of, check_without_running, programs
from traitlets.config import Config

SECONDS = 900

DOCSTRINGS = """
import doctest, importlib, pkgutil, sys, jaxemu
names = [m.name for m in pkgutil.walk_packages(jaxemu.__path__, "jaxemu.") if not m.name.endswith("__main__")]
results = [doctest.testmod(importlib.import_module(name)) for name in names]
sys.exit(any(result.failed for result in results) or not any(result.attempted for result in results))
"""


def slurm_tasks(count: int) -> list[dict[str, str]]:
    """The variables that Slurm would give the tasks of a job on this host."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    job = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": str(count)}
    job |= {"JAX_COORDINATOR_PORT": port, "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}"}
    return [job | {"SLURM_PROCID": str(task), "SLURM_LOCALID": str(task)} for task in range(count)]


def run_script(code: str, folder: str) -> None:
    Path(folder, "example.py").write_text(code, "utf-8")
    with tempfile.TemporaryFile("w+") as log:
        tasks = [
            subprocess.Popen(
                [sys.executable, "example.py"],
                cwd=folder,
                env={**os.environ, "MPLBACKEND": "Agg", **variables},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
            for variables in (slurm_tasks(2) if "\njax.distributed.initialize()" in code else [{}])
        ]
        try:
            failed = any(task.wait(SECONDS) for task in tasks)
        finally:
            for task in tasks:
                task.kill()
        log.seek(0)
        assert not failed, log.read()


def run_page(path: Path, folder: str) -> None:
    blocks = blocks_of(path.read_text("utf-8"))
    for block in blocks:
        if block.needs:
            check_without_running(block)
            print(f"{path.name}, line {block.line}: checked but not run, as it needs {block.needs}")
    for code in programs(blocks):
        run_script(code, folder)


def run_notebook(path: Path, folder: str) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert "%pip install" in notebook.cells[0].source, "a notebook starts with its install cell"
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    private = Config(KernelManager={"transport": "ipc", "ip": f"{folder}/kernel"})
    nbclient.NotebookClient(notebook, timeout=SECONDS, config=private).execute(cwd=folder, env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    warned = [output.text for output in outputs if "Warning:" in output.get("text", "")]
    assert not warned, warned
    assert any("image/png" in output.get("data", {}) for output in outputs), "it shows no figure"
    return notebook


def share_compiled_code(folder: str) -> None:
    """Every `jaxemu` command is a new process, and many pages make the same fit."""
    os.environ["XDG_CACHE_HOME"] = folder
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", f"{folder}/compiled")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # XLA logs a false alarm for each entry that it loads.


def main() -> int:
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("notebooks/*.ipynb"))]
    failed = 0
    for path in [Path(name) for name in sys.argv[1:]] or [*pages, ROOT / "jaxemu"]:
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            try:
                if path.is_dir():
                    run_script(DOCSTRINGS, folder)
                else:
                    (run_notebook if path.suffix == ".ipynb" else run_page)(path, folder)
                outcome = "ran"
            except Exception:
                traceback.print_exc()
                failed, outcome = failed + 1, "failed"
        print(f"{path.name}: {outcome} in {time.perf_counter() - start:.0f} s", flush=True)
    return failed


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        share_compiled_code(cache)
        sys.exit(main())
