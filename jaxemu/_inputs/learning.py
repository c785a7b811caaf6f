"""The inputs' laws and their dependence, estimated from a table of values that they took."""

import itertools

import numpy as np
from scipy import special, stats

from jaxemu._errors import InputError, check_limit, warn_accuracy
from jaxemu._staging.host import host
from jaxemu._staging.tracing import to_device
from jaxemu._types import Distribution
from jaxemu_kernels.copulas import vine
from jaxemu_kernels.distributions import marginals, monotone
from jaxemu_kernels.staging import bucket, kernel

from .copulas import VineCopula
from .joint import Inputs, assemble
from .marginals import InputLaw
from .points import read_points
from .quasi import normal_points
from .reading import discrete, general, read_law

MAX_COLUMNS = 64
MIN_ROWS = 8
# The dependence is fitted to at most this many rows, evenly spread.
_VINE_ROWS = 8192


def from_data(table: object) -> Inputs:
    given = read_points(table, name="table")
    if not isinstance(given.x, np.ndarray):
        raise InputError("table is being traced; call Inputs.from_data outside jit, vmap and grad")
    if len(given.x) < MIN_ROWS:
        raise InputError(f"table has {len(given.x)} row(s); at least {MIN_ROWS} are needed to estimate laws")
    check_limit(given.x.shape[1], MAX_COLUMNS, "the number of columns of table", "give the laws by name")
    # Sorted rows make the result the same for any order of them.
    columns = given.x[np.lexsort(given.x.T)].T
    ranked, laws = columns.copy(), []
    for i, column in enumerate(columns):
        if i not in given.levels:
            laws.append(_law_of_numbers(column))
            continue
        order = _level_order(column.astype(int), np.delete(columns, i, axis=0))
        ranked[i] = np.argsort(order)[column.astype(int)]
        law = discrete(np.arange(len(order)), np.bincount(ranked[i].astype(int)).astype(float))
        laws.append(law.relabelled(order, given.levels[i]))
    labels = assemble(laws, None, given.names).names
    return assemble(laws, _dependence(ranked[:, :: -(-len(given.x) // _VINE_ROWS)], labels), given.names)


def _law_of_numbers(values: np.ndarray) -> InputLaw:
    """The observed chances where values repeat; else the best family that fits; else a smoothed quantile plot."""
    atoms, counts = np.unique(values, return_counts=True)
    if len(atoms) <= (len(values) / 2 if (atoms == atoms.round()).all() else min(len(values) / 4, 20)):
        return discrete(atoms, counts.astype(float))
    with np.errstate(all="ignore"):
        best = max(_families(values), key=lambda law: np.nan_to_num(law.logpdf(values).sum(), nan=-np.inf))
    # The 1% point of Cramér and von Mises' statistic with two fitted parameters is about 0.18 (Stephens 1974).
    if stats.cramervonmises(values, best.cdf).statistic < 0.18:
        return read_law(best, "table")
    positive = atoms[0] > 0
    scaled = np.log(values) if positive else values
    mean, sd = scaled.mean(), scaled.std()
    table = marginals.smoothed_plot(host(), (scaled[None] - mean) / sd)
    lower = 0.0 if atoms[0] >= 0 else -np.inf

    def quantiles(scores: np.ndarray) -> np.ndarray:
        result = mean + sd * monotone.to_values(host(), table, scores[None])[0]
        return np.exp(result) if positive else np.maximum(result, lower)

    return general(quantiles, lower, np.inf)


def _families(values: np.ndarray) -> list[Distribution]:
    """Laws of two parameters each, so that their likelihoods compare."""

    def widened(values: np.ndarray) -> tuple[float, float]:
        gap = np.ptp(values) / (len(values) - 1)
        return values.min() - gap, values.max() + gap

    (lower, upper), mean, sd = widened(values), values.mean(), values.std(ddof=1)
    lower = max(lower, 0) if values.min() >= 0 else lower
    location, scale = stats.gumbel_r.fit((values - mean) / sd)
    laws = [stats.norm(mean, sd), stats.uniform(lower, upper - lower)]
    laws.append(stats.gumbel_r(mean + sd * location, sd * scale))
    # Where the spread is tiny beside the mean these add nothing, and their shapes overflow.
    if values.min() > 0 and sd > 0.01 * mean:
        logs = np.log(values)
        shape, _, scale = stats.gamma.fit(values / mean, floc=0)
        location, spread = stats.gumbel_l.fit(logs - logs.mean())
        laws += [
            stats.lognorm(logs.std(ddof=1), scale=np.exp(logs.mean())),
            stats.loguniform(*np.exp(widened(logs))),
            stats.gamma(shape, scale=scale * mean),
            stats.weibull_min(1 / spread, scale=np.exp(location + logs.mean())),
        ]
    return laws


def _level_order(positions: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A copula needs an order of the levels. This is the one along which the other inputs change most."""
    counts = np.bincount(positions)
    if len(counts) < 3 or not len(others):
        return np.arange(len(counts))
    ranks = stats.rankdata(others, axis=1) - (len(positions) + 1) / 2
    sums = np.stack([np.bincount(positions, row) for row in ranks], axis=1)
    leading = np.linalg.svd(sums / np.sqrt(counts)[:, None], full_matrices=False)[0][:, 0]
    return np.argsort(leading / np.sqrt(counts), kind="stable")


def _dependence(columns: np.ndarray, labels: tuple[str, ...]) -> VineCopula | None:
    size, count = columns.shape
    if size == 1:
        return None
    lower = (stats.rankdata(columns, "min", axis=1) - 1) / count
    upper = stats.rankdata(columns, "max", axis=1) / count
    middle, pairs = special.ndtri((lower + upper) / 2), size * (size - 1) / 2
    centred = middle - middle.mean(axis=1, keepdims=True)
    centred /= np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-9)
    strongest = np.abs(np.triu(centred @ centred.T, 1)).max()
    scores, copula = normal_points(2**14, size).T, None
    if np.arctanh(min(strongest, 0.999)) * np.sqrt(count - 3) > -special.ndtri(0.005 / pairs):
        padding = bucket(count, minimum=32) - count
        latent = to_device(np.pad(_untied(middle, lower, upper), ((0, 0), (0, padding))))
        arrays = vine.fit(latent, to_device(np.arange(count + padding) < count))
        scores = np.asarray(_transform(*arrays, to_device(scores)), float)
        correlation = np.corrcoef(scores)
        # Exact zeros mark an input that the vine leaves independent.
        linked = (np.abs(correlation) > 0.005).sum(axis=1) > 1
        copula = VineCopula(*arrays, np.where(np.outer(linked, linked), correlation, np.eye(size)))
    _check(upper, special.ndtr(scores), labels)
    return copula


_transform = kernel()(vine.transform)


def _untied(middle: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Normal scores within each value's range of ranks, drawn given the other inputs (Hoff 2007).

    Breaking ties at random would weaken the dependence of a discrete input.
    """
    rng, scores = np.random.default_rng(0), middle.copy()
    tied = np.flatnonzero(((upper - lower) * middle.shape[1] > 1.5).any(axis=1))
    for i in np.tile(tied, 60):
        precision = np.linalg.inv(scores @ scores.T / scores.shape[1] + 1e-3 * np.eye(len(scores)))
        mean = scores[i] - precision[i] @ scores / precision[i, i]
        sd = np.sqrt(max(1 - mean.var(), 1e-3))
        ends = special.ndtri(np.clip([lower[i], upper[i]], 1e-6, 1 - 1e-6))
        a, b = special.ndtr((ends - mean) / sd)
        scores[i] = np.clip(mean + sd * special.ndtri(a + (b - a) * rng.uniform(size=len(a))), *ends)
    return scores


def _check(observed: np.ndarray, modelled: np.ndarray, labels: tuple[str, ...]) -> None:
    """Warn of a pair whose counts in a coarse grid are clearly not the model's. Both hold probability levels."""
    count, pairs = observed.shape[1], list(itertools.combinations(range(len(observed)), 2))
    cells = []
    for data, model in zip(observed, modelled, strict=True):
        levels = np.unique(data)
        edges = levels[:-1] if len(levels) <= 8 else np.quantile(data, [0.25, 0.5, 0.75], method="lower")
        cells.append((np.searchsorted(edges, data), np.searchsorted(edges, model)))
    misfits = []
    for i, j in pairs:
        seen, expected = (
            np.bincount(8 * a + b, minlength=64) / len(a) for a, b in zip(cells[i], cells[j], strict=True)
        )
        freedom = max(cells[i][0].max() * cells[j][0].max(), 1)
        statistic = count * ((seen - expected) ** 2 / np.maximum(expected, 2 / count)).sum()
        if stats.chi2.sf(statistic, freedom) < 1e-3 / len(pairs) and np.abs(seen - expected).sum() > 0.15:
            misfits.append(f"{labels[i]!r} and {labels[j]!r}")
    if misfits:
        warn_accuracy(
            f"a vine does not capture how {'; '.join(misfits[:3])} depend on each other, as when one rises and "
            "falls with the other; drop an input that others determine, or treat each category apart"
        )
