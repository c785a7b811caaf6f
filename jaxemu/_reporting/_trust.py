"""Whether to trust a model: its validation, in a verdict, a table and pictures."""

import numpy as np

from jaxemu._analysis.validation import Validation, validate
from jaxemu._analysis.validation._validate import Output, details_of
from jaxemu._analysis.validation._verdict import FEW_RUNS, MOSTLY_NOISE
from jaxemu._model.field import RandomField
from jaxemu._model.training import training_of
from jaxemu._model.view import View
from jaxemu._staging import progress
from jaxemu._types import Numbers
from jaxemu.plot._validation import panels

from ._blocks import Rows, Verdict
from ._draft import SCORES, TRUST, Draft
from ._outputs import Outputs
from ._words import MOST_OUTPUTS, counted, listed, number, percent

_SECTION = "Validation"
_TEST = (
    "Test the model on runs that it has not seen: give them to the report with --test (in Python, x= and y=)."
)


def add_runs(view: View, why: str, flag: str = "") -> str:
    """The advice to make more runs."""
    if hasattr(view.model.report, "trajectories"):
        return f"Add trajectories {why}, and fit again."
    if isinstance(view.model, RandomField):
        return "Test the field on more measurements, spread further apart."
    how = f" The command jaxemu suggest{flag} (in Python, model.suggest) chooses them."
    return f"Add runs {why}, and fit again." + how * hasattr(view.model, "suggest")


def describe(
    draft: Draft, view: View, outputs: Outputs, x: "Numbers | None", y: "Numbers | None", *, spatial: bool
) -> None:
    """Set the draft's verdict. A `spatial` model is a field over a domain, which may never have had runs."""
    result, fit = None, view.model.report
    if x is not None or y is not None:
        progress.step("validating")
        result = validate(view.model, x, y)
    elif training_of(view.model) is not None:
        with draft.attempt("the cross-validation"):
            result = validate(view.model)
    if not fit.converged:
        draft.failed = True
        draft.answer(TRUST, f"The fit itself warned: {fit.reason}.")
        draft.advice.append("Do what the fit's warning above asks, and make this report again.")
    if result is not None:
        _validated(draft, view, outputs, result)
    elif spatial and "runs" not in fit.to_dict():
        _constructed(draft, view)
    else:
        _untested(draft, view)
    if not fit.converged:
        draft.verdict = Verdict("Do not rely on this model yet: its fit did not meet its own checks.", "bad")


def _untested(draft: Draft, view: View) -> None:
    draft.verdict = Verdict(
        "Not known: the model has not been tested here on runs that it has not seen.", "care"
    )
    if training_of(view.model) is None:
        draft.answer(TRUST, "The model does not keep its runs, so they could not be cross-validated.")
    entries, claims = view.model.report.to_dict(), []
    if "error" in entries:
        kind = "relative squared error" if "runs" in entries else "relative error"
        claims.append(
            f"a {kind} of {number(np.max(entries['error']), 2)}" + " in the logarithm" * view.logarithmic
        )
    for name in {"loo_coverage_90", "cv_coverage_90", "coverage_90"} & set(entries):
        claims.append(f"a 90% band that holds {percent(np.min(entries[name]))} of the runs")
    if claims:
        draft.answer(TRUST, f"The fit's own estimate, which tends to flatter it, is {listed(claims)}.")
    draft.advice.append(_TEST)


def _constructed(draft: Draft, view: View) -> None:
    entries = view.model.report.to_dict()
    draft.verdict = Verdict(
        "The field met its own numerical checks, but has not been tested against data.", "care"
    )
    source = (
        f"the {entries['fields']:,} fields that it learnt from" if "fields" in entries else "its covariance"
    )
    facts = [f"It is only as true to life as {source}."]
    if "explained" in entries and "modes" in entries:
        modes, kept = counted(entries["modes"], "mode"), percent(entries["explained"])
        facts.append(f"It has {modes}, or patterns of variation, which keep {kept} of the variance.")
    if "measurements" in entries:
        facts.append(f"It is conditioned on {counted(entries['measurements'], 'measurement')}.")
    draft.answer(TRUST, " ".join(facts))
    draft.advice.append(
        "Test the field on measurements that it has not seen: give them with --test (in Python, x= and y=)."
    )


def _validated(draft: Draft, view: View, outputs: Outputs, result: Validation) -> None:
    details = details_of(result)
    apart = len(details.outputs) > 1
    places = outputs.places if apart else (0,)
    parts = [details.outputs[place] for place in places]
    labels = outputs.labels if apart or not view.output_shape or outputs.together else (parts[0].label,)
    scores = np.reshape([getattr(result, name) for name in SCORES], (len(SCORES), -1))[:, places]
    draft.numbers["validation"] = dict(zip(SCORES, scores if len(parts) > 1 else scores[:, 0], strict=True))
    draft.numbers["validated_by"] = result.source
    draft.numbers["calibrated"] = all(part.calibrated for part in parts)

    _judge(draft, view, dict(zip(labels, zip(parts, scores[0], strict=True), strict=True)), details.own_runs)
    for label, part in list(zip(labels, parts, strict=True))[:MOST_OUTPUTS]:
        draft.answer(TRUST, f"{label}: {part.verdict}" if len(parts) > 1 else part.verdict)

    size = counted(result.values, "value") if hasattr(result, "values") else counted(result.runs, "run")
    pooled = " All outputs are scored together." * (len(parts[0].predicted.y[0]) > 1)
    rows = [
        (label, f"{r2:.{3 if r2 < 0.999 else 5}f}", number(rmse), number(crps), percent(coverage))
        for label, (r2, rmse, crps, coverage) in zip(labels, scores.T, strict=True)
    ]
    draft.add(
        _SECTION,
        f"The scores come from {result.source}, {size} in all.{pooled} A band is the range in which the model expects "
        "a new run; its 90% band should hold 90% of them. R² is the share of the variance that the predicted mean "
        "explains. RMSE is that mean's typical error, and CRPS that of the whole predicted law, both in the "
        "output's units.",
        Rows(("output", "R²", "RMSE", "CRPS", "in the 90% band"), rows),
    )
    for label, place in list(zip(labels, places, strict=True))[:MOST_OUTPUTS] if draft.drawing else ():
        fit, calibration, *residuals = panels(result, place, most=4)
        caption = (
            "Each run against its prediction, and how often the bands hold. Both should follow the diagonal."
        )
        caption = f"{label}: {caption}" if len(parts) > 1 else caption
        draft.draw(
            _SECTION, caption, {"Observed against predicted": fit, "How often the bands hold": calibration}
        )
        if len(parts) == 1:
            caption = (
                "The errors, in standard deviations, along the inputs where they change most. Nine in ten should "
                "lie in the grey strip, all along it."
            )
            draft.draw(
                _SECTION, caption, [("Errors along an input", chart) for chart in residuals], small=True
            )


def _judge(draft: Draft, view: View, parts: dict[str, tuple[Output, float]], own_runs: bool) -> None:
    """`parts` has each output's test and R²."""
    failed = [label for label, (part, _) in parts.items() if not part.calibrated]
    few = [
        label for label, (part, _) in parts.items() if part.test.effective_runs < FEW_RUNS and not part.exact
    ]
    # Bands can hold by being wide, about a mean that has learnt little.
    rough = [
        label for label, (part, r2) in parts.items() if r2 < (0.1 if part.noise_share > MOSTLY_NOISE else 0.9)
    ]
    rough = [] if isinstance(view.model, RandomField) else rough

    def of(labels: list[str]) -> str:
        return f" for {listed(labels)}" if len(parts) > 1 else ""

    if failed and all(parts[label][1] > 0.99 for label in failed):
        text = f"Use it with care: its mean is accurate, but its bands failed their test{of(failed)}."
        draft.verdict = Verdict(text, "care")
    elif failed:
        draft.verdict = Verdict(
            f"Do not rely on this model yet: it failed its test on unseen runs{of(failed)}.", "bad"
        )
    elif own_runs:
        draft.verdict = Verdict(
            "Not known: most of the test runs are the model's own, so they flatter it.", "care"
        )
    elif few:
        draft.verdict = Verdict(
            f"Use it with care: there are too few independent runs to test it{of(few)}.", "care"
        )
    elif rough:
        text = f"Use it with care: its bands hold, but its mean leaves much unexplained{of(rough)}."
        draft.verdict = Verdict(text, "care")
    else:
        draft.verdict = Verdict("The model passed its test on runs that it had not seen.", "good")
    if own_runs:
        draft.advice.append("Test on new runs, or leave the test runs out to have the model cross-validated.")
    if failed:
        draft.failed = True
        draft.advice.append(
            "Mend the fault that the test found, as described above, and make this report again."
        )
    elif few or rough:
        draft.advice.append(add_runs(view, "to make the model surer"))
