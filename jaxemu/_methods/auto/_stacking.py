"""The default fit of one output: a Gaussian process and ensembles of networks, weighted by held-out log score."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxemu._errors import InputError
from jaxemu._methods.design.design import Design
from jaxemu._model.bounded import Warp
from jaxemu._model.predictive import Predictive, Scaled
from jaxemu._staging import progress
from jaxemu._staging.tracing import to_device
from jaxemu._types import Bounds
from jaxemu_kernels.staging import kernel

from ._kriging import process_entries
from ._named import fit_named
from ._networks import Lessons, Sizes, folds_and_order, train
from ._output import Ensemble, Fitted, Guide, Output, network_inputs
from ._process import EVIDENCE, Process, Screening, choose_process
from ._support import Cells, Support, find_support, warp_for

_LEAST_RUNS, _LEAST_SITES = 50, 4
"""With fewer, networks are not tried."""
_LEAST_WEIGHT = 0.04


class Member(NamedTuple):
    name: str
    ensemble: Ensemble | None
    logs: np.ndarray
    """Each run's log density or mass, with its site left out."""
    gain: float = 0.0
    """The nats a run by which the member as a whole beats the part of it that gave these."""


def stacking_weights(logs: np.ndarray) -> np.ndarray:
    """The weights of the mixture that best predicts the runs, from `(members, runs)` log densities, by EM."""
    densities, weights = np.exp(logs - logs.max(axis=0)), np.full(len(logs), 1 / len(logs))
    for _ in range(300):
        # One run's worth of prior for each member keeps every weight positive.
        weights = (weights * (densities @ (1 / (weights @ densities))) + 1) / sum(logs.shape)
    return weights


def _select(members: list[Member], site: np.ndarray) -> np.ndarray:
    """Each member's weight. The first, the process, has all of it unless the others plainly add something."""
    logs = np.stack([member.logs for member in members])
    credited = np.stack([member.logs + min(member.gain, 0.1) for member in members])
    kept = stacking_weights(credited) >= _LEAST_WEIGHT
    kept[0] = True
    weights = np.zeros(len(logs))
    weights[kept] = stacking_weights(credited[kept])
    gains = np.bincount(site, special.logsumexp(logs, axis=0, b=weights[:, None]) - logs[0])
    # A few runs that the process gets very wrong are evidence against it, and must not count as scatter.
    error = np.minimum(gains, 3 * np.bincount(site)).std() * len(gains) ** 0.5
    return weights if gains.sum() > max(EVIDENCE, error) else np.eye(len(logs))[0]


def _scale_name(warp: Warp | None) -> str:
    return "none" if warp is None else "log" if warp.lower is None or warp.upper is None else "logit"


def _train_members(
    design: Design, y: np.ndarray, support: Support, process: Process
) -> tuple[list[Member], np.ndarray, np.ndarray]:
    """The ensembles, each run's fold, and the `level` of the model."""
    features, warp = np.asarray(process.features(design.points)), process.choice.warp
    folds, order = folds_and_order(features, y, design.site)
    cells, epistemic = Cells.of(y, support, warp), np.maximum(process.variance - process.noise, 0)
    usual = np.quantile(epistemic / np.maximum(process.noise, 1e-6 * process.variance), 0.95)
    level = np.array([cells.value.mean(), cells.value.std(), usual])
    inputs = network_inputs(features, (process.mean - level[0]) / level[1])
    # A mean that leaves a run out leans away from it, which a network would learn to read. Noise hides that.
    blur, exact = np.sqrt(epistemic) / level[1], not np.any(cells.kind)

    def member(name: str, cells: Cells, warp: Warp | None, centre: object, unit: object) -> Member:
        progress.step(f"training the {name}")
        sizes = Sizes(steps=1000 if len(y) <= 2048 else 2000 if len(y) <= 16384 else 4000)
        networks, logs, gain, _ = train(
            Lessons(inputs, blur, cells, folds), order, sizes, exact, np.dtype("float32")
        )
        return Member(name, Ensemble(networks, warp, centre, unit), np.asarray(logs), float(gain))  # pyright: ignore[reportArgumentType]

    members = [
        member("residual networks", cells.standardised(process.mean, process.variance**0.5), warp, None, None)
    ]
    # Networks on y itself win where modes move apart. They cannot follow a mean to within a very small noise.
    if np.median(process.variance) > 1e-3 * level[1] ** 2:
        bounded = warp is not None or support.lower is not None or support.upper is not None
        for own in [None, warp_for(y, support, 1.0)] if bounded else [None]:
            cells = Cells.of(y, support, own)
            centre, unit = cells.value.mean(), cells.value.std()
            name = "networks" if own is None else f"{_scale_name(own)} networks"
            members.append(member(name, cells.standardised(centre, unit), own, centre, unit))
    return members, np.asarray(folds), level


def _with_zero_floor(y: np.ndarray, support: Support, screening: Screening) -> Support:
    """Add a floor at zero to an output that was never negative and comes near zero.

    An output that merely has not crossed zero yet, such as a safety margin, gets none. It is told by runs that thin
    out towards zero, that a logarithm suits plainly worse, and of which none was expected to be negative.
    """
    process, gain = screening.process, screening.log_gain
    if support.lower is not None or y.min() <= 0 or gain is None:
        return support
    logged = process.choice.warp is not None and process.choice.warp.lower is not None
    expected = 0 if process.choice.warp else special.ndtr(-process.mean / process.variance**0.5).sum()
    near = y.min() < 3 * y.std() and not screening.deterministic and gain > -EVIDENCE
    return dataclasses.replace(support, lower=np.zeros(())) if logged or near or expected > 1 else support


@kernel()
def _held_out(output: Output, points: jax.Array, moments: jax.Array, folds: jax.Array) -> Predictive:
    mean, sd = moments
    return output.combined(points, Scaled(mean, sd), Guide(mean, mean, sd, 0 * sd), folds)


def _or_polynomial(fitted: Fitted, process: Process, design: Design, y: np.ndarray) -> Fitted:
    """A sparse polynomial chaos in place of the other members, if it cross-validates far better."""
    warp, (runs, dimension) = process.choice.warp, design.points.shape
    predicted = (
        process.mean
        if warp is None
        else np.asarray(jax.jit(Warp.inverse)(*jax.tree.map(to_device, (warp, process.mean))))
    )
    error = np.mean((y - predicted) ** 2) / (y.var() or np.inf)
    if error < 1e-3 or any(design.levels) or dimension > 30 or not 30 <= runs <= 2000:
        return fitted
    progress.step("trying a polynomial")
    try:
        rival = fit_named(design, y, (None, None), "pce", {})
    except InputError:  # Runs may lie outside the inputs' laws.
        return fitted
    assert rival.source is not None
    assert fitted.scores is not None
    assert fitted.weights is not None
    own = max(rival.source.error, 1e-30)
    members, scores = (
        fitted.members + rival.members,
        np.append(fitted.scores, np.log(2 * np.pi * np.e * own * y.var()) / 2),
    )
    if not rival.source.converged or own > error / 10:
        return fitted._replace(members=members, weights=np.append(fitted.weights, 0), scores=scores)
    output = dataclasses.replace(rival.output, support=fitted.output.support)
    entries = fitted.entries | {"transform": "none", "log_inputs": (), "trend": "polynomial", "error": own}
    entries["loo_rmse"] = (own * y.var()) ** 0.5
    if own < 1e-6:
        entries["simulator"] = "deterministic"
    return Fitted(output, members, rival.source, entries, None, np.eye(len(members))[-1], scores)


def fit_stack(design: Design, y: np.ndarray, bounds: Bounds) -> Fitted:
    """Choose, fit and weigh the members for one output."""
    support = find_support(y, design.site, bounds)
    unbounded = bounds[0] is not None and np.isinf(bounds[0])
    screening = choose_process(design, y, support, positive=not unbounded)
    process = screening.process
    x = np.asarray(design.x)
    if screening.deterministic and all(
        2 * len(np.unique(c)) <= len(c) or (c == c.round()).all() for c in x.T
    ):
        # On a grid of inputs, whole or equal values say nothing of the values in between.
        support = find_support(y, design.site, bounds, discrete=False)
    support = support if unbounded else _with_zero_floor(y, support, screening)

    members, folds, level = [Member("Gaussian process", None, process.logs)], np.zeros(len(y)), None
    if not screening.deterministic and len(y) >= _LEAST_RUNS and design.site.max() + 1 >= _LEAST_SITES:
        more, folds, level = _train_members(design, y, support, process)
        members += more
    logs = np.stack([member.logs for member in members])
    weights = _select(members, np.asarray(design.site))
    ensembles = tuple(m.ensemble for m, weight in zip(members, weights, strict=True) if weight and m.ensemble)
    model, choice = process.model, process.choice
    output = Output(support, process.features, model, model._columns, choice.warp)
    if ensembles:
        output = dataclasses.replace(output, ensembles=ensembles, weights=weights[weights > 0], level=level)
    output = jax.tree.map(to_device, output)
    moments = to_device(np.stack([process.mean, process.variance**0.5]))
    entries = {
        "simulator": "deterministic" if screening.deterministic else "noisy",
        "transform": _scale_name(choice.warp),
        "log_inputs": tuple(np.array(design.columns.labels)[choice.logs].tolist()),
        "trend": "linear" if choice.trend else "constant",
        **process_entries(process, design, y),
    }
    held_out = _held_out(output, to_device(design.points), moments, jax.device_put(folds.astype(np.int32)))
    names = tuple(member.name for member in members)
    fitted = Fitted(output, names, model.report, entries, held_out, weights, -logs.mean(axis=1))
    return _or_polynomial(fitted, process, design, y) if screening.perhaps_deterministic else fitted
