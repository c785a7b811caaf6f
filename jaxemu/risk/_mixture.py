"""An emulator's law in a scenario that leaves some of its inputs random."""

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxemu._inputs.checks import as_key, as_levels, as_list
from jaxemu._model.emulator import Emulator, for_each
from jaxemu._model.latent_law import as_draws
from jaxemu._model.mixtures import Mixed
from jaxemu._model.view import View
from jaxemu._staging.tracing import to_device
from jaxemu._types import Key, Numbers
from jaxemu_kernels.staging import kernel, map_blocks

from ._draws import read_draws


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

    _view: View
    _points: jax.Array

    def __init__(self, model: Emulator, x: Numbers) -> None:
        self._view = View(model)
        self._points = read_draws(self._view, x).swapaxes(0, 1)

    def mean(self) -> jax.Array:
        """`(n,)`."""
        return _statistic(self._view, self._points, None, "mean")

    def variance(self) -> jax.Array:
        """`(n,)`, by the law of total variance."""
        return _statistic(self._view, self._points, None, "variance")

    def exceedance(self, threshold: Numbers) -> jax.Array:
        """P(Y > threshold): `(n,)`, or `(len(threshold), n)`."""
        return _statistic(self._view, self._points, to_device(as_list(threshold, "threshold")), "exceedance")

    def quantile(self, q: Numbers) -> jax.Array:
        """The quantile at level `q` in (0, 1): `(n,)`, or `(len(q), n)`."""
        return _statistic(self._view, self._points, to_device(as_levels(q)), "quantile")

    def density(self, y: Numbers) -> jax.Array:
        """The probability density (Eq. A7) at the values `y`: `(n,)`, or `(len(y), n)`."""
        return jnp.exp(_statistic(self._view, self._points, to_device(as_list(y, "y")), "log_density"))

    def sample(self, key: Key, *, num: int) -> jax.Array:
        """`(num, n)` new runs, independent from one scenario to another."""
        return _sample(self._view, self._points, as_key(key), as_draws(num, len(self._points)))

    def __repr__(self) -> str:
        return "Mixture over {1} draws in each of {0} scenarios".format(*self._points.shape[-3:])


@kernel("method")
def _statistic(view: View, points: jax.Array, values: jax.Array | None, method: str) -> jax.Array:
    """A method of each scenario's law, at each of `values` if it takes any."""
    view = view.prepared()

    def one(draws: jax.Array) -> jax.Array:
        law = Mixed(view.laws(draws), axis=0)
        if values is None:
            return getattr(law, method)()[None]
        return for_each(law, lambda law, value: getattr(law, method)(value), values.ravel())

    size = max(view.block_size // points.shape[1], 1)
    result = map_blocks(jax.vmap(one, out_axes=1), points, size=size, axis=1)
    return result[0] if values is None else result.reshape(values.shape + result.shape[1:])


@kernel("num")
def _sample(view: View, points: jax.Array, key: jax.Array, num: int) -> jax.Array:
    first, second = jax.random.split(key)
    scenarios, draws = points.shape[:2]
    picks = jax.random.randint(first, (num, scenarios), 0, draws)
    points = points[jnp.arange(scenarios)[None], picks].reshape(num * scenarios, -1)

    # One key a point: a random field would tie together the runs that it drew in one call.
    def one(key: jax.Array, point: jax.Array) -> jax.Array:
        return view.draw(key, point[None], 1)[0, 0]

    rows = jax.random.split(second, len(points)), points
    runs = map_blocks(lambda block: jax.vmap(one)(*block), rows, size=view.block_size)
    return runs.reshape(num, scenarios, *runs.shape[1:])
