"""What a fit reports, and the checks that decide whether it can be trusted."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxemu._inputs.checks import Runs
from jaxemu._methods.design.design import Design
from jaxemu._model.predictions import Predictions
from jaxemu._model.report import Check, Report, judged
from jaxemu._model.structure import explains_structure
from jaxemu._staging.tracing import is_traced, namespace, on_host

from ._output import Fitted

LEVELS = (0.5, 0.9, 0.99)
_BASE_ENTRIES = ("converged", "reason", "runs", "missing", "sites", "outputs", "ignored", "method")


def inside(held_out: Predictions, level: float) -> np.ndarray:
    """The chance that each run lies in the central band. A run at an atom is spread evenly over the atom's levels."""
    first, last = np.asarray(held_out.below, float), 1 - np.asarray(held_out.above, float)
    first, last = np.minimum(first, last) - 1e-9, np.maximum(first, last) + 1e-9
    return np.maximum(np.minimum(last, (1 + level) / 2) - np.maximum(first, (1 - level) / 2), 0) / (
        last - first
    )


def _calibrated(coverage: np.ndarray, sites: int) -> Check:
    """That held-out runs fall outside the 90% band no more than half again as often as they should, beyond chance."""
    worst = float(coverage.min())
    return Check(
        worst > 0.85 or special.bdtr(int(worst * sites), int(sites), 0.88) > 1e-3,
        "the bands are too narrow for runs that were held out; add runs, most of all where the output changes fast",
        lambda: (
            f"the 90% band holds only {worst:.0%} of the runs that were held out; add runs, most of all where "
            "the output changes fast"
        ),
    )


def _inherited(source: Report, method: str) -> list[Check]:
    """The base model's failures. Those that name `fit` as their remedy are what the default fit has mended."""
    reason = source._reason()
    failed = on_host(reason._failed)
    return [
        Check(failed[i] < 0.5, text)
        for i, text in enumerate(reason._sentences)
        if method != "auto" or "search" in text
    ]


def _gathered(values: Sequence[object], several: bool) -> object:
    """One entry from each output's, or `None` where they do not line up."""
    if not several:
        return values[0]
    if all(isinstance(value, str | tuple) for value in values):
        return tuple(value if isinstance(value, str) else " and ".join(value) or "none" for value in values)  # pyright: ignore
    if any(value is None or isinstance(value, str | tuple) for value in values):
        return None
    return namespace(values).stack(values) if len({np.shape(value) for value in values}) == 1 else None  # pyright: ignore


def _own_entries(fit: Fitted, method: str) -> dict[str, object]:
    entries, support = dict(fit.entries), on_host(fit.output.support)
    if method != "auto" and fit.source is not None:
        own = {name: value for name, value in fit.source.to_dict().items() if name not in _BASE_ENTRIES}
        entries = own | entries
    if not is_traced(support):
        ends = zip((-np.inf, np.inf), (support.lower, support.upper), strict=True)
        entries["bounds"] = np.array([far if end is None else end for far, end in ends], float)
        entries["counts"] = support.whole is not None
    return entries


def report(
    method: str,
    design: Design,
    runs: Runs,
    labels: tuple[str, ...],
    fits: list[Fitted],
    held_out: Predictions | None,
) -> Report:
    """`held_out` has the shape `(runs, outputs)`."""
    several, sites = runs.y.ndim == 2, design.site.max() + 1
    checks = [check for fit in fits if fit.source for check in _inherited(fit.source, method)]
    own = [_own_entries(fit, method) for fit in fits]
    entries = {name: _gathered([each.get(name) for each in own], several) for name in own[0]}
    if "bounds" in entries and np.isinf(entries["bounds"]).all():  # pyright: ignore
        del entries["bounds"]
    members = tuple(
        f"{label}: {name}" if several else name
        for label, fit in zip(labels, fits, strict=True)
        for name in fit.members
    )
    weights = np.concatenate([np.ones(1) if fit.weights is None else fit.weights for fit in fits])
    scores = None if fits[0].scores is None else namespace(fits).concatenate([fit.scores for fit in fits])
    if held_out is not None:
        y, spread = np.asarray(held_out.y, float), np.var(np.asarray(held_out.y, float), axis=0)
        error = ((y - held_out.mean) ** 2).mean(axis=0) / np.where(spread > 0, spread, np.inf)
        figures = {"error": error, "crps": np.mean(held_out.crps, axis=0)}
        figures |= {f"coverage_{level * 100:.0f}": inside(held_out, level).mean(axis=0) for level in LEVELS}
        if method == "auto":  # The names that these have in the report of a Gaussian process.
            figures |= {"loo_rmse": (error * spread) ** 0.5, "loo_coverage_90": figures["coverage_90"]}
        entries |= {name: value if several else value[0] for name, value in figures.items()}
        checks.append(_calibrated(np.where(spread > 0, figures["coverage_90"], 1), int(sites)))
        checks.append(
            Check(
                sites < 30 or error.max() < 1.5,
                "the mean predicts held-out runs worse than a constant does, so trust only the quantiles; give the "
                "output an upper bound, or add runs",
            )
        )
        remedy = "add runs" if method == "auto" else "raise steps, or use method='auto'"
        checks.append(explains_structure(design.features()(design.points), y, error, remedy))
    constant = () if is_traced(design.x) else np.ptp(design.points, axis=0) == 0
    return judged(
        "Stacked emulator" if method == "auto" else "Emulator",
        checks,
        method=method,
        runs=len(runs.rows),
        missing=runs.missing,
        sites=sites,
        outputs=runs.outputs or (len(fits) if several else None),
        ignored=tuple(label for label, fixed in zip(design.columns.labels, constant, strict=False) if fixed),
        members=members,
        weights=weights,
        scores=scores,
        **{name: value for name, value in entries.items() if name not in ("members", "weights", "scores")},
    )
