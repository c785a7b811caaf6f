"""The runs that remove the most epistemic variance, chosen one after another from a pool."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu import designs
from jaxemu._errors import check_limit
from jaxemu._inputs.columns import by_name
from jaxemu._staging.tracing import Data, float_type, namespace, on_host
from jaxemu._types import Numbers
from jaxemu.domains import Box
from jaxemu_kernels import safe
from jaxemu_kernels.staging import kernel

if TYPE_CHECKING:
    from ._model import Sequential

MAX_CANDIDATES = 4096
MAX_SUGGESTIONS = 100_000
_CANDIDATES = 768
_REPLICATE_BONUS = 1.01
"""A replicate adds no site to factorise, so it wins a near tie."""


@kernel("num")
def _choose(model: "Sequential", fresh: jax.Array, num: int) -> tuple[jax.Array, ...]:
    """Greedy integrated variance reduction (Binois and others, "Replication or exploration?")."""
    sites, real, design = model._replicable()
    pool, count = jnp.concatenate([fresh, sites]), len(fresh)
    appeal = jnp.concatenate([jnp.ones_like(fresh[:, 0]), _REPLICATE_BONUS * real])
    joint, noise = model._uncertainty(pool)
    # Each output counts by the share of its own variance that a run removes.
    worth = safe.divide(1, jnp.abs(jnp.diagonal(joint, axis1=1, axis2=2)[:, :count]).sum(axis=1))

    def pick(carry: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        joint, appeal = carry
        variance = jnp.maximum(jnp.diagonal(joint, axis1=1, axis2=2), 0) + noise
        gain = worth @ safe.divide((joint[:, :, :count] ** 2).sum(axis=2), variance)
        best = jnp.argmax(jnp.where(appeal > 0, gain * appeal, -1))
        row = safe.divide(joint[:, best], jnp.sqrt(variance[:, best, None]))
        return (joint - row[:, :, None] * row[:, None, :], appeal.at[best].set(_REPLICATE_BONUS)), best

    picks = lax.scan(pick, (joint, appeal), length=num)[1]
    return pool[picks], design[jnp.maximum(picks - count, 0)], jnp.where(picks < count, picks, -1)


def suggest(model: "Sequential", key: jax.Array, num: int, candidates: "Numbers | None") -> Data:
    check_limit(num, MAX_SUGGESTIONS, "num", "ask for fewer runs, and update the model in between")
    columns = model._columns
    if candidates is None:
        ones = np.ones(columns.dimension)
        lower, upper = (-ones, ones) if columns.extent is None else on_host(columns.extent)
        unit = on_host(designs.latin_hypercube(key, Box(0 * ones, ones), num=_CANDIDATES))
        fresh = lower[None, :] + (upper - lower)[None, :] * unit
    else:
        candidates = by_name(candidates, columns.names, "candidates")
        fresh = columns.read(candidates, "candidates")
        check_limit(len(fresh), MAX_CANDIDATES, "the number of candidates", "pass a random subset")
    points, stored, picks = on_host(_choose(model, fresh, num))
    xp = namespace(points, model)
    restored = columns.restore(points if xp is jnp else np.asarray(points, np.float64))
    # A stored site repeats the caller's to the last digit, unless it was rounded to float32.
    close = xp.abs(stored - restored) <= 4 * np.finfo(float_type()).eps * on_host(columns.scale)[None, :]
    chosen = xp.where(close.all(axis=1, keepdims=True), stored, restored)
    if candidates is None:
        return chosen
    given = xp.asarray(candidates, chosen.dtype).reshape(fresh.shape)
    return xp.where(picks[:, None] >= 0, given[picks], chosen)
