"""One sweep of a cross whose ranks and fibres adapt: a host loop over jitted steps on padded shapes."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import check_limit
from jaxemu._inputs.quasi import sobol_net
from jaxemu._staging.tracing import float_type
from jaxemu_kernels.staging import bucket
from jaxemu_kernels.tt import cross

from . import _fibres
from ._fibres import Ends

MAX_RANK = 2048
MAX_NODES = 1024
MAX_ENTRIES = 2**25
"""Of one matrix of fibres."""
# Random columns show a range only if there are well more of them than its rank.
_FILL = 0.55
# Where the fibres alone rule out the tolerance, the answer and its warning should come soon.
_HOPELESS_RANK = 256

Tabulate = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Goal:
    """The share of a norm that each truncation may drop, and the caps on ranks and on nodes a direction."""

    threshold: float
    rank: int
    nodes: int


@dataclasses.dataclass
class Sweep:
    """Cores that interpolate from their pivots, and the limits that stopped them short of the goal."""

    cores: list[np.ndarray] = dataclasses.field(default_factory=list)
    pivots: list[np.ndarray] = dataclasses.field(default_factory=list)
    """After core `k`, the `(rank, k + 1)` leading coordinates; each set extends the one before."""
    limits: set[str] = dataclasses.field(default_factory=set)


def sweep(table: Tabulate, breaks: Sequence[Ends], columns: Sequence[np.ndarray], goal: Goal) -> Sweep:
    """Cross the first `len(breaks)` directions of a function from left to right.

    `columns[k]` holds candidates for the coordinates after direction `k`, the most telling first. Where no
    coordinate is left, the core takes the function's own values and ends the train.
    """
    result, left, threshold, cap = Sweep(), np.zeros((1, 0)), goal.threshold, goal.rank
    for ends, options in zip(breaks, columns, strict=True):
        most = max(min(goal.nodes, 2**15 // len(left)) // (len(ends) - 1), 12)
        size, tail = _resolve(table, left, ends, options[: max(64 // len(left), 8)], goal.threshold, most)
        if tail > goal.threshold:
            result.limits.add("nodes")
            # Ranks that resolve more than the fibres do would cost much and gain nothing.
            threshold = max(threshold, min(tail * size**0.5 / 4, 1e-2))
            cap = min(cap, _HOPELESS_RANK) if threshold > 300 * goal.threshold else cap
        rows = _extend(left, _fibres.nodes(ends, size))
        if options.shape[1] == 0:
            result.cores.append(_fibres.to_core(ends, table(rows, options[:1]), len(left)))
            break
        # Ranks rise towards the middle of a train and fall again, about as they rose.
        rest = options.shape[1]
        guess = len(result.pivots[rest - 1]) if rest <= len(result.pivots) else min(2 * len(left), len(rows))
        matrix, chosen, limit = _interpolate(table, rows, options, min(guess, 256), threshold, cap)
        result.cores.append(_fibres.to_core(ends, matrix, len(left)))
        left = rows[chosen]
        result.pivots.append(left)
        result.limits.update(limit if cap == goal.rank else ())
    return result


def _extend(left: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    check_limit(len(left) * len(nodes), MAX_ENTRIES // 64, "a rank times a fibre's nodes", "use fewer knots")
    return np.column_stack([np.repeat(left, len(nodes), axis=0), np.tile(nodes, len(left))])


def _resolve(
    table: Tabulate, left: np.ndarray, ends: Ends, probes: np.ndarray, threshold: float, most: int
) -> tuple[int, float]:
    """How many nodes a piece resolve some fibres, and the share of their norm in the last two degrees."""
    size = min(16 if len(ends) < 6 else 8, most)
    while True:
        values = table(_extend(left, _fibres.nodes(ends, size)), probes)
        tails = _fibres.tails(_fibres.to_core(ends, values, len(left)))
        if tails[-2] <= threshold:
            return min(int(1.1 * (tails > threshold).sum()) + 1, most), 0.0
        if size == most:
            return size, float(tails[-2])
        size = min(2 * size, most)


def _interpolate(
    table: Tabulate, rows: np.ndarray, options: np.ndarray, guess: int, threshold: float, cap: int
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Add columns until their range stops growing; give its interpolation matrix, pivots and any limit met."""
    height = bucket(len(rows), minimum=256, steps=2)
    values, width = np.zeros((len(rows), 0)), pool_size(min(guess, cap, MAX_ENTRIES // (4 * height)))
    while True:
        values = np.hstack([values, table(rows, options[values.shape[1] : width])])
        fibres = np.zeros((height, width), float_type())
        peak = np.abs(values).max() or 1.0
        fibres[: len(rows), : values.shape[1]] = values / peak
        sizes, vectors = jax.device_get(cross.right_singular(jax.device_put(fibres)))
        rank = int((_fibres.tail_shares(sizes) > threshold).sum())
        wider = padded(width + 1 if rank < 0.8 * width else 2 * width, 32)
        wider = min(wider, pool_size(cap))
        enough = rank <= _FILL * width or rank == len(rows)
        if enough or wider <= width or height * wider > MAX_ENTRIES:
            break
        width = wider
    if rank == 0:
        return np.zeros((len(rows), 1)), np.zeros(1, int), []
    limit = ["rank"] if rank > cap else [] if enough or wider <= width else ["memory"]
    rank = min(rank, cap)
    matrix, chosen = _maxvol(values @ (vectors[:rank, : values.shape[1]].T / sizes[:rank] / peak))
    return matrix, chosen, limit


def _maxvol(basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that interpolates the basis from its best rows, and those rows."""
    count, rank = basis.shape
    if count == rank:
        return np.eye(rank), np.arange(rank)
    # Each padding column gets a row of its own, which must become its pivot.
    spare = padded(rank, 32) - rank
    whole = np.zeros((_height(count + spare), rank + spare), float_type())
    whole[:count, :rank], whole[count : count + spare, rank:] = basis, np.eye(spare)
    rest, order = jax.device_get(cross.maxvol(jax.device_put(whole)))
    matrix = np.empty((len(whole), rank))
    matrix[order] = np.vstack([np.eye(rank + spare, rank), rest[:, :rank]])
    return matrix[:count], order[:rank]


def _height(rows: int) -> int:
    return 256 if rows <= 256 else padded(rows, 1024, fine=2048)


def padded(size: int, minimum: int, *, fine: int = 128) -> int:
    """A power of two while compiling costs more than computing, and from `fine` on two sizes an octave."""
    return bucket(size, minimum=minimum, steps=1 if size <= fine else 2)


def pool_size(cap: int) -> int:
    """How many candidate columns a sweep may use."""
    return padded(int(cap / _FILL), 64)


def net(count: int, dimension: int) -> np.ndarray:
    """`(count, dimension)` Sobol' points as 32-bit fractions, the last coordinates the most evenly spread."""
    return sobol_net(count, dimension)[:, ::-1]


def candidates(count: int, shift: Any) -> Any:
    """Points from which to take columns, randomised by a `(d,)` digital `shift`, on the host or traced.

    They are evenly spread, with Chebyshev's density. Independent points give up to five times the error.
    """
    xp = np if isinstance(shift, np.ndarray) else jnp
    fractions = (xp.asarray(net(count, len(shift))) ^ shift[None, :]).astype(float_type()) * 2.0**-32
    return xp.sin(np.pi / 2 * (1e-3 + 0.998 * fractions)) ** 2


def explain(limits: set[str], goal: Goal, name: str) -> str:
    """Why a cross missed its tolerance, and what to do."""
    causes = {
        "nodes": f"{name} is too rough or too narrow for polynomial fibres of up to {goal.nodes} nodes",
        "rank": f"the rank cap of {goal.rank} was reached (raise rank=)",
        "memory": f"the ranks need more than {MAX_ENTRIES:,} values a core",
    }
    found = [text for limit, text in causes.items() if limit in limits]
    return ", and ".join(found) or f"more sweeps did not help, so {name} is rough, noisy or narrowly peaked"
