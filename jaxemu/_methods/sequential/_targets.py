"""The points at which a model's uncertainty matters: all likely ones, or those near the failure boundary."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

from jaxemu._inputs.columns import Columns
from jaxemu._inputs.joint import Inputs, from_normal
from jaxemu._inputs.quasi import latin_levels
from jaxemu._methods.reliability.sampling import Stream, adapt
from jaxemu._model.emulator import Emulator
from jaxemu._staging.tracing import float_type, is_traced, to_device
from jaxemu_kernels import safe
from jaxemu_kernels.reliability import importance, proposal, subset
from jaxemu_kernels.staging import bucket, kernel, map_blocks

COUNT = 768
_BATCHES = 4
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
    stretch: jax.Array | None = None
    """`(d,)`: how much each input counts in the distance from those."""

    def avoiding(self, x: np.ndarray, crashed: np.ndarray, columns: Columns) -> "Region":
        """Without the neighbourhood of the rows of `x`, in the caller's units, that `crashed` marks."""
        if not crashed.any():
            return self
        from scipy import stats

        # Crashes often lie at one end of a few inputs, so distance counts most where a rank-sum test shows that.
        ranks, count = stats.rankdata(x, axis=0) - (len(x) + 1) / 2, crashed.sum()
        squares = ranks[crashed].sum(axis=0) ** 2 / (count * (len(x) - count) * (len(x) + 1) / 12)
        # Repeating rows up to a few sizes saves compiling again for every run.
        size = (bucket(len(x), minimum=64, steps=1), x.shape[1])
        worked, failed = (columns.standardise(np.resize(x[rows], size)) for rows in (~crashed, crashed))
        return Region(self.inputs, worked, failed, to_device(np.maximum(squares, 1)))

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
        if self.worked is None or self.crashed is None or self.stretch is None:
            return jnp.ones_like(points[:, 0])

        weights = self.stretch**2

        def nearest(runs: jax.Array) -> jax.Array:
            return map_blocks(
                lambda p: ((p[:, None] - runs[None]) ** 2 * weights[None, None]).sum(axis=2).min(axis=1),
                points,
                size=256,
            )

        return (nearest(self.worked) < _CLEARANCE**2 * nearest(self.crashed)).astype(points.dtype)


class Boundary(NamedTuple):
    """Points where the chance of failure is uncertain, each of which stands for an equal share of that uncertainty."""

    points: jax.Array
    errors: jax.Array
    """`(n,)`: the standard deviation that each point's uncertainty adds to the probability."""
    probability: jax.Array
    """`(2,)`: rough best estimates of being above and below the threshold."""


@kernel()
def overall(columns: Columns, region: Region, key: jax.Array) -> jax.Array:
    """A Latin hypercube in the region."""
    levels = latin_levels(key, COUNT, columns.dimension)
    return region.points(ndtri(jnp.clip(levels, 1e-6, 1 - 1e-6)), columns)


class _Doubts(NamedTuple):
    """What a model says of `(n,)` points about a threshold."""

    points: jax.Array
    cautious: jax.Array
    """The uncertainty that runs are chosen by."""
    errors: jax.Array
    """The epistemic standard deviation of the chance of failure, to first order."""
    tails: jax.Array
    """`(n, 2)`: the best estimate's chances of being above and below."""


@kernel()
def _doubts(
    model: Emulator, region: Region, noise: jax.Array, threshold: jax.Array, output: np.int32
) -> _Doubts:
    full, best = model._prepared(), model._plausible(None)._prepared()

    def block(noise: jax.Array) -> _Doubts:
        points = region.points(noise, model._columns)
        law, sure = full._predictive(points), best._predictive(points)
        side = jnp.where(threshold > sure.mean(), 1, -1).astype(points.dtype)
        parts = (side, law.tail(threshold, side), sure.tail(threshold, side), law.variance(), sure.variance())
        side, tail, own, variance, scatter = (part.reshape(len(points), -1)[:, output] for part in parts)
        squared, share = ndtri(jnp.fmax(tail, 0)) ** 2, jnp.clip(1 - safe.divide(scatter, variance), 0, 1)
        slope = region.is_open(points) * jnp.sqrt(share) / math.sqrt(2 * math.pi)
        cautious = slope * jnp.exp(-squared / (2 + 2 * (_CAUTION**2 - 1) * share))
        tails = jnp.stack([jnp.where(side > 0, own, 1 - own), jnp.where(side > 0, 1 - own, own)], axis=1)
        return _Doubts(points, cautious, slope * jnp.exp(-squared / 2), tails)

    return map_blocks(block, noise, size=model._block_size)


@kernel("dimension")
def _wide(key: jax.Array, dimension: int) -> jax.Array:
    """Normal draws whose deviation grows from one to four, which reach every region."""
    scales = jnp.geomspace(1, 4, proposal.BATCH, dtype=float_type())
    return scales[:, None] * subset.normal(key, (proposal.BATCH, dimension), scales)


@kernel()
def _first_look(noise: jax.Array, doubts: _Doubts) -> tuple[jax.Array, jax.Array]:
    """Which side of the threshold is the rare one, and the logarithm of what each `_wide` draw is worth."""
    rare = jnp.argmin(doubts.tails[: len(noise) // 16].sum(axis=0))
    return rare, jnp.log(jnp.fmax(_wanted(doubts, rare).sum(axis=1), 1e-30)) - (noise**2).sum(axis=1) / 2


@kernel()
def _wanted(doubts: _Doubts, rare: jax.Array) -> jax.Array:
    """A thin boundary alone would get too few points to fit a proposal to, so the rare side counts too."""
    return jnp.stack([doubts.cautious, doubts.tails[:, rare]], axis=1)


@kernel()
def _gathered(key: jax.Array, rare: jax.Array, batches: list[tuple[jax.Array, _Doubts]]) -> Boundary:
    logs, doubts = jax.tree.map(lambda *parts: jnp.concatenate(parts), *batches)
    weights, worth = jnp.exp(logs) / len(logs), importance.balanced(logs, doubts.cautious[:, None])
    # A model that rules out failure everywhere is tested wherever the draws fell.
    index, counts = importance.resample(key, jnp.where(worth.any(), worth, 1), COUNT)
    chance = jnp.minimum(weights @ doubts.tails[:, rare], 1)
    both = jnp.where(jnp.arange(2) == rare, chance, 1 - chance)
    return Boundary(doubts.points[index], (weights * doubts.errors)[index] * counts, both)


def boundary(model: Emulator, region: Region, key: jax.Array, threshold: jax.Array, output: int) -> Boundary:
    """Sample where the inputs are likely and the model cannot tell on which side of `threshold` a run will be."""
    traced = is_traced(model, region, key, threshold, results=True)
    if traced:
        model, region, threshold = jax.lax.stop_gradient((model, region, threshold))

    def at(noise: jax.Array) -> _Doubts:
        return _doubts(model, region, noise, threshold, np.int32(output))

    noise = _wide(key, model._columns.dimension)
    rare, log_worth = _first_look(noise, at(noise))
    first = proposal.around(noise, log_worth)
    mixture = adapt(lambda noise: _wanted(at(noise), rare), first, key, Stream.ADAPT, 3, traced)
    draws = (proposal.draw(mixture, key, Stream.INTEGRATE.value + number) for number in range(_BATCHES))
    return _gathered(key, rare, [(logs, at(noise)) for noise, logs in draws])
