"""The empirical variogram, from which a covariance is chosen and against which draws are checked."""

import dataclasses
import html

import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array, as_count, as_points
from jaxemu._staging.tracing import is_traced
from jaxemu._types import Numbers
from jaxemu.domains._base import Domain
from jaxemu.domains._patches import region_of

MAX_PAIRS = 2**23


@dataclasses.dataclass(frozen=True, repr=False)
class Variogram:
    """Half the mean squared difference between values, in bins of distance. `plot.variogram` draws it."""

    lags: np.ndarray
    """The lags that were asked for, or else `distances`."""
    values: np.ndarray
    """NaN at a lag that was asked for and has no pair."""
    pairs: np.ndarray
    """How many pairs of points each bin used."""
    distances: np.ndarray
    """The mean distance of each bin's pairs."""
    direction: np.ndarray | None
    """`(d,)`, of unit length; `None` for all directions together."""
    dimension: int
    """The number of coordinates of a point."""

    def __repr__(self) -> str:
        along = "" if self.direction is None else f" along {np.round(self.direction, 3).tolist()}"
        rows = [
            f"  {lag:10.4g}  {value:10.4g}  {pairs:9,d}"
            for lag, value, pairs in zip(self.lags, self.values, self.pairs, strict=True)
        ]
        return "\n".join([f"Variogram{along}", f"  {'lag':>10}  {'value':>10}  {'pairs':>9}", *rows])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def variogram(
    x: "Numbers | Domain",
    y: Numbers,
    lags: "int | Numbers | None" = None,
    direction: "Numbers | None" = None,
    *,
    tolerance: float = 22.5,
    bandwidth: float | None = None,
) -> Variogram:
    """Matheron's estimate of the variogram, which for a stationary field is its variance less its covariance.

    Args:
        x: `(n, d)` points, or a `Grid`, `Mesh` or `Points` for its nodes.
        y: `(n,)` values, or in the grid's shape. A first axis more holds realisations, which are pooled. NaN is
            left out.
        lags: The distances at the middles of the bins, rising. Or how many equal bins, by default 15, span half
            of the data's extent; empty ones are then left out.
        direction: Use only the pairs that lie along this vector, or at this angle in degrees anticlockwise from x.
        tolerance: By how many degrees a pair may depart from the direction.
        bandwidth: How far to the side a pair may depart from it.

    Past 8 million pairs, a fixed random part of the points is used.

    >>> import jaxemu as je
    >>> found = je.covariance.variogram([0.0, 1.0, 2.0, 3.0], [0.0, 1.0, 0.0, 1.0], lags=[1, 2])
    >>> found.values.tolist(), found.pairs.tolist()
    ([0.5, 0.0], [3, 2])
    """
    points, values = _read(x, y)
    unit = None if direction is None else _unit(direction, points.shape[1])
    angle, side = (
        as_array(tolerance, "tolerance"),
        np.inf if bandwidth is None else as_array(bandwidth, "bandwidth"),
    )
    if angle.ndim or np.ndim(side) or not 0 <= angle <= 90 or side < 0:
        raise InputError(
            "tolerance must be an angle from 0 to 90 degrees, and bandwidth a distance of at least 0"
        )
    asked = None if np.ndim(lags) == 0 else np.asarray(as_array(lags, "lags"))  # pyright: ignore[reportArgumentType, reportCallIssue]
    if asked is None:
        extent = np.linalg.norm(np.ptp(points, axis=0)) if unit is None else np.ptp(points @ unit)
        edges = np.linspace(0, extent / 2, 1 + (15 if lags is None else as_count(lags, "lags")))
    else:
        edges = _edges(asked)
    # On a regular grid many pairs lie on an edge, and rounding must not part them.
    edges = edges * (1 + 1e-9)
    pairs, distances, squares, terms = np.zeros((4, len(edges) + 1))
    found = _pairs(points, edges[-1])
    for part in np.array_split(found, 1 + len(found) * len(values.T) // 2**22):
        gaps = points[part[:, 0]] - points[part[:, 1]]
        lengths = np.linalg.norm(gaps, axis=1)
        if unit is not None:
            aside = np.linalg.norm(gaps - np.outer(gaps @ unit, unit), axis=1) - 1e-9 * lengths
            along = aside <= np.minimum(lengths * np.sin(np.radians(angle)), side)
            part, lengths = part[along], lengths[along]
        steps, bins = values[part[:, 0]] - values[part[:, 1]], np.searchsorted(edges, lengths)
        seen = (~np.isnan(steps)).sum(axis=1)
        sums = (seen > 0, lengths * (seen > 0), np.nansum(steps**2, axis=1), seen)
        for total, weights in zip((pairs, distances, squares, terms), sums, strict=True):
            total += np.bincount(bins, weights, len(total))
    kept = 1 + (np.flatnonzero(pairs[1:-1]) if asked is None else np.arange(len(asked)))
    if not pairs[kept].any():
        raise InputError(
            "no two points of x lie at these lags and in this direction; widen lags or tolerance"
        )
    with np.errstate(invalid="ignore"):
        distances, halves = (distances / pairs)[kept], (squares / terms / 2)[kept]
    return Variogram(
        distances if asked is None else asked,
        halves,
        pairs[kept].astype(int),
        distances,
        unit,
        points.shape[1],
    )


def _read(x: "Numbers | Domain", y: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """The `(n, d)` points that have a value, and their `(n, R)` values."""
    if is_traced(x, y):
        raise InputError("variogram sorts pairs into bins on the host; call it outside jit, vmap and grad")
    region = region_of(x) if isinstance(x, Domain) else None
    points = np.asarray(as_points(x)[0]) if region is None else region.coordinates
    if points is None:
        raise InputError("x must be points, or a domain that has nodes: a Grid, a Mesh or Points")
    values, shapes = np.asarray(as_array(y, "y", missing=True)), [(len(points),), region and region.shape]
    if values.shape not in (*shapes, (len(points), 1)) and values.shape[1:] not in shapes:
        raise InputError(
            f"y must have shape {shapes[1] or shapes[0]}, one value a point, or realisations of that shape on a first "
            f"axis, but has shape {values.shape}"
        )
    values = values.reshape(-1, len(points)).T
    present = ~np.isnan(values).all(axis=1)
    if present.sum() < 2:
        raise InputError("y has values at fewer than two points, which make no pair")
    return points[present], values[present]


def _unit(direction: Numbers, dimension: int) -> np.ndarray:
    vector = np.asarray(as_array(direction, "direction"))
    if vector.ndim == 0 and dimension > 1:
        vector = np.r_[np.cos(np.radians(vector)), np.sin(np.radians(vector)), np.zeros(dimension - 2)]
    if vector.shape != (dimension,) or not vector.any():
        raise InputError(
            f"direction must be a vector of {dimension} number(s), not all zero, or an angle in the plane"
        )
    return vector / np.linalg.norm(vector)


def _edges(lags: np.ndarray) -> np.ndarray:
    """Midway between the lags; the outer bins are as wide outwards as inwards."""
    if lags.ndim != 1 or not lags.size or lags[0] < 0 or lags[-1] <= 0 or (np.diff(lags) <= 0).any():
        raise InputError("lags must be a number of bins, or a list of rising distances that are not negative")
    steps = np.diff(lags) if len(lags) > 1 else lags
    return np.r_[max(lags[0] - steps[0] / 2, 0), (lags[1:] + lags[:-1]) / 2, lags[-1] + steps[-1] / 2]


def _pairs(points: np.ndarray, reach: float) -> np.ndarray:
    """`(p, 2)` rows of the pairs within `reach`, among so many of the points that they are at most the limit."""
    from scipy.spatial import KDTree

    rows = np.random.default_rng(0).permutation(len(points))
    some = KDTree(points[rows[:4096]])
    share = max(some.count_neighbors(some, reach) - some.n, 1) / some.n**2
    rows = np.sort(rows[: int((2 * MAX_PAIRS / share) ** 0.5)])
    return rows[KDTree(points[rows]).query_pairs(reach, output_type="ndarray")]
