"""Run every example: the Python blocks of the README and the docs, the notebooks, and the docstrings.

Each page runs in a process and a scratch folder of its own. Give paths to run only those.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nbformat

ROOT = Path(__file__).resolve().parents[1]

DOCSTRINGS = """
import doctest, importlib, pkgutil, sys, jaxemu
names = [m.name for m in pkgutil.walk_packages(jaxemu.__path__, "jaxemu.") if not m.name.endswith("__main__")]
results = [doctest.testmod(importlib.import_module(name)) for name in names]
sys.exit(any(result.failed for result in results) or not any(result.attempted for result in results))
"""


def source(path: Path) -> str:
    if path.is_dir():
        return DOCSTRINGS
    if path.suffix == ".ipynb":
        notebook = nbformat.read(path, as_version=4)
        nbformat.validate(notebook)
        return "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    return "\n".join(re.findall(r"^```python\n(.*?)^```", path.read_text("utf-8"), re.MULTILINE | re.DOTALL))


def main() -> int:
    everything = [
        ROOT / "README.md",
        *sorted(ROOT.glob("docs/*.md")),
        *sorted(ROOT.glob("notebooks/*.ipynb")),
    ]
    failed = 0
    for path in [Path(name) for name in sys.argv[1:]] or [*everything, ROOT / "jaxemu"]:
        if not (code := source(path)):
            continue
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "example.py").write_text(code, "utf-8")
            start, environment = time.perf_counter(), {**os.environ, "MPLBACKEND": "Agg"}
            done = subprocess.run(
                [sys.executable, "example.py"], cwd=folder, env=environment, capture_output=True, text=True
            )
        print(
            f"{path.name}: {'failed' if done.returncode else 'ran'} in {time.perf_counter() - start:.0f} s",
            flush=True,
        )
        if done.returncode:
            failed += 1
            print(done.stdout, done.stderr)
    return failed


if __name__ == "__main__":
    sys.exit(main())
