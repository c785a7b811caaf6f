"""The checks and the standardisation that both fits start with."""

from typing import Any, NamedTuple

import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import Names, Runs, as_array, column_label
from jaxemu._inputs.columns import Columns, find_column, span
from jaxemu._inputs.standardise import standardise
from jaxemu._staging.tracing import Data, is_traced, namespace, to_device
from jaxemu.covariance import Covariance
from jaxemu.covariance._base import as_covariance

from ._families import standardised
from ._search import automatic
from ._sites import Groups

MAX_INPUTS = 1000


class Training(NamedTuple):
    """Checked runs in standardised units."""

    runs: Runs
    columns: Columns
    active: Data
    """`(d,)`: one for an input that varies, else zero."""
    points: Data
    groups: Groups
    values: Data
    """`(runs, k)`."""
    centre: Data
    unit: Data
    trend: tuple[int, ...]
    covariance: Covariance


def transformed(runs: Runs, transform: str | None, name: str = "y") -> Data:
    """The outputs as `(runs, k)`, on the scale that is modelled."""
    values = runs.y.reshape(len(runs.y), -1)
    if transform is None:
        return values
    if isinstance(values, np.ndarray) and (values <= 0).any():
        row, column = np.argwhere(values <= 0)[0]
        place = f", {column_label(runs.outputs, column)}" if runs.outputs or values.shape[1] > 1 else ""
        raise InputError(
            f"{name} must be positive under transform='log', but is {values[row, column]:g} in row "
            f"{runs.rows[row]}{place}; remove that run, or leave the transform out"
        )
    return namespace(values).log(values)


def prepare(runs: Runs, values: Data, covariance: Any, trend: Any, *, fixed: bool = False) -> Training:
    """Standardise the runs and group them by site."""
    x, dimension = runs.x, runs.x.shape[1]
    check_limit(dimension, MAX_INPUTS, "the number of columns of x", "give one run a row, one input a column")
    terms = _trend_inputs(trend, runs.names, dimension)
    origin, scale, varies = span(x)
    points = namespace(x).where(varies[None, :], (x - origin[None, :]) / scale[None, :], 0)
    groups = Groups.of(points)
    if isinstance(points, np.ndarray):
        _check_design(points[np.unique(groups.site, return_index=True)[1]], [i for i in terms if varies[i]])
    columns = Columns.of(origin, scale, runs.names, x)

    xp = namespace(values)
    standard, centre, sd = standardise(values, axis=0)
    unit = xp.where(sd > 0, sd, xp.where(centre == 0, 1, xp.abs(centre)))

    if covariance is None:
        if fixed:
            raise InputError("fixed=True holds the covariance as given, so it needs covariance=")
        prior = automatic(dimension)
    else:
        prior = standardised(as_covariance(covariance, dimension), columns, fixed)
    return Training(runs, columns, to_device(varies), points, groups, standard, centre, unit, terms, prior)


def _trend_inputs(trend: Any, names: Names, dimension: int) -> tuple[int, ...]:
    if isinstance(trend, str) and trend in ("constant", "linear"):
        return tuple(range(dimension)) if trend == "linear" else ()
    if not isinstance(trend, list | tuple | range | np.ndarray):
        raise InputError(
            f"trend must be 'constant', 'linear' or a list of the inputs that have a linear term, not {trend!r}"
        )

    def position(item: Any) -> int:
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


def known_noise(noise: Any, runs: Runs) -> Data:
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


def tolerance(tol: Any) -> float | None:
    """The optimiser's tolerance in nats."""
    if tol is None:
        return None
    value = as_array(tol, "tol")
    if not isinstance(value, np.ndarray) or value.ndim or value < 0:
        raise InputError(f"tol must be a Python number of at least 0, not {tol!r}")
    return float(value)
