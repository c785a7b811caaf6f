"""The Gaussian process of a default fit: its scales, its trend, and whether the simulator is noisy at all."""

import contextlib
import warnings
from typing import NamedTuple

import equinox as eqx
import numpy as np
from scipy import special

from jaxemu._errors import AccuracyWarning, InputError
from jaxemu._inputs.replicates import Replicates
from jaxemu._methods.design.design import Design
from jaxemu._methods.design.features import Features, log_candidates
from jaxemu._methods.gp import GaussianProcess, as_member, fit_gp, fit_hetgp, left_out_runs
from jaxemu._model.bounded import Warp
from jaxemu._staging import progress
from jaxemu._staging.tracing import float_type, to_device

from ._networks import FOLDS, folds_and_order
from ._support import Cells, Support, warp_for

SCREENING_SITES = 256
"""Scales and trends are compared on at most this many sites."""
DENSE_SITES = 2048
"""Above this many sites, the process of a noisy simulator takes the solver of neighbours."""
EVIDENCE = 2.0
"""Nats of held-out log score by which a richer choice must beat a plainer one."""
_LOG_REACH, _SHORT_REACH, _WIDE = 1e4, 2.0, 0.7
"""Where the output's logarithm turns linear, in multiples of its greatest value. The short reach is for laws whose
logarithm has a deviation above `_WIDE`, since their moments would otherwise come from values far beyond any run."""


class Choice(NamedTuple):
    """Which inputs are taken as logarithms, the output's scale, and whether there is a linear trend."""

    logs: np.ndarray
    warp: Warp | None = None
    trend: bool = False


class Process(NamedTuple):
    """A fitted process, and for each run what it predicts without that run's site."""

    model: GaussianProcess
    choice: Choice
    features: Features
    mean: np.ndarray
    variance: np.ndarray
    noise: np.ndarray
    logs: np.ndarray
    """The log density or mass of each run."""
    score: float
    """Their sum, in which each site counts once."""


def normal_log_mass(cells: Cells, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The log density or mass that normal laws give to runs, in the output's units."""
    value, lower, upper, kind, log_slope = cells.standardised(mean, sd)
    lower, upper = np.where(kind == 2, -np.inf, lower), np.where(kind == 3, np.inf, upper)
    flip = lower + upper > 0
    near, far = special.log_ndtr([np.where(flip, -lower, upper), np.where(flip, -upper, lower)])
    mass = near + np.log(np.maximum(-np.expm1(far - near), 1e-300))
    return np.where(kind == 0, log_slope - (value**2 + np.log(2 * np.pi)) / 2, mass)


def _spread_rows(design: Design, y: np.ndarray, most: int) -> np.ndarray:
    """The runs of at most `most` sites, chosen evenly in an order that the rows' and columns' own does not affect."""
    sites = Replicates(design.site, int(design.site.max()) + 1)
    keys = np.exp(0.37 * design.features()(design.points)).sum(axis=1) + 1e-3 * y / (np.abs(y).max() or 1)
    order = np.argsort(sites.average(keys[:, None])[:, 0])
    return np.flatnonzero(np.isin(design.site, order[np.linspace(0, len(order) - 1, most).astype(int)]))


def _fit(
    design: Design,
    y: np.ndarray,
    support: Support,
    choice: Choice,
    noise: str,
    rows: np.ndarray,
    *,
    others: bool = False,
) -> Process:
    """Fit to `rows`, with `noise` "none", "constant" or "varying". With `others`, predict the rest too."""
    features, cells = design.features(choice.logs), Cells.of(y, support, choice.warp)
    x, numbers = np.asarray(features(design.points)), design.levels.count(0)
    trend = [i for i in range(numbers) if features.rate[i] > 0] if choice.trend else "constant"
    with as_member(), warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        if noise == "varying":
            solver = "dense" if design.site.max() < DENSE_SITES else "neighbours"
            model = fit_hetgp(x[rows], cells.value[rows], trend=trend, solver=solver)
        else:
            model = fit_gp(x[rows], cells.value[rows], trend=trend, noise=noise == "constant")
    left = left_out_runs(model)
    mean, variance, own = np.zeros(len(y)), np.ones(len(y)), np.ones(len(y))
    mean[rows], own[rows] = cells.value[rows] - left.error[:, 0], left.noise[:, 0]
    variance[rows] = own[rows] + left.epistemic[:, 0]
    if others and len(rest := np.setdiff1d(np.arange(len(y)), rows)):
        mean[rest], variance[rest] = model.mean(x[rest]), model.variance(x[rest])
    rounding = float(np.finfo(float_type()).eps) * (np.abs(cells.value).max() or 1)
    variance = np.maximum(variance, rounding**2)
    logs = normal_log_mass(cells, mean, np.sqrt(variance))
    score = float((logs[rows] / np.bincount(design.site)[design.site[rows]]).sum())
    return Process(model, choice, features, mean, variance, own, logs, score)


def _interpolates(process: Process, design: Design, y: np.ndarray, support: Support) -> bool:
    """Whether a process without noise passes through its runs. At a vast scale its jitter can stand in for noise."""
    rows = _spread_rows(design, y, DENSE_SITES)
    values = Cells.of(y, support, process.choice.warp).value[rows]
    misfit = np.std(values - np.asarray(process.model.mean(process.features(design.points[rows]))))
    return bool(misfit < max(0.3 * np.std(values - process.mean[rows]), 1e-3 * values.std()))


def _calibrated(process: Process, design: Design, y: np.ndarray, support: Support) -> Process:
    """An interpolating process whose 90% band is widened until it holds that share of held-out runs.

    With few sites an input, the lengthscales fit the very runs that leave-one-out would judge them on, and its errors
    can be three times too small. The hyperparameters are then fitted again for each fold.
    """
    mean, variance, sites = process.mean.copy(), process.variance.copy(), design.site.max() + 1
    if FOLDS <= sites <= min(30 * design.points.shape[1], SCREENING_SITES):
        progress.step("calibrating the bands")
        folds = folds_and_order(process.features(design.points), y, design.site)[0]
        for held in folds == np.arange(FOLDS)[:, None]:
            with contextlib.suppress(InputError):  # A fold may leave too few sites for the trend.
                part = _fit(design, y, support, process.choice, "none", np.flatnonzero(~held), others=True)
                mean[held], variance[held] = part.mean[held], part.variance[held]
    cells = Cells.of(y, support, process.choice.warp)
    inflation = max(np.quantile((cells.value - mean) ** 2 / variance, 0.9) / special.ndtri(0.95) ** 2, 1)
    model = eqx.tree_at(
        lambda m: m._inflations, process.model, replace_fn=lambda a: to_device(inflation * np.asarray(a))
    )
    logs = normal_log_mass(cells, mean, np.sqrt(inflation * variance))
    return process._replace(model=model, mean=mean, variance=inflation * variance, logs=logs)


class Screening(NamedTuple):
    """The process that was chosen, and the nats by which the output's logarithm beat its own scale, if tried."""

    process: Process
    deterministic: bool
    log_gain: float | None
    perhaps_deterministic: bool
    """Whether a process without noise came near the one with it, as it does for any simulator with few runs."""


def choose_process(design: Design, y: np.ndarray, support: Support, *, positive: bool) -> Screening:
    """Try one change after another on a part of the sites, keep each that predicts better, and fit the result.

    `positive` allows the logarithm of an output that has no bound.
    """
    rows, every = _spread_rows(design, y, SCREENING_SITES), np.arange(len(y))

    def attempt(choice: Choice, noise: str = "constant", rows: np.ndarray = rows) -> Process:
        return _fit(design, y, support, choice, noise, rows)

    def better(old: Process, new: Process, errors: float = 0.0) -> Process:
        """The new one must also win by so many standard `errors`."""
        error = np.std(new.logs[rows] - old.logs[rows]) * min(design.site.max() + 1, SCREENING_SITES) ** 0.5
        return new if new.score > old.score + EVIDENCE + errors * error else old

    def noise_share(process: Process, rows: np.ndarray = rows) -> float:
        return float(np.median(process.noise[rows] / process.variance[rows]))

    progress.step("choosing the scales")
    best = plain = attempt(Choice(np.zeros(design.points.shape[1], bool)))
    log_gain, varies = None, np.ptp(y) > 0
    # A logarithm rules negative values out, which a smooth function of a narrow range gives no ground for.
    wide = positive and y.min() > 0 and y.max() > (2 if noise_share(plain) > 0.5 else 10) * y.min()
    warps: list[Warp | None] = [None]
    if varies and (wide or support.lower is not None or support.upper is not None):
        warps.append(warp_for(y, support, _LOG_REACH))
        logged = attempt(plain.choice._replace(warp=warps[1]))
        best, log_gain = better(plain, logged), logged.score - plain.score
    for logs in log_candidates(np.asarray(design.points), design.decades) if varies else ():
        before = best
        # The logarithm of an evenly sampled input crowds most runs together, which takes more evidence.
        errors = 0.0 if design.log_spaced(logs) else 2.0
        best = better(best, attempt(best.choice._replace(logs=logs)), errors)
        # A power law is simple only when both sides are logarithms.
        if len(warps) > 1 and before.choice.warp is None and (best is not before or not errors):
            best = better(best, attempt(Choice(logs, warps[1])), errors)
    if varies and 0 in design.levels:
        try:
            sloped = attempt(best.choice._replace(trend=True))
        except InputError:  # Too few sites, or inputs that are combinations of others.
            sloped = best
        best = better(best, sloped)

    deterministic = close = False
    sites = Replicates(design.site, int(design.site.max()) + 1)
    if (
        np.abs(y - sites.spread(sites.average(y[:, None]))[:, 0]).max()
        <= 1e-6 * y.std() + 1e-12 * np.abs(y).max()
    ):
        progress.step("testing for noise")
        exact, noisy, seen = attempt(best.choice, "none"), best, rows
        for more in (_spread_rows(design, y, DENSE_SITES), every):
            if len(seen) < len(more) and exact.score > noisy.score - 5 * EVIDENCE:
                exact, noisy = (attempt(best.choice, noise, more) for noise in ("none", "constant"))
                seen = more
        close = exact.score > noisy.score - 5 * EVIDENCE
        margin = EVIDENCE if noise_share(noisy, seen) > 0.5 else -EVIDENCE
        deterministic = not varies or (
            len(seen) == len(y)
            and exact.score > noisy.score + margin
            and _interpolates(exact, design, y, support)
        )
        best = exact if deterministic else best
    if not deterministic:
        if best.choice.warp is not None and np.quantile(best.variance[rows], 0.9) > _WIDE**2:
            best = best._replace(choice=best.choice._replace(warp=warp_for(y, support, _SHORT_REACH)))
        best = attempt(best.choice, "varying", every)
    elif varies:
        best = _calibrated(best, design, y, support)
    return Screening(best, deterministic, log_gain, deterministic or close)
