"""What gaps, decimal commas and a column of text cost `read_table`, beside `numpy.loadtxt` on the clean file."""

import functools
import io
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxemu as je

from ..harness import Row, Setting, timed


def run(setting: Setting) -> Iterator[Row]:
    rows = 2000 if setting.quick else 10**6 * setting.scale
    np.savetxt(stream := io.StringIO(), np.random.default_rng(0).normal(size=(1000, 5)), "%.6f", ",")
    block, count = stream.getvalue(), rows // 1000
    gap = block[block.index(",") :]
    # Functions, so that only one of the texts is in memory at a time.
    bodies = {
        "clean": lambda: block * count,
        "one empty cell": lambda: block * (count // 2) + gap + block * (count // 2 - 1),
        "an empty cell every 1000 rows": lambda: gap * count,
        "decimal commas": lambda: block.replace(",", ";").replace(".", ",") * count,
        "a column of text": lambda: (
            "".join(f"clay{line[line.index(',') :]}\n" for line in block.split()) * count
        ),
    }
    with tempfile.TemporaryDirectory() as folder:
        path, theirs, clean = Path(folder, "table.csv"), None, None
        for name, body in bodies.items():
            path.write_text((";" if "commas" in name else ",").join("abcde") + "\n" + body())
            ours = timed(lambda: len(je.io.read_table(path)), repeats=2)
            if setting.scale == 1:
                theirs = theirs or timed(
                    functools.partial(np.loadtxt, path, delimiter=",", skiprows=1), repeats=2
                )
            clean = clean or ours.warm
            yield Row(
                f"`read_table`, {rows} × 5, {name}",
                ours,
                "NumPy's loadtxt, clean" if theirs else "",
                theirs,
                "within 2× the clean file",
                f"{ours.warm / clean:.2f}× the clean file's time",
            )
