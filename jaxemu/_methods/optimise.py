"""Minimisation by Optax's L-BFGS inside one compiled loop, and the derivative of the minimiser."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxemu._types import PyTree
from jaxemu_kernels.staging import precise

Objective = Callable[[jax.Array, PyTree], tuple[jax.Array, jax.Array, jax.Array]]
"""From parameters and a problem to a value in nats, its gradient, and two scores to carry along."""


class Minimum(NamedTuple):
    position: jax.Array
    value: jax.Array
    score: jax.Array
    converged: jax.Array
    evaluations: jax.Array


class _State(NamedTuple):
    position: jax.Array
    value: jax.Array
    score: jax.Array
    gradient: jax.Array
    memory: PyTree
    direction: jax.Array
    step: jax.Array
    least: jax.Array
    """The smallest decrease that any direction so far has promised."""
    idle: jax.Array
    """Evaluations since the last progress."""
    within_tolerance: jax.Array
    """Successive steps that have met the tolerance."""
    evaluations: jax.Array


def select(flag: jax.Array, first: PyTree, second: PyTree) -> PyTree:
    """One of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), first, second)


def by_autodiff(loss: Callable[[jax.Array, PyTree], jax.Array]) -> Objective:
    """The objective of a plain `loss(position, problem)`, which carries no scores."""

    def objective(position: jax.Array, problem: PyTree) -> tuple[jax.Array, jax.Array, jax.Array]:
        return *jax.value_and_grad(loss)(position, problem), jnp.zeros(2, position.dtype)

    return objective


def minimise(
    objective: Objective,
    problem: PyTree,
    start: jax.Array,
    budget: jax.Array | int,
    tol: jax.Array | float,
    *,
    negligible: jax.Array | float | None = None,
) -> Minimum:
    """Descend until a step promises less than `tol` nats, rounding stops progress, or `budget` is spent.

    Optax's line searches would compile the objective three times, and judge by values, which cannot place a
    minimum closer than the root of the rounding error. Here a turn is one evaluation, and near the minimum
    the slope decides (Hager and Zhang's approximate Wolfe condition).

    Args:
        objective: The function to descend. The result carries no derivative; `at_minimum` adds one.
        problem: Its second argument.
        start: A vector of parameters, each of order one.
        budget: The most evaluations to spend.
        tol: In the units of the value.
        negligible: A change of the value that rounding could have caused. The default suits a log likelihood.
    """
    import optax

    problem, start = lax.stop_gradient((problem, start))
    lbfgs = optax.scale_by_lbfgs(memory_size=24)
    budget = jnp.asarray(budget).astype(jnp.int32)
    near = (1e-4 if start.dtype == jnp.float64 else 1e-2) if negligible is None else negligible
    count = functools.partial(jnp.asarray, dtype=jnp.int32)

    def turn(old: _State) -> _State:
        position = old.position + old.step * old.direction
        value, gradient, score = objective(position, problem)
        before, after = old.gradient @ old.direction, gradient @ old.direction
        lower = value < old.value + 1e-4 * old.step * before
        flatter = (-before < near) & (value < old.value + near) & (after <= -0.8 * before)
        accept = (
            jnp.isfinite(value) & jnp.isfinite(gradient).all() & jnp.where(-before < near, flatter, lower)
        )
        accept |= (old.evaluations == 0) & jnp.isfinite(value + gradient.sum())

        # Powell's damping keeps the curvature positive where the slope has not flattened.
        shortfall = jnp.where(before < 0, after / before - 1 + 0.2 * old.step, 0)
        memory = old.memory._replace(updates=old.gradient * (1 + jnp.maximum(shortfall, 0)))
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            ascent, memory = lbfgs.update(gradient, memory, position)
        ascent = jnp.asarray(ascent)
        promise = gradient @ ascent / 2
        progress = (value < old.value - near) | (promise < old.least / 2)
        moved = _State(
            position,
            value,
            score,
            gradient,
            memory,
            -ascent,
            jnp.minimum(1, 1.5 / jnp.abs(ascent).max()),
            jnp.where(progress, promise, old.least),
            jnp.where(progress, 0, old.idle + 1),
            jnp.where(promise > tol, 0, old.within_tolerance + 1),
            old.evaluations,
        )
        secant = jnp.nan_to_num(before / (before - after), nan=0.1)
        shorter = old._replace(step=old.step * jnp.clip(secant, 0.1, 0.5), idle=old.idle + 3)
        return select(accept, moved, shorter)._replace(evaluations=old.evaluations + 1)

    def finished(state: _State) -> jax.Array:
        return (state.within_tolerance >= 2) | (state.idle >= 18)

    zero, far = jnp.zeros_like(start), jnp.full((), jnp.inf, start.dtype)
    first = _State(
        start,
        far,
        jnp.stack([far, far]),
        zero,
        lbfgs.init(start),
        zero,
        zero[0],
        far,
        count(0),
        count(0),
        count(0),
    )
    last = lax.while_loop(lambda state: ~finished(state) & (state.evaluations < budget), turn, first)
    converged = jnp.isfinite(last.value) & (finished(last) | (last.least < 1e-2))
    return Minimum(last.position, last.value, last.score, converged, last.evaluations)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def at_minimum(objective: Objective, problem: PyTree, position: jax.Array) -> jax.Array:
    """`position`, a minimiser, with the derivative in `problem` that the implicit function theorem gives."""
    return position


@at_minimum.defjvp
@precise
def _at_minimum_jvp(objective: Objective, primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    problem, position = primals[0], at_minimum(objective, *primals)

    def column(direction: jax.Array) -> jax.Array:
        return jax.jvp(lambda p: objective(p, problem)[1], (position,), (direction,))[1]

    hessian = lax.map(column, jnp.eye(len(position), dtype=position.dtype))
    push = jax.jvp(lambda p: objective(position, p)[1], (problem,), (tangents[0],))[1]
    return position, -jnp.linalg.inv(hessian) @ push
