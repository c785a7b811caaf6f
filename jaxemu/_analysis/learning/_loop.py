"""Fit, choose runs, make them, and repeat."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxemu._errors import AccuracyWarning, InputError, check_limit
from jaxemu._files.paths import PathLike
from jaxemu._inputs.checks import as_array, as_count, as_fraction, as_key
from jaxemu._inputs.joint import Inputs, InputsLike, anchored_columns, as_inputs, from_normal, given_names
from jaxemu._inputs.quasi import latin_levels
from jaxemu._methods import auto
from jaxemu._methods.gp import fit_gp, fit_hetgp
from jaxemu._methods.sequential import Region, Sequential, allowed, boundary, plan
from jaxemu._model.report import Check, judged
from jaxemu._model.view import View
from jaxemu._staging.tracing import is_traced, to_device
from jaxemu._types import Key
from jaxemu.risk import probability
from jaxemu.risk._result import Probability

from ._record import Interval, Record, Run, Simulator, arrays
from ._result import Study

if TYPE_CHECKING:
    import pandas as pd

Fit = Callable[["np.ndarray | pd.DataFrame", np.ndarray], Sequential]

MAX_BUDGET = 10_000
_REACH = 4.0
"""With a threshold, the first runs spread this many standard deviations either way."""
_PATIENCE = 3
"""For how many rounds on end the interval must be tight."""


class _Task(NamedTuple):
    """The checked arguments of a call."""

    inputs: Inputs
    key: jax.Array
    budget: int
    threshold: float | None
    below: bool
    batch: int
    tol: float
    noisy: bool | None
    fit: Fit | None


def active_learning(
    simulator: Simulator,
    inputs: InputsLike,
    *,
    key: Key,
    budget: int,
    threshold: float | None = None,
    below: bool = False,
    batch: int = 1,
    out: PathLike | None = None,
    tol: float = 0.02,
    noisy: bool | None = None,
    fit: Fit | None = None,
) -> Study:
    """Run a simulator where the runs best decide its probability of failure, or best improve a model of it.

    Args:
        simulator: Any Python callable from `(m, d)` NumPy points to `(m,)` outputs. A category is its position in
            its list. A run that gives NaN or raises is recorded, and later runs keep away from it.
        inputs: The inputs' laws.
        key: For the first design and the choice of runs.
        budget: The most runs to make.
        threshold: Failure is an output above this. Left out, the whole budget improves the model overall.
        below: Failure is an output below the threshold instead.
        batch: The most points that the simulator gets in one call.
        out: A folder that receives each call's runs before the next call. The same call resumes from it, and a
            larger budget goes on.
        tol: Stop once the 90% interval lies within this share of the probability.
        noisy: Whether equal inputs can give different outputs. Left out, one run is repeated to find out.
        fit: A function `fit(x, y)` to use in place of the default, such as `fit_gp` with a covariance.

    >>> import jax, numpy as np, jaxemu as je
    >>> study = je.active_learning(lambda x: np.sin(x[:, 0]), {"angle": (0, 3)}, key=jax.random.key(0), budget=10)
    >>> study.x.shape, round(float(study.model.mean([1.0])[0]), 2)
    ((10, 1), 0.84)
    """
    from tqdm import tqdm

    task = _read(simulator, inputs, key, budget, threshold, below, batch, tol, noisy, fit)
    record = Record(out, task.inputs, task.key, task.threshold, task.below)
    stopped, index = "the budget was spent", record.runs[-1].round if record.runs else 0
    with tqdm(total=task.budget, initial=len(record.runs), unit="run", disable=None, leave=False) as bar:
        while len(record.runs) < task.budget:
            # A round depends only on the rounds before it, so one that was cut short is planned again.
            earlier = [run for run in record.runs if run.round < index]
            made = [run.x for run in record.runs[len(earlier) :]]
            x, estimate, finished = _next_round(task, record, earlier, index)
            if finished and not made:
                stopped = finished
                break
            if estimate:
                bar.set_postfix_str("probability {:.3g} ({:.3g} to {:.3g})".format(*estimate))
            x = x[len(made) :][: task.budget - len(record.runs)]
            for start in range(0, len(x), task.batch):
                record.run(simulator, x[start : start + task.batch], index, estimate)
                bar.update(len(record.runs) - bar.n)
            index += 1
    return _conclude(task, record, stopped)


def _read(
    simulator: object,
    inputs: InputsLike,
    key: Key,
    budget: int,
    threshold: float | None,
    below: bool,
    batch: int,
    tol: float,
    noisy: bool | None,
    fit: Fit | None,
) -> _Task:
    if not callable(simulator) or not (fit is None or callable(fit)):
        raise InputError("simulator must be a function of (m, d) points, and fit, if given, one of x and y")
    laws = as_inputs(inputs)
    if is_traced(laws, key, threshold, results=True):
        raise InputError("active_learning calls a Python simulator, so it cannot run under jit, vmap or grad")
    if threshold is not None:
        if (limit := as_array(threshold, "threshold")).ndim:
            raise InputError(f"threshold must be one number, but has shape {limit.shape}")
        threshold = float(limit)
    if not isinstance(below, bool | np.bool_) or not isinstance(noisy, bool | np.bool_ | None):
        raise InputError(f"below and noisy must be True or False, not {below!r} and {noisy!r}")
    if below and threshold is None:
        raise InputError("below says on which side of threshold a run fails; give threshold too")
    budget = as_count(budget, "budget", minimum=laws.dimension + 4)
    check_limit(budget, MAX_BUDGET, "budget", "fit a model to one large design instead")
    batch, tol = as_count(batch, "batch"), as_fraction(tol, "tol")
    return _Task(laws, as_key(key), budget, threshold, bool(below), batch, tol, noisy, fit)


def _space_filling(task: _Task, index: int, num: int, reach: float) -> np.ndarray:
    """A Latin hypercube. With a threshold, unbounded inputs are spread evenly far into their tails."""
    from scipy.special import ndtri

    key = jax.random.fold_in(task.key, index)
    levels = np.asarray(latin_levels(key, num, task.inputs.dimension), float).clip(1e-6, 1 - 1e-6)
    unbounded = [law.kind == "continuous" and np.isinf(law.support).any() for law in task.inputs.laws]
    scores = np.where(
        np.array(unbounded) & (task.threshold is not None), reach * (2 * levels - 1), ndtri(levels)
    )
    columns = anchored_columns(task.inputs)
    offsets = np.asarray(from_normal(task.inputs, to_device(scores), columns), float)
    return np.asarray(allowed(columns.restore(offsets), columns, task.inputs))


def _is_noisy(task: _Task, x: np.ndarray, y: np.ndarray) -> bool:
    """Whether replicates differ, or may have agreed by chance since different points agree too."""
    if task.noisy is not None:
        return bool(task.noisy)
    _, first, site = np.unique(x, axis=0, return_index=True, return_inverse=True)
    differ = np.abs(y - y[first][site.ravel()]).max() > 1e-7 * np.ptp(y)
    return bool(differ or (y == y.round()).all() or len(np.unique(y)) < 0.8 * len(first))


def _worked(task: _Task, runs: list[Run]) -> tuple[np.ndarray, np.ndarray]:
    x, y = arrays([run for run in runs if run.y is not None])
    return x.reshape(-1, task.inputs.dimension), y


def _fit(task: _Task, runs: list[Run], final: bool = False) -> Sequential:
    x, y = _worked(task, runs)
    table = task.inputs.frame(x) if given_names(task.inputs) or any(task.inputs.levels) else x
    if task.fit is None:
        if not _is_noisy(task, x, y):
            return fit_gp(table, y)
        with _quietly():
            model = fit_hetgp(table, y)
        # A normal law steers the runs well enough, but the answer lies in the tail of the true one.
        return auto.fit(table, y, task.inputs) if final and not model.report.converged else model
    model = task.fit(table, y)
    if not isinstance(model, Sequential):
        raise InputError(
            f"fit must return a model that has suggest, such as fit_gp's, not {type(model).__name__}"
        )
    return model


def _region(task: _Task, model: Sequential, runs: list[Run]) -> Region:
    view, (x, y) = View(model), arrays(runs)
    return Region(view.read_inputs(task.inputs)).avoiding(x, np.isnan(y), view.columns)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Only the last model's warnings concern the caller."""
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        yield


def _next_round(
    task: _Task, record: Record, runs: list[Run], index: int
) -> tuple[np.ndarray, Interval | None, str]:
    """The runs to make after `runs`, the estimate so far, and the reason to stop instead if there is one."""
    dimension, (x, y) = task.inputs.dimension, _worked(task, runs)
    first = max(12, 2 * dimension + 4)
    if not runs:
        first = min(first, max(task.budget // 2, dimension + 3))
        return _space_filling(task, index, max(first, min(task.batch, task.budget // 4)), _REACH), None, ""
    if not len(y) and index > 1:
        raise _nothing_worked(record)
    if len(y) < dimension + 3:  # Most runs crashed, so these stay nearer to the usual inputs.
        return _space_filling(task, index, first // 2, _REACH / 2), None, ""
    noisy = _is_noisy(task, x, y)
    # Whether there is noise is found by a replicate. It is of the middle output, which is least likely to be a floor.
    tried = len({tuple(run.x) for run in runs}) < len(runs)
    if task.noisy is None and not tried:
        return x[np.argsort(y)[len(y) // 2]][None], None, ""
    if noisy and len(runs) < (wanted := min(task.budget // 6, 40 * dimension)):
        return _space_filling(task, index, wanted - len(runs), _REACH), None, ""

    # One more run changes little once there are many, so a round grows with them.
    size = task.batch * math.ceil(len(runs) / (2 if noisy else 50) / task.batch)
    with _quietly():
        model = _fit(task, runs)
        chosen = plan(
            model, jax.random.fold_in(task.key, index), size, _region(task, model, runs), task.threshold
        )
        if chosen.probability is None or chosen.deviation is None:
            return np.asarray(chosen.x), None, ""
        value, margin = float(chosen.probability[int(task.below)]), 1.645 * float(chosen.deviation)
        estimate = (value, value**2 / (value + margin) if value else 0.0, min(value + margin, 1.0))
        recent = [*{run.round: run.estimate for run in runs}.values(), estimate][-_PATIENCE:]
        finished = ""
        if all(past and _is_tight(past, task.tol) for past in recent):
            result = _probability(task, _fit(task, runs, final=True) if noisy else model)
            if _is_tight((float(result.value), float(result.lower), float(result.upper)), task.tol):
                finished = "the interval was tight"
            elif _unreachable(task, model, runs) > 0.5:
                finished = "the runs that would narrow the interval crash"
    return np.asarray(chosen.x), estimate, finished


def _is_tight(interval: Interval, tol: float) -> bool:
    value, lower, upper = interval
    return value > 0 and max(upper - value, value - lower) <= tol * value


def _probability(task: _Task, model: Sequential) -> Probability:
    assert task.threshold is not None
    tol = min(task.tol / 5, 0.01)
    return probability(model, task.inputs, task.threshold, key=task.key, below=task.below, tol=tol)


def _unreachable(task: _Task, model: Sequential, runs: list[Run]) -> float:
    """The share of the uncertainty about the failure boundary that lies among runs that crashed."""
    region = _region(task, model, runs)
    if region.crashed is None or task.threshold is None:
        return 0.0
    points = boundary(model, Region(region.inputs), task.key, to_device(task.threshold), 0).points
    return 1 - float(region.is_open(points).mean())


def _nothing_worked(record: Record) -> InputError:
    reasons = [run.error for run in record.runs if run.error]
    error = InputError(
        f"simulator gave an output in only {len(record.runs) - len(reasons)} of {len(record.runs)} runs, too few to "
        f"fit; check it on a point of inputs.sample. The last reason: {reasons[-1]}"
    )
    error.__cause__ = record.last_error
    return error


def _conclude(task: _Task, record: Record, stopped: str) -> Study:
    runs = record.runs
    errors = {row: run.error for row, run in enumerate(runs) if run.error}
    if len(runs) - len(errors) < 3:
        raise _nothing_worked(record)
    model = _fit(task, runs, final=True)
    result = None if task.threshold is None else _probability(task, model)
    reached = Check(
        _unreachable(task, model, runs) <= 0.5,
        "the simulator crashes near the failure boundary, where the model is thus a guess; mend those runs, which "
        "study.errors lists, or return a failing output for them if a crash means failure",
    )
    report = judged(
        "Active learning",
        [reached],
        model.report if result is None else result.report,
        runs=len(runs),
        failed=len(errors),
        simulator="noisy" if _is_noisy(task, *_worked(task, runs)) else "deterministic",
        stopped=stopped,
    )
    history = np.array([run.estimate or (np.nan,) * 3 for run in runs], float)
    return Study(model, *arrays(runs), result, errors, history, task.inputs, report)
