"""The points at which a model's uncertainty matters: all likely ones, or those near the failure boundary."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from jaxemu._inputs.columns import Columns
from jaxemu._inputs.joint import Inputs, from_normal
from jaxemu._inputs.quasi import latin_levels
from jaxemu._model.emulator import Emulator
from jaxemu_kernels import safe
from jaxemu_kernels.reliability import design, importance, proposal, subset
from jaxemu_kernels.staging import kernel, map_blocks

COUNT = 768
_CAUTION = 2.0
"""Runs are chosen as if the model's errors were this many times what it claims, so that it cannot hide a region."""
_CLEARANCE = 0.8
"""A point is open to a run if a run that worked is nearer than this share of the way to one that crashed."""


class Region(eqx.Module):
    """Where runs may be made: under the law of `inputs`, or else anywhere in the box of the model's data."""

    inputs: Inputs | None
    worked: jax.Array | None = None
    crashed: jax.Array | None = None
    """The standardised points of earlier runs that did and did not give an output, if any did not."""

    def points(self, noise: jax.Array, columns: Columns) -> jax.Array:
        """The standardised points that `(n, d)` standard normal variables stand for."""
        if self.inputs is not None:
            return from_normal(self.inputs, noise, columns)
        ones = jnp.ones_like(columns.scale)
        lower, upper = (-ones, ones) if columns.extent is None else columns.extent
        levels, steps = ndtr(noise), jnp.round((upper - lower) * columns.scale)[None, :]
        lattice = safe.divide(jnp.minimum(jnp.floor(levels * (steps + 1)), steps), steps)
        whole = jnp.zeros_like(ones) if columns.integers is None else columns.integers
        return lower[None, :] + (upper - lower)[None, :] * jnp.where(whole[None, :] > 0.5, lattice, levels)

    def is_open(self, points: jax.Array) -> jax.Array:
        """`(n,)` ones, with zeros in the neighbourhood of a run that crashed."""
        if self.worked is None or self.crashed is None:
            return jnp.ones_like(points[:, 0])

        def nearest(runs: jax.Array) -> jax.Array:
            return map_blocks(
                lambda p: ((p[:, None] - runs[None]) ** 2).sum(axis=2).min(axis=1), points, size=256
            )

        return (nearest(self.worked) < _CLEARANCE**2 * nearest(self.crashed)).astype(points.dtype)


class Boundary(NamedTuple):
    """Points where the chance of failure is in doubt, each of which stands for as much doubt as any other."""

    points: jax.Array
    errors: jax.Array
    """`(n,)`: the standard deviation that each point's doubt adds to the probability."""
    probability: jax.Array
    """`(2,)`: rough best estimates of being above and below the threshold."""


@kernel()
def overall(columns: Columns, region: Region, key: jax.Array) -> jax.Array:
    """A Latin hypercube in the region."""
    levels = latin_levels(key, COUNT, columns.dimension)
    return region.points(ndtri(jnp.clip(levels, 1e-6, 1 - 1e-6)), columns)


@kernel()
def boundary(
    model: Emulator, region: Region, key: jax.Array, threshold: jax.Array, output: jax.Array
) -> Boundary:
    """Sample where the inputs are likely and the model cannot tell on which side of `threshold` a run will be."""
    keys, columns = jax.random.split(key, 4), model._columns
    full, best = model._prepared(), model._plausible(None)._prepared()

    def block(noise: jax.Array) -> tuple[jax.Array, ...]:
        """A run's normal score at the threshold, the model's share of its variance, and the best estimate's tails."""
        points = region.points(noise, columns)
        law, sure = full._predictive(points), best._predictive(points)
        parts = (
            jnp.minimum(law.tail(threshold, 1.0), law.tail(threshold, -1.0)),
            jnp.clip(1 - safe.divide(sure.variance(), law.variance()), 0, 1),
            sure.tail(threshold, 1.0),
            sure.tail(threshold, -1.0),
        )
        tail, share, *tails = (part.reshape(len(points), -1)[:, output] for part in parts)
        return -ndtri(jnp.fmax(tail, 0)), share, jnp.stack(tails, axis=1), region.is_open(points)

    def doubt(noise: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        score, share, tails, is_open = map_blocks(block, noise, size=model._block_size)
        slope = is_open * jnp.sqrt(share) / math.sqrt(2 * math.pi)
        cautious = slope * jnp.exp(-(score**2) / (2 + 2 * (_CAUTION**2 - 1) * share))
        return cautious, slope * jnp.exp(-(score**2) / 2), tails

    # Draws of every width find each region, and tell which side of the threshold is the rare one.
    noise = subset.normal(keys[0], (importance.BATCH, columns.dimension), threshold)
    noise = noise * jnp.geomspace(1, 4, len(noise), dtype=noise.dtype)[:, None]
    cautious, _, tails = doubt(noise)
    rare = jnp.argmin(tails[: len(noise) // 16].sum(axis=0))
    log_worth = jnp.log(jnp.fmax(cautious + tails[:, rare], 1e-30)) - (noise**2).sum(axis=1) / 2
    centres = design.distinct(noise, log_worth, 16)

    def wanted(noise: jax.Array) -> jax.Array:
        # A thin boundary alone would get too few points to fit to, so the failure region beside it counts too.
        cautious, _, tails = doubt(noise)
        return jnp.stack([cautious, tails[:, rare]], axis=1)

    mixture = importance.adapt(wanted, proposal.around(centres, centres), keys[1], 3)
    noise, logs = proposal.draw(mixture, keys[2], 4 * importance.BATCH)
    cautious, errors, tails = doubt(noise)
    weights, worth = jnp.exp(logs) / len(logs), importance.balanced(logs, cautious[:, None])
    # A model that rules out failure everywhere is tested wherever the wide draws fell.
    index, counts = importance.resample(keys[3], jnp.where(worth.any(), worth, 1), COUNT)
    chance = jnp.minimum(weights @ tails[:, rare], 1)
    both = jnp.where(jnp.arange(2) == rare, chance, 1 - chance)
    return Boundary(region.points(noise[index], columns), (weights * errors)[index] * counts, both)
