"""Variances that belong to groups of inputs, from one block of quasi-random points or from coefficients.

Every estimator is a product of differences, so a large mean costs nothing and an idle input gets exactly zero.
Results are `Parts`, whose rows are the first-order, total and Shapley variances of the G groups, then the noise.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri

from jaxemu._inputs.joint import Inputs, from_scores
from jaxemu._inputs.quasi import as_unit, scrambled_block
from jaxemu._staging.tracing import Data
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel

from ._conditional import nested_regressions, randomness, redraw, regression
from ._response import Response

REPLICATES = 8

Pairs = list[tuple[jax.Array, jax.Array]]
"""Pairs of `(G, n, k)` differences. The mean product of each is twice the groups' variances of one kind."""
Factors = tuple[Pairs, Pairs, Pairs, jax.Array, jax.Array]
"""Those of the three kinds; and the `(n, k)` noise variances; and all the values."""


class Parts(NamedTuple):
    variances: Data
    """`(replicates, 3 G + 1, k)`, over the square of `unit`, so that they neither overflow nor vanish."""
    unit: Data
    """`(k,)`: the size of the largest value."""


class Plan(eqx.Module):
    """What all blocks share."""

    inputs: Inputs
    members: Data
    """`(G, d)`: which inputs each group holds."""
    directions: Data
    """Of the Sobol' sequence: two coordinates an input, or three if they are dependent, and one a group."""
    key: jax.Array
    steps: int
    tied: tuple[int, ...] = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    """In a block of one replicate."""


@kernel()
def sampled(plan: Plan, response: Response, block: Data) -> Parts:
    """Those of one plausible `response`, from one block of each of `REPLICATES` independently scrambled sequences."""
    response, groups = response.prepared(), len(plan.members)
    block = jnp.asarray(block)
    digits = scrambled_block(plan.key, plan.directions, block, plan.rows, REPLICATES)
    # Each point takes the groups in a random order of its own.
    ranks = (digits[None, -groups:] > digits[-groups:, None]).sum(axis=0, dtype=jnp.int32)
    levels = as_unit(digits[:-groups]).reshape(-1, plan.inputs.dimension, digits.shape[1])
    estimate = _independent if plan.inputs.copula is None else _dependent
    first, total, shapley, noise, values = estimate(plan, response, levels, ranks, block)
    sd = safe.sqrt(noise)
    unit = lax.stop_gradient(jnp.maximum(jnp.abs(values).max(axis=0), sd).max(axis=0))
    divisor = jnp.where(unit > 0, unit, 1)[None, None]

    def variances(pairs: Pairs) -> jax.Array:
        products = sum((a / divisor) * (b / divisor) for a, b in pairs) / (2 * len(pairs))
        return jnp.reshape(products, (-1, REPLICATES, plan.rows, response.size)).mean(axis=2)

    parts = jnp.concatenate(list(map(variances, (first, total, shapley, [(sd[None], 2 * sd[None])]))))
    return Parts(parts.swapaxes(0, 1), unit * response.weights**0.5)


def _independent(
    plan: Plan, response: Response, levels: jax.Array, ranks: jax.Array, _: jax.Array
) -> Factors:
    """From the corners of the box between two points A and B.

    Change a group from its value in A to that in B, once with the other groups at one corner and once at another.
    The covariance of the two changes is twice the variance of those of the group's terms whose other groups agree
    at both corners. Corners that agree in all give the total (Jansen 1999) and in none the first order (Owen 2013).
    Corners that agree in the groups ahead in a random order give the Shapley share, and taking both A and B for
    the first corner averages that order with its reverse.
    """
    members, groups = jnp.asarray(plan.members), len(plan.members)
    both = jnp.concatenate(list(levels), axis=1).T
    a, b = jnp.split(from_scores(plan.inputs, ndtri(both), response.columns, both).T, 2, axis=1)
    places = ranks[members.argmax(axis=0)]

    def corner(step: tuple[jax.Array, jax.Array]) -> jax.Array:
        return response.values(jnp.where(step[0][:, None] | (places < step[1]), b, a).T)

    depths = jnp.pad(jnp.arange(groups + 1, dtype=jnp.int32), (2 * groups, 0))
    values = lax.map(
        corner, (jnp.pad(jnp.concatenate([members, ~members]), ((0, groups + 1), (0, 0))), depths)
    )
    path = values[2 * groups :]
    at_a, at_b = path[:1] - values[:groups], values[groups : 2 * groups] - path[-1:]
    on_path = jnp.take_along_axis(path[:-1] - path[1:], ranks[:, :, None], axis=0, mode="promise_in_bounds")
    total, shapley = [(at_a, at_a), (at_b, at_b)], [((at_a + at_b) / 2, on_path)]
    return [(at_a, at_b)], total, shapley, response.noise(a.T), values


def _dependent(
    plan: Plan, response: Response, levels: jax.Array, ranks: jax.Array, block: jax.Array
) -> Factors:
    """From points that keep some groups of A or of B, and draw the rest given those with shared randomness.

    The Shapley share is the fall in the variance that is left when a group joins those kept (Song et al. 2016).
    """
    inputs, members, groups = plan.inputs, jnp.asarray(plan.members), len(plan.members)
    assert inputs.copula is not None
    correlation, noises = jnp.asarray(inputs.copula.correlation), ndtri(levels).swapaxes(1, 2)
    pair = inputs.copula.scores(noises[:2].reshape(-1, inputs.dimension)).reshape(noises[:2].shape)
    shared = (
        inputs,
        plan.tied,
        jnp.asarray(plan.steps),
        randomness(jax.random.fold_in(plan.key, block), noises[2]),
    )
    places = ranks[members.argmax(axis=0)].T
    nested = nested_regressions(correlation, places)

    def fixed(step: tuple[jax.Array, jax.Array]) -> jax.Array:
        return redraw(*shared, pair[step[0]], step[1], regression(correlation, step[1]))

    def growing(depth: jax.Array) -> jax.Array:
        return redraw(*shared, pair[0], places < depth, nested(places < depth))

    starts = jnp.repeat(jnp.array([0, 1, 0]), groups)
    drawn = lax.map(fixed, (starts, jnp.concatenate([members, members, ~members])))
    scores = jnp.concatenate(
        [drawn, pair[1:], lax.map(growing, jnp.arange(groups, dtype=jnp.int32)), pair[:1]]
    )
    values = lax.map(lambda rows: response.values(from_scores(inputs, rows, response.columns)), scores)
    of_a, of_b, but_one = jnp.split(values[: 3 * groups], 3)
    at_b, path, at_a = values[3 * groups][None], values[3 * groups + 1 :], values[-1:]
    before, after = (jnp.take_along_axis(path, ranks[:, :, None] + k, axis=0) for k in (0, 1))
    noise = response.noise(from_scores(inputs, pair[0], response.columns))
    shapley = [((at_a - before) + (at_a - after), after - before)]
    return [(at_a - at_b, of_a - of_b)], [(at_a - but_one, at_a - but_one)], shapley, noise, values


@kernel()
def exact(response: Response, members: Data, draw: jax.Array | None) -> Parts:
    """From an orthonormal expansion. A term's variance is split evenly among its groups (Owen 2014)."""
    holds, coefficients, noise = response.plausible(draw).prepared().source.expansion()  # pyright: ignore
    coefficients, noise = coefficients.reshape(len(holds), -1), noise.reshape(1, -1)
    within = (members[:, None, :] & holds[None]).any(axis=2)
    count = within.sum(axis=0, keepdims=True)
    unit = lax.stop_gradient(jnp.maximum(jnp.abs(coefficients).max(axis=0), jnp.sqrt(noise[0])))
    divisor = jnp.where(unit > 0, unit, 1)[None]
    alone, total = (part.astype(unit.dtype) for part in (within & (count == 1), within))
    weights = jnp.concatenate([alone, total, total / jnp.maximum(count, 1).astype(unit.dtype)])
    variances = jnp.concatenate([weights @ (coefficients / divisor) ** 2, (safe.sqrt(noise) / divisor) ** 2])
    return Parts(variances[None], unit)
