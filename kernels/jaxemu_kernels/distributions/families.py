"""The parametric marginals of Lüthen et al.'s Table 1, all with zero mean and unit variance."""

import math

from .backend import Backend, Values
from .monotone import KNOTS, log_normal

_GUMBEL_SCALE = math.sqrt(6) / math.pi
_GUMBEL_MODE = -0.5772156649015329 * _GUMBEL_SCALE
_LOGISTIC_SCALE = math.sqrt(3) / math.pi
# How many distances from the data are tried for each bound of a beta law.
_MARGINS = 8


def _log_densities(on: Backend, x: Values) -> Values:
    """Normal, uniform, Gumbel for maxima and for minima, logistic and Laplace, on a new first axis."""
    xp = on.xp

    def gumbel(x: Values) -> Values:
        z = xp.maximum((x - _GUMBEL_MODE) / _GUMBEL_SCALE, -30)
        return -z - xp.exp(-z) - math.log(_GUMBEL_SCALE)

    z = xp.abs(x) / _LOGISTIC_SCALE
    return xp.stack(
        [
            log_normal(x),
            xp.where(xp.abs(x) <= math.sqrt(3) + 1e-6, -math.log(12) / 2, -1e30).astype(x.dtype),
            gumbel(x),
            gumbel(-x),
            -z - 2 * xp.log1p(xp.exp(-z)) - math.log(_LOGISTIC_SCALE),
            -math.sqrt(2) * xp.abs(x) - math.log(2) / 2,
        ]
    )


def _quantiles(on: Backend, scores: Values) -> Values:
    """The same families' values at normal scores that are symmetric about zero."""
    xp = on.xp
    above = on.erfc(scores * math.sqrt(0.5)) / 2
    log_above = xp.where(scores > 0, xp.log(above), xp.log1p(-xp.minimum(above[::-1], 0.75)))
    log_below = log_above[::-1]
    gumbel = _GUMBEL_MODE - _GUMBEL_SCALE * xp.log(-log_below)
    return xp.stack(
        [
            scores,
            math.sqrt(3) * (1 - 2 * above),
            gumbel,
            -gumbel[::-1],
            _LOGISTIC_SCALE * (log_below - log_above),
            xp.where(scores > 0, -log_above - math.log(2), log_below + math.log(2)) / math.sqrt(2),
        ]
    )


def _best_beta(on: Backend, sample: Values) -> tuple[Values, Values]:
    """The log likelihood and `(a, b, r, s)` of the likeliest beta law, over a grid of bounds."""
    xp, count = on.xp, len(sample)
    low, high = sample.min(), sample.max()
    margins = (high - low) * xp.asarray([count ** (k / 6 - 1) for k in range(_MARGINS)], sample.dtype)
    a, b = (low - margins)[:, None], (high + margins)[None, :]
    r, s = a * (a * b + 1) / (b - a), b * (a * b + 1) / (a - b)
    logs = xp.log(xp.abs(sample[None, :] - xp.concatenate([a, b.T]))).mean(axis=1)
    gammas = on.gammaln(xp.stack([r, s, r + s]))
    constant = gammas[0] + gammas[1] - gammas[2] + (r + s - 1) * xp.log(b - a)
    likelihood = (r - 1) * logs[:_MARGINS, None] + (s - 1) * logs[None, _MARGINS:] - constant
    best = xp.argmax(likelihood)
    return count * likelihood.max(), xp.stack(xp.broadcast_arrays(a, b, r, s)).reshape(4, -1)[:, best]


def _beta_curve(on: Backend, a: Values, b: Values, r: Values, s: Values) -> Values:
    """By Simpson's rule on the density of the logit, which has no poles."""
    xp = on.xp
    spread = xp.sqrt(1 / r + 1 / s)
    lower, upper = (xp.arcsinh(4.5 + 12 / (shape * spread)) for shape in (r, s))
    step = (lower + upper) / (KNOTS - 1)
    angle = step * xp.arange(2 * KNOTS - 1, dtype=a.dtype) / 2 - lower
    logit, rate = xp.log(r / s) + spread * xp.sinh(angle), step * spread * xp.cosh(angle)
    log_x = -xp.logaddexp(0, -logit)
    log_density = (r + s) * log_x - s * logit
    density = rate * xp.exp(xp.maximum(log_density - log_density.max(), -40))
    cells = (density[:-1:2] + 4 * density[1::2] + density[2::2]) / 6
    masses = xp.concatenate([cells[:1], cells, cells[-1:]])
    total = masses.sum()
    below, above = xp.cumsum(masses)[:-1] / total, xp.cumsum(masses[::-1])[-2::-1] / total
    scores = xp.where(below < above, 1, -1).astype(a.dtype) * on.ndtri(xp.where(below < above, below, above))
    x = xp.exp(log_x[::2])
    score_rates = density[::2] / total * xp.exp(-log_normal(scores))
    return xp.stack([scores, a + (b - a) * x, score_rates, (b - a) * x * (1 - x) * rate[::2]])


def best_curve(on: Backend, sample: Values) -> Values:
    """The arguments of `monotone.tabulate`, `(4, KNOTS)`, for the family with the least AIC."""
    xp = on.xp
    likelihoods = _log_densities(on, sample).sum(axis=1)
    family = xp.argmax(likelihoods)
    scores = xp.linspace(-6, 6, KNOTS, dtype=sample.dtype)
    rates = xp.full_like(scores, 12 / (KNOTS - 1))
    values = _quantiles(on, scores)[family]
    slopes = xp.exp(log_normal(scores) - _log_densities(on, values)[family])
    likelihood, beta = _best_beta(on, sample)
    # The criterion charges the beta law for its two bounds.
    fixed = xp.stack([scores, values, rates, rates * slopes])
    return xp.where(likelihood - 2 > likelihoods.max(), _beta_curve(on, *beta), fixed)
