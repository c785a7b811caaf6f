"""The train of a cumulant function, which is symmetric in its points.

One point's directions are crossed, which gives functions L that interpolate from pivots P. Every point then
uses them: C(x, y) = L(x) C(P, P) L(y)', and likewise with three points. Against a cross through all the
directions this is exactly symmetric, keeps a covariance positive semi-definite, and avoids the largest ranks.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._errors import InputError
from jaxemu._staging.threads import one_blas_thread
from jaxemu._staging.tracing import float_type, to_device
from jaxemu_kernels.staging import bucket, kernel, map_blocks
from jaxemu_kernels.tt import cross, trains

from . import _cross, _fibres, _fixed, _sweep
from ._fixed import Skeleton
from ._function import Pullback, Sampler
from ._sweep import Goal

# By the order of the cumulant; a third cumulant is evaluated at the cube of its rank.
_DEFAULT_RANK = {2: _cross.DEFAULT_RANK, 3: 512}
# Another sweep follows while the error is above this share of the tolerance.
_AIM = {2: 0.2, 3: 0.5}
# By the number of directions, since the Gram matrix of the physical measure sums over a full grid.
_MAX_NODES = {1: _sweep.MAX_NODES, 2: 160, 3: 64}


class Crossed(NamedTuple):
    """A cumulant function's train, with the result of its global random test."""

    skeleton: Skeleton
    error: Any
    nodes: list[int]
    cause: str
    """Of an error above the tolerance."""


def _directions(function: Pullback) -> int:
    """Those of a patch, without the one that selects among several."""
    return len(function.breaks) - (function.chart.parts > 1)


def _most_nodes(function: Pullback) -> int:
    return _MAX_NODES.get(_directions(function), 48)


def check_symmetry(function: Pullback, rng: np.random.Generator) -> None:
    """Refuse a function that is not finite, also at equal points, or that depends on their order."""
    sampler, points = Sampler(function), rng.random((256, function.order, len(function.breaks)))
    points[:64] = points[:64, :1] + 0.1 * (points[:64] - points[:64, :1]) * (np.arange(64) % 2)[:, None, None]
    orders = [points, points[:, ::-1], np.roll(points, 1, axis=1)]
    values = sampler(np.reshape(orders, (3 * 256, -1))).reshape(3, -1)
    if np.ptp(values, axis=0).max() > float(np.finfo(float_type()).eps) ** 0.5 * np.abs(values).max():
        raise InputError(
            f"{function.name} is not symmetric: its value must not depend on the order of its points; "
            "average it over their orders"
        )


@one_blas_thread()
def adaptive(function: Pullback, rng: np.random.Generator, tol: float, rank: int | None) -> Crossed:
    """Sweep until the test is passed. A sweep's pivots, and the points that failed, are the next's columns."""
    breaks, order, sampler = function.breaks, function.order, Sampler(function)
    size = order * len(breaks)
    goal = Goal(_cross.threshold(tol / 3, size), rank or _DEFAULT_RANK[order], _most_nodes(function))
    diagonal = np.tile(rng.random((4096, len(breaks))), order)
    hints, attempts = diagonal[np.argsort(-np.abs(sampler(diagonal)))[:2]], []
    for _ in range(_cross.MAX_SWEEPS):
        before, shift = sampler.evaluations, rng.integers(2**32, size=size, dtype=np.uint32)
        pool = np.vstack([hints, _candidates(_sweep.pool_size(goal.rank), shift, order)])
        found = _sweep.sweep(sampler.table, breaks, [pool[:, k + 1 :] for k in range(len(breaks))], goal)
        skeleton, tests = _padded(found), rng.random((_cross.TEST_POINTS, size))
        values = _fibres.evaluate(breaks, found.cores, tests.reshape(-1, len(breaks)))
        values = np.pad(values, ((0, 0), (0, len(skeleton.live) - values.shape[1])))
        factors = to_device(values.reshape(len(tests), order, -1).swapaxes(0, 1))
        exact = sampler(tests)
        misses = np.abs(jax.device_get(rebuild(function, skeleton.pivots, factors)) - exact)
        scale = max(np.abs(exact).max(), misses.max()) or 1.0
        error = float(np.linalg.norm(misses / scale) / max(np.linalg.norm(exact / scale), 1e-100))
        nodes = [core.shape[1] * core.shape[2] for core in found.cores]
        attempts.append(Crossed(skeleton, error, nodes, _sweep.explain(found.limits, goal, function.name)))
        cost = sampler.evaluations - before
        if not error > _AIM[order] * tol or _cross.stalled([a.error for a in attempts], found.limits, cost):
            break
        hints = np.vstack([hints[:2], tests[np.argsort(-misses)[:6]], np.tile(found.pivots[-1], order)])
        goal = _cross.tightened(goal, error, _AIM[order] * tol)
    return min(attempts, key=lambda attempt: attempt.error)


def given(function: Pullback, key: jax.Array, tol: float, rank: int, *, traced: bool) -> Crossed:
    """One pure sweep. Outside a trace it is repeated with more nodes while they are what fails the test."""
    breaks, most = function.breaks, _most_nodes(function)
    size = _directions(function)
    nodes = (3,) * (len(breaks) - size) + _fixed.default_nodes(breaks[-size:], rank, size)
    while True:
        skeleton, error = _tested_sweep(function, key, rank, nodes, _cross.pivot_floor(tol))
        totals = [size * (len(ends) - 1) for size, ends in zip(nodes, breaks, strict=True)]
        if traced or not jax.device_get(error) > tol:
            return Crossed(skeleton, error, totals, "")
        coarse = _coarse(function, np.random.default_rng(0), nodes, max(tol, float(error)) / 30)
        finer = tuple(
            max(min(2 * size, most // (len(ends) - 1)), size) if more else size
            for size, ends, more in zip(nodes, breaks, coarse, strict=True)
        )
        if finer == nodes or rank * max(totals) * 2 * _fixed.column_count(rank) > _sweep.MAX_ENTRIES:
            capped = (jax.device_get(skeleton.ranks) == rank).any()
            limits = {limit for limit, met in (("nodes", any(coarse)), ("rank", capped)) if met}
            return Crossed(
                skeleton, error, totals, _sweep.explain(limits, Goal(tol, rank, most), function.name)
            )
        nodes = finer


def _coarse(
    function: Pullback, rng: np.random.Generator, nodes: tuple[int, ...], threshold: float
) -> list[bool]:
    """For each direction, whether so many nodes leave random fibres unresolved."""
    sampler, result = Sampler(function), []
    for k, (ends, size) in enumerate(zip(function.breaks, nodes, strict=True)):
        line = _fibres.nodes(ends, size)
        points = np.tile(rng.random((16, len(nodes))), (len(line), 1, function.order))
        points[:, :, k] = line[:, None]
        values = sampler(points.reshape(16 * len(line), -1)).reshape(len(line), 16)
        result.append(_fibres.tails(_fibres.to_core(ends, values, 1))[-2] > threshold)
    return result


@kernel("rank", "nodes", "floor")
def _tested_sweep(
    function: Pullback, key: jax.Array, rank: int, nodes: tuple[int, ...], floor: float
) -> tuple[Skeleton, jax.Array]:
    shift, tests = _cross.draws(key, function.order * len(nodes))
    pool = _candidates(_fixed.column_count(rank), shift, function.order)
    skeleton = _fixed.fixed_sweep(function, pool, rank, nodes, floor)
    function, cores = lax.stop_gradient((function, skeleton.cores))
    values = trains.evaluate(function.breaks, cores, tests.reshape(-1, len(nodes)))
    factors = values.reshape(len(tests), function.order, -1).swapaxes(0, 1)
    return skeleton, cross.relative_error(rebuild(function, skeleton.pivots, factors), function(tests))


def _candidates(count: int, shift: Any, order: int) -> Any:
    """Tuples of points as columns. In half of them the points coincide, since a cumulant is largest there."""
    points = _sweep.candidates(count, shift)
    xp, size = np if isinstance(points, np.ndarray) else jnp, len(shift) // order
    together = (np.arange(count) * 0.6180339887 % 1 < 0.5)[:, None]
    return xp.where(together, xp.tile(points[:, -size:], (1, order)), points)


def _padded(found: _sweep.Sweep) -> Skeleton:
    """The sweep's result at one of a few shapes."""
    cores, left = [], 1
    for core in found.cores:
        size, right = bucket(core.shape[2], steps=2), _sweep.padded(core.shape[3], 8)
        shape = (left, core.shape[1], size, right)
        cores.append(
            to_device(np.pad(core, [(0, new - old) for new, old in zip(shape, core.shape, strict=True)]))
        )
        left = shape[3]
    pivots, ranks = found.pivots[-1], np.array([core.shape[3] for core in found.cores])
    padded = np.pad(pivots, ((0, left - len(pivots)), (0, 0)), mode="edge")
    live = (np.arange(left) < len(pivots)) & found.cores[-1].any()
    return Skeleton(tuple(cores), to_device(padded), *jax.device_put((live, ranks)))


def _plane(function: Pullback, places: jax.Array, *fixed: jax.Array) -> jax.Array:
    """The function at every pair of `places`, with any other point `fixed`."""
    return function.function._pairs(places[:, None], places[None, :], *(point[None, None] for point in fixed))


def at_pivots(function: Pullback, pivots: jax.Array, live: jax.Array) -> jax.Array:
    """C(P, P), zero in the padding."""
    return jnp.where(live[:, None] & live[None, :], _plane(function, function.chart.points(pivots)), 0)


@kernel()
def rebuild(function: Pullback, pivots: jax.Array, factors: jax.Array) -> jax.Array:
    """The train's `(n,)` values from L at each of the points, `(order, n, r)`."""
    places = function.chart.points(pivots)

    def pair(*fixed: jax.Array) -> jax.Array:
        return ((factors[0] @ _plane(function, places, *fixed)) * factors[1]).sum(axis=1)

    return pair() if function.order == 2 else (lax.map(pair, places).T * factors[2]).sum(axis=1)


def projected(function: Pullback, pivots: jax.Array, products: jax.Array) -> jax.Array:
    """A third cumulant's integral against triples of functions, from their `(r, q)` products with L (Eq. 40)."""
    places = function.chart.points(pivots)
    planes = jax.vmap(lambda point: products.T @ _plane(function, places, point) @ products)
    return jnp.tensordot(products, map_blocks(planes, places, size=1), (0, 0))
