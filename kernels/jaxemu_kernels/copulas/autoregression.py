"""Nonparametric dependence: each normal score is a smooth function of the earlier ones, plus a residual.

    score_j = sum_{t<j} m_jt(score_t) + exp(sum_{t<j} s_jt(score_t)) Q_j(noise_j)

`m` and `s` are expansions in `_features`, and `Q` is a table of `monotone`. The map is triangular, so a draw needs
no root finding and the density is exact. Scores and noise are `(r, n)`.
"""

import math

from jaxemu_kernels.distributions import marginals, monotone
from jaxemu_kernels.distributions.backend import Backend, Values
from jaxemu_kernels.distributions.monotone import Table

# The centres and half-widths of the bumps in the basis, coarse to fine.
_BUMPS = (
    (0.0, 1.0),
    (-0.6, 0.8),
    (0.6, 0.8),
    (-1.3, 0.8),
    (1.3, 0.8),
    (-0.3, 0.4),
    (0.3, 0.4),
    (-0.9, 0.4),
    (0.9, 0.4),
    (0.0, 0.2),
)
# The frequency, roughly, that each function of the basis adds: a line, a fold, two hinges, and the bumps.
_FREQUENCIES = (1, 2, 3.5, 3.5, 5, 6.5, 6.5, 8, 8, 10, 10, 11, 11, 13)
# Prior variances of the coefficients, over the noise's: none, a line alone, and spectra that decay.
_PRIORS = (
    (0.0,) * len(_FREQUENCIES),
    *((size,) + (0.0,) * (len(_FREQUENCIES) - 1) for size in (10.0, 100.0)),
    *(tuple(10 ** (k / 2) * (f / 2) ** -4 for f in _FREQUENCIES) for k in range(1, 14)),
)
_LOG_SCALES = (-7.0, 0.7)
_SWEEPS = 4
# The least slope of `Q`, in standard deviations of the residual. It keeps tied scores from becoming atoms.
_BLUR = 0.1

Model = tuple[Values, Values, Table]
"""Weights `(parent, 2, child, feature)` of `m` and `s`, their intercepts `(2, child)`, and `Q`."""


def _features(on: Backend, scores: Values) -> Values:
    """`(..., n)` to `(..., features, n)`. Only the line grows without bound, so that no draw runs away."""
    xp, scores = on.xp, scores[..., None, :]

    def column(numbers: tuple[float, ...]) -> Values:
        return xp.asarray(numbers, scores.dtype).reshape((1,) * (scores.ndim - 2) + (-1, 1))

    centres, widths = (column(numbers) for numbers in zip(*_BUMPS, strict=True))
    bounded = xp.clip(scores, -4.5, 4.5)
    folds = xp.sqrt((bounded - column((0.0, -1.2, 1.2))) ** 2 + 0.7)
    return xp.concatenate([scores, folds, 1 / (1 + ((bounded - centres) / widths) ** 2) ** 2], axis=-2)


def _shrink(on: Backend, coefficients: Values, squares: Values, count: int, odds: Values) -> Values:
    """The posterior mean of `(r, features)` orthonormal coefficients of targets with these sums of `squares`.

    It averages over `_PRIORS`, so the amount of smoothing is itself a smooth function of the data.
    """
    xp = on.xp
    priors = xp.asarray(_PRIORS, coefficients.dtype)
    kept = priors / (1 + priors)
    left = xp.maximum(squares[:, None] - coefficients**2 @ kept.T, 0) + 1e-5 * squares[:, None] + 1e-8
    evidence = odds - ((count - 1) * xp.log(left) + xp.log1p(priors).sum(axis=1)[None, :]) / 2
    weights = xp.exp(evidence - evidence.max(axis=1, keepdims=True))
    return coefficients * (weights @ kept) / weights.sum(axis=1, keepdims=True)


def _linear(on: Backend, centred: Values) -> Values:
    """`(child, parent)` regression slopes, with those on innovations that are not significant shrunk away."""
    xp, (size, count) = on.xp, centred.shape
    identity = xp.eye(size, dtype=centred.dtype)
    ridge = 1e-7 + 8 * size * float(xp.finfo(centred.dtype).eps)
    factor = xp.linalg.cholesky(centred @ centred.T / count + ridge * identity)
    spare = xp.maximum(count - 2 - xp.arange(size, dtype=centred.dtype), 0)
    signal, noise = spare[:, None] * factor**2, xp.diagonal(factor)[:, None] ** 2
    # Where the rows are too few to tell, a slope stands only if it explains nearly everything.
    signal = (
        signal + factor**2 / (1e-4 + (factor**2).sum(axis=1, keepdims=True) - factor**2 + ridge) * noise / 20
    )
    kept = 1 - 1 / (1 + (signal / (5 * noise)) ** 2)
    return xp.tril((xp.tril(factor, -1) * kept) @ xp.linalg.inv(factor), -1)


def fit(on: Backend, scores: Values) -> Model:
    """Backfitting of `m` by least squares, and then of `s` by Fisher scoring on the residuals' sizes."""
    xp, (size, count), dtype = on.xp, scores.shape, scores.dtype
    features = _features(on, scores)
    centres = features.mean(axis=2)
    features = features - centres[:, :, None]
    ridge = (0.02 + 2e-5 * count) * xp.eye(len(_FREQUENCIES), dtype=dtype)[None]
    whiten = xp.linalg.inv(xp.linalg.cholesky(features @ features.swapaxes(1, 2) + ridge))
    bases = whiten @ features
    children = xp.triu(xp.ones((size, size), dtype), 1)[:, :, None]
    # A pair is independent unless the data says otherwise, the more so the more parents there are to try.
    null = xp.log(len(_PRIORS) * xp.maximum(xp.arange(size, dtype=dtype), 1))
    odds = null[:, None] * xp.eye(1, len(_PRIORS), dtype=dtype)

    def backfit(errors: Values, start: Values, scale: bool) -> tuple[Values, Values]:
        def update(fitted: Values, parent: tuple[Values, ...]) -> tuple[Values, Values]:
            basis, mask, old = parent
            if scale:
                ratio = errors * xp.exp(-xp.clip(fitted, *_LOG_SCALES))
                mean = ratio.mean(axis=1, keepdims=True)
                # The ratio has a long tail, which would pass for a signal. Its root is nearly normal.
                root = xp.sqrt(ratio / mean)
                residual, fitted = 2 * (root / root.mean(axis=1, keepdims=True) - 1), fitted + xp.log(mean)
            else:
                residual = errors - fitted
            own = old @ basis
            target = residual + own
            new = mask * _shrink(on, target @ basis.T, (target**2).sum(axis=1), count, odds)
            return fitted - own + new @ basis, new

        def sweep(state: tuple[Values, Values], _: Values) -> tuple[tuple[Values, Values], Values]:
            return on.scan(update, state[0], (bases[:-1], children[:-1], state[1])), _

        zeros = xp.zeros((size - 1, size, len(_FREQUENCIES)), dtype)
        fitted, coefficients = on.scan(sweep, (start, zeros), xp.arange(_SWEEPS))[0]
        return fitted, xp.concatenate([coefficients @ whiten[:-1], xp.zeros_like(zeros[:1])])

    slopes = _linear(on, features[:, 0])
    errors = features[:, 0] - slopes @ features[:, 0]
    location, weights = backfit(errors, xp.zeros_like(errors), False)
    weights = weights + slopes.T[:, :, None] * xp.eye(1, len(_FREQUENCIES), dtype=dtype)[None]
    errors = errors - location
    sizes = xp.sqrt(errors**2 + 0.01 * errors.var(axis=1, keepdims=True) + math.exp(2 * _LOG_SCALES[0]))
    start = xp.broadcast_to(xp.log(sizes.mean(axis=1, keepdims=True)), sizes.shape)
    log_scale, scale_weights = backfit(sizes, start, True)

    weights = xp.stack([weights, scale_weights], axis=1)
    means = xp.stack([centres[:, 0], log_scale.mean(axis=1)])
    intercepts = means - (weights * centres[:, None, None, :]).sum(axis=(0, 3))
    residuals = errors * xp.exp(-xp.clip(log_scale, *_LOG_SCALES))
    knots, values, log_slopes = marginals.smoothed_plot(on, residuals)
    blur = _BLUR * xp.sqrt(residuals.var(axis=1, keepdims=True) + 0.01)
    table = knots, (1 - _BLUR) * values + blur * knots, xp.log((1 - _BLUR) * xp.exp(log_slopes) + blur)
    return weights, intercepts, table


def transform(on: Backend, model: Model, noise: Values) -> Values:
    """Normal noise to scores."""
    xp, (weights, intercepts, table) = on.xp, model

    def draw(sums: Values, column: tuple[Values, ...]) -> tuple[Values, Values]:
        index, residual, weight = column
        score = sums[0, index] + xp.exp(xp.clip(sums[1, index], *_LOG_SCALES)) * residual
        return sums + weight @ _features(on, score), score

    start = xp.broadcast_to(intercepts[:, :, None], (2, *noise.shape))
    columns = xp.arange(len(noise)), monotone.to_values(on, table, noise), _of_parents(on, weights)
    return on.scan(draw, start, columns)[1]


def _of_parents(on: Backend, weights: Values) -> Values:
    return weights * on.xp.triu(on.xp.ones((len(weights),) * 2, weights.dtype), 1)[:, None, :, None]


def log_densities(on: Backend, model: Model, scores: Values) -> Values:
    """The `(r, n)` log densities of each score given the earlier ones."""
    xp, (weights, intercepts, table) = on.xp, model
    sums = intercepts[:, :, None] + xp.tensordot(
        _of_parents(on, weights), _features(on, scores), ((0, 3), (0, 1))
    )
    log_scale = xp.clip(sums[1], *_LOG_SCALES)
    noise, log_rates = monotone.to_scores(on, table, (scores - sums[0]) * xp.exp(-log_scale))
    return monotone.log_normal(noise) + log_rates - log_scale


def calibrate(on: Backend, model: Model, table: Table, noise: Values) -> Table:
    """Marginals that give the model's scores, which are only nearly normal, the law that `table` describes."""
    scores = marginals.smoothed_plot(on, transform(on, model, noise), smoothing=0.5)
    return monotone.after_inverse(on, table, scores)
