"""Drawing some dependent inputs anew while the others are kept. All arrays hold `(n, d)` normal scores.

Under a Gaussian copula one step is exact. Under a vine, or where a kept input is discrete and so fixes only an
interval of its score, a Markov chain starts from the given point and runs until it has forgotten it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr, ndtri

from jaxemu._errors import InputError, warn_accuracy
from jaxemu._inputs.copulas import VineCopula
from jaxemu._inputs.joint import Inputs
from jaxemu._staging.tracing import float_type, is_traced
from jaxemu_kernels.staging import kernel

Regression = Callable[[jax.Array], jax.Array]
"""The mean of all scores given the kept ones, under the normal law with the copula's correlation."""

_MOST_STEPS = 512
# The part of its start that a chain may keep under any one condition. A share moves by less than half as much.
_MEMORY = 0.01


class Randomness(NamedTuple):
    """What all draws for `n` points share. In step t, point i takes row i + t of the pools."""

    last: jax.Array
    """`(n, d)` normal numbers for the last step, which is the only one that an exact draw takes."""
    normals: jax.Array
    levels: jax.Array
    exponentials: jax.Array


def randomness(key: jax.Array, last: jax.Array) -> Randomness:
    pool = jax.random.normal(key, (len(last) + 2 * _MOST_STEPS, last.shape[1] + 2), last.dtype)
    return Randomness(last, pool[:, 2:], ndtr(pool[:, 0]), -jnp.log(ndtr(pool[:, 1])))


def tied_inputs(inputs: Inputs) -> tuple[int, ...]:
    """The discrete and categorical inputs that depend on others."""
    if inputs.copula is None:
        return ()
    correlation = inputs.copula.correlation
    linked = (
        [True] * inputs.dimension if is_traced(correlation) else (np.asarray(correlation) != 0).sum(1) > 1
    )
    return tuple(i for i, kind in enumerate(inputs.kinds) if kind != "continuous" and linked[i])


def regression(correlation: jax.Array, keep: jax.Array) -> Regression:
    """For one `(d,)` choice of inputs to keep."""
    block = jnp.where(keep[:, None] & keep[None, :], correlation, jnp.eye(len(keep), dtype=correlation.dtype))
    gain = jnp.linalg.solve(block, jnp.where(keep[:, None], correlation, 0))
    return lambda scores: scores @ gain


def nested_regressions(correlation: jax.Array, ranks: jax.Array) -> Callable[[jax.Array], Regression]:
    """For a choice in each row that keeps the inputs of lowest `(n, d)` `ranks`. One factor serves all of them."""
    order = jnp.argsort(ranks, axis=1)
    factor = jnp.linalg.cholesky(correlation[order[:, :, None], order[:, None, :]])
    identity = jnp.broadcast_to(jnp.eye(len(correlation), dtype=factor.dtype), factor.shape)
    inverse, back = solve_triangular(factor, identity, lower=True), jnp.argsort(order, axis=1)

    def given(keep: jax.Array) -> Regression:
        def regress(scores: jax.Array) -> jax.Array:
            white = (inverse * jnp.take_along_axis(scores, order, axis=1)[:, None, :]).sum(axis=2)
            white = jnp.where(jnp.take_along_axis(keep, order, axis=1), white, 0)
            return jnp.take_along_axis((factor * white[:, None, :]).sum(axis=2), back, axis=1)

        return regress

    return given


def redraw(
    inputs: Inputs,
    tied: tuple[int, ...],
    steps: jax.Array | int,
    random: Randomness,
    start: jax.Array,
    keep: jax.Array,
    regress: Regression,
) -> jax.Array:
    """A draw given the inputs where `keep` holds."""
    copula = inputs.copula
    assert copula is not None
    factor, vine = jnp.linalg.cholesky(copula.correlation), isinstance(copula, VineCopula)
    precision, keep = jnp.linalg.inv(copula.correlation), jnp.broadcast_to(keep, start.shape)

    def move_free(scores: jax.Array, noise: jax.Array, stay: jax.Array | float) -> jax.Array:
        fresh = (1 - stay**2) ** 0.5 * noise @ factor.T
        return jnp.where(keep, scores, stay * scores + fresh + regress((1 - stay) * scores - fresh))

    if not tied and not vine:
        return move_free(start, random.last, 0.0)

    cells = [jnp.stack(inputs.laws[i].cell(inputs.laws[i].offsets(start[:, i]))) for i in tied]

    def move_tied(scores: jax.Array, level: jax.Array, turn: jax.Array) -> jax.Array:
        i = jnp.asarray(tied)[turn]
        mean, sd = scores[:, i] - scores @ precision[i] / precision[i, i], precision[i, i] ** -0.5
        lower, upper = cell = jnp.stack(cells)[turn]
        # Measured in the nearer tail, a far cell keeps its probability.
        side = jnp.where(lower + upper > 2 * mean, -sd, sd)
        ends = ndtr((cell - mean[None]) / side[None])
        drawn = mean + side * ndtri(ends[0] + (ends[1] - ends[0]) * level)
        usable = keep[:, i] & (drawn > lower) & (drawn < upper)
        return scores.at[:, i].set(jnp.where(usable, drawn, scores[:, i]))

    def log_weight(scores: jax.Array) -> jax.Array:
        """Both moves leave the normal law unchanged, so a vine needs only its ratio to that law."""
        if not isinstance(copula, VineCopula):
            return jnp.zeros_like(scores[:, 0])
        return copula.log_density(scores) + ((scores @ precision) * scores).sum(axis=1) / 2

    def step(count: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (scores, weight), left = state, steps - 1 - count
        normals, level, exponential = (
            lax.dynamic_slice_in_dim(pool, left, len(start)) for pool in random[1:]
        )
        turn = left // 2 if tied else left
        # Short moves get a chain out of the tails, where a vine's weight is large.
        stay = jnp.asarray([0.0, 0.7, 0.0, 0.95] if vine else [0.0] * 4, start.dtype)[turn % 4]
        moves = [lambda: move_free(scores, jnp.where(left == 0, random.last, normals), stay)]
        moves += [lambda: move_tied(scores, level, turn % len(tied))] * bool(tied)
        proposal = lax.switch(left % len(moves), moves)
        proposal = jnp.where(count < 0, start, proposal)
        new = log_weight(proposal)
        accept = (count < 0) | (weight - new <= exponential)
        return jnp.where(accept[:, None], proposal, scores), jnp.where(accept, new, weight)

    # The step before the first only weighs the start, so that the vine is compiled once.
    return lax.fori_loop(-1, steps, step, (start, jnp.zeros_like(start[:, 0])))[0]


def chain_length(inputs: Inputs, tied: tuple[int, ...], members: np.ndarray, key: jax.Array) -> int:
    """How many steps bring two chains with the same randomness together. It is 0 where no chain is needed."""
    if not tied and not isinstance(inputs.copula, VineCopula):
        return 0
    if is_traced(inputs, key, results=True):
        raise InputError(
            "inputs with a vine, or discrete and dependent ones, cannot be analysed under jit or grad"
        )
    steps = min(4 * max(len(tied), 1), _MOST_STEPS)
    while (memory := float(_memory(inputs, tied, steps, key, np.r_[members, ~members]))) > _MEMORY:
        if steps >= _MOST_STEPS:
            warn_accuracy(
                f"the inputs depend on each other so strongly that shares may be off by {memory / 2:.2g} beyond "
                "their intervals; put the most dependent ones in one of groups, or drop one"
            )
            break
        steps = min(steps * 3 // 2, _MOST_STEPS)
    return steps


@kernel("tied")
def _memory(
    inputs: Inputs,
    tied: tuple[int, ...],
    steps: jax.Array | int,
    key: jax.Array,
    keeps: jax.Array | np.ndarray,
) -> jax.Array:
    copula, keys = inputs.copula, jax.random.split(key, 3)
    assert copula is not None
    noises = jax.random.normal(keys[2], (3, 256, inputs.dimension), float_type())
    start, both = copula.scores(noises[2]), jax.vmap(randomness)(keys[:2], noises[:2])

    def gap(keep: jax.Array) -> jax.Array:
        def run(earlier: jax.Array, turn: jax.Array) -> tuple[jax.Array, jax.Array]:
            # The start goes on under randomness 0, and then both it and that result under randomness 1.
            which, origin = jnp.minimum(turn, 1), jnp.where(turn == 1, earlier, start)
            regress = regression(jnp.asarray(copula.correlation), keep)
            random = Randomness(*(part[which] for part in both))
            result = redraw(inputs, tied, steps, random, origin, keep, regress)
            return result, result

        ends = lax.scan(run, start, jnp.arange(3))[1]
        return jnp.where(keep, 0, jnp.abs(ends[1] - ends[2]).mean(axis=0))

    return lax.map(gap, keeps).max()
