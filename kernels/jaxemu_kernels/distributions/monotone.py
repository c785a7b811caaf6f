"""Increasing maps between a normal score and a value: rational quadratic splines with straight tails.

The spline is that of Gregory and Delbourgo. It increases for any positive slopes and inverts in closed form.
A table holds `r` maps as `(scores, values, log_slopes)` at the knots, each `(r, KNOTS)`. Points are `(r, n)`.
"""

import math

from .backend import Backend, Values

KNOTS = 128
# The least step between knots. It keeps ties and gaps in the data strictly increasing in float32.
_RAMP = 4e-6
# The three-point Gauss-Legendre rule on [0, 1].
_NODES = (0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15))
_WEIGHTS = (5 / 18, 8 / 18, 5 / 18)

Table = tuple[Values, Values, Values]


def log_normal(score: Values) -> Values:
    """The standard normal log density."""
    return -(score**2 + math.log(2 * math.pi)) / 2


def tabulate(on: Backend, scores: Values, values: Values, score_rates: Values, value_rates: Values) -> Table:
    """A table, from curves that never fall and their derivatives with respect to the knot's index."""
    ramp = _RAMP * (on.xp.arange(KNOTS, dtype=scores.dtype)[None, :] - (KNOTS - 1) / 2)
    return scores + ramp, values + ramp, on.xp.log((value_rates + _RAMP) / (score_rates + _RAMP))


def _cells(on: Backend, table: Table) -> tuple[Values, ...]:
    """Each cell's first score, first value, width, height, and end slopes over the secant's."""
    scores, values, slopes = table[0], table[1], on.xp.exp(table[2])
    width, height = scores[:, 1:] - scores[:, :-1], values[:, 1:] - values[:, :-1]
    run = width / height
    return scores[:, :-1], values[:, :-1], width, height, slopes[:, :-1] * run, slopes[:, 1:] * run


def _cells_at(on: Backend, table: Table, knots: Values, points: Values) -> tuple[Values, ...]:
    index = on.search(knots[:, 1:-1], points)
    index = index + (KNOTS - 1) * on.xp.arange(len(knots), dtype=index.dtype)[:, None]
    return tuple(part.reshape(-1).take(index, mode="clip") for part in _cells(on, table))


def _rise(t: Values, left: Values, right: Values) -> Values:
    rising = t * (t + left * (1 - t))
    return rising / (rising + (1 - t) * (1 - t + right * t))


def _rate(t: Values, left: Values, right: Values) -> Values:
    s = 1 - t
    return (right * t**2 + 2 * t * s + left * s**2) / (t**2 + s**2 + (left + right) * t * s) ** 2


def _unit(on: Backend, position: Values) -> Values:
    """`clip` to [0, 1], but with the whole derivative at the ends, where a point may fall on a knot."""
    return on.xp.where(position < 0, 0, on.xp.where(position > 1, 1, position))


def _forward(on: Backend, table: Table, points: Values) -> tuple[Values, tuple[Values, ...]]:
    score, value, width, height, left, right = _cells_at(on, table, table[0], points)
    position = (points - score) / width
    t = _unit(on, position)
    rise = _rise(t, left, right) + (position - t) * on.xp.where(position < 0, left, right)
    return value + height * rise, (t, left, right, height / width)


def to_values(on: Backend, table: Table, points: Values) -> Values:
    """The values of normal scores."""
    return _forward(on, table, points)[0]


def to_scores(on: Backend, table: Table, points: Values) -> tuple[Values, Values]:
    """The inverse of `to_values`, and the log of its derivative."""
    xp = on.xp
    score, value, width, height, left, right = _cells_at(on, table, table[1], points)
    position = (points - value) / height
    y = _unit(on, position)
    # The odds t / (1 - t) solve a quadratic. Each form of its root is free of cancellation for one sign of b.
    b = left * (1 - y) - right * y
    root = xp.abs(b) + xp.sqrt(b**2 + 4 * y * (1 - y))
    t = xp.where(b > 0, 2 * y, root) / (root + 2 * xp.where(b > 0, y, 1 - y))
    rate = _rate(t, left, right)
    return score + width * (t + (position - y) / rate), -xp.log(rate * height / width)


def after_inverse(on: Backend, table: Table, inner: Table) -> Table:
    """The table that takes a value of `inner` to the value that `table` gives to its score."""
    scores, (t, left, right, secant) = _forward(on, inner, table[0])
    ramp = _RAMP * (on.xp.arange(KNOTS, dtype=scores.dtype)[None, :] - (KNOTS - 1) / 2)
    return scores + ramp, table[1], table[2] - on.xp.log(secant * _rate(t, left, right))


def moments(on: Backend, table: Table) -> tuple[Values, Values]:
    """The `(r, 1)` means and variances of the values of a standard normal score."""
    xp = on.xp
    score, value, width, height, left, right = (part[None] for part in _cells(on, table))
    t, rule = (xp.asarray(numbers, score.dtype)[:, None, None] for numbers in (_NODES, _WEIGHTS))
    weights = rule * width * xp.exp(log_normal(score + width * t))
    inside = value + height * _rise(t, left, right)

    side = xp.asarray([[-1, 1]], score.dtype)
    edge, end, log_slope = (part[:, :: KNOTS - 1] for part in table)
    edge, slope = side * edge, side * xp.exp(log_slope)
    mass, density = on.erfc(edge / math.sqrt(2)) / 2, xp.exp(log_normal(edge))
    first = density - edge * mass
    second = mass - edge * first

    def total(cells: Values, tails: Values) -> Values:
        return ((weights * cells).sum(axis=(0, 2)) + tails.sum(axis=1))[:, None]

    whole = total(1, mass)
    mean = total(inside, end * mass + slope * first) / whole
    end = end - mean
    tails = end**2 * mass + 2 * end * slope * first + slope**2 * second
    return mean, total((inside - mean[None]) ** 2, tails) / whole


def with_moments(on: Backend, table: Table, mean: Values, sd: Values) -> Table:
    """The table, shifted and scaled to these `(r, 1)` means and standard deviations."""
    centre, variance = moments(on, table)
    factor = sd / on.xp.sqrt(variance)
    return table[0], mean + factor * (table[1] - centre), table[2] + on.xp.log(factor)
