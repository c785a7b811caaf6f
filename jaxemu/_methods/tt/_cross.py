"""`tt_cross`: a function of several continuous variables as a tensor train."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs import checks
from jaxemu._inputs.checks import as_array, as_count
from jaxemu._inputs.columns import Columns
from jaxemu._model.report import Check, Report, judged
from jaxemu._saved import saved
from jaxemu._staging.function import Function
from jaxemu._staging.padding import by_points
from jaxemu._staging.threads import one_blas_thread
from jaxemu._staging.tracing import float_type, is_traced, need_sizes, to_device
from jaxemu.domains import Box
from jaxemu.domains._base import Domain
from jaxemu.domains._patches import region_of
from jaxemu.domains._region import Chart, Region
from jaxemu_kernels.staging import kernel
from jaxemu_kernels.tt import cross, trains

from . import _fibres, _fixed, _sweep
from ._function import Pullback, Sampler
from ._sweep import Goal

MAX_DIRECTIONS = 256
DEFAULT_RANK = 1024
TEST_POINTS = 1000
MAX_SWEEPS = 6


@saved("tt.train")
class Train(eqx.Module):
    """A function on a box, as a product of matrices that each depend on one variable. See `tt_cross`."""

    _cores: tuple[jax.Array, ...]
    _breaks: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    _columns: Columns
    report: Report
    """`converged`, `ranks`, `nodes` a direction, and `error`, the relative RMS error at random points."""

    @property
    def ranks(self) -> tuple[int, ...]:
        """The `d - 1` ranks between neighbouring variables."""
        return tuple(core.shape[-1] for core in self._cores[:-1])

    def __call__(self, x: Any) -> jax.Array:
        """The values, `(n,)`, at `(n, d)` points. Outside the box they are those at its nearest point."""
        return by_points(_values, self, self._columns.read(x))

    def integral(self) -> jax.Array:
        """The integral over the box."""
        return _integral(self)

    def __repr__(self) -> str:
        return repr(self.report)

    def _repr_html_(self) -> str:
        return self.report._repr_html_()


@kernel()
def _values(train: Train, u: jax.Array) -> jax.Array:
    return trains.evaluate(train._breaks, train._cores, u)[:, 0]


@kernel()
def _integral(train: Train) -> jax.Array:
    return trains.integral(train._breaks, train._cores)[0] * train._columns.scale.prod()


def tt_cross(
    f: Callable[[jax.Array], Any],
    box: Box,
    *,
    key: Any,
    tol: float = 1e-6,
    rank: int | None = None,
    breaks: Sequence[Any] | None = None,
) -> Train:
    """Approximate `f`, a JAX function of one `(d,)` point, on a `Box` from a few of its fibres.

    Ranks and polynomial degrees grow until the relative RMS error at fresh random points is below `tol`.
    `rank` caps the ranks, and must be given under `jit`, `vmap` or `grad`. `breaks` lists, for each
    direction, the coordinates at which `f` has a kink or a jump.

    >>> import jax, jax.numpy as jnp, jaxemu as je
    >>> box = je.domains.Box([0, 0, 0], [1, 1, 1])
    >>> train = je.tt_cross(lambda x: jnp.sin(x.sum()), box, key=jax.random.key(0))
    >>> train.ranks, round(float(train.integral()), 4)
    ((2, 2), 0.8794)
    """
    if not isinstance(box, Domain) or not (region := region_of(box)).is_box:
        raise InputError(f"box must be a jaxemu.domains.Box, not {type(box).__name__}")
    key, tol, rank = checks.as_key(key), as_tolerance(tol), as_rank(rank)
    chart, columns = chart_of(region, breaks), region.unit_columns
    function = Pullback(Function(f, "f", points=1, dimension=box.dimension), chart, 1, "f")
    if is_traced(function, key, results=True):
        need_sizes("tt_cross", rank=rank)
        assert rank is not None
        nodes = _fixed.default_nodes(chart.breaks, rank, max(box.dimension // 2, 1))
        cores, ranks, error = _fixed_train(function, key, rank, nodes, tol)
        evaluations, cause = None, "its rank is too low"
    else:
        sampler, goal = (
            Sampler(function),
            Goal(threshold(tol, box.dimension), rank or DEFAULT_RANK, _sweep.MAX_NODES),
        )
        best = _adapt(sampler, generator(key), goal, tol)
        cores, error, evaluations = tuple(map(to_device, best.cores)), best.error, sampler.evaluations
        ranks = np.array([core.shape[3] for core in cores[:-1]], int)
        cause = _sweep.explain(best.limits, goal, "f")
    remedy = "give breaks= where f has kinks, or raise tol"
    accurate = Check(
        error <= tol,
        f"tt_cross has a relative error above tol; {remedy}",
        lambda: f"tt_cross has a relative error of {error:.2g}, above tol={tol:.2g}: {cause}; {remedy}",
    )
    report = judged(
        "Tensor-train cross",
        [accurate],
        ranks=ranks,
        nodes=[core.shape[1] * core.shape[2] for core in cores],
        error=error,
        tol=tol,
        evaluations=evaluations,
    )
    return Train(cores, chart.breaks, columns, report)


def as_tolerance(tol: Any) -> float:
    """`tol`, but no less than the working precision can reach."""
    return max(checks.as_fraction(tol, "tol"), 256 * float(np.finfo(float_type()).eps))


def as_rank(rank: Any) -> int | None:
    if rank is None:
        return None
    rank = as_count(rank, "rank")
    check_limit(rank, _sweep.MAX_RANK, "rank", "lower it, or leave it out")
    return rank


def threshold(tol: float, dimension: int) -> float:
    """The share of the norm to drop at each truncation, so that all of them leave a fraction of `tol`."""
    return max(tol / (12 * dimension), 4 * float(np.finfo(float_type()).eps))


def pivot_floor(tol: float) -> float:
    """The relative size below which a cross with every size given takes no more pivots."""
    return max(1e-5 * tol, 16 * float(np.finfo(float_type()).eps))


def generator(key: jax.Array) -> np.random.Generator:
    """The host's random numbers for a key."""
    return np.random.default_rng(jax.device_get(jax.random.key_data(key)))


def draws(key: jax.Array, dimension: int) -> tuple[jax.Array, jax.Array]:
    """A shift for the columns' candidates, and test points, in one draw because each is slow to compile."""
    bits = jax.random.bits(key, (1 + TEST_POINTS, dimension), jnp.uint32)
    return bits[0], bits[1:].astype(float_type()) * 2.0**-32


def chart_of(region: Region, breaks: Any = None) -> Chart:
    """The map from the unit cube onto a region. A box may be divided at a caller's `breaks`."""
    check_limit(region.rank, MAX_DIRECTIONS, "the number of directions", "fix some variables")
    chart, box = region.chart(), region.domain
    if breaks is not None:
        lower, upper = region.origin + region.lower, region.origin + region.upper
        if not hasattr(breaks, "__len__") or len(breaks) != box.dimension:
            raise InputError(
                f"breaks must hold a list for each of the {box.dimension} directions, not {breaks!r}"
            )
        rows = [as_array(row, "breaks").ravel() for row in breaks]
        if is_traced(rows, lower):
            raise InputError("breaks, and the box that they divide, cannot be traced; pass plain numbers")
        units = [
            np.asarray((row - low) / (high - low)) for row, low, high in zip(rows, lower, upper, strict=True)
        ]
        if any((np.abs(row - 0.5) > 0.5 + 1e-6).any() for row in units):
            raise InputError(f"breaks must lie inside the box, but are {breaks!r}")
        ends = tuple((0.0, *np.unique(row[np.abs(row - 0.5) < 0.5 - 1e-6]).tolist(), 1.0) for row in units)
        return dataclasses.replace(chart, breaks=ends)
    return chart


@kernel("rank", "nodes", "tol")
def _fixed_train(
    function: Pullback, key: jax.Array, rank: int, nodes: tuple[int, ...], tol: float
) -> tuple[tuple[jax.Array, ...], jax.Array, jax.Array]:
    shift, tests = draws(key, len(nodes))
    pool = _sweep.candidates(_fixed.column_count(rank), shift)
    found = _fixed.fixed_sweep(function, pool, rank, nodes, pivot_floor(tol))
    error = cross.relative_error(trains.evaluate(function.breaks, found.cores, tests)[:, 0], function(tests))
    return found.cores, found.ranks, error


class _Attempt(NamedTuple):
    cores: list[np.ndarray]
    error: float
    limits: set[str]


@one_blas_thread()
def _adapt(sampler: Sampler, rng: np.random.Generator, goal: Goal, tol: float) -> _Attempt:
    """Sweep to and fro. Each sweep's pivots, and the points that failed its test, are the next one's columns."""
    breaks = sampler.function.breaks
    dimension = len(breaks)
    hints, pivots, attempts = _search(sampler, rng), [], []
    peak = hints[0]
    for index in range(MAX_SWEEPS):
        backward, before = index % 2 == 1, sampler.evaluations
        pool = _sweep.candidates(
            _sweep.pool_size(goal.rank), rng.integers(2**32, size=dimension, dtype=np.uint32)
        )
        if backward:
            hints = hints[:, ::-1]
        known = [rows[:, ::-1] for rows in pivots[::-1]]
        columns = [
            np.vstack([hints[:, k + 1 :], *known[k : k + 1], pool[:, k + 1 :]]) for k in range(dimension)
        ]
        table = (lambda a, b: sampler.table(b[:, ::-1], a[:, ::-1]).T) if backward else sampler.table
        found = _sweep.sweep(table, breaks[::-1] if backward else breaks, columns, goal)
        cores, norm = _fibres.rounded(found.cores, goal.threshold)
        if backward:
            cores = [core.transpose(3, 1, 2, 0) for core in cores[::-1]]
        error, hints = _test(sampler, rng, cores, norm, peak)
        attempts.append(_Attempt(cores, error, found.limits))
        if error <= tol or stalled([a.error for a in attempts], found.limits, sampler.evaluations - before):
            break
        pivots, goal = found.pivots, tightened(goal, error, tol)
    return min(attempts, key=lambda attempt: attempt.error)


def stalled(errors: list[float], limits: set[str], cost: int) -> bool:
    """Whether another sweep is not worth its cost."""
    if limits:
        return len(errors) > 1 or cost > 2**20
    return len(errors) > 2 and min(errors[-2:]) > min(errors[:-2]) / 2


def tightened(goal: Goal, error: float, tol: float) -> Goal:
    """The goal of the sweep after one that failed the test."""
    lower = goal.threshold * max(tol / error / 2, 0.1)
    return dataclasses.replace(goal, threshold=max(lower, 4 * float(np.finfo(float_type()).eps)))


def _search(sampler: Sampler, rng: np.random.Generator) -> np.ndarray:
    """A few points where the function is large. It is called zero only after a long search."""
    dimension = len(sampler.function.breaks)
    for count in (2048, min(2**20, 2**23 // dimension)):
        points = rng.random((count, dimension))
        points[0] = 0.5
        sizes = np.abs(sampler(points))
        if sizes.any():
            break
    best = points[np.argsort(-sizes)[:4]]
    # Climb from the best of them: the sample may hold no more than the far tail of a peak.
    if np.sort(sizes)[-16] < 0.1 * sizes.max():
        for _ in range(12):
            near = np.vstack([best[:1], _around(best[0], rng, 511)])
            best[0] = near[np.abs(sampler(near)).argmax()]
    return best


def _around(centre: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    """Points of the cube at every scale of distance from `centre`."""
    return centre + 10 ** rng.uniform(-3, 0, (count, 1)) * (rng.random((count, len(centre))) - centre)


def _test(
    sampler: Sampler, rng: np.random.Generator, cores: list[np.ndarray], norm: float, peak: np.ndarray
) -> tuple[float, np.ndarray]:
    """The global random test of Eq. 28, and the points that fare worst.

    Uniform points say nothing of a narrow peak, so the error is at least that of points around the largest
    value, less a margin for their lying in one corner. Cheap trains get more points.
    """
    cost = sum(core[:, 0].size + 30 * core.shape[2] for core in cores)
    count = int(np.clip(1e7 / cost, TEST_POINTS, 2**15))
    points = np.vstack([rng.random((count, len(cores))), _around(peak, rng, 128)])
    exact = sampler(points)
    scale = np.abs(exact).max() or 1.0
    misses = (_fibres.evaluate(sampler.function.breaks, cores, points)[:, 0] - exact) / scale
    errors = [
        np.sqrt(
            np.mean(misses[part] ** 2) / max(np.mean((exact[part] / scale) ** 2), (norm / scale) ** 2, 1e-300)
        )
        for part in (slice(count), slice(count, None))
    ]
    return float(max(errors[0], errors[1] / 10)), np.vstack([peak, points[np.argsort(-np.abs(misses))[:7]]])
