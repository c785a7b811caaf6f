"""Maps from a normal score to another marginal law, and the scores' covariance that keeps the field's."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_choice
from jaxemu._inputs.marginals import InputLaw
from jaxemu._inputs.reading import read_law
from jaxemu._methods.expansion.functions import Diagonal, Level, Local, Profile, evaluate
from jaxemu._methods.expansion.interpolant import portable
from jaxemu._model.predictive import LogNormal, Predictive, Scaled, Side
from jaxemu._saved import saved
from jaxemu._staging.tracing import Data, is_traced, to_device
from jaxemu.covariance._base import Covariance
from jaxemu.domains._region import Region
from jaxemu_kernels import safe
from jaxemu_kernels.distributions import translation
from jaxemu_kernels.staging import kernel


def _at(profile: Profile, points: jax.Array) -> jax.Array:
    return profile(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])


@saved("kl.lognormal")
class Lognormal(eqx.Module):
    """Lognormal marginals of a given mean and variance. Scores and values are `(n, k)`."""

    mean: Profile
    variance: Profile

    def parameters(self, points: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The median and the standard deviation of the logarithm, each `(n, 1)`."""
        mean = self.mean(points)[:, None]
        ratio = (safe.sqrt(self.variance(points))[:, None] / mean) ** 2
        return mean / jnp.sqrt(1 + ratio), safe.sqrt(jnp.log1p(ratio))

    def value(self, points: jax.Array, scores: jax.Array) -> jax.Array:
        median, sd = self.parameters(points)
        return median * jnp.exp(sd * scores)

    def score(self, points: jax.Array, values: jax.Array) -> jax.Array:
        median, sd = self.parameters(points)
        logs = jnp.log(jnp.where(values > 0, values / median, 1))
        return jnp.where(values > 0, jnp.where(sd > 0, safe.divide(logs, sd), 1e3 * jnp.sign(logs)), -1e3)

    def law(self, points: jax.Array, scores: Scaled) -> Predictive:
        """The laws at `points` of the values whose scores have these normal laws."""
        median, sd = (part[:, 0] for part in self.parameters(points))
        return LogNormal(Scaled(jnp.log(median) + sd * scores.location, sd * scores.scale))

    def score_covariance(self, covariance: Covariance, a: jax.Array, b: jax.Array) -> jax.Array:
        ratio = covariance._pairs(a, b) / _at(self.mean, a) / _at(self.mean, b)
        return jnp.log1p(jnp.maximum(ratio, -0.999))

    def portable(self, region: Region) -> "Lognormal":
        return Lognormal(portable(self.mean, region, "mean"), portable(self.variance, region, "covariance"))


@saved("kl.quantiles")
class Quantiles(eqx.Module):
    """The law of `origin + scale * U`, by a `table` of U's quantiles at even scores up to `reach`."""

    origin: jax.Array
    scale: jax.Array
    reach: jax.Array
    table: jax.Array
    lowest: jax.Array
    """The most negative correlation that two variables of this law can have."""
    correlations: jax.Array

    def _step(self) -> jax.Array:
        return 2 * self.reach / (self.table.shape[1] - 1)

    def value(self, points: jax.Array, scores: jax.Array) -> jax.Array:
        return self.origin + self.scale * translation.even_cubic(
            (scores + self.reach) / self._step(), self.table
        )

    def score(self, points: jax.Array, values: jax.Array) -> jax.Array:
        return (
            translation.invert_cubic((values - self.origin) / self.scale, self.table) * self._step()
            - self.reach
        )

    def law(self, points: jax.Array, scores: Scaled) -> Predictive:
        return _Mapped(scores, self)

    def score_covariance(self, covariance: Covariance, a: jax.Array, b: jax.Array) -> jax.Array:
        sd = safe.sqrt(covariance._pairs(a, a)) * safe.sqrt(covariance._pairs(b, b))
        share = (safe.divide(covariance._pairs(a, b), sd) - self.lowest) / (1 - self.lowest)
        return translation.even_cubic(
            jnp.maximum(share, 0) * (self.correlations.shape[1] - 1), self.correlations
        )

    def portable(self, region: Region) -> "Quantiles":
        return self


class _Mapped(Predictive):
    """The laws of a table's values at normal `scores`. The table is the same at every point."""

    scores: Scaled
    table: Quantiles

    def _moments(self) -> tuple[jax.Array, ...]:
        values = jax.vmap(self.at_score)(translation.scores(self.table.table.dtype))
        moments = translation.hermite(values.reshape(len(values), -1).T)[:2]
        return tuple(moment.reshape(values.shape[1:]) for moment in moments)

    def mean(self) -> jax.Array:
        return self._moments()[0]

    def variance(self) -> jax.Array:
        return self._moments()[1]

    def log_density(self, y: jax.Array) -> jax.Array:
        z = self.table.score(y, y)
        slope = jax.jvp(lambda z: self.table.value(z, z), (z,), (jnp.ones_like(z),))[1]
        floor = float(jnp.finfo(z.dtype).eps) ** 2 * self.table.scale
        return self.scores.log_density(z) - jnp.log(jnp.maximum(slope, floor))

    def tail(self, y: jax.Array, side: Side) -> jax.Array:
        return self.scores.tail(self.table.score(y, y), side)

    def at_score(self, z: jax.Array) -> jax.Array:
        return self.table.value(z, self.scores.at_score(z))


Marginal = Lognormal | Quantiles


@saved("kl.score-covariance")
class ScoreCovariance(Covariance):
    """The covariance of the Gaussian field that `marginal` maps to one with `covariance`."""

    covariance: Covariance
    marginal: Marginal

    def _pairs(self, a: jax.Array, b: jax.Array) -> jax.Array:
        return self.marginal.score_covariance(self.covariance, a, b)

    def _bound(self, dimension: int) -> Covariance:
        return self


def as_marginal(marginal: Any, covariance: Local, mean: Profile, probes: Data) -> Marginal:
    """Check a caller's marginal law against the mean and the covariance."""
    if isinstance(marginal, str):
        as_choice(marginal, "marginal", ["lognormal"])
        return Lognormal(mean, Diagonal(covariance))
    law = read_law(marginal, "marginal")
    if law.kind != "continuous":
        raise InputError(f"marginal must be a continuous law, but is {law.kind}")
    origin, scale, reach, table = map(to_device, (law.origin, law.scale, law.reach, _table(law)))
    result, average, variance, tail = _quantiles(origin, scale, reach, table)
    given = evaluate(Diagonal(covariance), to_device(probes))
    if not isinstance(mean, Level):
        raise InputError(
            "mean cannot vary when marginal is a distribution; use 'lognormal', or add it to the draws"
        )
    if not is_traced(variance, given, mean):
        level, average, variance, tail, given = jax.device_get((mean.value, average, variance, tail, given))
        if not tail < 0.05:
            raise InputError("marginal has tails too heavy for a variance, so it has no covariance to keep")
        if level != 0 and abs(level - average) > 0.01 * variance**0.5:
            raise InputError(f"mean is {level:g} but marginal has the mean {average:g}; leave mean out")
        if not np.allclose(given, 1, rtol=0.01) and not np.allclose(given, variance, rtol=0.01, atol=0):
            raise InputError(
                f"covariance has variances up to {given.max():g} but marginal has the variance {variance:g}; give "
                "the covariance that variance, or 1 to mean a correlation"
            )
    return result


def _table(law: InputLaw) -> Data:
    """The standard form's quantiles, and their change over one step, at evenly spaced scores."""
    if law.tabulated:
        scores, values, slopes = law.table
        return np.stack([values, slopes * (scores[1] - scores[0])])
    return _closed_table(
        to_device(np.linspace(-law.reach, law.reach, 1025)), tuple(map(to_device, law.shapes)), law.family
    )


@kernel("family")
def _closed_table(scores: jax.Array, shapes: tuple[jax.Array, ...], family: str) -> jax.Array:
    def standard(z: jax.Array) -> jax.Array:
        return 2 * ndtr(z) - 1 if family == "uniform" else jnp.exp(shapes[0] * z) if shapes else z

    return jnp.stack(jax.jvp(standard, (scores,), (jnp.full_like(scores, (scores[-1] - scores[0]) / 1024),)))


@kernel()
def _quantiles(origin: jax.Array, scale: jax.Array, reach: jax.Array, table: jax.Array) -> tuple[Any, ...]:
    """The map, the law's mean and variance, and the share of the variance that lies near the table's ends."""
    z, standard = (
        translation.scores(table.dtype),
        Quantiles(origin * 0, scale * 0 + 1, reach, table, reach, table),
    )
    values = standard.value(z, z)
    (mean,), (variance,), (coefficients,) = translation.hermite(values[None, :])
    tail = jnp.where(jnp.abs(z) > reach - 1, (values - mean) ** 2, 0) @ jax.nn.softmax(-(z**2) / 2) / variance
    lowest, correlations = translation.score_correlations(coefficients)
    result = dataclasses.replace(
        standard, origin=origin, scale=scale, lowest=lowest, correlations=correlations
    )
    return result, origin + scale * mean, scale**2 * variance, tail
