"""Predictions of unseen runs: of the caller's own, or of the model's runs by fitting again without them."""

import math
import warnings
from typing import NamedTuple

import jax
import numpy as np

from jaxemu._errors import AccuracyWarning, InputError, check_limit
from jaxemu._inputs.checks import as_array, check_paired
from jaxemu._inputs.columns import span
from jaxemu._inputs.replicates import site_numbers
from jaxemu._model.field import RandomField
from jaxemu._model.predictions import Predictions, predictions
from jaxemu._model.training import MAX_KEPT_VALUES, Training, held_out_of, training_of
from jaxemu._model.view import View
from jaxemu._staging import progress
from jaxemu._staging.tracing import to_device
from jaxemu._types import Numbers
from jaxemu_kernels.staging import bucket, kernel, map_blocks

MAX_VALUES = 2**25


class Evidence(NamedTuple):
    """Runs, one a row, with what was predicted for them. A trajectory has a row for each of its points."""

    x: np.ndarray
    """`(N, d)` in the user's units."""
    predicted: Predictions
    """`(N, k)` arrays, with the outputs flattened."""
    cluster: np.ndarray
    """`(N,)`: the number of each row's site or trajectory, within which errors are not independent."""
    source: str
    """How the runs were held out, in words."""
    points: jax.Array | None = None
    """The points that the model's `laws` take, if the rows are whole repeats of these."""


@kernel()
def _predict_blocks(view: View, points: jax.Array, y: jax.Array) -> Predictions:
    view = view.prepared()

    def block(rows: tuple[jax.Array, jax.Array]) -> Predictions:
        return predictions(view.laws(rows[0]), rows[1].swapaxes(0, 1))

    return map_blocks(block, (points, y), size=min(view.block_size, 1024), axis=1)


def _predict(view: View, points: jax.Array, y: np.ndarray) -> Predictions:
    """`(R * n, k)` predictions of `(R, n, ...)` values at standardised points."""
    (runs, count), outputs = y.shape[:2], [(0, 0)] * (y.ndim - 2)
    rows, columns = (0, bucket(runs, minimum=1) - runs), (0, bucket(count, minimum=16, steps=2) - count)
    padded = to_device(np.pad(y.swapaxes(0, 1), [columns, rows, *outputs], mode="edge"))
    found = _predict_blocks(view, to_device(np.pad(points, [columns, (0, 0)], mode="edge")), padded)
    return jax.tree.map(lambda a: np.asarray(a)[:runs, :count].reshape(runs * count, -1), found)


def _sites(x: np.ndarray) -> np.ndarray:
    origin, scale, _ = span(x)
    return np.asarray(site_numbers((x - origin) / scale))


def _joined(parts: list[Evidence]) -> Evidence:
    x, predicted, cluster = jax.tree.map(lambda *a: np.concatenate(a), *(part[:3] for part in parts))
    return Evidence(x, predicted, cluster, parts[0].source)


def _own_designs(view: View, x: "Numbers | None", y: Numbers) -> bool:
    """Whether `x` holds a design for each trajectory, rather than points that all share."""
    if not isinstance(x, list | tuple | np.ndarray | jax.Array) or not np.iterable(x) or not len(x):
        return False
    first = np.shape(x[0])  # pyright: ignore[reportCallIssue, reportArgumentType]
    return len(first) == 2 or (view.columns.dimension == 1 and math.prod(first) > 1 and np.iterable(y))


def _of_own_designs(view: View, x: Numbers, y: Numbers, numbers: np.ndarray, source: str) -> Evidence:
    designs = [np.asarray(view.columns.numbers(own, f"x[{r}]")) for r, own in enumerate(x)]  # pyright: ignore
    values = [np.ravel(as_array(own, f"y[{r}]", missing=True)) for r, own in enumerate(y)]  # pyright: ignore
    if [len(own) for own in designs] != [len(own) for own in values]:
        raise InputError(
            "x has a design for each trajectory, so y must have one value for each of their points"
        )
    points, flat = np.concatenate(designs), np.concatenate(values)
    seen, cluster = ~np.isnan(flat), np.repeat(numbers, [len(own) for own in values])
    if not seen.any():
        raise InputError("y has no values: all are NaN")
    predicted = _predict(view, view.locate(points[seen]), flat[None, seen])
    return Evidence(points[seen], predicted, cluster[seen], source)


def held_out(view: View, x: "Numbers | None", y: Numbers) -> Evidence:
    """The caller's runs."""
    field, source = isinstance(view.model, RandomField), "held-out runs"
    if field and _own_designs(view, x, y):
        return _of_own_designs(view, x, y, np.arange(len(x)), source)  # pyright: ignore[reportArgumentType]
    check_paired(x, y)
    points, shape = view.locate(x), view.shape(x)
    values = np.asarray(view.observed(view.outputs_last(y), shape + view.output_shape))
    check_limit(values.size, MAX_VALUES, "the number of values in y", "validate on a part of them")
    values = values.reshape(len(values), len(points), *view.output_shape)
    if x is None:  # A field's own points may carry more columns, such as their nodes' numbers.
        x = view.columns.restore(np.asarray(points, float)[:, : view.columns.dimension])
    own, runs = np.asarray(view.columns.numbers(x), float), len(values)
    cluster = np.repeat(np.arange(runs), len(own)) if field else np.tile(_sites(own), runs)
    return Evidence(np.tile(own, (runs, 1)), _predict(view, points, values), cluster, source, points)


def cross_validated(view: View, folds: int | None) -> Evidence:
    """The model's own runs, each predicted by a fit that saw nothing of its site or trajectory."""
    record = training_of(view.model)
    if record is None:
        raise InputError(
            "x and y are needed, since this model has no runs of its own to cross-validate: it was not fitted to "
            "runs, was fitted under jit or changed since, comes from a file of an earlier release, or had over "
            f"{MAX_KEPT_VALUES:,} values; pass runs that it has not seen, or fit it again"
        )
    missing = np.isnan(record.y).reshape(len(record.y), -1)
    gappy = record.trajectories or view.output_weights is not None
    rows = np.flatnonzero(~(missing.all(axis=1) if gappy else missing.any(axis=1)))
    cluster = np.arange(len(rows)) if record.trajectories else _sites(record.x[rows])
    kind, count = "trajectories" if record.trajectories else "sites", cluster.max() + 1
    if folds is None and (own := held_out_of(view.model)) is not None:
        own = jax.tree.map(lambda a: a.reshape(len(rows), -1), own)
        return Evidence(record.x[rows], own, cluster, f"the fit's own cross-validation over {kind}")

    folds = min(folds or (10 if count <= 500 else 5), count)
    fold = (np.random.default_rng(0).permutation(count) % folds)[cluster]
    for column in () if record.trajectories else view.columns.categorical:
        # A fit that has never seen a category cannot predict it, so such runs stay in every fit.
        for level in np.unique(levels := record.x[rows, column]):
            if len(np.unique(fold[levels == level])) == 1:
                fold[levels == level] = -1
    if (fold < 0).all():
        raise InputError(
            "no site can be left out, since each is alone in its category; pass held-out x and y"
        )
    source, parts = f"{folds}-fold cross-validation over {kind}", []
    with progress.bar():
        for number in np.unique(fold[fold >= 0]):
            progress.step(f"fitting without fold {number + 1} of {folds}")
            refitted, out = _refit(view, record, rows[fold != number], folds), fold == number
            parts.append(_left_out(refitted, record, rows[out], cluster[out], source))
    return _joined(parts)


def _refit(view: View, record: Training, rows: np.ndarray, folds: int) -> View:
    try:
        with warnings.catch_warnings(
            action="ignore", category=AccuracyWarning
        ):  # The scores show what it costs.
            return View(record.refit(rows, view.model))
    except InputError as error:
        raise InputError(
            f"the model cannot be fitted again without one of {folds} folds ({error}); raise folds, add runs, or "
            "pass held-out x and y"
        ) from error


def _left_out(view: View, record: Training, rows: np.ndarray, cluster: np.ndarray, source: str) -> Evidence:
    y = record.y[rows]
    if record.x.ndim == 3:
        return _of_own_designs(view, record.x[rows], y, cluster, source)
    if record.trajectories:
        predicted = _predict(view, view.locate(record.x), y)
        return Evidence(np.tile(record.x, (len(y), 1)), predicted, np.repeat(cluster, y.shape[1]), source)
    x = record.x[rows]
    return Evidence(
        x, _predict(view, view.locate(x), y.reshape(1, len(y), *view.output_shape)), cluster, source
    )
