"""`report`: check the request, and choose the page that suits the model."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_array, as_key
from jaxemu._inputs.joint import Inputs, InputsLike
from jaxemu._model.emulator import Emulator
from jaxemu._model.field import RandomField
from jaxemu._model.latent_law import Law
from jaxemu._model.report import Report, rows_of
from jaxemu._model.view import View
from jaxemu._staging import progress
from jaxemu._staging.tracing import is_traced
from jaxemu._types import Key, Numbers

from . import _fields, _simulators, _trust, _variables
from ._blocks import Rows
from ._draft import Draft, Event
from ._outputs import Outputs
from ._page import Page
from ._words import counted, listed, sentence

if TYPE_CHECKING:
    from jaxemu._methods.tt._cross import Train


def report(
    model: "Emulator | Train | Law | Inputs",
    inputs: "InputsLike | None" = None,
    *,
    key: Key,
    x: "Numbers | None" = None,
    y: "Numbers | None" = None,
    threshold: float | None = None,
    below: bool = False,
    output: int | str | None = None,
    title: str | None = None,
    pictures: bool = True,
) -> Page:
    """One page on a model: whether to trust it, which inputs matter, how likely failure is, and what to do next.

    The result shows as that page in a notebook, prints as text, and has `save` for `.html` and `.json`.

    Args:
        model: Anything that a fit gives, or that `load` reads.
        inputs: The inputs' laws. By default the model's own, or else uniform over its runs, which the page says.
        key: The source of all sampling.
        x: With `y`, runs that the model has not seen. Without them its own runs are cross-validated.
        y: As for `validate`.
        threshold: Failure is an output above this. A curve or a field fails if it does so anywhere.
        below: Failure is an output below the threshold instead.
        output: The name or the position of the one output to report on. By default, all.
        title: The page's heading.
        pictures: Without them the page takes less time, and needs no matplotlib.

    >>> import jax, numpy as np, jaxemu as je
    >>> x = np.random.default_rng(0).uniform(size=(40, 2))
    >>> model = je.fit_pce(x, x[:, 0] + 2 * x[:, 1], [(0, 1), (0, 1)], degree=1, q=1, terms=3)
    >>> page = je.report(model, key=jax.random.key(0), pictures=False)
    >>> round(page.to_dict()["sensitivity"]["x2"]["total"], 2)
    0.8
    """
    key, event, model = as_key(key), _read_event(threshold, below), _read_model(model)
    if is_traced(model, key, x, y, results=True):
        raise InputError("report cannot run under jit, vmap or grad; call it on the model that comes out")
    if not isinstance(title, str | None):
        raise InputError(f"title must be text, not {type(title).__name__}")
    draft = Draft(key, event, bool(pictures))
    with draft.collecting(), progress.bar():
        if isinstance(model, Emulator):
            subject, subtitle = _on_emulator(draft, View(model), inputs, x, y, output)
        elif any(given is not None for given in (inputs, x, y, threshold, output)):
            raise InputError(
                "this model is a law of several variables and has no output, so its report takes no inputs' laws, "
                "test runs, threshold or output; leave them out"
            )
        else:
            subject, subtitle = _variables.describe(draft, model)
        if isinstance(own := getattr(model, "report", None), Report):
            draft.add("The fit", "What the fit chose, as it reports it.", Rows((), rows_of(own)[1]))
            draft.numbers["fit"] = own.to_dict()
    return draft.page(f"Report on {subject}" if title is None else title, subtitle)


def _read_model(model: object) -> Emulator | Law | Inputs:
    if isinstance(model, Emulator | Law | Inputs):
        return model
    from jaxemu._methods.tt._emulator import Train, TrainEmulator

    if isinstance(model, Train):
        return TrainEmulator(model)
    hint = "; pass its model" if isinstance(getattr(model, "model", None), Emulator) else ""
    raise InputError(f"model must be what a fit gives, such as je.fit, not {type(model).__name__}{hint}")


def _read_event(threshold: float | None, below: bool) -> Event | None:
    if not isinstance(below, bool | np.bool_):
        raise InputError(f"below must be True or False, not {below!r}; the level itself goes in threshold")
    if threshold is None:
        if below:
            raise InputError("below=True needs a threshold, the output under which a run fails")
        return None
    value = as_array(threshold, "threshold")
    if value.ndim or is_traced(value):
        raise InputError("threshold must be one known number; with several outputs, choose one with output=")
    return Event(float(value), bool(below))


def _on_emulator(
    draft: Draft,
    view: View,
    inputs: "InputsLike | None",
    x: "Numbers | None",
    y: "Numbers | None",
    output: int | str | None,
) -> tuple[str, str]:
    """Write the page, and give its subject and its subtitle."""
    model, outputs = view.model, Outputs.of(view, output)
    spatial = getattr(model, "domain", None) is not None or view.columns.extent is None
    if spatial and inputs is not None:
        raise InputError(
            "this model is a field over a domain and has no uncertain inputs; leave their laws out"
        )
    if not spatial and draft.event and outputs.together and not hasattr(model, "derive"):
        raise InputError(
            f"the model has {math.prod(view.output_shape)} outputs; choose the one that the threshold is for with "
            "output= (--output), or fit them as a curve with domain="
        )
    laws = None if inputs is None and view.inputs is None else view.read_inputs(inputs)
    draft.numbers["outputs"] = outputs.labels
    if draft.event:
        draft.numbers["event"] = draft.event._asdict()
        draft.numbers["probability"] = dict.fromkeys(("value", "lower", "upper"))
    _trust.describe(draft, view, outputs, x, y, spatial=spatial)
    kind, entries = rows_of(model.report)[0], model.report.to_dict()
    if spatial:
        points = _fields.describe(draft, view, outputs)
        named = listed(outputs.labels, 4) if view.output_names else None
        subject = "a random field" if isinstance(model, RandomField) else "a field"
        return named or subject, f"{kind}, shown at {counted(points, 'point')}."
    _simulators.describe(draft, view, outputs, laws)
    if len(members := entries.get("members", ())) == 1:
        kind = sentence(str(members[0])).rstrip(".")
    fitted = [f"{entries[noun]:,} {noun}" for noun in ("trajectories", "runs") if noun in entries]
    subtitle = f"{kind}, with {counted(view.columns.dimension, 'input')}"
    subtitle += f", fitted to {fitted[0]}." if fitted else "."
    return listed(outputs.labels, 4), subtitle
