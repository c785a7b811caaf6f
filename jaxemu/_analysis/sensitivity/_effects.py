"""Main effects: the mean of the output, given one input."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxemu._errors import InputError
from jaxemu._inputs.checks import as_key
from jaxemu._inputs.joint import Inputs, InputsLike, from_scores, to_scores
from jaxemu._inputs.quasi import as_unit, reversed_directions, scrambled_block
from jaxemu._model.view import map_keys
from jaxemu._staging.tracing import Data, to_device
from jaxemu._types import Key
from jaxemu_kernels.staging import kernel

from ._conditional import chain_length, randomness, redraw, regression, tied_inputs
from ._response import Model, Problem, Response, Target, read_problem

_GRID = 21
_DRAWS = 24
# Points for the best estimate, and for each plausible simulator's difference from it, in each of two halves.
_ROWS, _DRAW_ROWS = 256, 16


class Effect(NamedTuple):
    """One input's main effect at up to 21 of its values."""

    name: str
    at: np.ndarray
    labels: tuple[str, ...] | None
    """Of the categories at those positions."""
    continuous: bool
    values: np.ndarray
    """`(len(at), k)`."""
    half_width: np.ndarray
    """Of the 90% band that the model's own uncertainty leaves."""
    size: np.ndarray
    """`(k,)`: the effect's variance, roughly."""


def main_effects(
    model: Model, inputs: "InputsLike | None", key: Key, target: Target = "mean"
) -> tuple[list[Effect], Problem]:
    """Each input's effect between its 1% and 99% quantiles. Dependent inputs move with it."""
    from scipy import special

    key, problem = as_key(key), read_problem(model, inputs, target)
    response, laws = problem.response, problem.inputs
    grid, tied = _grid(laws), tied_inputs(laws)
    steps = chain_length(laws, tied, np.eye(laws.dimension, dtype=bool), key)
    shared = laws, reversed_directions(laws.dimension), grid, key, steps, tied
    values, best = np.asarray(_means(response.plausible(None), *shared, _ROWS), float)
    values = values.mean(axis=2)
    if not np.isfinite(values).all():
        raise InputError(
            "model is NaN or infinite for some values that the inputs can take; narrow their laws"
        )
    half_width = np.zeros_like(values)
    if problem.uncertain:
        keys = jax.random.split(key, _DRAWS)
        drawn = map_keys(lambda draw: _means(response.plausible(draw), *shared, _DRAW_ROWS), keys, response)
        moves = np.array(drawn, float)[:, 1] - best
        square, noise = (moves.mean(axis=3) ** 2).mean(axis=0), (moves.std(axis=3) ** 2).mean(axis=(0, 2))
        half_width = 1.645 * problem.inflation * np.sqrt(np.maximum(square - noise[:, None], square / 4))
    effects, points = [], np.asarray(from_scores(laws, grid), float)
    for i, (name, law) in enumerate(zip(laws.names, laws.laws, strict=True)):
        at, rows = np.unique(points[:, i], return_index=True)
        labels = law.levels and tuple(law.levels[round(value)] for value in at)
        # Each value stands for the probability that is nearer to it than to its neighbours.
        levels = special.ndtr(np.asarray(grid, float)[rows, i])
        ordered = np.sort(levels)
        weights = np.diff(np.r_[0, (ordered[1:] + ordered[:-1]) / 2, 1])[levels.argsort().argsort()]
        centred = values[i, rows] - np.average(values[i, rows], axis=0, weights=weights)
        size = np.average(centred**2, axis=0, weights=weights)
        effects.append(
            Effect(name, at, labels, law.kind == "continuous", values[i, rows], half_width[i, rows], size)
        )
    return effects, problem


def _grid(inputs: Inputs) -> jax.Array:
    """`(_GRID, d)` scores: of evenly spaced values, or of all the atoms if they are few."""
    scores = to_device(np.outer([-2.326, 2.326], np.ones(inputs.dimension)))
    lower, upper = np.asarray(from_scores(inputs, scores), float)
    values = np.linspace(lower, upper, _GRID)
    for i, law in enumerate(inputs.laws):
        if law.kind != "continuous" and len(law.atoms[0]) <= _GRID:
            values[:, i] = np.resize(np.asarray(law.atoms[0]), _GRID)
    return to_scores(inputs, to_device(values))


@kernel("tied", "rows")
def _means(
    response: Response,
    inputs: Inputs,
    directions: Data,
    grid: jax.Array,
    key: jax.Array,
    steps: jax.Array | int,
    tied: tuple[int, ...],
    rows: int,
) -> jax.Array:
    """`(2, d, _GRID, 2, k)` averages over each of two independent halves: of all its rows, and of its first few."""
    response = response.prepared()
    noise = ndtri(as_unit(scrambled_block(key, directions, jnp.int32(0), rows, 2))).T
    random = randomness(key, noise)

    def mean(step: tuple[jax.Array, jax.Array]) -> jax.Array:
        keep, score = step
        scores = jnp.where(keep[None], score, noise)
        if inputs.copula is not None:
            regress = regression(jnp.asarray(inputs.copula.correlation), keep)
            start = jnp.where(keep[None], score, regress(scores))
            scores = redraw(inputs, tied, 2 * steps, random, start, keep, regress)
        values = response.values(from_scores(inputs, scores, response.columns))
        values = values.reshape(2, rows, -1)
        return jnp.stack([values.mean(axis=1), values[:, :_DRAW_ROWS].mean(axis=1)])

    keeps = jnp.repeat(jnp.eye(inputs.dimension, dtype=bool), _GRID, axis=0)
    return lax.map(mean, (keeps, grid.T.ravel())).swapaxes(0, 1).reshape(2, inputs.dimension, _GRID, 2, -1)
