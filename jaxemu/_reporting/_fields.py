"""The page on a field over a domain: its mean, its spread, a few draws, and where it may fail."""

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxemu import plot
from jaxemu._errors import InputError, warn_accuracy
from jaxemu._model.view import View
from jaxemu._staging import progress
from jaxemu.domains import Grid
from jaxemu.domains._patches import region_of
from jaxemu.domains._region import Region

from ._draft import FAILURE, Draft, Event
from ._failure import Chance, histogram, no_threshold, record
from ._maps import BAND_LEVELS, bands, map_of
from ._outputs import Outputs
from ._words import counted, digits_for, number, percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUESTION = "What does the field look like?"
_BATCH_VALUES, _MOST_VALUES = 2**22, 2**26


class _Places(NamedTuple):
    """Where a field is looked at."""

    region: Region | None
    """`None` if it has too many dimensions to be drawn."""
    x: np.ndarray | None
    shape: tuple[int, ...]


class _Draws(NamedTuple):
    """What is kept of many draws. Arrays have the points and then the outputs last."""

    first: np.ndarray
    """The first batch."""
    extremes: np.ndarray
    """`(draws, k)`: each draw's value that is nearest to failure."""
    mean: np.ndarray
    sd: np.ndarray
    failing: np.ndarray


def _places(view: View) -> _Places:
    domain = getattr(view.model, "domain", None)
    region = region_of(Grid(view.shape(None)) if domain is None else domain)
    if region.dimension > 3:
        x = np.asarray(region.probes()[1])
        return _Places(None, x, (len(x),))
    drawn, x, shape = region.picture()
    try:
        own = math.prod(view.shape(None)) == len(x)  # A field is quickest at its own nodes.
    except InputError:
        own = False
    return _Places(drawn, None if own else x, shape)


def _draws(draft: Draft, view: View, places: _Places, outputs: Outputs) -> _Draws:
    points = math.prod(places.shape)
    size = points * math.prod(view.output_shape)
    wanted = 1024 if view.is_sampled else 4096 if draft.event else 256
    batch = min(max(_BATCH_VALUES // size, 4), 256)
    count = max(min(wanted, _MOST_VALUES // size) // batch, 1)
    event = draft.event or Event(np.inf, False)
    sign, extremes, first, sums = -1 if event.below else 1, [], np.zeros(0), np.zeros((3, 1, 1))
    for i in range(count):
        progress.step(f"drawing fields, batch {i + 1} of {count}")
        fields = view.model.sample(jax.random.fold_in(draft.key, i), places.x, num=batch)
        fields = np.asarray(view.outputs_last(fields), float).reshape(batch, points, -1)[:, :, outputs.places]
        first = first if i else fields
        gaps, failing = fields - first[0], sign * fields > sign * event.threshold
        sums = sums + np.array([part.mean(axis=0) for part in (gaps, gaps**2, failing)]) / count
        extremes.append(sign * np.nanmax(sign * fields, axis=1))
    sd = np.sqrt(np.maximum(sums[1] - sums[0] ** 2, 0))
    return _Draws(first, np.concatenate(extremes), first[0] + sums[0], sd, sums[2] + 0 * sd)


def describe(draft: Draft, view: View, outputs: Outputs) -> int:
    """Everything after the validation. Gives the number of points at which the field was looked at."""
    model, places, event = view.model, _places(view), draft.event
    draws, points = _draws(draft, view, places, outputs), math.prod(places.shape)

    def read(values: jax.Array) -> np.ndarray:
        return np.asarray(view.outputs_last(values), float).reshape(points, -1)[:, outputs.places]

    mean, sd, failing = draws.mean, draws.sd, draws.failing
    if not view.is_sampled:
        progress.step("working out the mean and the spread")
        mean, sd = read(model.mean(places.x)), np.sqrt(read(model.variance(places.x)))
        if event is not None:
            failing = read(model.exceedance(places.x, event.threshold))
            failing = 1 - failing if event.below else failing

    def named(label: str) -> str:
        return label if outputs.several or view.output_names else "the field"

    for k, _, label in outputs.shown():
        scale = float(np.nanmax(sd[:, k]) + np.nanmax(mean[:, k]) - np.nanmin(mean[:, k]))
        moments = (
            f"{_range(mean[:, k], scale)}, and its standard deviation {_range(sd[:, k], np.nanmax(sd[:, k]))}"
        )
        draft.answer(_QUESTION, f"The mean of {named(label)} {moments}.")
        section = outputs.heading("The field", label)
        _pictures(draft, section, places, draws.first[..., k], mean[:, k], sd[:, k], failing[:, k])
        word = "lowest" if event and event.below else "highest"
        values = draws.first[..., k][np.isfinite(draws.first[..., k])]
        charts = {
            "The law of its values": functools.partial(_law, values, "value at a point", event, "values"),
            f"The law of its {word} value": functools.partial(
                _law, draws.extremes[:, k], f"{word} value of a draw", event, "draws"
            ),
        }
        draft.draw(section, f"The values at all points together, and the {word} one of each draw.", charts)
    if np.size(getattr(model, "eigenvalues", ()) if hasattr(model.report, "modes") else ()) > 1:
        chart = {"The eigenvalues": lambda ax: plot.spectrum(model, ax=ax)}
        draft.draw("Modes", "The variance that each mode carries.", chart)

    if event is None:
        no_threshold(draft)
    else:
        chances = [
            _anywhere(draft, event, named(label), draws.extremes[:, k], failing[:, k])
            for k, label in enumerate(outputs.labels)
        ]
        draft.answer(FAILURE, "The interval allows for sampling, and takes the field's law as it is.")
        record(draft, outputs, chances)
    draft.advice.append(
        "Write draws of the field for your simulator with jaxemu sample (in Python, model.sample)."
    )
    return points


def _range(values: np.ndarray, scale: float) -> str:
    ends = [float(np.nanmin(values)), float(np.nanmax(values))]
    low, high = (number(end if abs(end) > 1e-6 * scale else 0.0, digits_for(ends, scale)) for end in ends)
    return f"is {low} everywhere" if low == high else f"runs from {low} to {high}"


def _anywhere(draft: Draft, event: Event, label: str, extremes: np.ndarray, failing: np.ndarray) -> Chance:
    """The share of the draws that fail at some point, with Clopper and Pearson's interval."""
    from scipy.special import betaincinv

    count, total = (
        int((extremes < event.threshold if event.below else extremes > event.threshold).sum()),
        len(extremes),
    )
    lower = betaincinv(count, total - count + 1, 0.05) if count else 0.0
    upper = betaincinv(count + 1, total - count, 0.95) if count < total else 1.0
    result, what = Chance(count / total, float(lower), float(upper)), f"{label} is {event} somewhere"
    share = float(np.nanmean(failing))
    draft.answer(
        FAILURE,
        f"{result.in_words(what, 'draw')} This is from {counted(total, 'draw')} at {counted(len(failing), 'point')}; "
        f"a finer mesh or more modes can raise it. On average, {percent(share)} of the points fail.",
    )
    if count < 10:
        warn_accuracy(
            f"{count or 'none'} of {total:,} draws of {label} went {event}, so go by the upper end of that "
            "probability's interval; jaxemu.risk.probability on a function of the latent vector reaches rarer events"
        )
    return result


def _law(values: np.ndarray, label: str, event: Event | None, noun: str, ax: "Axes") -> None:
    histogram(ax, values, label, event, noun)


def _pictures(
    draft: Draft,
    section: str,
    places: _Places,
    draws: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    failing: np.ndarray,
) -> None:
    region, shape = places.region, places.shape
    if region is None or not draft.drawing:
        return
    solid = region.dimension == 3
    # A map of what is the same everywhere would show only its rounding errors.
    maps = [("mean", mean, np.nanmax(sd), {}), ("standard deviation", sd, np.nanmax(sd), {"cmap": "magma"})]
    if draft.event is not None:
        maps.append(
            (f"probability of lying {draft.event}", failing, np.nanmax(failing), {"cmap": "Reds", "vmin": 0})
        )
    charts = {
        f"The {title}": map_of(values.reshape(shape), region, title, **style)
        for title, values, scale, style in maps
        if np.nanmax(values) - np.nanmin(values) > 1e-4 * scale
    }
    draft.draw(section, "The field's law at each point.", charts, solid=solid)
    if region.dimension == 1:
        x = region.coordinates if places.x is None or region.coordinates is not None else places.x
        quantiles = np.quantile(draws, BAND_LEVELS, axis=0)
        chart = {"Bands and draws": lambda ax: bands(ax, np.asarray(x)[:, 0], quantiles, draws[:4])}
        draft.draw(section, f"A few draws, and the bands that hold 50% and 90% of {len(draws)}.", chart)
        return
    scale = {"vmin": np.nanmin(draws[:2]), "vmax": np.nanmax(draws[:2])}
    charts = {
        f"Draw {i + 1}": map_of(draws[i].reshape(shape), region, f"draw {i + 1}", **scale) for i in range(2)
    }
    draft.draw(section, "Two draws, on one scale.", charts, solid=solid)
