"""Run each job beside its rival, on whatever device JAX finds, and print one table."""

import argparse
import math
import os
import re
import sys
import traceback
from pathlib import Path

from .harness import Row, Setting
from .runner import JOBS, machine, run

PAGE = Path(__file__).resolve().parents[1] / "docs" / "benchmarks.md"
COLUMNS = [
    "job",
    "warm, s",
    "cold, s",
    "compiling, s",
    "peak, MiB",
    "rival",
    "rival, s",
    "ratio",
    "target",
    "error",
]


def number(value: float) -> str:
    return (
        ""
        if math.isnan(value)
        else f"{value:.0f}"
        if value >= 100
        else f"{value:.3g}"
        if value >= 1
        else f"{value:.2g}"
    )


def line(name: str, row: Row) -> str:
    ours, theirs = row.ours, row.theirs
    times = map(number, (ours.warm, ours.cold, ours.compiling, ours.peak_mib)) if ours else [""] * 4
    rival = [number(theirs.warm), number(theirs.warm / ours.warm) + "×"] if ours and theirs else ["", ""]
    return (
        "| " + " | ".join([f"`{name}`: {row.job}", *times, row.rival, *rival, row.target, row.errors]) + " |"
    )


def write(marker: str, header: list[str], name: str, lines: list[str], where: str) -> None:
    """Replace a job's rows in the page's table, and say below it where each job ran."""
    before, table, after = re.split(f"<!-- /?{marker} -->", PAGE.read_text("utf-8"))
    rows = {job: [row for row in table.splitlines() if row.startswith(f"| `{job}`:")] for job in JOBS}
    places = {
        job: place
        for place, jobs in re.findall(r"^Measured on (.+): (`.+`)\.$", table, re.MULTILINE)
        for job in re.findall(r"`(\w+)`", jobs)
    }
    rows[name], places[name] = lines, where
    parts = ["\n".join(header + [row for own in rows.values() for row in own])]
    for place in sorted(set(places.values())):
        if jobs := [f"`{job}`" for job in JOBS if rows[job] and places.get(job) == place]:
            parts.append(f"Measured on {place}: {', '.join(jobs)}.")
    table = "\n\n".join(parts)
    PAGE.write_text(f"{before}<!-- {marker} -->\n{table}\n<!-- /{marker} -->{after}", "utf-8")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(JOBS)}; all by default")
    parser.add_argument(
        "--scale", type=int, default=1, help="multiply each job's main size, and run no rival"
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="tiny sizes, only to prove that the jobs run")
    mode.add_argument("--write", action="store_true", help="put the figures in docs/benchmarks.md")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"there is no job {unknown.pop()!r}")

    # Some jobs start processes of their own, and the first to use a GPU would take most of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if not options.quick:  # A cold time includes compiling.
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    where = machine()
    header, failed = ["| " + " | ".join(COLUMNS) + " |", "|---" * len(COLUMNS) + "|"], []
    print(f"Measured on {where}.", "", *header, sep="\n")
    for name in options.jobs or JOBS:
        try:
            lines = [line(name, row) for row in run(name, Setting(options.quick, options.scale))]
        except Exception:
            traceback.print_exc()
            failed.append(name)
            continue
        print("".join(f"{text}\n" for text in lines), end="", flush=True)
        if options.write:
            write("table" if options.scale == 1 else "growth", header, name, lines, where)
    if failed:
        print("These jobs failed:", ", ".join(failed), file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
