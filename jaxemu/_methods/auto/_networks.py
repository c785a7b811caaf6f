"""Mixture density networks (Bishop, 1994): one for each fold of the sites, all trained together by Optax."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxemu._inputs.replicates import Replicates
from jaxemu._model.predictive import UnitNormal
from jaxemu._saved import saved
from jaxemu._staging.tracing import Data, namespace
from jaxemu_kernels.staging import bucket, kernel, map_blocks

from ._support import Cells

FOLDS = 8
_BATCH = 256
_ROUND = 25
"""Steps between two looks at the held-out runs."""
_JUDGED = 4096
"""The most runs that each look takes in."""
_RATE, _AVERAGED = 1e-2, 50
"""Adam's step size, and about how many steps the running average of the weights spans."""
_DECAY, _SPARSITY = 10.0, 3.0
"""The penalties in nats: on half the squared weights, and on the length of each input's weights."""
_SCALES = (1e-3, 3.0)
"""The least and the greatest deviation of a component, where the runs' own is one."""


class Sizes(NamedTuple):
    """Each network's normal components, the units in each of its two layers, and its training steps."""

    components: int = 4
    width: int = 32
    steps: int = 1000


@saved("auto.networks")
class Networks(eqx.Module):
    """Two hidden layers, and a linear path around them. Each array has a first axis of networks.

    A layer's last column is its bias. Runs lie on the last axis of the activations, which suits a CPU's vectors.
    """

    first: jax.Array
    second: jax.Array
    last: jax.Array
    linear: jax.Array

    def __call__(self, inputs: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The components' log weights, means and log deviations at `(p, n)` inputs: `(networks, c, n)` each."""
        hidden = jnp.tanh(self.first[..., :-1] @ inputs + self.first[..., -1:])
        hidden = jnp.tanh(self.second[..., :-1] @ hidden + self.second[..., -1:])
        outputs = self.last[..., :-1] @ hidden + self.last[..., -1:] + self.linear @ inputs
        logits, means, spreads = jnp.split(outputs, 3, axis=1)
        least, most = map(math.log, _SCALES)
        log_scales = least + (most - least) * jax.nn.sigmoid(spreads * (4 / (most - least)))
        return jax.nn.log_softmax(logits, axis=1), means, log_scales


def log_mass(cells: Cells, means: jax.Array, log_scales: jax.Array, exact: bool) -> jax.Array:
    """The log density or mass that normal laws give to cells. `exact` says that all are single values."""
    rate, unit = jnp.exp(-log_scales), UnitNormal()
    density = unit.log_density(jnp.asarray(cells.value - means) * rate) - log_scales
    if exact:
        return density
    lower = jnp.where(cells.kind == 2, -1e4, (cells.lower - means) * rate)
    upper = jnp.where(cells.kind == 3, 1e4, (cells.upper - means) * rate)
    side = jnp.where(lower + upper > 0, 1, -1).astype(means.dtype)
    mass = side * (unit.tail(lower, side) - unit.tail(upper, side))
    # A narrow or distant cell's mass follows from the density, where the difference would lose its digits.
    nearest, width = jnp.clip(0, lower, upper), upper - lower
    direct = (mass > 1e-20) & (width > 0.02)
    rough = unit.log_density(jnp.where(width > 0.02, nearest, (lower + upper) / 2))
    rough += jnp.log(jnp.clip(width, 1e-20, 0.1))
    return jnp.where(cells.kind == 0, density, jnp.where(direct, jnp.log(jnp.where(direct, mass, 1)), rough))


class Lessons(NamedTuple):
    """Runs in the order of training, padded by repetition. The last axis counts runs."""

    inputs: Data
    blur: Data
    """The deviation of the noise that is added to the last input in training."""
    cells: Cells
    fold: Data


class Trained(NamedTuple):
    networks: Networks
    logs: Data
    """Each run's log likelihood under the one network that did not see it."""
    gain: jax.Array
    """The nats a run by which the networks' mixture, which is what predicts, beats a single one."""
    steps: jax.Array


def folds_and_order(features: Data, y: Data, site: Data) -> tuple[Data, Data]:
    """Each run's fold, and an order in which any stretch of runs is a fair sample. Neither depends on the rows' order.

    Sites are dealt to the folds by their mean output.
    """
    xp, count = namespace(features, y, site), len(y)
    sites = Replicates(site, count)
    tie = xp.exp(0.37 * features).sum(axis=1)
    means, ties = sites.average(xp.stack([y, tie], axis=1)).T
    dealt = xp.argsort(xp.lexsort((ties, xp.where(sites.total(xp.ones_like(y)) > 0, means, np.inf))))
    shuffle = np.argsort(np.arange(count) * (math.sqrt(5) - 1) / 2 % 1)
    return dealt[site] % FOLDS, xp.lexsort((tie, y))[shuffle]


def _start(lessons: Lessons, present: jax.Array, sizes: Sizes) -> Networks:
    """Networks that predict one broad law everywhere, with components spread over it."""
    (inputs, _), (components, width, _), dtype = lessons.inputs.shape, sizes, present.dtype
    first, second = jax.random.split(jax.random.key(0))
    # Weights go to the inputs by their relevance, so that the columns' order does not matter.
    relevance = lax.stop_gradient(
        jnp.abs(lessons.inputs @ (present * jnp.exp(jnp.tanh(lessons.cells.value))))
    )
    ranks = jnp.append(jnp.argsort(jnp.argsort(relevance)), inputs)
    sizes_in = np.append(np.full(inputs, inputs**-0.5), 0.5).astype(dtype)[None, None, :]
    centres = ndtri((jnp.arange(components, dtype=dtype) + 0.5) / components)
    bias = jnp.concatenate([0 * centres, 0.8 * centres, jnp.full_like(centres, 2.3)])
    return Networks(
        jax.random.normal(first, (FOLDS, width, inputs + 1), dtype)[..., ranks] * sizes_in,
        jax.random.normal(second, (FOLDS, width, width + 1), dtype) * width**-0.5,
        jnp.zeros((FOLDS, 3 * components, width + 1), dtype).at[..., -1].set(bias[None, :]),
        jnp.zeros((FOLDS, 3 * components, inputs), dtype),
    )


def _log_likelihoods(networks: Networks, inputs: jax.Array, cells: Cells, exact: bool) -> jax.Array:
    """`(networks, n)`."""
    log_weights, means, log_scales = networks(inputs)
    cells = Cells(*(part[None, None, :] for part in cells))
    return jax.nn.logsumexp(log_weights + log_mass(cells, means, log_scales, exact), axis=1)


@kernel("sizes", "exact")
def _train(lessons: Lessons, count: jax.Array, sizes: Sizes, exact: bool) -> Trained:
    import optax

    total, dtype = len(lessons.fold), lessons.inputs.dtype
    runs, batch = count.astype(dtype), min(_BATCH, total)
    present = (jnp.arange(total, dtype=count.dtype) < count).astype(dtype)
    held = (lessons.fold[None, :] == jnp.arange(FOLDS, dtype=dtype)[:, None]).astype(dtype)
    optimiser = optax.scale_by_adam(b2=0.99, eps_root=1e-12)

    def loss(networks: Networks, step: jax.Array) -> jax.Array:
        rows = (step * batch + jnp.arange(batch, dtype=count.dtype)) % count
        noise = jax.random.normal(jax.random.fold_in(jax.random.key(1), step), (batch,), dtype)
        inputs = jnp.asarray(lessons.inputs)[:, rows].at[-1].add(lessons.blur[rows] * noise)
        logs = _log_likelihoods(networks, inputs, lessons.cells.rows(rows), exact)
        # A penalty on all the weights of one input together lets a network drop that input.
        groups = (networks.first[..., :-1] ** 2).sum(axis=1) + (networks.linear**2).sum(axis=1)
        squares = sum((a[..., :-1] ** 2).sum() for a in (networks.first, networks.second, networks.last))
        penalty = _SPARSITY * jnp.sqrt(groups + 1e-6).sum() + _DECAY * squares / 2
        return penalty / runs - (logs * (1 - held[:, rows])).sum() / batch

    def advance(state: tuple, step: jax.Array) -> tuple[tuple, None]:
        networks, average, memory = state
        with jax.numpy_dtype_promotion("standard"):
            direction, memory = optimiser.update(jax.grad(loss)(networks, step), memory)
        networks = jax.tree.map(lambda a, d: a - _RATE * d.astype(dtype), networks, direction)
        # A running average of the weights smooths the noise of small batches away.
        share = jnp.maximum(1 / _AVERAGED, 4 / (step.astype(dtype) + 4))
        return (networks, jax.tree.map(lambda a, b: a + share * (b - a), average, networks), memory), None

    def held_out_score(networks: Networks) -> jax.Array:
        cells = Cells(*(part[:_JUDGED] for part in lessons.cells))
        logs = _log_likelihoods(networks, jnp.asarray(lessons.inputs)[:, :_JUDGED], cells, exact)
        return (logs * held[:, :_JUDGED]).sum(axis=0) @ present[:_JUDGED]

    def one_round(carry: tuple, steps: jax.Array) -> tuple[tuple, None]:
        state, best = lax.scan(advance, carry[0], steps)[0], carry[1]
        # All folds stop at one step. Each at its own would flatter the held-out score.
        score = lax.stop_gradient(held_out_score(state[1]))
        best = jax.tree.map(
            lambda new, old: jnp.where(score > best[1], new, old), (state[1], score, steps[-1] + 1), best
        )
        return (state, best), None

    start = _start(lessons, present, sizes)
    steps = jnp.arange(-(-sizes.steps // _ROUND) * _ROUND, dtype=count.dtype).reshape(-1, _ROUND)
    memory = optimiser.init(start)  # pyright: ignore[reportArgumentType]
    carry = (start, start, memory), (start, jnp.full((), -jnp.inf, dtype), 0 * count)
    best, _, stopped = lax.scan(jax.checkpoint(one_round), carry, steps)[0][1]  # pyright: ignore[reportPrivateImportUsage]
    logs = map_blocks(
        lambda rows: _log_likelihoods(best, rows[0].T, rows[1], exact),
        (lessons.inputs.T, lessons.cells),
        size=4096,
        axis=1,
    )
    gain = (jax.nn.logsumexp(logs, axis=0, b=1 / FOLDS) - logs.mean(axis=0)) @ present / runs
    return Trained(best, (logs * held).sum(axis=0), gain, stopped)


def train(lessons: Lessons, order: Data, sizes: Sizes, exact: bool, dtype: np.dtype) -> Trained:
    """Train in `dtype` on the runs in `order`. `exact` says that every cell is a single value."""
    xp, count = namespace(lessons, order), len(order)
    rows = order[np.arange(bucket(count, minimum=_BATCH, steps=1)) % count]
    padded = jax.tree.map(lambda part: xp.asarray(part)[..., rows].astype(dtype), lessons)
    trained = _train(padded, jax.device_put(np.int32(count)), sizes, exact)
    logs = namespace(trained).asarray(trained.logs)[:count].astype(lessons.cells.value.dtype)
    return trained._replace(logs=logs[xp.argsort(order)] + lessons.cells.log_slope)
