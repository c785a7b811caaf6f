"""Estimates of one-dimensional laws, each as a table of `monotone` with its sample's mean and variance.

Samples come one variable a row, `(r, n)`, with a mask `(n,)` of the entries that count. The mask lets padded
samples and the folds of a cross-validation share one compilation.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from . import monotone
from .monotone import KNOTS, Table, log_normal
from .staging import kernel

# A sample whose standard deviation is below this is constant. Callers scale their samples to about one.
CONSTANT = 1e-6
_GUMBEL_SCALE = math.sqrt(6) / math.pi
_GUMBEL_MODE = -0.5772156649015329 * _GUMBEL_SCALE
_LOGISTIC_SCALE = math.sqrt(3) / math.pi


def normal_score(below: Array, above: Array) -> Array:
    """The normal quantile of a probability, given with its complement so that both tails keep their digits."""
    tail = jnp.maximum(jnp.minimum(below, above), 1e-30)
    return jnp.where(below < above, 1, -1).astype(tail.dtype) * jax.scipy.special.ndtri(tail)


def _tail(score: Array) -> Array:
    return lax.erfc(score * math.sqrt(0.5)) / 2


def _steps(dtype: jnp.dtype) -> Array:
    return jnp.arange(KNOTS, dtype=dtype) / (KNOTS - 1)


def _each(estimate: Callable[[Array, Array], Table], samples: Array, mask: Array) -> Table:
    """`estimate` on every standardised variable. One that never varies gets the standard normal law."""
    count = mask.sum().astype(samples.dtype)
    line = 12 * _steps(samples.dtype) - 6
    stand_in = jnp.cumsum(mask).astype(samples.dtype)

    def one(sample: Array) -> Table:
        def centred(values: Array) -> tuple[Array, Array, Array]:
            mean = jnp.where(mask, values, 0).sum() / count
            deviations = jnp.where(mask, values - mean, 0)
            return mean, deviations, (deviations**2).sum() / count

        varies = centred(sample)[2] > CONSTANT**2
        mean, deviations, variance = centred(jnp.where(varies, sample, stand_in))
        sd = jnp.sqrt(variance)
        scores, values, log_slopes = monotone.with_moments(estimate(deviations / sd, mask), mean, sd)
        return (
            jnp.where(varies, scores, line),
            jnp.where(varies, values, line),
            jnp.where(varies, log_slopes, 0),
        )

    return lax.map(jax.checkpoint(one), samples)  # pyright: ignore[reportPrivateImportUsage]


def _sorted(sample: Array, mask: Array) -> Array:
    """The entries that count, ascending, and then the largest again in place of the others."""
    return jnp.sort(jnp.where(mask, sample, jnp.inf), stable=False)[
        jnp.minimum(jnp.arange(len(mask)), mask.sum() - 1)
    ]


def _median(sample: Array, mask: Array) -> Array:
    ordered, count = _sorted(sample, mask), mask.sum()
    return (ordered[(count - 1) // 2] + ordered[count // 2]) / 2


def _kernel_density(sample: Array, mask: Array) -> Table:
    count = mask.sum().astype(sample.dtype)
    centre = _median(sample, mask)
    spread = _median(jnp.abs(sample - centre), mask) / 0.6744897501960817
    # Bowman and Azzalini's rule. The floor serves a sample of which half is tied.
    spread = jnp.maximum(spread, 0.05)
    bandwidth = spread * (4 / (3 * count)) ** 0.2
    # The knots spread out in the tails, so that an outlier leaves enough of them in the bulk.
    lower = jnp.arcsinh((sample.min() - 4 * bandwidth - centre) / (2 * spread))
    upper = jnp.arcsinh((sample.max() + 4 * bandwidth - centre) / (2 * spread))
    angle = lower + (upper - lower) * _steps(sample.dtype)
    values = centre + 2 * spread * jnp.sinh(angle)
    rates = 2 * spread * jnp.cosh(angle) * (upper - lower) / (KNOTS - 1)

    side = jnp.where(angle < 0, -1, 1).astype(sample.dtype)
    distance = side[:, None] * (values[:, None] - sample[None, :]) / bandwidth
    weights = mask.astype(sample.dtype) / count
    tail = _tail(distance) @ weights
    scores = side * normal_score(1 - tail, tail)
    density = jnp.exp(log_normal(distance)) @ weights / bandwidth
    return monotone.tabulate(scores, values, rates * density * jnp.exp(-log_normal(scores)), rates)


def _smoothed_plot(sample: Array, mask: Array) -> Table:
    dtype, last = sample.dtype, mask.sum() - 1
    count = (last + 1).astype(dtype)
    values = _sorted(sample, mask)
    rank = jnp.minimum(jnp.arange(len(mask)), last).astype(dtype) + 0.5
    scores = normal_score(rank / count, (count - rank) / count)
    length = scores + values

    def share(start: Array, stop: Array) -> Array:
        """How much of the way between two points is a change of value; the rest is a change of score."""
        rise, run = values[stop] - values[start], scores[stop] - scores[start]
        return rise / (rise + jnp.where(stop > start, run, 1))

    # Beyond the data the plot runs on along the secant through its outer sqrt(n) / 2 points.
    reach = jnp.minimum(jnp.ceil(jnp.sqrt(count) / 2).astype(last.dtype) + 1, last)
    index = jnp.arange(len(mask) + 1)
    shares = share(
        jnp.where(index > last, last - reach, jnp.maximum(index - 1, 0)),
        jnp.where(index == 0, reach, jnp.minimum(index, last)),
    )
    width = jnp.maximum(_PLOT_WIDTH * count**-0.2, (length[-1] - length[0]) / (2 * KNOTS))
    start, span = length[0] - 8 * width, length[-1] - length[0] + 16 * width
    knots, step = start + span * _steps(dtype), span / (KNOTS - 1)
    passed = 1 / (1 + jnp.exp(jnp.minimum((length[None, :] - knots[:, None]) / width, 40)))
    smooth = jnp.clip(shares[0] + passed @ jnp.diff(shares), 0, 1)
    rise = step * (jnp.cumsum(smooth) - (smooth + smooth[0]) / 2)
    value = values[0] - 8 * width * shares[0] + rise
    return monotone.tabulate(knots - value, value, step * (1 - smooth), step * smooth)


# The scale of the logistic kernel along the plot, for a sample of one.
_PLOT_WIDTH = 0.7


def _fixed_log_densities(x: Array) -> Array:
    """The six families of Lüthen et al.'s Table 1 that zero mean and unit variance fix."""

    def gumbel(x: Array) -> Array:
        z = jnp.maximum((x - _GUMBEL_MODE) / _GUMBEL_SCALE, -30)
        return -z - jnp.exp(-z) - math.log(_GUMBEL_SCALE)

    z = jnp.abs(x) / _LOGISTIC_SCALE
    return jnp.stack(
        [
            log_normal(x),
            jnp.where(jnp.abs(x) <= math.sqrt(3), -math.log(12) / 2, -1e30).astype(x.dtype),
            gumbel(x),
            gumbel(-x),
            -z - 2 * jnp.log1p(jnp.exp(-z)) - math.log(_LOGISTIC_SCALE),
            -math.sqrt(2) * jnp.abs(x) - math.log(2) / 2,
        ]
    )


def _fixed_quantiles(scores: Array) -> Array:
    """The same families' values at normal scores that are symmetric about zero."""
    above = _tail(scores)
    log_above = jnp.where(scores > 0, jnp.log(above), jnp.log1p(-jnp.minimum(above[::-1], 0.75)))
    log_below = log_above[::-1]
    gumbel = _GUMBEL_MODE - _GUMBEL_SCALE * jnp.log(-log_below)
    return jnp.stack(
        [
            scores,
            math.sqrt(3) * (1 - 2 * above),
            gumbel,
            -gumbel[::-1],
            _LOGISTIC_SCALE * (log_below - log_above),
            jnp.where(scores > 0, -log_above - math.log(2), log_below + math.log(2)) / math.sqrt(2),
        ]
    )


def _best_beta(sample: Array, weights: Array) -> tuple[Array, Array]:
    """The log likelihood and `(a, b, r, s)` of the likeliest standard beta law, over a grid of bounds."""
    low, high, count = sample.min(), sample.max(), weights.sum()
    margins = (high - low) * count ** (jnp.arange(8, dtype=sample.dtype) / 6 - 1)
    a, b = (low - margins)[:, None], (high + margins)[None, :]
    r, s = a * (a * b + 1) / (b - a), b * (a * b + 1) / (a - b)
    logs = jnp.log(jnp.abs(sample[None, :] - jnp.concatenate([a, b.T]))) @ weights
    gammas = gammaln(jnp.stack([r, s, r + s]))
    constant = gammas[0] + gammas[1] - gammas[2] + (r + s - 1) * jnp.log(b - a)
    likelihood = (r - 1) * logs[:8, None] + (s - 1) * logs[None, 8:] - count * constant
    best = jnp.argmax(likelihood)
    return likelihood.max(), jnp.stack(jnp.broadcast_arrays(a, b, r, s)).reshape(4, -1)[:, best]


def _beta_curve(a: Array, b: Array, r: Array, s: Array) -> Array:
    """The arguments of `tabulate`, by Simpson's rule on the density of the logit, which has no poles."""
    spread = jnp.sqrt(1 / r + 1 / s)
    lower, upper = (jnp.arcsinh((4.5 * spread + 12 / shape) / spread) for shape in (r, s))
    step = (lower + upper) / (KNOTS - 1)
    angle = step * jnp.arange(2 * KNOTS - 1, dtype=a.dtype) / 2 - lower
    logit, rate = jnp.log(r / s) + spread * jnp.sinh(angle), step * spread * jnp.cosh(angle)
    log_x = jax.nn.log_sigmoid(logit)
    log_density = (r + s) * log_x - s * logit
    density = rate * jnp.exp(jnp.maximum(log_density - log_density.max(), -40))
    cells = (density[:-1:2] + 4 * density[1::2] + density[2::2]) / 6
    masses = jnp.concatenate([cells[:1], cells, cells[-1:]])
    total = masses.sum()
    scores = normal_score(jnp.cumsum(masses)[:-1] / total, lax.cumsum(masses, reverse=True)[1:] / total)
    x = jnp.exp(log_x[::2])
    score_rates = density[::2] / total * jnp.exp(-log_normal(scores))
    return jnp.stack([scores, a + (b - a) * x, score_rates, (b - a) * x * (1 - x) * rate[::2]])


def _best_family(sample: Array, mask: Array) -> Table:
    weights = mask.astype(sample.dtype)
    likelihood, beta = _best_beta(sample, weights)
    fixed = _fixed_log_densities(sample) @ weights
    scores = 12 * _steps(sample.dtype) - 6
    rates = jnp.full_like(scores, 12 / (KNOTS - 1))
    family = jnp.argmax(fixed)
    values = _fixed_quantiles(scores)[family]
    log_slopes = log_normal(scores) - _fixed_log_densities(values * (1 - 1e-6))[family]
    curve = jnp.stack([scores, values, rates, rates * jnp.exp(log_slopes)])
    # Akaike's criterion charges the beta law for its two bounds.
    return monotone.tabulate(*jnp.where(likelihood - 2 > fixed.max(), _beta_curve(*beta), curve))


@kernel()
def kernel_density(samples: Float[Array, "r n"], mask: Bool[Array, " n"]) -> Table:
    """Gaussian kernel densities, shrunk to the samples' variances."""
    return _each(_kernel_density, samples, mask)


@kernel()
def smoothed_plot(samples: Float[Array, "r n"], mask: Bool[Array, " n"]) -> Table:
    """Normal quantile plots, smoothed along their length (score plus value).

    A gap in the data is long in value and a sharp edge is long in score, so both survive the smoothing. A
    normal sample's plot is straight, so it has no bias.
    """
    return _each(_smoothed_plot, samples, mask)


@kernel()
def best_family(samples: Float[Array, "r n"], mask: Bool[Array, " n"]) -> Table:
    """The families of Lüthen et al.'s Table 1 with the least AIC."""
    return _each(_best_family, samples, mask)


@kernel()
def scores_of(table: Table, samples: Float[Array, "r n"]) -> tuple[Float[Array, "r n"], Float[Array, "r n"]]:
    """The normal scores of samples, and the logs of their derivatives."""
    return monotone.to_scores(table, samples)
