"""`validate`: gather unseen runs, score and test each output, and give the verdict."""

import dataclasses
import textwrap
from typing import NamedTuple

import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_count
from jaxemu._model.emulator import Emulator
from jaxemu._model.field import RandomField
from jaxemu._model.predictions import Predictions
from jaxemu._model.report import Report
from jaxemu._model.training import training_of
from jaxemu._model.view import View
from jaxemu._staging.tracing import float_type, is_traced, to_device
from jaxemu._types import Numbers, PyTree
from jaxemu_kernels.staging import kernel, map_blocks

from . import _verdict
from ._calibration import SIGNIFICANCE, Calibration, calibration, of_draws, shared_by_replicates
from ._evidence import Evidence, cross_validated, held_out

_MOST_OUTPUTS = 64
"""More outputs than this are taken for a curve or a field, and pooled."""
_FEW_TRAJECTORIES = 10


class Output(NamedTuple):
    """One output, or all of them if they are pooled."""

    label: str
    predicted: Predictions
    """`(N, k)` arrays, which are NaN where nothing was observed."""
    test: Calibration
    calibrated: bool
    exact: bool
    """Whether its errors are only rounding."""
    noise_share: float
    """The part of its squared error that the model takes for the simulator's own randomness."""
    verdict: str


class Details(NamedTuple):
    """What the figure and the report show."""

    x: np.ndarray
    labels: tuple[str, ...]
    levels: dict[int, tuple[str, ...]]
    outputs: tuple[Output, ...]
    logarithmic: bool
    own_runs: bool
    """Whether the held-out runs are mostly those that the model was fitted to."""


class Validation(Report):
    """What `validate` gives. `jaxemu.plot.validation` draws it.

    `r2`, `rmse`, `crps` and `coverage_90` are numbers, or `(k,)` for several outputs. `calibrated` is whether the
    runs agree with the predicted laws of all outputs, `p_value` is that test's, and `verdict` says in words what to
    trust and what to do. `converged` and `reason` are the fit's own.
    """

    _details: Details

    def __init__(self, details: Details, /, **entries: PyTree) -> None:
        super().__init__("Validation", **entries)
        self._details = details

    def _rows(self) -> list[tuple[str, str]]:
        return [row for row in super()._rows() if row[0] not in ("converged", "reason")]

    def __repr__(self) -> str:
        *table, verdict = super().__repr__().split("\n", len(self._rows()))
        lines = verdict.strip().removeprefix("verdict").strip().split("\n")
        return "\n".join([*table, *(textwrap.fill(line, 100) for line in lines)])


def details_of(validation: Validation) -> Details:
    return validation._details  # noqa: SLF001


def validate(
    model: Emulator, x: "Numbers | None" = None, y: "Numbers | None" = None, *, folds: int | None = None
) -> Validation:
    """Score a model on runs that it has not seen, test whether its bands hold, and say what to do.

    Args:
        model: Any emulator.
        x: `(n, d)` held-out inputs. A field may have a design for each trajectory, or none if it has a grid.
        y: Their outputs, `(n,)` or `(n, k)`, with a first axis of R for several runs at each point or for several
            trajectories. NaN is left out.
        folds: Without `x` and `y`, the model's own runs are cross-validated. The whole fit, with all its choices, is
            repeated this many times (by default 10, or 5 for over 500 sites) without whole sites or trajectories.
            A model from `fit` answers from the folds of its own fit unless `folds` is given.

    >>> import numpy as np, jaxemu as je
    >>> rng = np.random.default_rng(0)
    >>> x, noise = rng.uniform(size=400), rng.normal(size=400)
    >>> model = je.fit_pce(x[:200], x[:200] + 0.1 * noise[:200], degree=1, q=1, terms=2)
    >>> je.validate(model).calibrated, je.validate(model, x[200:], x[200:] + 0.2 * noise[200:]).calibrated
    (True, False)
    """
    view = View(model)
    if is_traced(model, x, y, results=True):
        raise InputError("validate cannot run under jit, vmap or grad; the scores in jaxemu.metrics can")
    if y is None and x is not None:
        raise InputError("y is needed with x; give both for held-out runs, or neither to cross-validate")
    if y is not None and folds is not None:
        raise InputError("folds applies to cross-validation; leave out either it, or x and y")
    folds = None if folds is None else as_count(folds, "folds", minimum=2)
    evidence = cross_validated(view, folds) if y is None else held_out(view, x, y)
    record, field = training_of(model), isinstance(model, RandomField)
    automatic = record is not None and record.fit == "fit" and record.options.get("method", "auto") == "auto"
    context = _verdict.Context((*view.columns.labels, "the predictions"), field, automatic, view.logarithmic)

    shape, labels = view.output_shape, view.output_labels
    one_run = view.points_last or view.output_weights is not None
    several = len(shape) == 1 and shape[0] <= _MOST_OUTPUTS and not one_run
    picks = [slice(i, i + 1) for i in range(shape[0])] if several else [slice(None)]
    labels = labels if several or not shape else ("y",)
    noise, known = _noise_variances(view, evidence), _known_correlation(view, evidence)
    fitted = (
        np.inf
        if y is None or field
        else getattr(model.report, "sites", getattr(model.report, "runs", np.inf))
    )

    outputs, scores, p_values = [], [], []
    for label, pick in zip(labels, picks, strict=True):
        predicted, exact = _observed(jax.tree.map(lambda a, pick=pick: a[:, pick], evidence.predicted), label)
        most = 1.0 if field else shared_by_replicates(predicted, evidence.cluster)
        columns = np.c_[evidence.x, np.nan_to_num(predicted.mean).mean(axis=1)]
        test = calibration(predicted, evidence.cluster, columns, most=most, known=known, fitted=fitted)
        scores.append(_scores(predicted, exact))
        p_values.append(1.0 if exact else min(1.0, test.p_value * len(picks)))
        passed, share = bool(p_values[-1] >= SIGNIFICANCE), 0.0
        verdict = "The model reproduces unseen runs to within rounding."
        if not exact:
            r2, rmse = scores[-1][:2]
            share = float(noise[pick].mean() / rmse**2)
            bands = _verdict.bands(test, passed, predicted, evidence.x, context)
            verdict = f"{bands} {_verdict.accuracy(r2, share, context)}"
        outputs.append(Output(label, predicted, test, passed, exact, share, verdict))

    verdicts = [f"{output.label}: " * several + output.verdict for output in outputs]
    if not model.report.converged:
        verdicts.insert(0, f"The fit itself warned: {model.report.reason}.")
    if own_runs := _at_training_runs(view, evidence, y):
        verdicts.insert(
            0, "Most of these runs are the model's own, so the scores flatter it; call validate(model)."
        )
    r2, rmse, crps, coverage = np.transpose(scores) if several else scores[0]
    seen = ~np.isnan(evidence.predicted.y)
    return Validation(
        Details(
            evidence.x,
            view.columns.labels,
            view.columns.categorical,
            tuple(outputs),
            view.logarithmic,
            own_runs,
        ),
        converged=model.report.converged,
        reason=model.report.reason,
        source=evidence.source,
        **{"values" if field else "runs": seen.any(axis=1).sum()},
        **{"trajectories" if field else "sites": len(np.unique(evidence.cluster[seen.any(axis=1)]))},
        effective_runs=round(min(output.test.effective_runs for output in outputs)),
        outputs=labels if several else None,
        r2=r2,
        rmse=rmse,
        crps=crps,
        coverage_90=coverage,
        calibrated=min(p_values) >= SIGNIFICANCE,
        p_value=np.array(p_values) if several else p_values[0],
        verdict="\n".join(verdicts),
    )


def _observed(predicted: Predictions, label: str) -> tuple[Predictions, bool]:
    """`predicted` in float64 and with NaN where `y` has it, and whether its errors are only rounding."""
    missing = np.isnan(predicted.y)
    if missing.all():
        raise InputError(f"y has no values for output {label!r}: all are NaN")
    predicted = jax.tree.map(lambda a: np.where(missing, np.nan, np.asarray(a, float)), predicted)
    if not all(np.isfinite(a[~missing]).all() for a in (predicted.mean, predicted.below, predicted.above)):
        raise InputError(
            "model predicts NaN or infinity at some of the runs; see its report, and check the range of x"
        )
    y, errors = predicted.y[~missing], (predicted.y - predicted.mean)[~missing]
    exact = np.abs(errors).max() <= float(np.finfo(float_type()).eps) * (200 * y.std() + 8 * np.abs(y).max())
    if exact:  # Each run then lies on an atom that has all the probability.
        predicted = dataclasses.replace(predicted, below=0 * predicted.y, above=0 * predicted.y)
    return predicted, bool(exact)


def _scores(predicted: Predictions, exact: bool) -> tuple[float, float, float, float]:
    """R², the root mean squared error, the CRPS, and the share of the runs in the 90% band, its ends included."""
    seen = ~np.isnan(predicted.y)
    y = np.where(seen, predicted.y, 0)
    spread = ((y - y.sum(axis=0) / np.maximum(seen.sum(axis=0), 1))[seen] ** 2).mean()
    squares = ((predicted.y - predicted.mean)[seen] ** 2).mean()
    r2 = 1.0 if exact else 1 - squares / spread if spread else 0.0
    inside = np.maximum(predicted.below, predicted.above)[seen] <= 0.95
    return float(r2), float(squares) ** 0.5, float(predicted.crps[seen].mean()), float(inside.mean())


def _some_points(view: View, evidence: Evidence, rows: np.ndarray, count: int) -> jax.Array:
    """`count` of these rows' points, evenly spaced, as `laws` takes them."""
    rows = rows[np.linspace(0, len(rows) - 1, count).astype(int)]
    if evidence.points is None:
        return view.locate(evidence.x[rows])
    return to_device(np.asarray(evidence.points)[rows % len(evidence.points)])


@kernel()
def _own_variance(view: View, points: jax.Array) -> jax.Array:
    simulator = view.plausible(None).prepared()
    return map_blocks(lambda rows: simulator.laws(rows).variance(), points, size=view.block_size).mean(axis=0)


def _noise_variances(view: View, evidence: Evidence) -> np.ndarray:
    """Each output's mean variance between runs at one input, by the model's account."""
    points = _some_points(view, evidence, np.arange(len(evidence.x)), 256)
    return np.asarray(_own_variance(view, points), float).reshape(-1)


def _known_correlation(view: View, evidence: Evidence) -> np.ndarray | None:
    """A few trajectories cannot show how dependent the points of one are, so the field's own draws tell."""
    if not isinstance(view.model, RandomField) or evidence.cluster.max() >= _FEW_TRAJECTORIES - 1:
        return None
    seen = ~np.isnan(evidence.predicted.y).all(axis=1)
    rows = np.flatnonzero(seen & (evidence.cluster == np.bincount(evidence.cluster, seen).argmax()))
    draws = view.draw(jax.random.key(0), _some_points(view, evidence, rows, min(len(rows), 1024)), 256)
    return of_draws(np.asarray(draws).reshape(256, -1))


def _at_training_runs(view: View, evidence: Evidence, y: "Numbers | None") -> bool:
    """Whether the caller has passed, as held-out runs, mostly those that the model was fitted to."""
    record = training_of(view.model)
    if y is None or record is None or record.trajectories:
        return False

    def rows(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        table = np.c_[x, y.reshape(len(y), -1)[:, :1].astype(float_type())].astype(float)
        return np.ascontiguousarray(table).view(f"V{8 * table.shape[1]}").ravel()

    return bool(
        np.isin(rows(evidence.x, np.asarray(evidence.predicted.y)), rows(record.x, record.y)).mean() > 0.5
    )
