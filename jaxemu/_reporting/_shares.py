"""Which inputs matter, and how each moves the output."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from jaxemu import plot
from jaxemu._analysis.sensitivity import Sensitivity, main_effects, sensitivity
from jaxemu._analysis.sensitivity._effects import Effect
from jaxemu._analysis.sensitivity._result import KINDS
from jaxemu._inputs.joint import Inputs
from jaxemu._model.view import View
from jaxemu.plot._axes import literal
from jaxemu.plot._sensitivity import draw_effect

from ._blocks import Rows
from ._draft import Draft
from ._outputs import Outputs
from ._words import listed, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUESTION, _SECTION = "Which inputs matter?", "Shares of the variance"
_MOST_ROWS, _MOST_BARS, _MOST_EFFECTS = 25, 10, 8
_IDLE = 0.01


def _read(result: Sensitivity, outputs: Outputs, kind: str) -> np.ndarray:
    """`(3, inputs, outputs)`: the shares and the ends of their intervals. The noise is one input."""
    result = result.overall if outputs.together else result
    parts = np.array([getattr(result, kind), *np.asarray(result.interval(kind))], float)
    return parts.reshape(3, 1 if kind == "noise" else len(result.names), -1)[:, :, outputs.places]


def describe(draft: Draft, view: View, outputs: Outputs, laws: Inputs | None) -> Sensitivity | None:
    result = None
    with draft.attempt("which inputs matter"):
        result = sensitivity(view.model, laws, key=draft.key)
    if result is None:
        return None
    shares, names = {kind: _read(result, outputs, kind) for kind in (*KINDS, "noise")}, result.names
    draft.numbers["sensitivity"] = {
        name: {kind: outputs.gathered(shares[kind][0, i]) for kind in KINDS} for i, name in enumerate(names)
    }
    draft.numbers["sensitivity_intervals"] = {
        name: {kind: outputs.gathered(shares[kind][1:, i].T) for kind in KINDS}
        for i, name in enumerate(names)
    }
    draft.numbers["noise"] = outputs.gathered(shares["noise"][0, 0])

    laws = laws or view.inputs
    dependent = laws is not None and laws.copula is not None
    draft.add(
        _SECTION,
        "An input's first-order share is the part of the variance that knowing it alone would remove. Its total share "
        "is what is left to it when all the others are known. Its Shapley share splits joint effects fairly, so that "
        "these shares and the simulator's own randomness add up to 100%. Ranges are 90% intervals."
        + " The inputs are dependent, so go by the Shapley shares." * dependent
        + " The variance is summed over all the values of a run." * outputs.together,
    )
    for k, place, label in outputs.shown():
        own = {kind: part[:, :, k] for kind, part in shares.items()}
        draft.answer(_QUESTION, _in_words(own, names, label))
        bars = min(len(names), _MOST_BARS)
        chart = functools.partial(_bars, result, None if outputs.together else place, bars)
        draft.draw(
            _SECTION, f"What makes {label} vary.", {"Shares of the variance": chart}, height=1.3 + 0.36 * bars
        )
        draft.add(_SECTION, _table(own, names, label if outputs.several else "input"))
    return result


def _bars(result: Sensitivity, output: int | None, most: int, ax: "Axes") -> None:
    plot.sensitivity(result, output=output, most=most, ax=ax)


def _in_words(shares: dict[str, np.ndarray], names: tuple[str, ...], label: str) -> str:
    (value, lower, upper), noise = shares["shapley"], shares["noise"][0, 0]
    order = np.argsort(-value, kind="stable")
    if not value.any() and not noise:
        return f"None: in this model, {label} does not vary."
    first, *others = order
    if value[first] < _IDLE:
        parts = [f"No input explains as much as 1% of the variance of {label}."]
    else:
        ends = percent(lower[first]), percent(upper[first])
        interval = f" (90% interval {ends[0]} to {ends[1]})" * (ends[0] != ends[1])
        lead = f"The input that matters most to {label} is" if others else f"The only input of {label} is"
        parts = [f"{lead} {names[first]}, with {percent(value[first])} of its variance{interval}."]
        if following := [i for i in others[:3] if value[i] >= 2 * _IDLE]:
            shown = listed([f"{names[i]} ({percent(value[i])})" for i in following])
            parts.append(f"Then come{'s' * (len(following) == 1)} {shown}.")
            if upper[following[0]] + 0.005 > lower[first]:
                parts.append("The first two are too close to rank.")
        if idle := [names[i] for i in others if max(upper[i], shares["total"][2, i]) < _IDLE]:
            parts.append(f"Less than 1% {'each ' * (len(idle) > 1)}comes from {listed(idle)}.")
    if noise >= 0.005:
        parts.append(f"The simulator's own randomness, as the model sees it, makes up {percent(noise)}.")
    return " ".join(parts)


def _table(shares: dict[str, np.ndarray], names: tuple[str, ...], corner: str) -> Rows:
    def cell(kind: str, i: int) -> str:
        value, lower, upper = (f"{100 * share:.1f}" for share in shares[kind][:, i])
        return f"{value}%" + f" ({lower}–{upper})" * (lower != upper)

    order = np.argsort(-shares["shapley"][0], kind="stable")
    rows = [
        (names[i], *(cell(kind, i) for kind in ("shapley", "first", "total"))) for i in order[:_MOST_ROWS]
    ]
    if len(rest := order[_MOST_ROWS:]):
        rows.append((f"{len(rest)} more", f"{100 * shares['shapley'][0, rest].sum():.1f}%", "", ""))
    if shares["noise"][0, 0] > 5e-4:
        rows.append(("own randomness", cell("noise", 0), "", ""))
    return Rows((corner, "Shapley", "first order", "total"), rows)


def advise(draft: Draft, result: Sensitivity, outputs: Outputs, laws: Inputs) -> None:
    """What a trusted model's shares suggest."""
    first = _read(result, outputs, "first")[0]
    for k, _, label in outputs.shown():
        if first[best := first[:, k].argmax(), k] >= 0.1 and laws.dimension > 1:
            draft.advice.append(
                f"To narrow the spread of {label}, pin down {result.names[best]} first: knowing it would remove "
                f"{percent(first[best, k])} of the variance, on average."
            )


def question_noise(draft: Draft, result: Sensitivity, outputs: Outputs) -> None:
    """Without repeated runs, a fit cannot tell randomness from structure that it has missed."""
    if (noise := _read(result, outputs, "noise")[0].max()) >= 0.1:
        draft.advice.append(
            f"The model puts {'up to ' * outputs.several}{percent(noise)} of the variance down to randomness. If the "
            "simulator always gives the same result for the same inputs, that part is the model's error instead, "
            "and the shares and probabilities are rough until you add runs."
        )


def effects(draft: Draft, view: View, outputs: Outputs, laws: Inputs | None) -> None:
    """Pictures of the mean output given each input."""
    if not draft.drawing:
        return
    with draft.attempt("the inputs' effects"):
        found = main_effects(view.model, laws, draft.key)[0]
        for _, place, label in outputs.shown():
            most = _MOST_EFFECTS // (2 if outputs.several else 1)
            shown = sorted(found, key=lambda effect, place=place: -effect.size[place])[:most]
            ends = np.concatenate(
                [e.values[:, place] + s * e.half_width[:, place] for e in shown for s in (-1, 1)]
            )
            charts = [
                (f"The effect of {effect.name}", functools.partial(_effect, effect, place, label, ends))
                for effect in shown
            ]
            caption = (
                f"The mean of {label} as one input moves and the others vary by their laws, all on one scale. "
                "The shading is the model's own uncertainty, as a 90% band."
            )
            caption += f" These are the {most} largest effects." * (len(found) > most)
            draft.draw("Effects of the inputs", caption, charts, small=True)


def _effect(effect: Effect, place: int, label: str, ends: np.ndarray, ax: "Axes") -> None:
    draw_effect(ax, effect, place)
    ax.update_datalim([(effect.at[0], ends.min()), (effect.at[0], ends.max())])
    ax.autoscale_view()
    ax.set_ylabel(literal(label))
    if not effect.labels:
        ax.locator_params(axis="x", nbins=3)
