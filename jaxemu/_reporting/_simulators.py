"""The page on an emulator of a simulator, whose inputs are uncertain."""

import jax.numpy as jnp
import numpy as np

from jaxemu import plot
from jaxemu._errors import warn_accuracy
from jaxemu._inputs.joint import Inputs, spanning_inputs
from jaxemu._model.training import training_of
from jaxemu._model.view import View

from . import _curves, _failure, _shares
from ._draft import ASSUMED, Draft
from ._outputs import Outputs
from ._variables import table_of
from ._words import MOST_OUTPUTS, counted


def describe(draft: Draft, view: View, outputs: Outputs, given: Inputs | None) -> None:
    """Everything after the validation. `given` are the inputs' laws, if any are known."""
    laws = spanning_inputs(view.columns) if given is None else given
    draft.numbers["laws_assumed"] = given is None
    if given is None:
        draft.answer(
            ASSUMED,
            "No laws were given for the inputs, so each is taken as uniform over the range that the model was fitted "
            "on, and independent of the others. The shares and probabilities below hold only if that is so.",
        )
        draft.advice.append(
            "Say how the inputs really vary: give their laws with --laws (in Python, inputs=)."
        )
    _missing(draft, view)
    if len(outputs.labels) > MOST_OUTPUTS:
        draft.advice.append(
            f"Only the first {MOST_OUTPUTS} outputs are described in full; choose another with --output (output=)."
        )

    shares = _shares.describe(draft, view, outputs, given)
    if shares is not None and not _repeats_runs(view):
        _shares.question_noise(draft, shares, outputs)
    scalar, named = view, outputs
    if outputs.together and hasattr(view.model, "derive"):
        lowest = draft.event is not None and draft.event.below
        scalar = View(view.model.derive(jnp.min if lowest else jnp.max))  # pyright: ignore[reportAttributeAccessIssue]
        named = Outputs((f"{outputs.labels[0]}'s {'lowest' if lowest else 'highest'} value",), (0,), False)
    if not named.together:
        _shares.effects(draft, scalar, named, given)
        _failure.describe(draft, scalar, named, laws, suggests=view)
    if outputs.together:
        with draft.attempt("the bands"):
            _curves.describe(draft, view, laws, shares)
    elif draft.drawing and view.output_weights is None:
        with draft.attempt("the bands"):
            _along_an_input(
                draft, view, outputs, 0 if shares is None else int(np.argmax(shares.overall.shapley))
            )
    if shares is not None and draft.trusted and not draft.cautions:
        _shares.advise(draft, shares, outputs, laws)

    source = (
        "These laws were assumed." if given is None else "The page takes the inputs to follow these laws."
    )
    draft.add("The inputs", source, *table_of(laws))


def _missing(draft: Draft, view: View) -> None:
    """A crash is often the very failure that the reader asks about."""
    if missing := int(np.max(getattr(view.model.report, "missing", 0))):
        left_out = f"The fit left out {counted(missing, 'missing result')}"
        if draft.event is None:
            draft.answer(ASSUMED, f"{left_out}. The page takes those runs to be like their neighbours.")
        else:
            warn_accuracy(
                f"{left_out}. If a run that crashes has failed, the probability of failure is too low; give such "
                "runs a result beyond the threshold, or add their share to it"
            )


def _repeats_runs(view: View) -> bool:
    """Whether the data show the simulator's own randomness, apart from the model's error."""
    entries = view.model.report.to_dict()
    return "trajectories" in entries or bool(np.any(entries.get("sites", np.inf) < entries.get("runs", 0)))


def _along_an_input(draft: Draft, view: View, outputs: Outputs, along: int) -> None:
    model, section = view.model, "Bands"
    if view.columns.categorical:
        return
    if hasattr(model, "trajectories"):
        caption = "Trajectories, their mean and their 90% band" + (
            " along the input that matters most, with the others in the middle of their range."
            if view.columns.dimension > 1
            else "."
        )
        draft.draw(
            section, caption, {"Trajectories": lambda ax: plot.trajectories(model, along=along, ax=ax)}
        )
    elif view.columns.dimension == 1:
        record = training_of(model)
        runs = (
            (None, None)
            if record is None or record.trajectories or len(record.y) > 3000
            else (record.x, record.y)
        )
        charts = {
            f"Bands of {label}": lambda ax, place=place: plot.bands(model, *runs, output=place, ax=ax)
            for _, place, label in outputs.shown()
        }
        draft.draw(section, "The median of a new run, and the bands that hold 50% and 90% of them.", charts)
