"""The order in which nodes are simulated, and the earlier nodes that each is kriged from. This runs on the host."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxemu._methods.expansion.functions import known
from jaxemu.covariance._base import Covariance, Product, Rotated, Sum
from jaxemu.covariance._stationary import Stationary
from jaxemu_kernels.staging import cores


class Ordering(NamedTuple):
    """Rows are sorted into levels, whose neighbours all lie in earlier levels."""

    nodes: np.ndarray
    """`(n,)`: the node in each row."""
    neighbours: np.ndarray
    """`(n, q)` rows of each row's neighbours. The row's own number fills up where there are fewer."""
    steps: np.ndarray
    """`(s, 2)` first and last-plus-one rows of the parts of the levels."""


def _scrambled(numbers: np.ndarray) -> np.ndarray:
    """Numbers in [0, 1) that look random, and that no release of NumPy changes (SplitMix64's output function)."""
    z = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return (z >> np.uint64(11)) * 2.0**-53


def shuffled(count: int) -> np.ndarray:
    """A fixed random order. It is nearly as accurate as coarse to fine (Guinness, 2018), and needs no metric."""
    return np.argsort(_scrambled(np.arange(count)))


def order(points: np.ndarray, count: int, width: int) -> Ordering:
    """Up to `count` nearest earlier points of each of the `(n, d)` points, in steps of at most `width` rows."""
    from scipy.spatial import KDTree

    size, nodes = len(points), shuffled(len(points))
    # On a regular mesh rounding would choose among equal distances, and differently in float32.
    jitter = _scrambled(np.arange(points.size) + size).reshape(points.shape) - 0.5
    points = (points + jitter * np.ptp(points, axis=0) * 0.02 / size ** (1 / points.shape[1]))[nodes]
    index, levels = np.zeros((size, count), np.int32), np.zeros(size, np.int32)
    start = 1
    while start < size:
        end = min(max(start * 5 // 4, 2 * count), size)
        tree, wanted = (
            KDTree(points[:end], balanced_tree=False),
            min(end, 2 * count if start == 1 else count * 3 // 2),
        )
        local = tree.indices[tree.indices >= start]  # In the tree's own order, a search finds its cache warm.
        for rows in np.array_split(local, 1 + len(local) // 2**15):
            found = np.reshape(tree.query(points[rows], wanted, workers=cores())[1], (len(rows), wanted))
            found = np.take_along_axis(found, np.argsort(found >= rows[:, None], axis=1, kind="stable"), 1)
            index[rows] = rows[:, None]
            index[rows, : min(count, wanted)] = np.minimum(found[:, :count], rows[:, None])
        start = end
    start = 1
    while start < size:
        rows = np.arange(start, min(start + 1 + start // 128, size))
        earlier = np.where(index[rows] < rows[:, None], index[rows], 0)
        while not np.array_equal(raised := levels[earlier].max(axis=1) + 1, levels[rows]):
            levels[rows] = raised
        start = rows[-1] + 1
    rows = np.argsort(levels, kind="stable")
    place = np.empty(size, np.int32)
    place[rows] = np.arange(size)
    ends = np.cumsum(np.bincount(levels))
    steps = [
        (first, min(first + width, end))
        for start, end in itertools.pairwise(ends)
        for first in range(start, end, width)
    ]
    # Idle steps at the end let similar sets of points share their compiled code.
    steps += [(0, 0)] * (-len(steps) % 64 or 64)
    return Ordering(nodes[rows], place[index[rows]], np.array(steps))


def metric_of(covariance: Covariance, dimension: int) -> np.ndarray:
    """The `(d, d)` matrix that takes offsets to coordinates in which a covariance is about isotropic.

    Ratios of lengthscales are rounded to powers of 4 and angles to 2 degrees, so that the neighbours seldom change
    with the covariance. What is being traced under `jit` counts as isotropic.
    """
    if isinstance(covariance, Sum | Product):
        return max(
            (metric_of(part, dimension) for part in (covariance.first, covariance.second)), key=np.linalg.cond
        )
    if isinstance(covariance, Stationary) and (lengths := known(covariance.lengthscale)) is not None:
        lengths = np.broadcast_to(np.asarray(lengths, np.float64), dimension)
        return np.diag(4.0 ** -np.round(np.log2(lengths / lengths.min()) / 2 - 1e-3))
    if isinstance(covariance, Rotated) and (degrees := known(covariance.degrees)) is not None:
        from scipy.spatial.transform import Rotation

        inner, angles = metric_of(covariance.covariance, dimension), 2 * np.round(np.ravel(degrees) / 2)
        axes = Rotation.from_euler("ZYX", np.pad(angles, (0, 3 - len(angles))), degrees=True).as_matrix()
        return inner if np.linalg.cond(inner) < 2 else axes[:dimension, :dimension] @ inner
    return np.eye(dimension)
