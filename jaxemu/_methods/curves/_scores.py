"""The scores of the leading modes as functions of the inputs: a batch of Gaussian processes.

Later modes are rougher and noisier than earlier ones, so the modes go in groups of doubling size, and each group has
lengthscales and a noise level of its own. All groups are padded to one width and share their compiled code.
"""

import dataclasses
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._errors import AccuracyWarning
from jaxemu._methods.design.design import Design
from jaxemu._methods.gp import GaussianProcess, fit_gp
from jaxemu._model.emulator import Emulator
from jaxemu._model.report import Report
from jaxemu._saved import saved
from jaxemu._staging import progress
from jaxemu._staging.tracing import on_host, to_device

GROUPS = (1, 1, 2, 4, 8, 16, 16, 16)
_WIDTH = max(GROUPS)
_SCREENING_SITES = 256
_MOST_LOG_TRIALS = 16
_FOLDS = 5
_SITES_AN_INPUT = 30
_MOST_REFITTED_SITES = 400
_LEADING = 4
"""How many of the first scores may serve as further inputs of the later groups."""


@saved("curves.scores")
class Scores(eqx.Module):
    """One process for each group of modes, stacked on a first axis."""

    processes: GaussianProcess
    drawn: Emulator | None = None
    """Plausible functions in the place of the processes' means."""

    @property
    def widths(self) -> tuple[int, ...]:
        return GROUPS[: len(self.processes._unit)]

    def plausible(self, key: jax.Array) -> "Scores":
        keys = jax.random.split(key, len(self.widths))
        return Scores(self.processes, lax.map(lambda own: own[0]._plausible(own[1]), (self.processes, keys)))

    def __call__(self, features: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The `(n, modes)` best estimates, the same from the drawn functions, and their `(n,)` summed variance."""

        def group(leading: jax.Array, parts: tuple[GaussianProcess, Emulator | None, jax.Array]) -> tuple:
            process, drawn, placement = parts
            points = process._columns.standardise(jnp.concatenate([features, leading], axis=1))
            mean = process._mean(points)
            results = (
                mean,
                mean if drawn is None else drawn._mean(points),
                process._epistemic_variance(points),
            )
            return leading + mean @ placement, results

        starts = np.cumsum((0, *self.widths[:-1]))
        placements = to_device([np.eye(_WIDTH, _LEADING, start) for start in starts])
        leading = jnp.zeros((len(features), _LEADING), features.dtype)
        results = lax.scan(group, leading, (self.processes, self.drawn, placements))[1]
        best, drawn, variance = (
            jnp.concatenate([own[i, :, :width] for i, width in enumerate(self.widths)], axis=1)
            for own in results
        )
        return best, drawn, variance.sum(axis=1)


class Group(NamedTuple):
    """A fitted process, and what it predicts for each run without that run's site."""

    process: GaussianProcess
    x: np.ndarray
    scores: np.ndarray
    """`(n, modes)`."""
    left_out: np.ndarray
    epistemic: np.ndarray
    """`(n,)`, summed over the modes."""
    noise: float
    error: float


def _padded(scores: np.ndarray) -> np.ndarray:
    return np.pad(scores, ((0, 0), (0, _WIDTH - scores.shape[1])))


def _process(x: np.ndarray, scores: np.ndarray) -> GaussianProcess:
    with warnings.catch_warnings(
        action="ignore", category=AccuracyWarning
    ):  # The whole model is judged instead.
        return fit_gp(x, _padded(scores), noise=True)


def _group(process: GaussianProcess, x: np.ndarray, scores: np.ndarray) -> Group:
    from scipy.spatial import KDTree

    sites, _, mean, variance = (np.asarray(part, np.float64) for part in process.leave_one_out())
    at, live = KDTree(sites).query(x)[1], np.flatnonzero(scores.any(axis=0))
    noise = float(np.asarray(process.noise_variance(sites[:1]))[0, live].sum())
    epistemic = np.maximum(variance[at][:, live].sum(axis=1) - noise / np.bincount(at)[at], 0)
    left_out = mean[at, : scores.shape[1]]
    return Group(
        process, x, scores, left_out, epistemic, noise, float(((scores - left_out) ** 2).sum(axis=1).mean())
    )


def _fit_group(x: np.ndarray, scores: np.ndarray) -> Group:
    return _group(_process(x, scores), x, scores)


def untuned(group: Group, site: np.ndarray) -> Group:
    """The same with predictions from lengthscales that were not tuned on the run either.

    With few sites for each input, tuning flatters the leave-one-out errors by tens of per cent.
    """
    if site.max() + 1 > min(
        _SITES_AN_INPUT * np.ptp(group.x, axis=0).astype(bool).sum(), _MOST_REFITTED_SITES
    ):
        return group
    fold = np.random.default_rng(0).permutation(site.max() + 1)[site] % _FOLDS
    left_out = group.left_out.copy()
    for out in (fold == number for number in range(_FOLDS)):
        process = _process(group.x[~out], group.scores[~out]).update(group.x[out], _padded(group.scores[out]))
        left_out[out] = _group(process, group.x, group.scores).left_out[out]
    return group._replace(left_out=left_out)


def choose_logs(design: Design, first: np.ndarray) -> np.ndarray:
    """Which inputs to take as logarithms. Each that spans decades is tried in turn on the `(n, 1)` first scores."""
    logs = np.zeros_like(design.decades)
    if not design.decades.any():
        return logs
    points, site = np.asarray(design.points), np.asarray(design.site)
    rows = np.random.default_rng(0).permutation(site.max() + 1)[site] < _SCREENING_SITES

    def error(logs: np.ndarray) -> float:
        x = np.asarray(design.features(logs)(points[rows]))
        return _fit_group(np.pad(x, ((0, 0), (0, _LEADING))), first[rows]).error

    progress.step("choosing the scales")
    # The input whose runs crowd most at its lower end goes first.
    least, eligible = error(logs), np.flatnonzero(design.decades)
    for column in eligible[np.argsort(np.median(points[:, eligible], axis=0))][:_MOST_LOG_TRIALS]:
        trial = logs | (np.arange(len(logs)) == column)
        if (found := error(trial)) < 0.9 * least:
            logs, least = trial, found
    return logs


def fit_groups(x: np.ndarray, scores: np.ndarray, total: float) -> list[Group]:
    """Add groups of `scores`, whose ensemble has the variance `total`, for as long as they lower the held-out error.

    The later groups take the predicted first scores as inputs too if that predicts better, as when the runs lie on
    a curved surface of few dimensions.
    """
    leading = np.zeros((len(scores), _LEADING))
    progress.step("emulating the first mode")
    groups, start, chained = [_fit_group(np.hstack([x, leading]), scores[:, :1])], 1, False
    for width in GROUPS[1:]:
        own, error = scores[:, start : start + width], sum(group.error for group in groups)
        if total - (scores[:, :start] ** 2).sum(axis=1).mean() <= 0.01 * error or not own.any():
            break
        progress.step(f"emulating modes {start + 1} to {start + width}")
        fed = np.hstack([x, *(group.left_out for group in groups), leading])[:, : x.shape[1] + _LEADING]
        group = _fit_group(fed if chained else np.hstack([x, leading]), own)
        if not chained and start in (2, 4) and group.error > 0.1 * error:
            other = _fit_group(fed, own)
            chained = other.error < 0.8 * group.error
            group = other if chained else group
        if start > 1 and group.error > 0.95 * (own**2).sum(axis=1).mean():
            break
        groups.append(group)
        start += width
    return groups


def stacked(groups: list[Group]) -> Scores:
    blank = Report("Scores", converged=True)
    processes = on_host([dataclasses.replace(group.process, report=blank) for group in groups])
    return Scores(jax.tree.map(lambda *leaves: to_device(np.stack(leaves)), *processes))
