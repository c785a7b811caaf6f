"""A test of whether runs fall into the model's bands, and below its quantiles, as often as they should.

Each share is a binomial test on an effective number of independent runs. No fitted model is exactly right, so with
enough runs an exact test would fail them all. A share therefore passes if a normal law could give it whose mean and
standard deviation are off by at most `TOLERANCE` standard deviations.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxemu._model.predictions import Predictions

TOLERANCE = 0.1
LOCAL_TOLERANCE = 0.25
"""For the shares in a third of an input's range, which rest on fewer of the fit's runs."""
SIGNIFICANCE = 0.05

BANDS = (0.2, 0.5, 0.9, 0.99)
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_LOWER = np.array([*((1 - p) / 2 for p in BANDS), *(0.0 for _ in QUANTILES)])
_UPPER = np.array([*((1 + p) / 2 for p in BANDS), *QUANTILES])
_IS_BAND = _LOWER > 0
_LOCAL = np.array([1, 2, 6])
"""The events that are also tested in thirds: the 50% and 90% bands, and the median."""


class Finding(NamedTuple):
    """The share that departs most clearly from its promise."""

    p_value: float
    """Corrected for the number of shares that were tested."""
    event: int
    level: float
    share: float
    column: int = -1
    third: int = -1
    overall_share: float = np.nan

    @property
    def band(self) -> bool:
        """Whether it is the share inside a central band, or else that below a quantile."""
        return bool(_IS_BAND[self.event])


class Calibration(NamedTuple):
    overall: Finding
    local: Finding
    """In the thirds of each column."""
    effective_runs: float
    """How many independent runs would tell as much about the 90% band."""
    outliers: np.ndarray
    """The rows whose value the model takes for impossible."""

    @property
    def p_value(self) -> float:
        return 0.0 if len(self.outliers) else min(1.0, self.overall.p_value / 0.75, self.local.p_value / 0.25)


def share_below(level: float, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Whether each value lies below the quantile at `level`. One on an atom is spread over the atom's levels."""
    return np.clip((level - below) / np.maximum(1 - above - below, 1e-12), 0, 1)


def _events(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """For `(N, k)` tail probabilities, with NaN for none, `(N, events + 3)` totals of a row.

    After the events come two smooth stand-ins for them, the level and its distance from a half, and then the count.
    """
    levels = (below + 1 - above) / 2
    totals = [
        np.nansum(share_below(upper, below, above) - share_below(lower, below, above), axis=1)
        for lower, upper in zip(_LOWER, _UPPER, strict=True)
    ]
    smooth = [np.nansum(levels, axis=1), np.nansum(np.abs(2 * levels - 1), axis=1)]
    return np.stack([*totals, *smooth, (~np.isnan(levels)).sum(axis=1)], axis=1).astype(float)


def _by_cluster(events: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    totals = np.stack([np.bincount(cluster, column) for column in events.T], axis=1)
    return totals[totals[:, -1] > 0]


def _correlation(totals: np.ndarray) -> np.ndarray:
    """For each event, a cautious estimate of the correlation between two runs of one cluster."""
    sums, sizes, clusters = totals[:, :-1], totals[:, -1], len(totals)
    pairs = sizes @ (sizes - 1)
    if clusters == 1 or not pairs:
        return np.ones(len(_LOWER))
    shares = sums.sum(axis=0) / sizes.sum()
    between = ((sums - np.outer(sizes, shares)) ** 2).sum(axis=0) * clusters / (clusters - 1)
    single = np.maximum(shares * (1 - shares), 1e-9) / np.r_[np.ones(len(_LOWER)), 3, 3]
    found = np.maximum(between / single - sizes.sum(), 0) / pairs
    # A rare event may not have happened in any cluster, which says nothing about its correlation.
    found = np.maximum(found[:-2], np.where(_IS_BAND, found[-1], found[-2]))
    return np.minimum(found * (special.stdtrit(clusters - 1, 0.998) / special.ndtri(0.998)) ** 2, 1)


def shared_by_replicates(predicted: Predictions, site: np.ndarray) -> float:
    """The share of the predicted variance that the scatter of replicates leaves unexplained.

    If the model is calibrated that is the error of its mean, which the replicates of a site have in common.
    """
    if predicted.y.shape[1] > 1:
        return 1.0
    levels = (predicted.below + 1 - predicted.above)[:, 0] / 2
    scores, site = special.ndtri(np.clip(levels, 1e-6, 1 - 1e-6))[~np.isnan(levels)], site[~np.isnan(levels)]
    counts = np.bincount(site)
    freedom = len(site) - np.count_nonzero(counts)
    within = ((scores - (np.bincount(site, scores) / np.maximum(counts, 1))[site]) ** 2).sum()
    return float(np.clip(1 - within / special.chdtri(freedom, 0.05), 0, 1)) if freedom else 1.0


def of_draws(draws: np.ndarray) -> np.ndarray:
    """The events' correlation within one of `(num, n)` joint draws of a field."""
    levels = (draws.argsort(axis=0).argsort(axis=0) + 0.5) / len(draws)
    return _correlation(_events(levels, 1 - levels))


def _allowed(tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest chance of each event within the tolerance."""
    lower, upper = special.ndtri(_LOWER), special.ndtri(_UPPER)
    chances = [
        special.ndtr((upper - shift) / scale) - special.ndtr((lower - shift) / scale)
        for shift, scale in ((tolerance, 1), (-tolerance, 1), (0, 1 + tolerance), (0, 1 / (1 + tolerance)))
    ]
    return np.min(chances, axis=0), np.max(chances, axis=0)


def _binomial(runs: np.ndarray, shares: np.ndarray, tolerance: float) -> np.ndarray:
    """Two-sided p-values, in a form that takes fractions of a run."""
    least, greatest = _allowed(tolerance)
    many = special.betainc(runs * shares, runs * (1 - shares) + 1, greatest)
    few = special.betainc(runs * (1 - shares), runs * shares + 1, 1 - least)
    return 2 * np.minimum(many, few)


def _shares(totals: np.ndarray, correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each event's share, and the number of independent runs that would fix it as well."""
    sizes = totals[:, -1]
    runs = sizes.sum() ** 2 / (sizes.sum() + correlation * (sizes @ (sizes - 1)))
    return np.clip(totals[:, : len(_LOWER)].sum(axis=0) / sizes.sum(), 1e-12, 1 - 1e-12), runs


def _worst(shares: np.ndarray, runs: np.ndarray, events: np.ndarray, tests: int, tolerance: float) -> Finding:
    """A share fails if it is off its promise, corrected for all `tests`, and also beyond the tolerance."""
    p_values = np.maximum(tests * _binomial(runs, shares, 0), 2 * _binomial(runs, shares, tolerance))
    event = int(events[p_values[events].argmin()])
    level = float(_UPPER[event] - _LOWER[event])
    return Finding(float(p_values[event]), event, level, float(shares[event]))


def calibration(
    predicted: Predictions,
    cluster: np.ndarray,
    columns: np.ndarray,
    *,
    most: float = 1.0,
    known: np.ndarray | None = None,
    fitted: float = np.inf,
) -> Calibration:
    """Test `(N, k)` predictions together.

    Args:
        predicted: NaN in its `below` and `above` marks a value that is left out.
        cluster: `(N,)` numbers. Rows of different clusters are independent.
        columns: `(N, c)` values, in whose thirds the bands must hold too.
        most: A bound on the correlation within a cluster.
        known: That correlation for each event, where the clusters are too few to show it.
        fitted: How many other runs the model was fitted to. Its error in a third is shared by all the runs there.
    """
    events = _events(predicted.below, predicted.above)

    def shares(rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        totals = _by_cluster(events[rows], cluster[rows])
        return _shares(totals, np.minimum(_correlation(totals), most) if known is None else known)

    everywhere, runs = shares(slice(None))
    overall = _worst(everywhere, runs, np.arange(len(_LOWER)), len(_LOWER), TOLERANCE)
    local, tests = overall._replace(p_value=1.0), 3 * len(_LOCAL) * columns.shape[1]
    for column, values in enumerate(columns.T if known is None else ()):
        lower, upper = np.quantile(values, [1 / 3, 2 / 3], method="nearest")
        for third, rows in enumerate((values <= lower, (values > lower) & (values < upper), values >= upper)):
            if not rows.all() and events[rows, -1].any():
                here, count = shares(rows)
                found = _worst(here, 1 / (1 / count + 3 / fitted), _LOCAL, tests, LOCAL_TOLERANCE)
                local = min(
                    local, found._replace(column=column, third=third, overall_share=everywhere[found.event])
                )

    # An atom's own mass counts in both tails. Under a normal law, the limit is 6 to 7 standard deviations.
    mass = np.maximum(1 - predicted.below - predicted.above - 1e-5, 0)
    tails = np.minimum(predicted.below, predicted.above) + mass
    outliers = np.flatnonzero((tails < 1e-7 / events[:, -1].sum()).any(axis=1))
    return Calibration(overall, local, float(runs[2]), outliers)
