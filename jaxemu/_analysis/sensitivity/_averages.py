"""From blocks of variances to shares and their sampling errors: in NumPy where known, and in JAX where traced."""

from collections.abc import Callable

import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._staging.tracing import Data, float_type, is_traced, namespace, to_device

from ._estimators import REPLICATES, Parts


def sum_over(block: Callable[[Data], Parts], start: int, stop: int, traced: bool) -> Parts:
    """The average of blocks, in memory that does not grow with their number."""
    if traced:
        zero = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(block, np.int32(0)))
        indices = np.arange(start, stop, dtype=np.int32)
        weights = to_device(1 / np.arange(1, stop - start + 1))
        step = jax.checkpoint(lambda total, row: (add(total, block(row[0]), row[1]), None))  # pyright: ignore
        return jax.lax.scan(step, zero, (indices, weights))[0]
    total, waiting = None, block(np.asarray(start, np.int32))
    for index in range(start + 1, stop + 1):
        # The next block runs while this one is added.
        ready, waiting = waiting, block(np.asarray(index, np.int32)) if index < stop else waiting
        parts = Parts(*(np.asarray(part, float) for part in ready))
        if not np.isfinite(parts.variances).all():
            raise InputError(
                "model is NaN or infinite for some values that the inputs can take; narrow their laws, or guard it"
            )
        total = parts if total is None else add(total, parts, 1 / (index - start))
    assert total is not None
    return total


def add(total: Parts, new: Parts, weight: Data | float) -> Parts:
    """The average that gives `new` this weight, in the larger of the two units."""
    xp = namespace(total, new)
    unit = xp.maximum(total.unit, new.unit)
    old, added = (
        part.variances * ((part.unit / xp.where(unit > 0, unit, 1)) ** 2)[..., None, None, :]
        for part in (total, new)
    )
    return Parts((1 - weight) * old + weight * added, unit)


def shares_of(parts: Parts) -> Data:
    """`(..., replicates, 3 G + 1, k + 1)`. The variance is the sum of the Shapley parts and the noise."""
    xp, groups = namespace(parts), parts.variances.shape[-2] // 3
    variances, unit = xp.maximum(parts.variances, 0), parts.unit[..., None, None, :]
    rounding = (
        variances[..., 2 * groups :, :].sum(axis=-2, keepdims=True) <= (2 * np.finfo(float_type()).eps) ** 2
    )
    variances = xp.where(rounding, 0, variances)
    largest = unit.max(axis=-1, keepdims=True)
    overall = (variances * (unit / xp.where(largest > 0, largest, 1)) ** 2).sum(axis=-1, keepdims=True)
    variances = xp.concatenate([variances, overall], axis=-1)
    whole = variances[..., 2 * groups :, :].sum(axis=-2, keepdims=True)
    return xp.minimum(variances / xp.where(whole > 0, whole, 1), 1)


def left_out(parts: Parts) -> Data:
    """The shares from all replicates, and then from all but each one."""
    total = parts.variances.sum(axis=-3, keepdims=True)
    means = [total / REPLICATES, (total - parts.variances) / (REPLICATES - 1)]
    return shares_of(Parts(namespace(parts).concatenate(means, axis=-3), parts.unit))


def jackknife(parts: Parts) -> tuple[Data, Data]:
    """The shares and their standard errors."""
    shares = left_out(parts)
    variance = (REPLICATES - 1) * shares[1:].var(axis=0)
    return shares[0], (jax.lax.stop_gradient(variance) if is_traced(variance) else variance) ** 0.5
