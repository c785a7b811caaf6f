"""The loops of adaptive importance sampling.

Outside a trace they run in Python. Their steps then compile once for all models, and a new model compiles only
its own evaluation.
"""

import enum
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import lax

from jaxemu._staging.tracing import Data, namespace, on_host, to_device
from jaxemu._types import Flag
from jaxemu_kernels.reliability import importance
from jaxemu_kernels.reliability.importance import Integral
from jaxemu_kernels.reliability.proposal import BATCH, Proposal, draw

T = TypeVar("T")
Chances = Callable[[jax.Array], jax.Array]
"""From `(BATCH, d)` standard normal variables to `(BATCH, T)` chances of failure."""

_MIN_BATCHES, _MAX_BATCHES = 4, 256


class Stream(enum.Enum):
    """The first of the numbers that each stage folds into the caller's key."""

    LEVELS = 1000
    STARTS = 2000
    ADAPT = 3000
    INTEGRATE = 4000
    DERIVATIVE = 5000
    WIDEN = 6000
    SPREAD = 7000
    PLAUSIBLE = 8000


def repeat_while(condition: Callable[[T], Flag], step: Callable[[T], T], state: T, traced: bool) -> T:
    """`lax.while_loop` if `traced`, and otherwise the same loop in Python."""
    if traced:
        return lax.while_loop(condition, step, state)
    while condition(state):
        state = step(state)
    return state


def adapt(
    chances: Chances, proposal: Proposal, key: jax.Array, stream: Stream, rounds: int, traced: bool
) -> Proposal:
    """Fit `proposal` to the law of the variables given failure, with equal weight on each threshold."""

    def step(state: tuple[Proposal, int]) -> tuple[Proposal, int]:
        points, logs = draw(state[0], key, stream.value + state[1])
        return importance.improve(state[0], points, importance.balanced(logs, chances(points)), 1.0), state[
            1
        ] + 1

    return repeat_while(lambda state: state[1] < rounds, step, (proposal, 0), traced)[0]


def integrate(
    chances: Chances, proposal: Proposal, key: jax.Array, tol: float, failures: jax.Array, traced: bool
) -> tuple[Integral, Data | int]:
    """Average over new batches until every relative standard error is below `tol`. Also gives their number.

    `failures` are draws given failure that did not come from the proposal, row i for threshold i mod T.
    """
    known = importance.own_terms(proposal, failures, chances(failures))

    def step(state: tuple[jax.Array, Integral, int]) -> tuple[jax.Array, Integral, int]:
        sums, _, batches = state
        points, logs = draw(proposal, key, Stream.INTEGRATE.value + batches)
        return *importance.accumulate(sums, (batches + 1) * BATCH, logs, chances(points), known), batches + 1

    def wanted(state: tuple[jax.Array, Integral, int]) -> Flag:
        _, found, batches = state
        if not traced and batches < _MIN_BATCHES:  # The device need not be waited for.
            return True
        error, missed = on_host((found.error, found.missed))
        rough = (namespace(error).maximum(error, missed / 2) > tol).any()
        return (batches < _MIN_BATCHES) | (rough & (batches < _MAX_BATCHES))

    nothing = to_device(np.zeros(known.shape[1]))
    start = (to_device(np.full((importance.SUMS, len(nothing)), -np.inf)), Integral(*[nothing] * 4), 0)
    _, found, batches = repeat_while(wanted, step, start, traced)
    return on_host(found), batches
