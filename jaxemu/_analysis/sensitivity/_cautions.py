"""Ways in which a model's runs can disagree with the inputs' laws or with its own claims, and so mislead."""

import jax
import numpy as np

from jaxemu._errors import warn_accuracy
from jaxemu._inputs.joint import Inputs, from_scores
from jaxemu._inputs.quasi import normal_points
from jaxemu._model.training import held_out_of, training_of
from jaxemu._model.view import View
from jaxemu._staging.tracing import is_traced, to_device


def caution(message: str) -> list[str]:
    """Warn, and return the same sentence as a note for the printed table."""
    warn_accuracy(message)
    return [message]


def beyond_the_runs(view: View, inputs: Inputs) -> list[str]:
    """Whether a tenth or more of some input's law lies clearly outside the range of the runs."""
    columns = view.columns
    if columns.extent is None or is_traced(columns, inputs, results=True):
        return []
    lower, upper = np.asarray(columns.extent, float)
    scores = to_device(np.tile(normal_points(256, 1), inputs.dimension))
    points = np.asarray(jax.device_get(from_scores(inputs, scores, columns)), float)
    margin = (upper - lower) / 4 + 1e-5 * np.abs(upper)
    outside = ((points < lower - margin) | (points > upper + margin)).mean(axis=0)
    if outside.max() < 0.1:
        return []
    return caution(
        f"{outside.max():.0%} of the law of {inputs.names[outside.argmax()]!r} lies well outside the runs that the "
        "model was fitted to, where it can only guess. Add runs there, or narrow that law."
    )


def unlike_the_runs(view: View) -> list[str]:
    """Whether the runs that the model keeps are clearly not independent and uniform over their range."""
    training = training_of(view.model)
    if training is None:
        return []
    values = training.x
    values = np.unique(values.reshape(-1, values.shape[-1]), axis=0)
    values = values[:, [len(np.unique(column)) > 20 for column in values.T]]
    if not values.size:
        return []
    count, size = values.shape
    ranks = (values.argsort(axis=0).argsort(axis=0) + 0.5) / count
    uneven = np.abs(ranks - (values - values.min(axis=0)) / np.ptp(values, axis=0)).max()
    linked = np.abs(np.atleast_2d(np.corrcoef(ranks.T)) - np.eye(size)).max()
    # Both limits lie far out in the statistics' laws for uniform and independent runs.
    if uneven < max(0.15, 2.2 / count**0.5) and linked < max(0.3, 4.2 / count**0.5):
        return []
    return caution(
        "The model's runs are far from independent and uniform, so these shares may describe inputs that never "
        "occur. Pass the inputs' laws, or jaxemu.Inputs.from_data(x)."
    )


def understatement(view: View) -> np.ndarray | None:
    """For each output, by what factor held-out errors exceed those that the model claims, if it knows them.

    An error moves a variance in proportion to the output's distance from its mean, so runs are weighted by the
    square of that, as in a sandwich estimator. A stationary process tends to be too sure of just those extremes.
    """
    from scipy import special

    from jaxemu._methods.gp import GaussianProcess

    if is_traced(view, results=True):
        return None
    if (kept := held_out_of(view.model)) is not None:
        parts = kept.y, kept.mean, kept.sd**2
    elif isinstance(view.model, GaussianProcess):  # Other models would have to be fitted again.
        parts = view.model.leave_one_out()[1:]
    else:
        return None
    y, mean, variance = (np.asarray(part, float).reshape(len(part), -1) for part in parts)
    weights = (mean - mean.mean(axis=0)) ** 2
    terms, claimed = np.nan_to_num(weights * (y - mean) ** 2), (weights * variance).sum(axis=0)
    terms /= np.where(claimed > 0, claimed, np.inf)
    # A few runs may carry the ratio. Satterthwaite's degrees of freedom allow for that at the 90% level.
    ratio, scatter = terms.sum(axis=0), len(terms) * terms.var(axis=0)
    freedom = np.maximum(2 * ratio**2 / np.maximum(scatter, 1e-300), 2)
    return np.maximum(np.sqrt(ratio) * special.stdtrit(freedom, 0.95) / special.ndtri(0.95), 1)
