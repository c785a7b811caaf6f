"""What the output will be, and how likely it is to fail."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxemu._errors import InputError
from jaxemu._inputs.joint import Inputs, from_scores
from jaxemu._model.view import View
from jaxemu._staging.tracing import to_device
from jaxemu.plot._axes import literal
from jaxemu.risk import probability
from jaxemu.risk._result import Probability

from ._blocks import Rows
from ._draft import FAILURE, Draft, Event
from ._outputs import Outputs
from ._spread import Spread, spreads
from ._trust import add_runs
from ._words import MOST_OUTPUTS, chance, digits_for, listed, number, odds

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SECTION = "The output's law"
_LEVELS = np.array([0.01, 0.05, 0.5, 0.95, 0.99])
_RAREST = 1e-3
"""Where the exceedance curve ends. Beyond it, only `risk.probability` is exact enough."""
_SAMPLING_ONLY = "This model does not know its own uncertainty, so the interval allows only for sampling."
_NO_THRESHOLD = (
    "To learn how likely failure is, say what failure means: --above T or --below T (in Python, threshold=)."
)


class Chance(NamedTuple):
    """A probability with its 90% interval."""

    value: float
    lower: float
    upper: float

    def in_words(self, what: str, noun: str = "run") -> str:
        if self.value == 0:
            return f"No case was found in which {what}. The probability is likely to be below {chance(self.upper)}."
        if self.value >= 1:
            return (
                f"In every case found, {what}. The probability is likely to be at least {chance(self.lower)}."
            )
        value, lower, upper = (chance(end, 2 if self.upper > 1.1 * self.lower else 3) for end in self)
        value += odds(self.value, noun)
        return f"The probability that {what} is {value}. Its 90% interval is {lower} to {upper}."


def record(draft: Draft, outputs: Outputs, chances: list[Chance]) -> None:
    """Put the probabilities among the numbers, and say so if the model behind them is in question."""
    draft.numbers["probability"] = dict(
        zip(Chance._fields, map(outputs.gathered, np.array(chances).T), strict=True)
    )
    if outputs.several:
        draft.advice.append(
            "The one threshold was applied to every output; choose one with --output (output=)."
        )
    if draft.failed:
        draft.answer(FAILURE, "The model failed a check, so the truth may well lie outside the interval.")


def no_threshold(draft: Draft) -> None:
    draft.advice.append(_NO_THRESHOLD)


def describe(draft: Draft, view: View, outputs: Outputs, laws: Inputs, *, suggests: View) -> None:
    """`suggests` is the model that can choose more runs, of which `view` may be a function."""
    found: list[Spread] = []
    with draft.attempt("the output's law"):
        made = spreads(view, laws, outputs.places[:MOST_OUTPUTS], draft.key)
        if not all(np.isfinite(part).all() for spread in made for part in spread):
            raise InputError("the model is NaN or infinite for some values that the inputs can take")
        found = made
    draft.numbers["quantiles"] = {}
    for (_, _, label), spread in zip(outputs.shown(), found, strict=False):
        quantiles = spread.quantiles(_LEVELS)
        _, low, median, high, _ = _as_text(quantiles)[0]
        draft.numbers["quantiles"][label] = dict(zip(map(str, _LEVELS), quantiles[0], strict=True))
        draft.answer(
            "What will the output be?",
            f"In nine runs out of ten, {label} lies between {low} and {high}. Its median is {median}.",
        )

    event, results = draft.event, {}
    if event is None:
        no_threshold(draft)
    else:
        results = _probabilities(draft, view, outputs, laws, event, suggests)
    for (_, place, label), spread in zip(outputs.shown(), found, strict=False):
        marked = _as_chance(results[place]) if place in results else None
        charts = {
            f"The law of {label}": functools.partial(_histogram, spread, label, event),
            "The exceedance curve": functools.partial(_exceedance, spread, label, event, marked),
        }
        caption = (
            f"The law of {label} when the inputs vary by theirs, and the probability that a run lies "
            f"{event.side if event else 'above'} each value."
        )
        draft.draw(
            _SECTION, caption + " The shading is the model's own uncertainty." * len(spread.drawn[:1]), charts
        )
        value, lower, upper = _as_text(spread.quantiles(_LEVELS))
        rows = [
            (f"{p:.0%}", v, f"{a} to {b}") for p, v, a, b in zip(_LEVELS, value, lower, upper, strict=True)
        ]
        width = 3 if len(spread.drawn) else 2
        draft.add(_SECTION, Rows(("quantile", label, "90% interval")[:width], [row[:width] for row in rows]))


def _as_text(quantiles: np.ndarray) -> list[list[str]]:
    digits = digits_for(quantiles[0].tolist(), quantiles[0, -1] - quantiles[0, 0])
    return [[number(value, digits) for value in row] for row in quantiles]


def _as_chance(result: Probability) -> Chance:
    return Chance(float(result.value), float(result.lower), float(result.upper))


def _probabilities(
    draft: Draft, view: View, outputs: Outputs, laws: Inputs, event: Event, suggests: View
) -> dict[int, Probability]:
    results = {}
    for place, label in zip(outputs.places, outputs.labels, strict=True):
        with draft.attempt(
            f"the probability that {label} is {event}", f"The probability that {label} is {event}"
        ):
            results[place] = result = probability(
                view.model, laws, event.threshold, key=draft.key, below=event.below, output=place
            )
            text = _as_chance(result).in_words(f"{label} is {event}")
            if 0 < result.value < 0.1 and not outputs.several and (point := _likeliest(result, laws)):
                text += f" It fails most readily near {point}."
            draft.answer(FAILURE, text)
    chances = [_as_chance(results[i]) if i in results else Chance(*[np.nan] * 3) for i in outputs.places]
    if not view.uncertain:
        draft.answer(FAILURE, _SAMPLING_ONLY)
    record(draft, outputs, chances)
    if any(c.value > 0 and c.upper > 2 * c.lower for c in chances):
        flag = f" with --{event.side} {number(event.threshold, 8)}"
        draft.advice.append(
            add_runs(suggests, "near the threshold to narrow the probability's interval", flag)
        )
    return results


def _likeliest(result: Probability, laws: Inputs) -> str:
    """The inputs that stand furthest from their medians at the most likely failure."""
    point, shares = np.asarray(result.design_point, float), np.asarray(result.importance, float)
    ends = np.asarray(from_scores(laws, to_device(np.outer([-0.6, 0.6], np.ones(len(point))))), float)
    unusual = (point < ends[0]) | (point > ends[1]) | np.array(list(map(bool, laws.levels)))
    order = [i for i in np.argsort(-shares, kind="stable")[:3] if shares[i] >= 0.1 and unusual[i]]
    if np.isnan(point).any() or not order:
        return ""

    def value(i: int) -> str:
        levels = laws.levels[i]
        return (
            levels[round(point[i])]
            if levels
            else number(point[i], digits_for([point[i]], np.ptp(ends[:, i])))
        )

    return listed([f"{laws.names[i]} = {value(i)}" for i in order])


def mark_threshold(ax: "Axes", event: Event | None) -> None:
    """A line at the threshold, unless that lies so far out that it would squeeze the rest."""
    low, high = ax.get_xlim()
    if event is not None and 3 * low - 2 * high < event.threshold < 3 * high - 2 * low:
        ax.axvline(event.threshold, color="C3", linestyle="--", linewidth=1, label="threshold")


def histogram(ax: "Axes", values: np.ndarray, label: str, event: Event | None, noun: str = "runs") -> None:
    """Of all but the most extreme values. Where they take few values, each has a bar of its own."""
    low, high = np.quantile(values, [0.002, 0.998], method="inverted_cdf")
    atoms, counts = np.unique(values[(low <= values) & (values <= high)], return_counts=True)
    if len(atoms) <= 60 or high - low < 1e-12 * abs(high):
        ax.vlines(atoms, 0, 100 * counts / len(values), linewidth=3)
    else:
        step = (high - low) / 50
        whole = (atoms == atoms.round()).all()  # Every bar must then hold as many whole numbers as the next.
        edges = (
            np.arange(low - 0.5, high + np.ceil(step), np.ceil(step)) if whole else np.linspace(low, high, 51)
        )
        ax.stairs(100 * np.histogram(values, edges)[0] / len(values), edges, fill=True, alpha=0.75)
    mark_threshold(ax, event)
    ax.locator_params(axis="x", nbins=6)
    ax.set(xlabel=literal(label), ylabel=f"% of {noun}", ylim=(0, None))
    if ax.get_legend_handles_labels()[0]:
        ax.legend()


def _histogram(spread: Spread, label: str, event: Event | None, ax: "Axes") -> None:
    histogram(ax, spread.runs, label, event)


def _exceedance(spread: Spread, label: str, event: Event | None, marked: Chance | None, ax: "Axes") -> None:
    below = event is not None and event.below
    chances = np.r_[np.geomspace(_RAREST, 0.5, 60), 1 - np.geomspace(0.45, 0.005, 25)]
    best, lower, upper = spread.quantiles(chances if below else 1 - chances)
    if len(spread.drawn):
        ax.fill_betweenx(chances, lower, upper, alpha=0.25, linewidth=0, label="90% interval")
    ax.plot(best, chances, label="best estimate")
    ax.set(
        xlabel=literal(label), ylabel=f"probability of a run {'below' if below else 'above'}", yscale="log"
    )
    floor = _RAREST
    if event is not None and marked is not None and marked.value > 0:
        floor = min(floor, max(marked.lower, marked.value / 100) / 2)
        ax.vlines(event.threshold, max(marked.lower, floor / 2), marked.upper, color="C3")
        ax.plot(event.threshold, marked.value, "o", color="C3", label="at the threshold")
    ax.set_ylim(floor, 1.3)
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right" if below else "lower left")
