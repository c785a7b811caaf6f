"""The measurements that a field is conditioned on."""

import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array, check_paired
from jaxemu._staging.tracing import Data, namespace
from jaxemu._types import Numbers

from .field import RandomField


def read_measurements(
    field: RandomField, x: Numbers, y: Numbers, noise: Numbers
) -> tuple[jax.Array, Data, Data, int]:
    """The located points, values and error variances of the rows that have a value, and how many have none."""
    check_paired(x, y)
    points, shape = field._locate(x)
    values, variances = as_array(y, "y", missing=True), as_array(noise, "noise")
    if values.shape != shape and not (values.ndim == 0 and shape == (1,)):
        raise InputError(f"y must have shape {shape}, one value a point of x, but has shape {values.shape}")
    if variances.shape not in ((), shape):
        raise InputError(f"noise must be a number or have shape {shape}, but has shape {variances.shape}")
    if isinstance(variances, np.ndarray) and variances.min() < 0:
        raise InputError(f"noise is a variance and cannot be negative, but is {variances.min():g}")
    values = values.reshape(-1)
    variances = namespace(variances).broadcast_to(variances, shape).reshape(-1)
    rows = np.flatnonzero(~np.isnan(values)) if isinstance(values, np.ndarray) else np.arange(len(values))
    if len(rows) == 0:
        raise InputError("y holds only NaN; give at least one measurement")
    if len(rows) < len(values):
        return points[rows], values[rows], variances[rows], len(values) - len(rows)
    return points, values, variances, 0


def refuse_twins(points: np.ndarray, y: np.ndarray, misfits: np.ndarray) -> None:
    """Refuse two different exact values at the point where the field misses its measurement most."""
    row = int(misfits.argmax())
    same = np.abs(points - points[row]) <= 1e-9 * np.maximum(np.abs(points).max(axis=0), 1e-30)
    twins = np.flatnonzero(same.all(axis=1) & (misfits > 0) & ~np.isclose(y, y[row], rtol=1e-7, atol=0))
    if len(twins):
        raise InputError(
            f"y has different values at one point, in measurements {row} and {twins[0]}; allow for errors "
            "of measurement with noise="
        )
