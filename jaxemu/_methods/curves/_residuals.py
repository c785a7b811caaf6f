"""The law of a new run's error, made from the errors with which the training runs were predicted when left out.

An error is a random combination of those whole residual curves, so it has their correlation, and holds what the
basis leaves out. Runs near the new one, in their inputs or in their predicted curve, weigh more. One Student factor
scales the whole curve, so any linear function of it has the same law as a single node.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._methods.optimise import by_autodiff, minimise
from jaxemu._saved import saved
from jaxemu._staging.tracing import on_host, to_device
from jaxemu_kernels import safe
from jaxemu_kernels.distributions import student
from jaxemu_kernels.staging import kernel

MOST_FREEDOM = 32
_LEAST_FREEDOM = 3
_ENOUGH_RUNS = 8
_PROBES = 128
"""The weights and the tails are tuned on this many nodes."""


@saved("curves.residuals")
class Residuals(eqx.Module):
    """Each method takes `(m, q)` places: the inputs' features, and then the predicted leading scores."""

    rows: jax.Array
    """`(n, size)` residuals, each over the size that the processes expected of it."""
    places: jax.Array
    rates: jax.Array
    """`(q,)` inverse bandwidths."""
    even: jax.Array
    """The share of the weight that is spread over all runs."""
    dof: jax.Array

    @property
    def freedom(self) -> jax.Array:
        return jnp.round(jax.lax.stop_gradient(self.dof))

    def weights(self, places: jax.Array, barred: jax.Array | None = None) -> jax.Array:
        """`(m, n)`, summing to one along each row. `barred` marks the pairs that get none."""
        new, old = places * self.rates[None, :], self.places * self.rates[None, :]
        logits = new @ old.T - (old**2).sum(axis=1)[None, :] / 2
        if barred is None:
            return (1 - self.even) * jax.nn.softmax(logits) + self.even / len(old)
        everywhere = jax.nn.softmax(jnp.zeros_like(logits), where=~barred)
        return (1 - self.even) * jax.nn.softmax(logits, where=~barred) + self.even * everywhere

    def squared_scale(self, weights: jax.Array) -> jax.Array:
        """`(m, size)`: that of each entry's Student law."""
        return weights @ self.rows**2

    def shocks(self, key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        """`(*shape, n)` multivariate Student variables."""
        normal = jax.random.normal(key, (*shape, len(self.rows) + MOST_FREEDOM), self.rows.dtype)
        counted = jnp.arange(MOST_FREEDOM, dtype=normal.dtype) < self.freedom
        squares = normal[..., :MOST_FREEDOM] ** 2 @ counted.astype(normal.dtype)
        return normal[..., MOST_FREEDOM:] * jnp.sqrt(self.freedom / squares)[..., None]

    def errors(self, weights: jax.Array, shocks: jax.Array) -> jax.Array:
        """`(num, m, size)` for `(num, m or 1, n)` shocks."""
        return (shocks * safe.sqrt(weights)[None]) @ self.rows


def _at(position: jax.Array, rows: jax.Array, places: jax.Array, inputs: int) -> Residuals:
    """From a log rate for each input and one for the scores, the logit of `even`, and the tails' lightness."""
    rates = jnp.exp(position[np.minimum(np.arange(places.shape[1]), inputs)])
    return Residuals(
        rows, places, rates, jax.nn.sigmoid(position[-3]), _LEAST_FREEDOM + jnp.exp(position[-2])
    )


@kernel("inputs")
def _tune(
    rows: jax.Array, seen: jax.Array, places: jax.Array, site: jax.Array, inputs: int
) -> tuple[Residuals, jax.Array]:
    """Maximise the log score with which other sites predict each residual. Also gives the sizes in scales."""
    centre = jnp.asarray([-1.0] * inputs + [0.5, -2.0, 1.5, 0.0], rows.dtype)
    barred, floor = site[:, None] == site[None, :], 1e-4 * (rows**2).mean(axis=0, keepdims=True) + 1e-30

    def standard(position: jax.Array) -> tuple[Residuals, jax.Array, jax.Array]:
        law = _at(position, rows, places, inputs)
        scale = jnp.exp(position[-1]) * jnp.sqrt(law.squared_scale(law.weights(places, barred)) + floor)
        return law, rows / scale, scale

    def loss(position: jax.Array, _: None) -> jax.Array:
        law, sizes, scale = standard(position)
        # The nodes of one curve move together, so a run counts as a few observations.
        score = ((jnp.log(scale) - student.log_density(sizes, law.dof)) * seen).sum() * 3 / rows.shape[1]
        return score + ((position - centre) ** 2).sum() / 4

    position = minimise(by_autodiff(loss), None, centre, 40, 0.05).position
    law, sizes, _ = standard(position)
    return law, jnp.abs(sizes) * jnp.exp(position[-1])


def fit_residuals(
    rows: np.ndarray, seen: np.ndarray, weights: np.ndarray, places: np.ndarray, inputs: int, site: np.ndarray
) -> Residuals:
    """The law of `(n, size)` standardised residuals, which are rescaled in place. `places` starts with `inputs`."""
    from scipy.special import stdtrit

    power = np.einsum("ij,ij->j", rows, rows) / len(rows)
    if not seen.all():  # A value that was filled in is predicted too well.
        counts = seen.sum(axis=0)
        observed = np.einsum("ij,ij,ij->j", rows, rows, seen) / np.maximum(counts, 1)
        # Where few runs have a value, the errors are at least those of the nodes on either side that many have.
        known = np.flatnonzero(counts >= min(_ENOUGH_RUNS, counts.max()))
        observed = np.maximum(observed, np.interp(np.arange(len(counts)), known, observed[known]))
        rows *= np.sqrt(np.maximum(observed, power) / np.where(power > 0, power, 1))
    # Probes fall evenly under the measure, but not where the errors are negligible.
    mass = np.cumsum(weights * power / (power + 0.01 * (weights @ power) / weights.sum() + 1e-300))
    probes = np.searchsorted(mass, (np.arange(_PROBES) + 0.5) / _PROBES * mass[-1])
    sample, counted = rows[:, probes] / np.sqrt(power[probes] + 1e-300), seen[:, probes]
    law, sizes = on_host(_tune(*map(to_device, (sample, counted, places, site)), inputs=inputs))
    dof = np.clip(np.round(law.dof), _LEAST_FREEDOM, MOST_FREEDOM)
    rows *= np.quantile(sizes[counted], min(0.9 * (1 + 1 / (site.max() + 1)), 1)) / stdtrit(dof, 0.95)
    return Residuals(*map(to_device, (rows, places, law.rates, law.even, dof)))
