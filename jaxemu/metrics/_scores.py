"""How well an emulator predicts held-out values, and how near its law is to a simulator's. Lower is better."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array, band_levels, check_paired
from jaxemu._model.emulator import Emulator
from jaxemu._model.view import View
from jaxemu._staging.tracing import namespace, to_device
from jaxemu._types import Numbers
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel, map_blocks


def _average(scores: jax.Array, seen: jax.Array) -> jax.Array:
    return jnp.where(seen, scores, 0).sum() / seen.sum().astype(scores.dtype)


def coverage(model: Emulator, x: "Numbers | None", y: Numbers, *, level: float = 0.9) -> jax.Array:
    """The share of `y` inside the model's central band of probability `level`, which it should equal.

    Here and in the other scores `y` is `(n,)`, or `(R, n)` for several runs at each point; NaN is left out.
    """
    view = View(model)
    check_paired(x, y)
    lower, upper = model.quantile(x, band_levels(level))
    values = to_device(view.observed(y, lower.shape))
    return _average(
        ((values >= lower[None]) & (values <= upper[None])).astype(values.dtype), ~jnp.isnan(values)
    )


def log_score(model: Emulator, x: "Numbers | None", y: Numbers) -> jax.Array:
    """The mean negative log density of `y`, in its own units. A run's several outputs count jointly."""
    view = View(model)
    check_paired(x, y)
    mean = model.mean(x)
    values = to_device(view.observed(y, mean.shape))
    seen = ~jnp.isnan(values)
    densities = model.log_prob(x, jnp.where(seen, values, jnp.nan_to_num(mean)[None]))
    return _average(-densities, seen if seen.ndim == densities.ndim else seen.all(axis=-1))


def crps(model: Emulator, x: "Numbers | None", y: Numbers) -> jax.Array:
    """The mean continuous ranked probability score, in the units of `y`, by quadrature over 64 quantiles."""
    view = View(model)
    check_paired(x, y)
    nodes, weights = np.polynomial.legendre.leggauss(64)
    quantiles = model.quantile(x, (nodes + 1) / 2)
    return _crps(
        quantiles,
        to_device(view.observed(y, quantiles.shape[1:])),
        to_device((nodes + 1) / 2),
        to_device(weights),
    )


@kernel()
def _crps(quantiles: jax.Array, values: jax.Array, levels: jax.Array, weights: jax.Array) -> jax.Array:
    def add(total: jax.Array, node: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        quantile, level, weight = node
        miss = jnp.nan_to_num(values) - quantile[None]
        return total + weight * jnp.maximum(level * miss, (level - 1) * miss), None

    return _average(
        jax.lax.scan(add, jnp.zeros_like(values), (quantiles, levels, weights))[0], ~jnp.isnan(values)
    )


def marginal_error(draws: Numbers, reference: Numbers) -> jax.Array:
    """The Wasserstein distance between two samples over the reference's deviation, averaged over points.

    `draws` is `(num, n)` and `reference` is `(R, n)`, at the same n points. This is Eq. 20 of Lüthen, Marelli
    and Sudret, exact for the two empirical laws. A point where the reference does not vary is left out.

    >>> import jaxemu as je
    >>> float(je.metrics.marginal_error([[-0.5], [1.5]], [[-1.0], [1.0]]))
    0.5
    """
    first, second = as_array(reference, "reference"), as_array(draws, "draws")
    if first.ndim != 2 or first.shape[1:] != second.shape[1:] or len(first) < 2 or not second.size:
        raise InputError(
            f"draws and reference must be (num, n) and (R, n), with R > 1, but are {second.shape} and {first.shape}"
        )
    # Both quantile functions are constant between these levels.
    cuts = np.union1d(np.arange(len(first) + 1) * len(second), np.arange(len(second) + 1) * len(first))
    ranks = [jax.device_put((cuts[:-1] // size).astype(np.int32)) for size in (len(second), len(first))]
    # NumPy's sort is many times faster than XLA's on a CPU.
    ordered = [to_device(namespace(sample).sort(sample.T, axis=1)) for sample in (first, second)]
    return _wasserstein(ordered, ranks, to_device(np.diff(cuts) / cuts[-1]))


@kernel()
def _wasserstein(ordered: list[jax.Array], ranks: list[jax.Array], weights: jax.Array) -> jax.Array:
    def block(rows: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
        distance = safe.sqrt((rows[0][:, ranks[0]] - rows[1][:, ranks[1]]) ** 2 @ weights)
        return safe.divide(distance, safe.sqrt(rows[0].var(axis=1))), rows[0][:, -1] > rows[0][:, 0]

    return _average(*map_blocks(block, ordered, size=64))


def covariance_error(covariance: Numbers, reference: Numbers) -> jax.Array:
    """The root mean square difference of two `(n, n)` covariance matrices (the same paper's Eq. 21)."""
    first, second = as_array(reference, "reference"), as_array(covariance, "covariance")
    if first.ndim != 2 or first.shape != second.shape or first.shape[0] != first.shape[1]:
        raise InputError(
            f"covariance and reference must both be (n, n), but are {second.shape} and {first.shape}"
        )
    return safe.sqrt((to_device(first - second) ** 2).mean())
