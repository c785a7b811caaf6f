"""Estimates of one-dimensional laws, as a table of `monotone` with each sample's mean and variance.

Samples come one variable a row, `(r, n)`, scaled to about one.
"""

import functools
import math
from collections.abc import Callable
from statistics import NormalDist

from . import families, monotone
from .backend import Backend, Values
from .monotone import KNOTS, Table, log_normal

# A sample whose standard deviation is below this is constant, and gets the standard normal law.
CONSTANT = 1e-6
# The largest scale of the logistic kernel along a quantile plot, over n^(-1/5).
_PLOT_WIDTH = 2.0
# The misfit that sampling noise alone gives that kernel, roughly.
_NOISE = 0.02


def _estimate(on: Backend, curves: Callable[[Values], Values], samples: Values) -> Table:
    """`curves` maps standardised samples to the four arguments of `monotone.tabulate`."""
    xp = on.xp
    varies = samples.var(axis=1, keepdims=True) > CONSTANT**2
    samples = xp.where(varies, samples, xp.arange(samples.shape[1], dtype=samples.dtype)[None, :])
    mean, sd = samples.mean(axis=1, keepdims=True), samples.std(axis=1, keepdims=True)
    table = monotone.tabulate(on, *curves((samples - mean) / sd))
    scores, values, log_slopes = monotone.with_moments(on, table, mean, sd)
    line = xp.linspace(-6, 6, KNOTS, dtype=samples.dtype)[None, :]
    return xp.where(varies, scores, line), xp.where(varies, values, line), xp.where(varies, log_slopes, 0)


def _one_by_one(on: Backend, curve: Callable[[Backend, Values], Values], samples: Values) -> Table:
    def curves(rows: Values) -> Values:
        return on.map(lambda row: curve(on, row), rows).swapaxes(0, 1)

    return _estimate(on, curves, samples)


def best_family(on: Backend, samples: Values) -> Table:
    """The families of Lüthen et al.'s Table 1 with the least AIC."""
    return _one_by_one(on, families.best_curve, samples)


def kernel_density(on: Backend, samples: Values) -> Table:
    """Gaussian kernel densities, shrunk to the samples' variances."""
    return _one_by_one(on, _kernel_curve, samples)


def _kernel_curve(on: Backend, sample: Values) -> Values:
    xp = on.xp
    centre = xp.median(sample)
    # Bowman and Azzalini's rule. The floor serves a sample of which half is tied.
    spread = xp.maximum(xp.median(xp.abs(sample - centre)) / NormalDist().inv_cdf(0.75), 0.05)
    bandwidth = spread * (4 / (3 * len(sample))) ** 0.2
    # The knots spread out in the tails, so that an outlier leaves enough of them in the bulk.
    lower = xp.arcsinh((sample.min() - 4 * bandwidth - centre) / (2 * spread))
    upper = xp.arcsinh((sample.max() + 4 * bandwidth - centre) / (2 * spread))
    step = (upper - lower) / (KNOTS - 1)
    angle = lower + step * xp.arange(KNOTS, dtype=sample.dtype)
    values, rates = centre + 2 * spread * xp.sinh(angle), 2 * spread * xp.cosh(angle) * step

    # Sum the nearer tail, which keeps its digits.
    side = xp.where(angle < 0, -1, 1).astype(sample.dtype)
    distance = (side / bandwidth)[:, None] * (values[:, None] - sample[None, :])
    scores = -side * on.ndtri(on.erfc(distance * math.sqrt(0.5)).mean(axis=1) / 2)
    density = xp.exp(log_normal(distance)).mean(axis=1) / bandwidth
    return xp.stack([scores, values, rates * density * xp.exp(-log_normal(scores)), rates])


@functools.lru_cache(maxsize=64)
def _plotted(count: int) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The ranks that a quantile plot shows, and their scores. Ranks crowd in the middle, so most are left out."""
    normal = NormalDist()
    edge = normal.inv_cdf(0.5 / count)
    lower = {int(count * normal.cdf(edge * (1 - step / 80))) for step in range(80)}
    ranks = sorted(lower | {count - 1 - rank for rank in lower})
    return tuple(ranks), tuple(normal.inv_cdf((rank + 0.5) / count) for rank in ranks)


def smoothed_plot(on: Backend, samples: Values, *, smoothing: float = 1.0) -> Table:
    """Normal quantile plots, smoothed along their length (score plus value).

    A gap in the data is long in value and a sharp edge is long in score, so both survive the smoothing. A
    normal sample's plot is straight, so it has no bias.
    """
    return _estimate(on, functools.partial(_plot_curves, on, smoothing), samples)


def _plot_curves(on: Backend, smoothing: float, samples: Values) -> tuple[Values, ...]:
    xp, count = on.xp, samples.shape[1]
    ranks, scores = _plotted(count)
    values = xp.sort(samples, axis=1)[:, xp.asarray(ranks)]
    length = values + xp.asarray([scores], samples.dtype)

    # The share of each segment's length that is a change of value. Beyond the data the plot runs on along the
    # secant through its outermost unit of score.
    last = len(ranks) - 1
    reach = next((k for k, score in enumerate(scores) if score > scores[0] + 1), last)
    start, stop = xp.asarray([0, *range(last), last - reach]), xp.asarray([reach, *range(1, last + 1), last])
    shares = (values[:, stop] - values[:, start]) / (length[:, stop] - length[:, start])

    bends = (shares[:, 1:] - shares[:, :-1])[:, :, None]

    # Narrow a wide kernel by how far it would move the distribution function beyond its sampling noise.
    pilot = _PLOT_WIDTH * count**-0.2
    near = xp.exp(-xp.sqrt(((length[:, :, None] - length[:, None, :]) / pilot) ** 2 + 1e-12))
    moved = pilot * (xp.log1p(near) @ bends)[:, :, 0] * xp.exp(log_normal(length - values))
    misfit = count / pilot * (moved**2).mean(axis=1, keepdims=True) / _NOISE
    span = length[:, -1:] - length[:, :1]
    width = xp.maximum(smoothing * pilot * (1 + misfit**2) ** -0.25, span / (2 * KNOTS))
    step = (span + 16 * width) / (KNOTS - 1)
    knots = length[:, :1] - 8 * width + step * xp.arange(KNOTS, dtype=samples.dtype)[None, :]
    passed = xp.tanh((knots / (2 * width))[:, :, None] - (length / (2 * width))[:, None, :])
    changes = (passed @ bends)[:, :, 0]
    smooth = xp.clip((shares[:, :1] + shares[:, -1:] + changes) / 2, 0, 1)
    rise = step * (xp.cumsum(smooth, axis=1) - (smooth + smooth[:, :1]) / 2)
    value = values[:, :1] - 8 * width * shares[:, :1] + rise
    return knots - value, value, step * (1 - smooth), step * smooth


def scores(on: Backend, table: Table, samples: Values) -> Values:
    """The samples' normal scores, to fit their dependence on. One that its law all but rules out is pulled in."""
    limit = 1.5 - NormalDist().inv_cdf(0.5 / samples.shape[1])
    varies = samples.var(axis=1, keepdims=True) > CONSTANT**2
    return on.xp.where(varies, on.xp.clip(monotone.to_scores(on, table, samples)[0], -limit, limit), 0)
