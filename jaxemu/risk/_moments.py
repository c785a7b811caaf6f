"""The mean and standard deviation of an output's logarithm, in which seismic demand is reported."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array
from jaxemu._model.emulator import Emulator, for_each
from jaxemu._model.view import View
from jaxemu._staging.tracing import is_traced, to_device
from jaxemu._types import Numbers
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel, map_blocks

from ._draws import read_draws

_SCORES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


def log_moments(model: Emulator, x: Numbers) -> tuple[jax.Array, jax.Array]:
    """The mean and the standard deviation of ln Y for a positive output, each `(n,)` or `(n, k)`.

    `x` is `(n, d)` points, or `(num, n, d)` draws of the inputs for each of n scenarios, over which the law
    is then mixed (Yi and Taflanidis, Eq. A8). The moments come from seven quantiles by Gauss-Hermite
    quadrature, which is exact for a lognormal law.

    >>> import jax, numpy as np, jaxemu as je
    >>> x = np.linspace(0, 1, 8)
    >>> mean, sd = je.risk.log_moments(je.fit_gp(x, 1 + x, trend="linear"), [[[0.0]], [[1.0]]])
    >>> print(f"{mean[0]:.3f} {sd[0]:.3f}")
    0.347 0.347
    """
    view = View(model)
    mixed = not hasattr(x, "columns") and as_array(x, "x").ndim == 3
    points = read_draws(view, x) if mixed else view.locate(x)[None]
    mean, sd = _log_moments(view, points)
    if not is_traced(mean) and not np.isfinite(values := jax.device_get(mean)).all():
        row = np.argwhere(~np.isfinite(values))[0, 0]
        raise InputError(
            f"model gives the output a chance of being zero or less in row {row} of x, "
            'so it has no logarithm; fit with transform="log"'
        )
    return mean, sd


@kernel()
def _log_moments(view: View, draws: jax.Array) -> tuple[jax.Array, jax.Array]:
    view, scores, weights = view.prepared(), to_device(_SCORES), to_device(_WEIGHTS / _WEIGHTS.sum())

    def block(points: jax.Array) -> tuple[jax.Array, jax.Array]:
        logs = jnp.log(for_each(view.laws(points), lambda law, z: law.at_score(z), scores))
        mean = jnp.tensordot(weights, logs, 1)
        return mean, jnp.tensordot(weights, (logs - mean[None]) ** 2, 1)

    parts = map_blocks(block, draws.reshape(-1, draws.shape[2]), size=view.block_size)
    means, variances = (part.reshape(draws.shape[:2] + part.shape[1:]) for part in parts)
    return means.mean(axis=0), safe.sqrt(variances.mean(axis=0) + means.var(axis=0))
