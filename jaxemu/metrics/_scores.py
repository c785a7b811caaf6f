"""How well an emulator predicts held-out values, and how near its law is to a simulator's. Lower is better."""

import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array, band_levels, check_paired
from jaxemu._model.emulator import Emulator
from jaxemu._model.view import View
from jaxemu._staging.host import run
from jaxemu._staging.padding import by_points
from jaxemu._staging.tracing import Data, is_traced, namespace, on_host, to_device
from jaxemu._types import Numbers
from jaxemu_kernels import safe
from jaxemu_kernels.distributions.backend import Backend, Values
from jaxemu_kernels.staging import kernel, map_blocks


def _average(scores: Data, seen: Data) -> Data:
    """Like the rest of a score, in NumPy where the values are known: JAX would compile for each number of them."""
    return namespace(scores, seen).where(seen, scores, 0).sum() / seen.sum().astype(scores.dtype)


def coverage(model: Emulator, x: "Numbers | None", y: Numbers, *, level: float = 0.9) -> jax.Array:
    """The share of `y` inside the model's central band of probability `level`, which it should equal.

    Here and in the other scores `y` is `(n,)`, or `(R, n)` for several runs at each point; NaN is left out.
    """
    view = View(model)
    check_paired(x, y)
    band = on_host(model.quantile(x, band_levels(level)))
    values = view.observed(y, band.shape[1:]).astype(band.dtype)
    inside = (values >= band[:1]) & (values <= band[1:])
    return to_device(_average(inside.astype(band.dtype), ~namespace(values).isnan(values)))


def log_score(model: Emulator, x: "Numbers | None", y: Numbers) -> jax.Array:
    """The mean negative log density of `y`, in its own units. A run's several outputs count jointly."""
    view = View(model)
    check_paired(x, y)
    points, outputs = view.shape(x), view.output_shape
    values = view.observed(y, outputs + points if view.points_last else points + outputs)
    seen = ~namespace(values).isnan(values)
    if is_traced(seen) or not seen.all():
        mean = on_host(model.mean(x))
        xp = namespace(mean, values)
        values = xp.where(seen, values, xp.nan_to_num(mean)[None])
    densities = on_host(model.log_prob(x, values))
    return to_device(_average(-densities, seen if seen.ndim == densities.ndim else seen.all(axis=-1)))


def crps(model: Emulator, x: "Numbers | None", y: Numbers) -> jax.Array:
    """The mean continuous ranked probability score, in the units of `y`, by quadrature over 64 quantiles."""
    view = View(model)
    check_paired(x, y)
    nodes, weights = np.polynomial.legendre.leggauss(64)
    quantiles = on_host(model.quantile(x, (nodes + 1) / 2))
    return to_device(run(_crps, quantiles, view.observed(y, quantiles.shape[1:]), (nodes + 1) / 2, weights))


def _crps(on: Backend, quantiles: Values, values: Values, levels: Values, weights: Values) -> Values:
    xp, seen = on.xp, ~on.xp.isnan(values)
    values = xp.where(seen, values, 0)

    def loss(state: None, node: tuple[Values, ...]) -> tuple[None, Values]:
        miss, level = values - node[0][None], node[1]
        return state, _average(xp.maximum(level * miss, (level - 1) * miss), seen)

    return weights @ on.scan(loss, None, (quantiles, levels))[1]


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
    ordered = [namespace(sample).sort(sample.T, axis=1) for sample in (first, second)]
    levels = (*ranks, to_device(np.diff(cuts) / cuts[-1]))
    distances = on_host(by_points(_wasserstein, levels, *ordered, size=len(cuts)))
    return to_device(_average(distances, ordered[0][:, -1] > ordered[0][:, 0]))


@kernel()
def _wasserstein(levels: tuple[jax.Array, ...], reference: jax.Array, draws: jax.Array) -> jax.Array:
    """At each point, from the ranks in either sample between two levels, and the levels' differences."""

    def block(rows: tuple[jax.Array, jax.Array]) -> jax.Array:
        distance = safe.sqrt((rows[0][:, levels[0]] - rows[1][:, levels[1]]) ** 2 @ levels[2])
        return safe.divide(distance, safe.sqrt(rows[0].var(axis=1)))

    return map_blocks(block, (reference, draws), size=64)


def covariance_error(covariance: Numbers, reference: Numbers) -> jax.Array:
    """The root mean square difference of two `(n, n)` covariance matrices (the same paper's Eq. 21)."""
    first, second = as_array(reference, "reference"), as_array(covariance, "covariance")
    if first.ndim != 2 or first.shape != second.shape or first.shape[0] != first.shape[1]:
        raise InputError(
            f"covariance and reference must both be (n, n), but are {second.shape} and {first.shape}"
        )
    return safe.sqrt(to_device(((first - second) ** 2).mean()))
