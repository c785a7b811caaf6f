"""The restricted likelihood of all runs, at the cost of their sites, with its hand-written gradient.

One problem covers Table A1 of Yi and Taflanidis. The covariance of the sites' means is
scale * (K + diag(δ * shape / counts)), and the scatter within sites adds the term that their Eq. A6 leaves out.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxemu.covariance import Covariance

from ._dense import dense_likelihood
from ._families import pack, scaled, unpack
from ._levels import Layout
from ._neighbours import Counts
from ._patches import patch_likelihood
from ._sites import Sites
from ._solver import Prior, basis, jitter


class Problem(eqx.Module):
    """What a vector of hyperparameters is judged on: the covariance's free ones, and then log δ."""

    covariance: Covariance
    sites: Sites
    shape: jax.Array
    """`(n,)`: a run's noise variance over δ. Zero interpolates."""
    trend: tuple[int, ...] = eqx.field(static=True)
    """The inputs with a linear term."""
    scale: str = eqx.field(static=True, default="profiled")
    """`"profiled"`: each output has its own, in closed form. `"fitted"`: δ is one, and the last hyperparameter is
    the covariance's size. `"fixed"`: the covariance is as given. `"known"`: so is the noise."""
    least: jax.Array | float = 0.0
    """A lower bound on δ."""
    layout: Layout | None = eqx.field(static=True, default=None)
    """Which features are the levels of one input, if any are."""
    caution: jax.Array | float = 1.0
    """From one, where a short lengthscale may be chance, to zero, where the lengthscales are to be estimated."""
    counts: Counts | None = eqx.field(static=True, default=None)
    """Of the neighbours' solver, or `None` for the dense one."""
    patched: bool = eqx.field(static=True, default=False)
    """Whether the sites are those of `patch_sites`."""

    @property
    def profiled(self) -> bool:
        return self.scale == "profiled"

    def at(self, position: jax.Array) -> tuple[Covariance, jax.Array]:
        """The covariance and δ."""
        covariance, present = unpack(self.covariance, position), self.sites.present
        if self.scale in ("profiled", "fitted"):
            size = 1 if self.profiled else jnp.exp(position[-1] + 3)
            covariance = scaled(
                covariance, size * present.sum() / (covariance._diagonal(self.sites.points) @ present)
            )
        free = self.scale in ("profiled", "fixed")
        return covariance, self.least + jnp.exp(position[-1]) if free else jnp.ones_like(position[-1])

    @property
    def names(self) -> np.ndarray:
        """What each hyperparameter is."""
        return np.append(pack(self.covariance)[1], "noise")

    @property
    def inputs(self) -> jax.Array:
        """How many inputs vary, or one if none does."""
        varies = (self.sites.points != 0).any(axis=0).astype(self.shape.dtype)
        return jnp.maximum((varies @ self.layout.averaging(varies.dtype) if self.layout else varies).sum(), 1)

    def typical(self) -> jax.Array:
        """Hyperparameters to start from. Distances in a design grow as the root of its number of inputs."""
        names, dtype = self.names, self.shape.dtype
        others = np.select([names == "power", names == "noise"], [1.5, -3.0], 0.0).astype(dtype)
        return jnp.where(names == "lengthscale", jnp.log(self.inputs) / 2, others)

    def penalty(self, position: jax.Array) -> jax.Array:
        """A weak negative log prior, which keeps an idle parameter's optimum finite.

        With caution, each halving of a short lengthscale costs about two nats, so that chance does not switch an
        input on. Without, that starts only well below the sites' spacing, where a process turns into noise.
        """
        names, offset = self.names, position - self.typical()
        lengths, total = (
            offset[np.flatnonzero(names == "lengthscale")].reshape(-1, self.sites.points.shape[1]),
            0,
        )
        if (
            self.layout
        ):  # The levels of one input have about the same lengthscale, unless the data say otherwise.
            means = lengths @ self.layout.averaging(offset.dtype)
            lengths, total = means, ((lengths - means[:, np.array(self.layout.column)]) ** 2).sum() / 4
        cautious = (lengths - 2) ** 2 / 8 + 2 * jnp.log1p(jnp.exp(1.5 - lengths))
        shortest = -jnp.log(self.sites.present.sum()) / self.inputs - 1.5
        free = (lengths + 1) ** 2 / 12 + jnp.log1p(jnp.exp(2 * (shortest - lengths)))
        others = offset**2 / np.where(names == "power", 8, 50).astype(offset.dtype)
        total += (self.caution * cautious + (1 - self.caution) * free).sum()
        return total + jnp.where(names == "lengthscale", 0, others).sum()


def freedom(sites: Sites, trend: tuple[int, ...]) -> jax.Array:
    """The number of runs less that of the trend's terms."""
    terms = basis(sites.points, trend) * sites.present[:, None]
    return jnp.maximum(sites.counts.sum() - (terms != 0).any(axis=0).sum().astype(terms.dtype), 1)


def total_misfit(sites: Sites, misfit: jax.Array, noise: jax.Array) -> jax.Array:
    """`(k,)` quadratic forms of all runs, with a floor at the data's rounding."""
    floor = (8 * float(jnp.finfo(noise.dtype).eps)) ** 2 * sites.counts.sum()
    return misfit + (1 / noise) @ sites.scatter + floor


def run_noise(problem: Problem, covariance: Covariance, nugget: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A run's noise variance at each site, jitter included, and that of the site's mean."""
    sites = problem.sites
    floor = jitter(sites.present) * (covariance._diagonal(sites.points) @ sites.present) / sites.present.sum()
    noise = nugget * problem.shape
    return noise + floor, noise / jnp.maximum(sites.counts, 1) + floor


def objective(position: jax.Array, problem: Problem) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The negative log posterior, its gradient, and two scores.

    The scores are the leave-one-out log score summed over sites, and the mean diagonal of the inverse.
    """
    sites, present = problem.sites, problem.sites.present
    covariance, nugget = problem.at(position)
    noise, diagonal = run_noise(problem, covariance, nugget)
    prior = Prior(covariance, problem.trend, sites.points, present)
    parts = (patch_likelihood if problem.patched else dense_likelihood)(prior, sites.means, diagonal)

    # Outputs are averaged, as they are seldom independent evidence. A constant one has no weight.
    varies = ((sites.means != 0) | (sites.scatter != 0)).any(axis=0) | (not problem.profiled)
    share = varies.astype(noise.dtype)
    share = share / jnp.maximum(share.sum(), 1)
    misfit, dof = total_misfit(sites, parts.misfit, noise), freedom(sites, problem.trend)
    scale = misfit / dof if problem.profiled else jnp.ones_like(misfit)
    repeats = sites.counts - present
    value = share.sum() * (parts.log_determinant + repeats @ jnp.log(noise))
    value += share @ (dof * jnp.log(scale) if problem.profiled else misfit)
    value += 2 * problem.penalty(position)
    # Smooth data draws an interpolating fit to a scale so large that the jitter acts as noise. Hold it back.
    excess = jnp.where(
        (problem.shape > 0).any() | (not problem.profiled), 0, jnp.maximum(jnp.log(scale) - 3, 0)
    )
    value += share @ excess**3
    precisions = share * (1 + 3 * excess**2 / dof) / scale

    by_means = parts.linearise(precisions)
    by_noise = repeats / noise - sites.scatter @ precisions / noise**2

    def linearised(position: jax.Array) -> jax.Array:
        covariance, nugget = problem.at(position)
        noise, diagonal = run_noise(problem, covariance, nugget)
        return by_means(covariance, diagonal) + by_noise @ noise

    gradient = share.sum() * jax.grad(linearised)(position) / 2 + jax.grad(problem.penalty)(position)

    residual, variance = parts.residual, parts.variance + (noise - diagonal)
    squares = (residual**2 + sites.scatter / jnp.maximum(sites.counts, 1)[:, None]) / variance[:, None]
    # Each output's level is refitted, so that families are compared on what calibration cannot mend.
    level = present @ squares / present.sum() + float(jnp.finfo(noise.dtype).eps) ** 2
    score = (share.sum() * (present @ jnp.log(variance)) + present.sum() * (share @ jnp.log(level))) / 2
    return value / 2, gradient, jnp.stack([score, parts.conditioning])
