"""An emulator's law in a scenario that leaves some of its inputs random."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._inputs.checks import as_key
from jaxemu._model.emulator import Emulator, as_levels, as_list
from jaxemu._model.given import check_model
from jaxemu._model.latent_law import as_draws
from jaxemu._staging.tracing import to_device
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel, map_blocks

from ._draws import read_draws

_GRID = 32


class Mixture(eqx.Module):
    """The output's law in each of n scenarios, mixed over `x`, `(num, n, d)` draws of the model's inputs.

    This is Eqs. 4 and 5 of Yi and Taflanidis: the emulator takes features of the ground motion, and a
    scenario gives only their law. Results have the shapes that an `Emulator` gives for n points.

    >>> import numpy as np, jaxemu as je
    >>> x = np.linspace(0, 1, 8)
    >>> mixture = je.risk.Mixture(je.fit_gp(x, 2 * x, trend="linear"), [[[0.0]], [[1.0]]])
    >>> print(f"{mixture.mean()[0]:.2f} {mixture.variance()[0]:.2f} {mixture.exceedance(1.5)[0]:.2f}")
    1.00 1.00 0.50
    """

    _model: Emulator
    _points: jax.Array

    def __init__(self, model: Any, x: Any) -> None:
        check_model(model)
        self._model, self._points = model, read_draws(model, x).swapaxes(0, 1)

    def mean(self) -> jax.Array:
        """`(n,)`."""
        return _moments(self)[0]

    def variance(self) -> jax.Array:
        """`(n,)`, by the law of total variance."""
        return _moments(self)[1]

    def exceedance(self, threshold: Any) -> jax.Array:
        """P(Y > threshold): `(n,)`, or `(len(threshold), n)`."""
        return _exceedance(self, to_device(as_list(threshold, "threshold")))

    def quantile(self, q: Any) -> jax.Array:
        """The quantile at level `q` in (0, 1): `(n,)`, or `(len(q), n)`."""
        return _quantile(self, to_device(as_levels(q)))

    def density(self, y: Any) -> jax.Array:
        """The probability density (Eq. A7) at the values `y`: `(n,)`, or `(len(y), n)`."""
        return _density(self, to_device(as_list(y, "y")))

    def sample(self, key: Any, *, num: int) -> jax.Array:
        """`(num, n)` new runs, independent from one scenario to another."""
        return _sample(self, as_key(key), as_draws(num, len(self._points)))

    def _each(self, function: Callable[[jax.Array], Any], axis: int = 0) -> Any:
        """`function` of each scenario's `(num, d)` points, with the scenarios on `axis` of the result."""
        size = max(self._model._block_size // self._points.shape[1], 1)
        return map_blocks(jax.vmap(function, out_axes=axis), self._points, size=size, axis=axis)

    def __repr__(self) -> str:
        return "Mixture over {1} draws in each of {0} scenarios".format(*self._points.shape[-3:])


@kernel()
def _moments(mixture: Mixture) -> tuple[jax.Array, jax.Array]:
    def one(points: jax.Array) -> tuple[jax.Array, jax.Array]:
        means = mixture._model._mean(points)
        return means.mean(axis=0), mixture._model._variance(points).mean(axis=0) + means.var(axis=0)

    return mixture._each(one)


@kernel()
def _exceedance(mixture: Mixture, thresholds: jax.Array) -> jax.Array:
    result = mixture._each(
        lambda points: mixture._model._exceedance(points, thresholds.ravel()).mean(axis=1), 1
    )
    return result.reshape(thresholds.shape + result.shape[1:])


@kernel()
def _density(mixture: Mixture, values: jax.Array) -> jax.Array:
    return jax.jvp(lambda t: _exceedance(mixture, t), (values,), (-jnp.ones_like(values),))[1]


@kernel()
def _quantile(mixture: Mixture, levels: jax.Array) -> jax.Array:
    result = mixture._each(lambda points: _invert(mixture._model, points, levels.ravel()), 1)
    return result.reshape(levels.shape + result.shape[1:])


def _invert(model: Emulator, points: jax.Array, levels: jax.Array) -> jax.Array:
    """One scenario's `(m, ...)` quantiles. They lie between the least and the greatest of its components'."""
    own = jax.lax.stop_gradient(model._quantile(points, levels))
    shape = own.shape[:1] + own.shape[2:]
    own = own.reshape(*own.shape[:2], -1)

    def miss(model: Emulator, points: jax.Array, levels: jax.Array, values: jax.Array) -> jax.Array:
        """For `(g, m, k)` values, one an output. The model tries every value on every output."""
        tails = model._exceedance(points, values.ravel()).mean(axis=1).reshape(*values.shape, -1)
        return jnp.diagonal(tails, axis1=2, axis2=3) - (1 - levels)[None, :, None]

    # A call of the model costs about the same for one threshold as for a grid, so section a grid at a time.
    fixed = jax.lax.stop_gradient((model, points, levels))
    steps = (jnp.arange(1, _GRID, dtype=own.dtype) / _GRID)[:, None, None]

    def narrow(_: Any, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        lower, width = bracket
        below = jnp.sum(miss(*fixed, lower[None] + steps * width[None]) > 0, axis=0).astype(own.dtype)
        return lower + below * width / _GRID, width / _GRID

    rounds = 5 if own.dtype == np.float32 else 9
    lower, width = jax.lax.fori_loop(0, rounds, narrow, (own.min(axis=1), jnp.ptp(own, axis=1)))
    root = (lower + width / 2)[None]
    # A Newton step of length zero carries the implicit function theorem's derivative.
    density = jax.jvp(lambda values: miss(*fixed, values), (root,), (-jnp.ones_like(root),))[1]
    missed = miss(model, points, levels, root)
    return (root + safe.divide(missed - jax.lax.stop_gradient(missed), density)).reshape(shape)


@kernel("num")
def _sample(mixture: Mixture, key: jax.Array, num: int) -> jax.Array:
    first, second = jax.random.split(key)
    scenarios, draws = mixture._points.shape[:2]
    picks = jax.random.randint(first, (num, scenarios), 0, draws)
    points = mixture._points[jnp.arange(scenarios)[None], picks].reshape(num * scenarios, -1)

    # One key a point: a random field would tie together the runs that it drew in one call.
    def one(key: jax.Array, point: jax.Array) -> jax.Array:
        return mixture._model._sample(key, point[None], 1)[0, 0]

    rows = jax.random.split(second, len(points)), points
    runs = map_blocks(lambda block: jax.vmap(one)(*block), rows, size=mixture._model._block_size)
    return runs.reshape(num, scenarios, *runs.shape[1:])
