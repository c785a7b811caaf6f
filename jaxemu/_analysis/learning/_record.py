"""The runs of a study: making them, and keeping them on disk."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._files.paths import PathLike, read_bytes, replacing
from jaxemu._inputs.joint import Inputs
from jaxemu._inputs.quasi import normal_points
from jaxemu._types import Numbers

Simulator = Callable[[np.ndarray], Numbers]
Interval = tuple[float, float, float]
"""An estimate, and its lower and upper limits."""


class Run(NamedTuple):
    """One run. `y` is `None` if it gave no output, and `error` then says why."""

    x: list[float]
    y: float | None
    error: str | None
    round: int
    """The runs of a round are chosen together, from those of the rounds before."""
    estimate: Interval | None
    """Of the probability, when the run was chosen."""


def arrays(runs: list[Run]) -> tuple[np.ndarray, np.ndarray]:
    """`x` and `y`, with NaN for a run that gave no output."""
    return np.array([run.x for run in runs]), np.array([run.y for run in runs], float)


class Record:
    """The runs so far. With a folder, they are read from it, and each new one is written to it at once."""

    def __init__(
        self, out: PathLike | None, inputs: Inputs, key: jax.Array, threshold: float | None, below: bool
    ) -> None:
        self.runs: list[Run] = []
        self.last_error: Exception | None = None
        self._path = None
        if out is None:
            return
        if not isinstance(out, str | os.PathLike):
            raise InputError(f"out must be a folder's name, not {type(out).__name__}")
        self._path = Path(out) / "runs.json"
        self._study = {
            "format": 1,
            "key": np.asarray(jax.random.key_data(key)).tolist(),
            "threshold": threshold,
            "below": below,
            "names": list(inputs.names),
            "levels": [list(levels or ()) for levels in inputs.levels],
            # A few points of a fixed design stand for the laws.
            "inputs": np.asarray(
                inputs.from_normal(1.5 * normal_points(16, inputs.dimension)), float
            ).tolist(),
        }
        try:
            Path(out).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"out must be a folder that can be written, but {out}: {error.strerror}"
            ) from error
        if self._path.exists():
            self._resume(self._path)
        self._write()  # A folder that cannot be written shows now, and not after the first run.

    def _resume(self, path: Path) -> None:
        text = read_bytes(path)
        try:
            stored = json.loads(text)
            runs = [Run(**run) for run in stored["runs"]]
            changed = [
                name for name, value in self._study.items() if name != "inputs" and stored[name] != value
            ]
            old, new = np.array(stored["inputs"], float), np.array(self._study["inputs"])
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(
                f"{path} is not a record of active_learning; give another folder as out"
            ) from error
        if (
            old.shape != new.shape
            or (np.abs(old - new) > 1e-4 * np.ptp(new, axis=0) + 2e-7 * np.abs(new)).any()
        ):
            changed.append("inputs")
        if changed:
            raise InputError(
                f"{path} holds a study that differs in its {' and '.join(changed)}; repeat that call to resume "
                "it, or give another folder as out"
            )
        # If nothing ever worked, the simulator was at fault and not the points, which get another try.
        self.runs = runs if any(run.y is not None for run in runs) else []

    def _write(self) -> None:
        if self._path is not None:
            lines = ",\n".join(json.dumps(run._asdict()) for run in self.runs)
            with replacing(self._path) as scratch:
                scratch.write_text(f'{json.dumps(self._study)[:-1]}, "runs": [\n{lines}\n]}}\n', "utf-8")

    def run(self, simulator: Simulator, x: np.ndarray, round: int, estimate: Interval | None) -> None:
        """Call the simulator on the rows of `x`. If it raises, each row is tried alone to find those at fault."""
        try:
            result = simulator(x.copy())
        except Exception as error:
            self.last_error = error
            if len(x) > 1:
                for row in x:
                    self.run(simulator, row[None], round, estimate)
                return
            outcomes = [(None, f"{type(error).__name__}: {error}"[:500])]
        else:
            values = _outputs(result, len(x)).tolist()
            outcomes = [(y, None) if np.isfinite(y) else (None, f"the output was {y}") for y in values]
        self.runs += [
            Run(row, *outcome, round, estimate) for row, outcome in zip(x.tolist(), outcomes, strict=True)
        ]
        self._write()


def _outputs(result: Numbers, count: int) -> np.ndarray:
    wanted = f"simulator must return one number for each of the {count} row(s) that it gets"
    if result is None:
        raise InputError(f"{wanted}, but returned None")
    try:
        values = np.ma.filled(np.ma.asarray(result).astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{wanted}: {error}") from error
    if values.size != count:
        raise InputError(f"{wanted}, but returned shape {values.shape}; return the one output that decides")
    return values.reshape(count)
