"""An empirical variogram beside that of a covariance."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu.covariance._base import Covariance, as_covariance
from jaxemu.covariance._variogram import Variogram
from jaxemu.domains._quadrature import sobol_points

from ._axes import axes_or_new, literal


def variogram(
    found: Variogram,
    covariance: Covariance | Callable[[jax.Array, jax.Array], jax.Array] | None = None,
    *,
    ax: Any = None,
    label: str | None = None,
) -> Any:
    """Draw a result of `covariance.variogram` as dots whose areas grow with their pairs, and return the axes.

    A stationary `covariance` adds its own variogram as a line: along the same direction, or averaged over all.

    >>> import numpy as np, jaxemu as je
    >>> found = je.covariance.variogram(np.arange(50.0), np.sin(np.arange(50.0) / 9))
    >>> ax = je.plot.variogram(found, je.covariance.Gaussian(15.0))
    """
    if not isinstance(found, Variogram):
        raise InputError(f"found must be a result of jaxemu.covariance.variogram, not {type(found).__name__}")
    ax = axes_or_new(ax)
    lags, values = np.linspace(0, 1.05 * np.nanmax(found.distances), 201)[1:], np.full(200, np.nan)
    if covariance is not None:
        from scipy.special import ndtri

        model, zero = as_covariance(covariance, found.dimension), np.zeros((1, found.dimension))
        ways = ndtri(sobol_points(128, found.dimension)) if found.direction is None else found.direction[None]
        ways = ways / np.linalg.norm(ways, axis=1, keepdims=True)
        gaps = (lags[:, None, None] * ways).reshape(-1, found.dimension)
        row = np.asarray(model.matrix(np.r_[zero, gaps], zero))[:, 0]
        values = row[0] - row[1:].reshape(len(lags), -1).mean(axis=1)
    (line,) = ax.plot(lags, values)
    sizes = 10 + 60 * found.pairs / found.pairs.max()
    ax.scatter(
        found.distances, found.values, sizes, color=line.get_color(), label=label and literal(label), zorder=3
    )
    ax.update_datalim([(0, 0)])
    ax.autoscale()
    ax.set(xlabel="lag", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    if label:
        ax.legend()
    return ax
