"""Values at zero mean and unit variance. NumPy where they are known, and the same code in JAX where not."""

import numpy as np

from jaxemu._staging.tracing import Data, namespace


def _round_off(y: Data, mean: Data, axis: int | None) -> Data:
    """How far values may lie from their `mean` through rounding alone."""
    if not isinstance(y, np.ndarray):
        return max(4 * float(np.finfo(y.dtype).eps), 1e-14) * abs(mean)

    def everywhere(condition: np.ndarray) -> np.ndarray:
        return np.asarray(condition.all(axis=axis, keepdims=True))

    with np.errstate(over="ignore"):
        single = everywhere(y == y.astype(np.float32)) & ~everywhere(y == y.round())
    allowed = np.where(single, 4 * 2.0**-23, 1e-14) * np.abs(mean)
    # Where terms of order one cancel, a few units of their last digit are left. Small values have more digits.
    for eps in (2.0**-52, 2.0**-23):
        if (small := everywhere(np.abs(y) <= 8 * eps)).any():
            allowed = np.where(small & everywhere(y % (eps / 64) == 0), np.inf, allowed)
    return allowed


def standardise(y: Data, seen: Data | None = None, axis: int | None = None) -> tuple[Data, Data, Data]:
    """`y` with zero mean and unit variance where `seen`, and zero elsewhere; and that mean and deviation.

    Values that differ only by rounding are a constant, whose deviation is zero.
    """
    xp, seen = namespace(y, seen), np.ones(y.shape, bool) if seen is None else seen
    y, count = xp.where(seen, y, 0), seen.sum(axis=axis, keepdims=True).astype(y.dtype)
    mean = y.sum(axis=axis, keepdims=True) / count
    centred = xp.where(seen, y - mean, 0)
    mean = mean + centred.sum(axis=axis, keepdims=True) / count
    centred = xp.where(seen, y - mean, 0)
    largest = xp.abs(centred).max(axis=axis, keepdims=True)
    varies = largest > _round_off(y, mean, axis)
    largest = xp.where(varies, largest, 1)
    sd = largest * xp.sqrt(
        xp.where(varies, ((centred / largest) ** 2).sum(axis=axis, keepdims=True) / count, 1)
    )
    standard = xp.where(varies, centred / sd, 0)
    return standard, xp.squeeze(mean, axis), xp.squeeze(xp.where(varies, sd, 0), axis)
