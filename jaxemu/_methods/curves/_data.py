"""A caller's curves or fields, as rows of values on common nodes."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_array
from jaxemu._staging.tracing import on_host
from jaxemu._types import Numbers, Shape
from jaxemu.domains import Grid, Mesh, Points

MAX_VALUES = 2**28

Nodes: TypeAlias = Grid | Mesh | Points
DomainLike: TypeAlias = "Nodes | Numbers | None"


class Ensemble(NamedTuple):
    """One curve or field for each run."""

    values: np.ndarray
    """`(n, nodes)`, with NaN where a run has no value."""
    shape: Shape
    domain: Nodes
    weights: np.ndarray
    """`(nodes,)` shares of the domain's measure."""
    times: np.ndarray | None
    """For curves, the rising times, mapped to [0, 1]."""


def _is_ragged(rows: object) -> bool:
    listed = isinstance(rows, list | tuple) and all(np.ndim(row) == 1 for row in rows)
    return listed and len({len(row) for row in rows}) > 1  # pyright: ignore[reportGeneralTypeIssues]


def on_common_nodes(y: Numbers, domain: DomainLike) -> tuple[Numbers, DomainLike]:
    """Runs of different lengths or times as one array, with NaN outside each run's own span.

    Anything else is returned as it is.
    """
    own_times = not isinstance(domain, Nodes | None) and (_is_ragged(domain) or np.ndim(domain) == 2)  # pyright: ignore[reportArgumentType]
    if not (own_times or _is_ragged(y)):
        return y, domain
    rows = _rows(y, "y")
    if not own_times:
        longest = max(map(len, rows))
        size = longest if isinstance(domain, Nodes | None) else max(longest, np.size(domain))  # pyright: ignore[reportArgumentType]
        return np.stack([np.pad(row, (0, size - len(row)), constant_values=np.nan) for row in rows]), domain
    times = _rows(domain, "domain")
    if list(map(len, times)) != list(map(len, rows)):
        raise InputError(
            "domain must be one row of times for all runs, a Grid or a Mesh, or for each run as many times as y "
            "has values; give coordinates as domains.Points"
        )
    return _resampled(rows, times)


def _rows(table: object, name: str) -> list[np.ndarray]:
    rows = table if isinstance(table, list | tuple) else as_array(table, name, missing=True)
    return [np.asarray(as_array(row, f"{name}[{i}]", missing=True)).ravel() for i, row in enumerate(rows)]


def _resampled(rows: Sequence[np.ndarray], times: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """On all the times that occur if those are few, and else on an even share of them."""
    from scipy.interpolate import PchipInterpolator

    pooled, size = np.concatenate(times), 2 * max(map(len, rows))
    pooled = pooled[~np.isnan(pooled)]
    common = np.unique(pooled)
    if shared := len(common) <= size:
        size = len(common)
    else:
        common = np.unique(np.quantile(pooled, np.linspace(0, 1, size)))
    values = np.full((len(rows), len(common)), np.nan)
    for i, (row, own) in enumerate(zip(rows, times, strict=True)):
        seen = ~np.isnan(row + own)
        _check_rising(own[seen], f"domain[{i}]")
        if shared:
            values[i, np.searchsorted(common, own[seen])] = row[seen]
        elif seen.sum() > 1:
            values[i] = PchipInterpolator(own[seen], row[seen], extrapolate=False)(common)
    return values, common


def _check_rising(times: np.ndarray, name: str) -> None:
    if (flat := np.diff(times) <= 0).any():
        raise InputError(
            f"{name} must be times that rise, but entry {flat.argmax() + 1} is {times[flat.argmax() + 1]:g} after "
            f"{times[flat.argmax()]:g}; sort the columns of y by time, and drop repeated ones"
        )


def read_ensemble(y: Numbers, domain: DomainLike) -> Ensemble:
    """Check `y`, `(n, *shape)`, against its domain. Without one, its axes count cells."""
    check_limit(
        math.prod(getattr(y, "shape", ())), MAX_VALUES, "the number of values in y", "use fewer runs or nodes"
    )
    values = np.asarray(as_array(y, "y", missing=True))
    shape = values.shape[1:]
    if not shape or not values.size:
        raise InputError(
            f"y must have shape (n, *shape), a curve or field for each run, but has {values.shape}"
        )
    if domain is None:
        domain = Grid(shape if len(shape) <= 3 else math.prod(shape))
    elif not isinstance(domain, Nodes):
        if hasattr(domain, "measure"):
            raise InputError(
                f"domain must have nodes, which a {type(domain).__name__} has not; give its mesh"
            )
        times = np.asarray(as_array(domain, "domain"))
        if times.shape != shape or len(shape) > 1:
            raise InputError(f"domain has times of shape {times.shape}, but each run of y has shape {shape}")
        _check_rising(times, "domain")
        domain = (
            Mesh(times[:, None], np.arange(len(times) - 1)[:, None] + [0, 1])
            if len(times) > 1
            else Points(times)
        )
    weights = np.asarray(on_host(domain.weights), np.float64)
    wanted = domain.shape if isinstance(domain, Grid) else weights.shape
    if math.prod(shape) != len(weights) or (len(shape) > 1 and len(wanted) > 1 and shape != wanted):
        raise InputError(f"domain has nodes of shape {wanted}, but each run of y has shape {shape}")
    times = np.asarray(domain.points, np.float64)[:, 0] if domain.dimension == len(shape) == 1 else None
    if times is not None:
        times = (times - times[0]) / np.ptp(times) if len(times) > 7 and (np.diff(times) > 0).all() else None
    return Ensemble(values.reshape(len(values), -1), shape, domain, weights / weights.sum(), times)
