"""Whether a fit has missed what anyone can see in its data: that runs close together have similar outputs."""

import jax
import numpy as np

from jaxemu._inputs.replicates import resolution
from jaxemu._staging.tracing import Data, namespace

from .report import Check

# How many runs look for their neighbour, and among how many.
_SEEKERS, _POOL = 512, 8192


def nearest(points: Data, seen: Data) -> tuple[Data, Data]:
    """For the first few hundred of `(n, d)` points, the nearest other site's row and its squared distance.

    Only rows that are `seen` count. The distance is infinite where there is no such pair.
    """
    xp = namespace(points, seen)
    points = points if xp is np else jax.lax.stop_gradient(points)
    seekers, pool = points[:_SEEKERS], points[:_POOL]
    squares = sum((seekers[:, i, None] - pool[None, :, i]) ** 2 for i in range(points.shape[1]))
    pairs = seen[:_SEEKERS, None] & seen[None, :_POOL] & (squares > resolution() ** 2)
    squares = xp.where(pairs, squares, np.inf)
    return squares.argmin(axis=1), squares.min(axis=1)


def neighbour_error(points: Data, y: Data, seen: Data) -> tuple[Data, Data]:
    """Half the mean squared difference between neighbours' `(n, k)` outputs, over their variance, and its count.

    This bounds the share of the variance that is noise, and is about one where there is no structure. It is the
    least over neighbours in all inputs together and neighbours along each input (von Neumann's ratio).
    """
    xp = namespace(points, y, seen)
    # Rows are often sorted, even by y, which would make neighbours of the runs that share a level.
    rows = np.random.default_rng(0).permutation(len(y))[:_POOL]
    points, y, seen = points[rows], y[rows], seen[rows]
    points, y = xp.asarray(points), xp.where(seen[:, None], y, 0)
    weights = seen.astype(y.dtype)[:, None]
    centred = (y - y.sum(axis=0, keepdims=True) / xp.maximum(weights.sum(), 1)) * weights
    variance = (centred**2).sum(axis=0) / xp.maximum(weights.sum() - 1, 1)

    def ratio(first: Data, second: Data, valid: Data) -> Data:
        """Of the pairs on the first axis, if there are enough of them."""
        valid = valid.astype(y.dtype)[..., None]
        count = valid.sum(axis=0)
        squares = ((y[first] - y[second]) ** 2 * valid).sum(axis=0) / (2 * xp.maximum(count, 1))
        usable = (variance[None] > 0) & (count >= 0.5 * xp.minimum(weights.sum(), _SEEKERS))
        return xp.where(usable, squares / xp.where(variance > 0, variance, 1)[None], 1).min(axis=0)

    other, squares = nearest(points, seen)
    together = ratio(np.arange(len(other))[:, None], other[:, None], xp.isfinite(squares)[:, None])
    order = xp.argsort(xp.where(seen[:, None], points, np.inf), axis=0, stable=True)
    apart = (xp.abs(xp.diff(points[order], axis=0)) > resolution()).any(axis=2)
    alone = ratio(order[:-1], order[1:], xp.asarray(seen)[order[1:]] & apart)
    return xp.minimum(together, alone), xp.minimum(weights.sum(), _SEEKERS)


def explains_structure(points: Data, y: Data, error: Data, remedy: str, seen: Data | None = None) -> Check:
    """The check that a fit is not far worse than a glance at each run's neighbour. It works under a trace.

    Args:
        points: `(n, d)` standardised inputs.
        y: `(n,)` or `(n, k)` outputs, in any units.
        error: the fit's held-out mean squared error over the variance of `y`, for each output.
        remedy: what to try instead.
        seen: `(n,)`, false for rows to pass over.
    """
    seen = np.ones(len(y), bool) if seen is None else seen
    if namespace(error) is np and not np.any(np.asarray(error) > 0.5):
        return beats_neighbours(np.zeros(1), np.ones(1), np.ones(()), remedy)
    return beats_neighbours(error, *neighbour_error(points, y.reshape(len(y), -1), seen), remedy)


def beats_neighbours(error: Data, neighbours: Data, count: Data, remedy: str) -> Check:
    """`explains_structure` from the results of `neighbour_error`."""
    xp = namespace(error, neighbours, count)
    error = xp.reshape(error, -1)
    # The logarithm of the neighbours' error on pure noise has a deviation of a little over 1 / sqrt(count).
    margin = xp.minimum(0.4, xp.exp(-5 / xp.sqrt(xp.maximum(count, 1))))
    missed = (error > 0.5) & (neighbours < margin * xp.minimum(error, 1))
    return Check(
        ~missed.any(),
        f"the fit explains little of y, although runs close together have similar outputs; {remedy}",
    )
