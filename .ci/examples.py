"""Run every example: the Python blocks of the README and the docs, the notebooks, and the docstrings.

Each page runs in a process and a scratch folder of its own, and each notebook in a Jupyter kernel. A block that
starts with `# name.py` is a whole script, and runs alone. Give paths to run only those.
"""

import os
import re
import socket
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

import nbclient
import nbformat
from traitlets.config import Config

ROOT = Path(__file__).resolve().parents[1]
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
                stdout=log,
                stderr=log,
            )
            for variables in (slurm_tasks(2) if "jax.distributed.initialize()" in code else [{}])
        ]
        try:
            failed = any(task.wait(SECONDS) for task in tasks)
        finally:
            for task in tasks:
                task.kill()
        log.seek(0)
        assert not failed, log.read()


def run_page(path: Path, folder: str) -> None:
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", path.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    assert {kind for kind, _ in blocks} <= {"python", "sh", "text", "json", ""}, (
        "mark Python blocks as python"
    )
    python = [code for kind, code in blocks if kind == "python"]
    scripts = [code for code in python if re.match(r"# \w+\.py\n", code)]
    for code in filter(None, ["\n".join(code for code in python if code not in scripts), *scripts]):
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


def main() -> int:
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
    sys.exit(main())
