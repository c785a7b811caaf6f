"""`fit` for curves and fields: choose a code, emulate its leading scores, and learn the law of what is left."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import Runs, column_names
from jaxemu._inputs.points import FitPoints
from jaxemu._inputs.replicates import Replicates
from jaxemu._methods.design.design import Design
from jaxemu._methods.design.features import Features
from jaxemu._model.report import Check, judged
from jaxemu._model.structure import explains_structure
from jaxemu._staging import progress
from jaxemu._staging.tracing import float_type, is_traced, on_host, to_device
from jaxemu._types import Bounds, Numbers
from jaxemu_kernels.staging import kernel

from ._alignment import Coded, alignments, decode
from ._basis import filled, principal
from ._data import DomainLike, Ensemble, read_ensemble
from ._judging import Verdict, judge
from ._model import PLACE_SCORES, CurveEmulator, Decoder
from ._residuals import Residuals, fit_residuals
from ._scores import GROUPS, Scores, choose_logs, fit_groups, stacked, untuned

_LEAST_SITES = 5
_MOST_ALIGNED_VALUES = 2**23
_MOST_JUDGED_NODES = 4096
_SCREENING_MODES = 4
_JUDGED_RUNS = 128


class Reduced(NamedTuple):
    """An ensemble of codes as their mean and their principal components."""

    coded: Coded
    centre: np.ndarray
    scores: np.ndarray
    """`(n, modes)`, in units in which the whole ensemble has a variance of one."""
    modes: np.ndarray
    """In the code's units for a unit of score."""
    variance: float


class Emulated(NamedTuple):
    """The parts of a model of one kind of code."""

    name: str | None
    features: Features
    logs: np.ndarray
    scores: Scores
    decoder: Decoder
    residuals: Residuals
    unexplained: float
    inflation: float
    left_out: np.ndarray
    """The scores that were predicted for each run without its site."""
    expected: np.ndarray
    """The variance that was expected of that prediction."""
    error: float
    """Its mean squared error in the code, over the codes' variance."""


def fit_curves(given: FitPoints, y: Numbers, domain: DomainLike, bounds: Bounds) -> CurveEmulator:
    """Fit to `(n, *shape)` outputs. A run with no value at all is left out."""
    if is_traced(given.x, y, results=True):
        raise InputError(
            "fit chooses a basis for curves and fields from the data, which it cannot do under jit, vmap or grad; "
            "fit outside them and pass the model in, or use fit_gp"
        )
    data = read_ensemble(y, domain)
    if len(data.values) != len(given.x):
        raise InputError(
            f"x has {len(given.x)} rows but y has {len(data.values)}; give one row of each for a run"
        )
    seen = ~np.isnan(data.values)
    rows, gaps = np.flatnonzero(seen.any(axis=1)), not seen.all()
    if gaps:
        data, seen = data._replace(values=data.values[rows]), seen[rows]
        _check_nodes(seen, data)
    runs = Runs(given.x[rows], data.values, given.names, None, rows, len(given.x) - len(rows))
    design = Design.of(given, runs, logs=True) if len(rows) else None
    if design is None or design.site.max() + 1 < _LEAST_SITES:
        raise InputError(
            f"x and y hold too few runs at distinct inputs; curves and fields need {_LEAST_SITES}"
        )
    lowest, highest = np.fmin.reduce(data.values), np.fmax.reduce(data.values)
    fixed = (lowest == highest) & ((seen.sum(axis=0) > 1) | (not gaps))
    ends = _support(lowest, highest, fixed, bounds)
    data = data._replace(values=filled(data.values, data.weights, data.times))

    with progress.bar():
        best, verdict, plain, error = _choose(
            design, data, seen, np.stack([fixed, np.where(fixed, lowest, 0)]), ends
        )
    widening = verdict.widening if verdict and len(data.weights) <= _MOST_JUDGED_NODES else 1.0

    noisy = _is_noisy(best, design, plain)
    remedy = "add runs, or emulate a few numbers that sum up each run"
    checks = [
        explains_structure(design.points, plain.scores[:, :1], np.asarray(error), remedy),
        Check(
            seen.any(axis=0).all(),
            "no run has a value at some of the times, where the curves are guessed from the times beside them; "
            "leave those times out",
        ),
    ]
    report = judged(
        "Emulator of curves" if len(data.shape) == data.domain.dimension == 1 else "Emulator of fields",
        checks,
        runs=len(rows),
        missing=runs.missing,
        missing_values=int((~seen).sum()) if gaps else None,
        shape=np.array(data.shape),
        modes=int((np.abs(on_host(best.decoder.modes)).max(axis=1) > 0).sum()),
        alignment=best.name,
        log_inputs=tuple(np.array(design.columns.labels)[best.logs].tolist()),
        lower=ends[0],
        upper=ends[1],
        error=error,
    )
    return CurveEmulator(
        _columns=design.columns,
        _features=jax.tree.map(to_device, best.features),
        _scores=best.scores,
        _decoder=best.decoder,
        _residuals=best.residuals,
        _unexplained=to_device(best.unexplained),
        _inflation=to_device(best.inflation),
        _widening=to_device(max(widening, 1.0)),
        _measure=to_device(data.weights),
        _sites=design.replicable(),
        output_domain=data.domain,
        report=report,
        _shape=data.shape,
        _names=column_names(y),
        _noisy=noisy,
    )


def _choose(
    design: Design, data: Ensemble, seen: np.ndarray, fixed: np.ndarray, ends: Bounds
) -> tuple[Emulated, Verdict | None, Reduced, float]:
    """The model whose held-out draws are best, its verdict if it was judged, the plain components, and its error."""
    progress.step("finding the modes")
    nodes, coded = len(data.weights), Coded(None, data.values, data.weights, seen)
    if nodes <= _MOST_JUDGED_NODES:  # A run's least and greatest value ride along, with no say in the modes.
        extremes = np.c_[data.values.min(axis=1), data.values.max(axis=1)]
        coded = Coded(
            None,
            np.c_[data.values, extremes],
            np.r_[data.weights, 0, 0],
            np.pad(seen, ((0, 0), (0, 2)), constant_values=True),
        )
    plain = _reduce(coded)
    best, verdict = _emulate(design, plain, data, fixed, ends), None
    if len(plain.centre) > nodes:
        # A sum of modes overshoots beside a steep front. Holding each draw within its own drawn extremes cures that.
        capped, (centre, modes, rows) = (
            best,
            on_host((best.decoder.centre, best.decoder.modes, best.residuals.rows)),
        )
        best = best._replace(
            decoder=dataclasses.replace(
                best.decoder, centre=to_device(centre[:-2]), modes=to_device(modes[:, :-2])
            ),
            residuals=dataclasses.replace(best.residuals, rows=to_device(rows[:, :-2])),
        )
        verdict, if_capped = _judge(best, design, data), _judge(capped, design, data)
        if if_capped.extremes < 0.8 * verdict.extremes:
            best, verdict = capped, if_capped
    if data.times is None or data.values.size > _MOST_ALIGNED_VALUES or best.error < 1e-7:
        return best, verdict, plain, best.error
    paths = min(map(_reduce, alignments(data.values, data.times)), key=lambda own: _loss(own, data))
    if _loss(plain, data) > max(2 * _loss(paths, data), 1e-4 * plain.variance):
        progress.step("trying aligned curves")
        aligned = _emulate(design, paths, data, fixed, ends)
        if (own := _judge(aligned, design, data)).energy < (verdict or _judge(best, design, data)).energy:
            return aligned, own, plain, own.error / plain.variance
    return best, verdict, plain, best.error


def _check_nodes(seen: np.ndarray, data: Ensemble) -> None:
    if data.times is None and len(seen) and not seen.any(axis=0).all():
        index = tuple(map(int, np.unravel_index(seen.any(axis=0).argmin(), data.shape)))
        raise InputError(
            f"y has no value in any run at node {index[0] if len(index) == 1 else index}; leave such nodes out, or "
            "give them one constant value"
        )


def _support(lowest: np.ndarray, highest: np.ndarray, fixed: np.ndarray, bounds: Bounds) -> Bounds:
    """The caller's bounds, and for an end left out, a zero that the runs touch and never pass."""
    ends, span = [], np.nanmax(highest) - np.nanmin(lowest)
    for sign, end, nearest in ((1, bounds[0], lowest), (-1, bounds[1], highest)):
        gap = np.nanmin(sign * nearest)
        if end is None:
            end = 0.0 if 0 <= gap <= 0.02 * span and not fixed.all() else None
        elif gap < sign * end:
            raise InputError(
                f"y reaches {sign * gap:g}, outside bounds={bounds}; correct it, or widen the bounds"
            )
        ends.append(end if end is not None and np.isfinite(end) else None)
    return ends[0], ends[1]


def _reduce(coded: Coded) -> Reduced:
    # Measured from the first run, an entry that never varies has no deviation at all.
    deviations = coded.codes - coded.codes[0]
    shift = deviations.mean(axis=0)
    deviations -= shift
    centre = coded.codes[0] + shift
    variance = float(np.einsum("ij,ij->j", deviations, deviations) @ coded.weights) / len(deviations)
    variance *= variance > (1e-14 * np.abs(centre).max()) ** 2
    unit = np.sqrt(variance or np.inf)
    deviations /= unit
    scores, modes = on_host(principal(to_device(deviations), to_device(coded.weights), sum(GROUPS)))
    return Reduced(
        coded, centre, np.asarray(scores, np.float64), np.asarray(modes, np.float64) * variance**0.5, variance
    )


@kernel()
def _decoded(codes: jax.Array, times: jax.Array) -> jax.Array:
    return jax.vmap(decode, (0, None))(codes, times)


def _loss(kind: Reduced, data: Ensemble) -> float:
    """The mean squared error of the curves that a few modes rebuild."""
    codes = kind.centre + kind.scores[:, :_SCREENING_MODES] @ kind.modes[:_SCREENING_MODES]
    curves = (
        codes[:, : len(data.weights)]
        if kind.coded.name is None
        else on_host(_decoded(to_device(codes), to_device(data.times)))
    )
    return float(((curves - data.values) ** 2).mean(axis=0) @ data.weights)


def _emulate(design: Design, kind: Reduced, data: Ensemble, fixed: np.ndarray, ends: Bounds) -> Emulated:
    logs = choose_logs(design, kind.scores[:, :1])
    x = np.asarray(design.features(logs)(design.points))
    groups = fit_groups(x, kind.scores, float(kind.variance > 0))
    groups = [untuned(group, np.asarray(design.site)) for group in groups]
    left_out = np.hstack([group.left_out for group in groups])
    modes, coded = kind.modes[: left_out.shape[1]], kind.coded
    dropped = max(float(kind.variance > 0) - (kind.scores[:, : len(modes)] ** 2).sum(axis=1).mean(), 0)
    unexplained = dropped + sum(group.noise for group in groups) + float(np.finfo(float_type()).eps) ** 2
    expected = unexplained + sum(group.epistemic for group in groups)

    progress.step("learning the law of the errors")
    rows = left_out @ modes
    rows += kind.centre
    np.subtract(coded.codes, rows, out=rows)
    error = np.einsum("ij,ij->j", rows, rows) @ coded.weights / len(rows) / (kind.variance or 1)
    rows /= np.sqrt(expected)[:, None]
    places = np.hstack([x, left_out[:, :PLACE_SCORES]])
    residuals = fit_residuals(rows, coded.seen, coded.weights, places, x.shape[1], np.asarray(design.site))
    inflation = np.sqrt(np.einsum("ij,ij->j", rows, rows) @ coded.weights / len(rows) / (kind.variance or 1))
    times = None if coded.name is None else data.times
    decoder = Decoder(*jax.tree.map(to_device, (kind.centre, modes, times, fixed, *ends)))
    return Emulated(
        coded.name,
        design.features(logs),
        logs,
        stacked(groups),
        decoder,
        residuals,
        unexplained,
        inflation,
        left_out,
        expected,
        error,
    )


def _judge(fit: Emulated, design: Design, data: Ensemble) -> Verdict:
    rows = np.resize(np.random.default_rng(0).permutation(len(data.values)), _JUDGED_RUNS)
    barred, unit = design.site[rows, None] == design.site[None, :], np.ptp(data.values) or 1.0
    arrays = fit.left_out[rows], fit.expected[rows], on_host(fit.residuals.places)[rows], data.values[rows]
    return judge(fit.decoder, fit.residuals, np.asarray(barred), *arrays, data.weights, unit)


def _is_noisy(fit: Emulated, design: Design, plain: Reduced) -> bool:
    """Replicates tell. Without any, what the inputs leave unexplained counts as noise unless it is tiny."""
    sites = Replicates(design.site, int(design.site.max()) + 1)
    if sites.size == len(design.site):
        return bool(fit.unexplained > 1e-4)
    return bool(np.abs(plain.scores - sites.spread(sites.average(plain.scores))).max() > 1e-5)
