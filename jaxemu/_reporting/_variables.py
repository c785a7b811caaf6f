"""The joint law of several variables: a model's inputs, or a latent law or an `Inputs` on a page of its own."""

import functools
import itertools
from typing import TYPE_CHECKING

import numpy as np

from jaxemu._inputs.joint import Inputs, from_scores
from jaxemu._inputs.quasi import normal_points
from jaxemu._model.latent_law import Law
from jaxemu._model.report import Report
from jaxemu._staging.tracing import to_device
from jaxemu.plot._axes import literal

from ._blocks import Block, Rows, Verdict
from ._draft import TRUST, Draft
from ._failure import histogram
from ._words import counted, digits_for, listed, number, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CHARTS = 8
_DRAWS = 4096


def _three(values: np.ndarray) -> list[str]:
    return [number(value, digits_for(values.tolist(), values[2] - values[0])) for value in values]


def table_of(inputs: Inputs) -> list[Block]:
    """Each input's law in a line, and their dependence in a sentence."""
    scores = to_device(np.outer([-1.6448536, 0, 1.6448536], np.ones(inputs.dimension)))
    rows = []
    for name, law, values in zip(
        inputs.names, inputs.laws, np.asarray(from_scores(inputs, scores), float).T, strict=True
    ):
        low, median, high = _three(values)
        text = f"median {median}; 90% from {low} to {high}"
        if law.levels:
            atoms = zip(*map(np.asarray, law.atoms), strict=True)
            text = listed([f"{law.levels[round(float(at))]} ({percent(float(mass))})" for at, mass in atoms])
        plain = law.kind != "continuous" or law.family.endswith("bounded")
        rows.append((name, law.kind if plain else law.family, text))
    if inputs.copula is None:
        dependence = ["They are independent of each other."] * (inputs.dimension > 1)
    else:
        dependence = [_dependence(np.asarray(inputs.copula.correlation), inputs.names, "their normal scores")]
    return [Rows(("input", "law", "values"), rows), *dependence]


def _pairs(correlation: np.ndarray) -> list[tuple[int, int]]:
    return sorted(
        itertools.combinations(range(len(correlation)), 2), key=lambda pair: -abs(correlation[pair])
    )


def _dependence(correlation: np.ndarray, names: tuple[str, ...], of: str) -> str:
    pairs = [pair for pair in _pairs(correlation)[:5] if abs(correlation[pair]) >= 0.05]
    if not pairs:
        return f"No two of {of} have a correlation of 0.05 or more."
    words = [f"{correlation[i, j]:.2f} ({names[i]} with {names[j]})" for i, j in pairs]
    return f"The strongest correlation{'s' * (len(pairs) > 1)} of {of}: {listed(words)}."


def describe(draft: Draft, law: Law | Inputs) -> tuple[str, str]:
    """Write the page, and give its subject and its subtitle."""
    noise, known = normal_points(_DRAWS, law.dimension), law if isinstance(law, Inputs) else None
    draws = np.asarray(law.from_normal(noise) if isinstance(law, Inputs) else law.transform(noise), float)
    names = known.names if known else tuple(f"z{i + 1}" for i in range(law.dimension))
    levels = known.levels if known else (None,) * law.dimension
    fit = getattr(law, "report", None)
    if isinstance(fit, Report) and not fit.converged:
        draft.verdict = Verdict("Do not rely on this law yet: its fit did not meet its own checks.", "bad")
        draft.answer(TRUST, f"The fit itself warned: {fit.reason}.")
    else:
        draft.verdict = Verdict("This is a law of variables, with no output that runs could test.", "care")
    draft.advice.append("Compare the ranges and the pictures below with what you know of these variables.")

    ranks = np.array(
        [np.searchsorted(own := np.sort(c), c) + np.searchsorted(own, c, "right") for c in draws.T], float
    )
    ranks -= ranks.mean(axis=1, keepdims=True)
    ranks /= np.maximum(np.linalg.norm(ranks, axis=1, keepdims=True), 1)
    correlation = ranks @ ranks.T
    if law.dimension > 1:
        draft.answer("How do the variables move together?", _dependence(correlation, names, "their ranks"))
    quantiles = np.quantile(draws, [0.05, 0.5, 0.95], axis=0).T
    rows = [(name, *_three(values)) for name, values in zip(names, quantiles, strict=True)]
    draft.add(
        "The variables", *table_of(known) if known else [Rows(("variable", "5%", "median", "95%"), rows)]
    )

    def label(ax: "Axes", *columns: int) -> None:
        for axis, i in zip((ax.xaxis, ax.yaxis), columns, strict=False):
            axis.set_label_text(literal(names[i]))
            if own := levels[i]:
                axis.set_ticks(range(len(own)), [literal(level) for level in own])

    def alone(i: int, ax: "Axes") -> None:
        histogram(ax, draws[:, i], names[i], None, "draws")
        label(ax, i)

    def together(pair: tuple[int, int], ax: "Axes") -> None:
        ax.scatter(*draws[:1024, pair].T, s=4, alpha=0.4, linewidths=0, rasterized=True)
        label(ax, *pair)

    charts = [
        (f"The law of {name}", functools.partial(alone, i)) for i, name in enumerate(names[:_MOST_CHARTS])
    ]
    draft.draw("The variables", "The law of each variable, or of the first few.", charts, small=True)
    charts = [
        ("Draws of two variables", functools.partial(together, pair)) for pair in _pairs(correlation)[:4]
    ]
    draft.draw("The variables", "Draws of the pairs that are most strongly correlated.", charts, small=True)
    return "the inputs" if known else "a latent law", f"A joint law of {counted(law.dimension, 'variable')}."
