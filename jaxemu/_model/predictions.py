"""What a model predicted for runs that it had not seen, reduced to what validation needs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._saved import saved
from jaxemu_kernels.staging import kernel

from .emulator import for_each
from .predictive import Predictive


@saved("predictions")
class Predictions(eqx.Module):
    """Arrays for the host, with an entry for each observed value. `y` is NaN where there is none."""

    y: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    below: np.ndarray
    """P(Y < y)."""
    above: np.ndarray
    """P(Y > y). With `below` it sums to one, less the mass of an atom at y."""
    crps: np.ndarray


@kernel()
def predictions(law: Predictive, y: jax.Array) -> Predictions:
    """Those of laws with batch shape `(n, ...)` for `(R, n, ...)` values: R runs at each point."""
    info, values = jnp.finfo(y.dtype), jnp.nan_to_num(y)
    rounding = 4 * float(info.eps) * jnp.abs(values) + float(info.tiny) ** 0.4
    below = for_each(law, lambda law, row: law.tail(row, -1.0), values - rounding)
    above = for_each(law, lambda law, row: law.tail(row, 1.0), values + rounding)

    def add(total: jax.Array, node: jax.Array) -> tuple[jax.Array, None]:
        level, miss = (node[0] + 1) / 2, values - law.quantile((node[0] + 1) / 2)[None]
        return total + node[1] * jnp.maximum(level * miss, (level - 1) * miss), None

    # The CRPS is the integral of the quantile loss. A mixture of thousands is slow to invert, so it gets fewer levels.
    large = max(leaf.size for leaf in jax.tree.leaves(law)) > 1000 * y[0].size
    nodes = np.stack(np.polynomial.legendre.leggauss(16 if large else 64), axis=1)
    crps = jax.lax.scan(add, jnp.zeros_like(values), jnp.asarray(nodes, y.dtype))[0]
    mean, sd = (jnp.broadcast_to(a, y.shape) for a in (law.mean(), jnp.sqrt(law.variance())))
    return Predictions(y, mean, sd, below, above, crps)  # pyright: ignore[reportArgumentType]
