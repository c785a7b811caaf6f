"""The checks and the standardisation that both fits start with."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.categories import encode, find_levels
from jaxemu._inputs.checks import (
    Names,
    Runs,
    as_array,
    as_choice,
    as_count,
    as_runs,
    check_paired,
    column_label,
    column_names,
)
from jaxemu._inputs.columns import Columns, find_column, span
from jaxemu._inputs.standardise import standardise
from jaxemu._staging.tracing import Data, is_traced, namespace, on_host, to_device
from jaxemu._types import Numbers
from jaxemu.covariance import Covariance
from jaxemu.covariance._base import as_covariance

from ._families import standardised
from ._levels import Layout
from ._neighbours import FEW, Counts
from ._search import automatic
from ._sites import Groups, Sites
from ._solver import MAX_DENSE

MAX_INPUTS = 1000
MAX_NEIGHBOURS = 4096
MAX_FACTOR_ENTRIES = 2**29

Trend = str | Sequence[int | str] | np.ndarray
Levels = dict[int, tuple[str, ...]]


class Training(NamedTuple):
    """Checked runs in standardised units."""

    runs: Runs
    columns: Columns
    active: Data
    """`(d,)`: one for an input that varies, else zero."""
    ignored: tuple[str, ...]
    """The inputs that are known not to."""
    points: Data
    """`(runs, features)`."""
    groups: Groups
    weights: Data
    """`(runs,)`: one, or zero for a missing run that a trace could not leave out."""
    values: Data
    """`(runs, k)`."""
    centre: Data
    unit: Data
    trend: tuple[int, ...]
    covariance: Covariance
    counts: Counts | None
    """Of the neighbours' solver, or `None` for the dense one."""

    @property
    def layout(self) -> Layout | None:
        """Which features are levels, if any are."""
        return Layout.of(self.columns) if self.columns.categorical else None

    def sites(self, values: Data) -> Sites:
        """These `(runs, j)` values, summed up by site."""
        return self.groups.sites(self.points, values, self.weights)

    def among(self, sites: np.ndarray | slice) -> "Training":
        """The runs of these sites alone, which are numbered anew. Under a trace the others stay, as missing."""
        if isinstance(sites, slice):
            return self
        numbers = np.full(self.groups.size, -1)
        numbers[sites] = np.arange(len(sites))
        site = self.groups.spread(numbers)
        rows = slice(None) if is_traced(site) else np.flatnonzero(site >= 0)
        kept = (site[rows] >= 0).astype(self.values.dtype)
        return self._replace(
            runs=self.runs._replace(x=self.runs.x[rows]),
            points=self.points[rows],
            groups=Groups(abs(site[rows]), len(sites)),
            weights=self.weights[rows] * kept,
            values=self.values[rows] * kept[:, None],
        )


def transformed(runs: Runs, transform: str | None, name: str = "y") -> tuple[Data, Data]:
    """The outputs as `(runs, k)` on the scale that is modelled, and each run's weight."""
    values, weights = runs.y.reshape(len(runs.y), -1), np.ones(len(runs.y))
    if is_traced(values):
        seen = ~jnp.isnan(values).any(axis=1)
        values, weights = jnp.where(seen[:, None], values, 1), on_host(seen.astype(values.dtype))
    if transform is None:
        return values, weights
    if isinstance(values, np.ndarray) and (values <= 0).any():
        row, column = np.argwhere(values <= 0)[0]
        place = f", {column_label(runs.outputs, column)}" if runs.outputs or values.shape[1] > 1 else ""
        raise InputError(
            f"{name} must be positive under transform='log', but is {values[row, column]:g} in row "
            f"{runs.rows[row]}{place}; remove that run, or leave the transform out"
        )
    return namespace(values).log(values), weights


def read_runs(x: Numbers, y: Numbers) -> tuple[Runs, Levels]:
    """The caller's runs with categories as positions, and the levels of each categorical column."""
    check_paired(x, y)
    levels = find_levels(x, numbered=False)
    return as_runs(encode(x, levels, column_names(x), "x"), y), levels


def prepare(
    runs: Runs,
    levels: Levels,
    transform: str | None,
    covariance: object,
    trend: Trend,
    *,
    fixed: bool = False,
    solver: str = "auto",
    neighbours: int | None = None,
    separate: int = 1,
) -> Training:
    """Standardise the runs, group them by site and choose the solver, for so many `separate` processes."""
    as_choice(solver, "solver", ("auto", "dense", "neighbours"))
    if neighbours is not None:
        neighbours = as_count(neighbours, "neighbours")
        check_limit(neighbours, MAX_NEIGHBOURS, "neighbours", "lower it, or use solver='dense'")
        if solver == "dense":
            raise InputError("neighbours applies to solver='neighbours' only; leave it out")
    x, dimension, (values, weights) = runs.x, runs.x.shape[1], transformed(runs, transform)
    check_limit(dimension, MAX_INPUTS, "the number of columns of x", "give one run a row, one input a column")
    linear = _trend_inputs(trend, runs.names, dimension)
    origin, scale, varies = span(x)
    points = namespace(x).where(varies[None, :], (x - origin[None, :]) / scale[None, :], 0)
    groups, columns = (
        Groups.of(points, dense=solver == "dense"),
        Columns.of(origin, scale, runs.names, x).described(levels),
    )
    layout, active, sites = Layout.of(columns), varies.astype(points.dtype), None
    check_limit(len(layout.column), MAX_INPUTS, "the number of inputs and levels in x", "merge rare levels")
    if isinstance(points, np.ndarray):
        first = np.unique(groups.site, return_index=True)[1]
        sites = np.asarray(layout.features(x[first], points[first], active))
        _check_design(sites, list(layout.trend([i for i in linear if varies[i]], None)))
    terms = layout.trend(list(linear), sites)
    ignored = () if is_traced(varies) else tuple(np.array(columns.labels)[~on_host(varies)].tolist())
    if is_traced(weights) or not weights.all():
        columns, active, points = _spanning_the_seen(columns, points, weights)

    xp = namespace(values)
    standard, centre, sd = standardise(values, xp.broadcast_to(weights[:, None] > 0, values.shape), axis=0)
    unit = xp.where(sd > 0, sd, xp.where(centre == 0, 1, xp.abs(centre)))

    count = len(points) if is_traced(groups.site) else int(groups.site.max()) + 1
    entries = separate * groups.size**2
    if solver == "dense":
        remedy = "fit the outputs in groups, or use solver='neighbours'"
        check_limit(entries, MAX_FACTOR_ENTRIES, "outputs times sites squared", remedy)
    dense = (
        solver != "neighbours" and neighbours is None and count <= MAX_DENSE and entries <= MAX_FACTOR_ENTRIES
    )
    counts = None if dense else Counts() if neighbours is None else Counts(neighbours, max(neighbours, FEW))

    if covariance is None:
        if fixed:
            raise InputError("fixed=True holds the covariance as given, so it needs covariance=")
        prior = automatic(len(layout.column), groups.size, counts)
    else:
        prior = standardised(as_covariance(covariance, dimension), columns, fixed)
    features = layout.features(x, points, active)
    return Training(
        runs,
        columns,
        to_device(active),
        ignored,
        features,
        groups,
        weights,
        standard,
        centre,
        unit,
        terms,
        prior,
        counts,
    )


def _spanning_the_seen(columns: Columns, points: Data, weights: Data) -> tuple[Columns, Data, Data]:
    """Standardise again, as if the missing runs had been left out. Also gives which inputs vary."""
    points = to_device(points)
    points = jnp.where(weights[:, None] > 0, points, points[jnp.argmax(weights)][None, :])
    origin, scale, varies = span(points)
    active = varies.astype(points.dtype)
    columns = dataclasses.replace(
        columns,
        fine_origin=columns.fine_origin + columns.scale * origin,
        scale=columns.scale * scale,
        extent=jnp.stack([-active, active]),
    )
    return columns, on_host(active), on_host((points - origin[None, :]) / scale[None, :])


def _trend_inputs(trend: object, names: Names, dimension: int) -> tuple[int, ...]:
    if isinstance(trend, str) and trend in ("constant", "linear"):
        return tuple(range(dimension)) if trend == "linear" else ()
    if not isinstance(trend, list | tuple | range | np.ndarray):
        raise InputError(
            f"trend must be 'constant', 'linear' or a list of the inputs that have a linear term, not {trend!r}"
        )

    def position(item: object) -> int:
        if isinstance(item, str) and names:
            return find_column(names, item, "x")
        if (
            isinstance(item, bool)
            or not isinstance(item, int | np.integer)
            or not -dimension <= item < dimension
        ):
            raise InputError(
                f"trend lists {item!r}, which is no input; give positions from 0 to {dimension - 1}, or "
                "names if x is a frame"
            )
        return int(item) % dimension

    return tuple(sorted({position(item) for item in trend}))


def _check_design(sites: np.ndarray, terms: list[int]) -> None:
    if len(sites) < 2:
        raise InputError("x is a singular design: every run has the same inputs; add runs at other inputs")
    if len(sites) < len(terms) + 2:
        raise InputError(
            f"x is a singular design for this trend: its {len(sites)} distinct rows leave nothing over after "
            f"{len(terms) + 1} terms; add runs, or use trend='constant' or a list of fewer inputs"
        )
    if terms:
        values = np.linalg.svd(sites[:, terms] - sites[:, terms].mean(axis=0), compute_uv=False)
        if values[-1] < 1e-6 * values[0]:
            raise InputError(
                "x is a singular design for a linear trend: one of its columns is a combination of others; "
                "drop that column, or use trend='constant' or a list of independent inputs"
            )


def check_agreement(groups: Groups, values: Data, rows: np.ndarray) -> None:
    """Refuse to interpolate two outputs at one site. `rows` numbers the last runs, for the message."""
    if is_traced(values, groups.site):
        return
    apart = np.abs(values - groups.spread(groups.average(values))).max(axis=1)[-len(rows) :] > 1e-5
    if apart.any():
        raise InputError(
            f"row {rows[apart.argmax()]} of x is repeated with a different y, which no interpolating fit can "
            "pass through; allow noise with fit_gp(..., noise=True), or use fit_hetgp"
        )


def known_noise(noise: Numbers, runs: Runs) -> Data:
    """`(runs,)` noise variances from one for all or one for each of the caller's rows."""
    variances = as_array(noise, "noise", missing=True)
    total = len(runs.rows) + runs.missing
    if variances.shape not in ((), (total,), (total, 1)):
        raise InputError(
            f"noise must be True, False, a variance, or one variance for each of the {total} runs, but has "
            f"shape {variances.shape}"
        )
    variances = namespace(variances).broadcast_to(variances.reshape(-1), (total,))[runs.rows]
    if isinstance(variances, np.ndarray) and not (variances >= 0).all():
        row = (variances >= 0).argmin()
        raise InputError(f"noise is a variance, at least 0, but is {variances[row]} in row {runs.rows[row]}")
    return variances


def tolerance(tol: object) -> float | None:
    """The optimiser's tolerance in nats."""
    if tol is None:
        return None
    value = as_array(tol, "tol")
    if not isinstance(value, np.ndarray) or value.ndim or value < 0:
        raise InputError(f"tol must be a Python number of at least 0, not {tol!r}")
    return float(value)
