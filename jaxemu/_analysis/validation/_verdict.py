"""What the scores and the test of one output mean, and what to do, in words."""

from typing import NamedTuple

import numpy as np

from jaxemu._model.predictions import Predictions

from ._calibration import SIGNIFICANCE, Calibration, Finding

FEW_RUNS = 25
"""Fewer independent runs than this seldom expose bands that are half as wide as they should be."""
MOSTLY_NOISE = 0.7
"""The share of the squared error past which it is put down to the simulator's own randomness."""


class Context(NamedTuple):
    """What the advice depends on besides the runs."""

    labels: tuple[str, ...]
    """Of the columns in whose thirds the bands were tested."""
    field: bool
    automatic: bool
    """Whether `fit` has chosen the method, so that naming it is no advice."""
    logarithmic: bool


def _percent(share: float) -> str:
    return f"{100 * share:.{0 if 0.015 < share < 0.985 else 1}f}%".replace(".0%", "%")


def accuracy(r2: float, noise_share: float, context: Context) -> str:
    """`noise_share` is the part of the squared error that the model takes for the simulator's own randomness."""
    explained = "over 99.9%" if r2 > 0.999 else _percent(r2) if r2 > 0.01 else "none"
    text = f"The predicted mean explains {explained} of the variance of unseen runs."
    if r2 > 0.99:
        return text
    if noise_share > MOSTLY_NOISE and context.field:
        return f"{text} Most of the rest is the variation between trajectories, which no mean can explain."
    if noise_share > MOSTLY_NOISE and r2 < 0.1:
        return (
            f"{text} The model takes the output for noise; if runs repeated at one input agree, it has missed the "
            "structure and needs more runs."
        )
    if noise_share > MOSTLY_NOISE:
        return f"{text} The model takes most of the rest for the simulator's own randomness, which runs cannot remove."
    return f"{text} Much of the rest is the model's own error, which more runs would reduce."


def _observed(finding: Finding) -> str:
    if finding.band:
        return f"the {_percent(finding.level)} band holds {_percent(finding.share)} of the runs"
    name = "median" if finding.level == 0.5 else f"{_percent(finding.level)} quantile"
    return f"{_percent(finding.share)} of the runs lie below the predicted {name}"


def _remedy(context: Context, y: np.ndarray, otherwise: str) -> str:
    if context.field:
        return "Fit more trajectories, keep more modes, or try another latent law or covariance."
    if context.automatic:
        return "Add runs, above all where the errors are largest, and check the runs for mistakes."
    if not context.logarithmic and y.min() > 0 and np.quantile(y, 0.95) > 10 * np.quantile(y, 0.05):
        return (
            "The output spans decades, so model its logarithm: use je.fit, or fit_hetgp with transform='log'."
        )
    return otherwise


def bands(test: Calibration, passed: bool, predicted: Predictions, x: np.ndarray, context: Context) -> str:
    """Whether the bands can be trusted. `x` is `(N, d)`, to name a run by."""
    if passed and test.effective_runs < FEW_RUNS:
        return (
            f"Nothing speaks against the bands, but the runs count as only {test.effective_runs:.0f} independent "
            "one(s), too few to show that they are right. Validate on more before relying on them."
        )
    if passed:
        return "The bands hold as many runs as they promise, within sampling error."
    seen = ~np.isnan(predicted.below)
    y, overall, local = predicted.y[seen], test.overall, test.local
    errors = (y - predicted.mean[seen]).astype(float) / np.maximum(predicted.sd[seen], 1e-30)
    errors = np.clip(errors, -4, 4)
    bias, size = errors.mean(), np.sqrt((errors**2).mean())
    overall_fails, local_fails = overall.p_value < SIGNIFICANCE, local.p_value < SIGNIFICANCE

    if not overall_fails and not local_fails and len(test.outliers):
        place = ", ".join(f"{value:.4g}" for value in x[test.outliers[0]][:8])
        return (
            f"Do not trust the tails: the model takes {len(test.outliers)} of the runs for impossible, the first at "
            f"x = ({place}). Check for a failed run. "
            + _remedy(context, y, "Otherwise use je.fit, or add runs there.")
        )
    if overall_fails and abs(bias) > 0.3 and abs(bias) > 0.4 * errors.std():
        fault = f"The predictions are too {'low' if bias > 0 else 'high'}: {_observed(overall)}."
        return f"{fault} Check that these runs come from the same simulator, units and range as the model's."
    uneven = abs(local.share - local.overall_share) > abs(local.share - local.level) / 2
    if local_fails and (uneven or not overall_fails):
        where = (
            f"in the {('lowest', 'middle', 'highest')[local.third]} third of {context.labels[local.column]}"
        )
        if local.band:
            fault = f"The bands do not follow the spread: {where}, {_observed(local)}."
            return f"{fault} {_remedy(context, y, 'Use je.fit or fit_hetgp, whose noise varies, or add runs there.')}"
        fault = f"The mean misses a trend: {where}, {_observed(local)}."
        return (
            f"{fault} {_remedy(context, y, 'Add runs there, or use a more flexible method, such as je.fit.')}"
        )
    if size > 1.12:
        fault = f"Do not trust the bands, which are too narrow: {_observed(overall)}."
        return f"{fault} {_remedy(context, y, 'Add runs, allow for noise if there is any, or use je.fit.')}"
    if size < 0.8:
        fault = f"The bands are wider than most errors need: {_observed(overall)}."
        return f"{fault} {_remedy(context, y, 'More runs, or je.fit, may narrow them.')}"
    fault = (
        f"The law has the wrong shape, so do not trust its quantiles and probabilities: {_observed(overall)}."
    )
    return f"{fault} {_remedy(context, y, 'Use je.fit, which fits skew, heavy tails, several modes and bounds.')}"
