"""The runs that remove the most uncertainty where it matters, chosen one after another from a pool."""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_array
from jaxemu._inputs.columns import Columns
from jaxemu._inputs.joint import Inputs
from jaxemu._model.view import View
from jaxemu._staging.tracing import Data, float_type, is_traced, namespace, on_host, to_device
from jaxemu._types import Numbers
from jaxemu_kernels import safe
from jaxemu_kernels.staging import bucket, kernel

from ._targets import Region, boundary, overall

if TYPE_CHECKING:
    from ._model import Sequential

MAX_CANDIDATES = 4096
MAX_SUGGESTIONS = 100_000
_REPLICATE_BONUS = 1.01
"""A replicate adds no site to factorise, so it wins a near tie."""
_LAST_RESORT = 1e-9
"""The appeal of repeating a run of a simulator that has no noise."""


class Plan(NamedTuple):
    """New runs, and with a threshold what was learned in choosing them."""

    x: Data
    probability: Data | None = None
    """`(2,)`: rough estimates of being above and below the threshold."""
    deviation: Data | None = None
    """Their epistemic standard deviation, to first order."""


@kernel("size")
def _choose(
    model: "Sequential",
    region: Region,
    targets: jax.Array,
    given: jax.Array | None,
    focus: tuple[np.int32, jax.Array] | None,
    num: jax.Array | int,
    size: int,
) -> tuple[jax.Array, ...]:
    """The first `num` of `size` runs. `focus` is an output's index and the errors of `targets` on its boundary.

    Without it, this is greedy integrated variance reduction (Binois and others, "Replication or exploration?").
    With it, a run is worth the chance of misjudging failure that it removes, which at each target is in proportion
    to the epistemic deviation over a run's whole one.
    """
    sites, real, design = model._replicable()
    fresh = targets if given is None else given
    apart = given is not None and (focus is not None or region.inputs is not None)
    pool, count = jnp.concatenate([fresh, sites, *[targets] * apart]), len(fresh)
    scored = slice(count + len(sites), None) if apart else slice(count)
    joint, noise = lax.stop_gradient(model._uncertainty(pool))

    noisy = (model._plausible(None)._prepared()._variance(sites) > 0).any()
    again = jnp.where(noisy, _REPLICATE_BONUS, _LAST_RESORT).astype(pool.dtype)
    if region.inputs is not None:  # An old site may be one that these laws do not allow.
        real *= (
            ((sites >= targets.min(0, keepdims=True)) & (sites <= targets.max(0, keepdims=True)))
            .all(1)
            .astype(real.dtype)
        )
    is_open = region.is_open(pool)
    appeal = jnp.concatenate([jnp.maximum(is_open[:count], _LAST_RESORT**2), again * real])
    appeal, weights, deviation = jnp.pad(appeal, (0, len(pool) - len(appeal))), is_open[scored], jnp.zeros(())
    if focus is not None:
        own = jnp.minimum(focus[0], len(joint) - 1)
        joint, noise = joint[own][None], noise[own][None]
    before = jnp.maximum(jnp.diagonal(joint, axis1=1, axis2=2), 0)[:, scored]
    if focus is None:
        # Each output counts by the share of its own variance that a run removes.
        weights = safe.divide(weights[None, :], (before @ weights)[:, None])
    else:
        weights = safe.divide(weights[None, :], jnp.sqrt(before))
        loadings = safe.divide(focus[1], jnp.sqrt(before[0]))
        deviation = safe.sqrt(loadings @ joint[0, scored, scored] @ loadings)

    def pick(index: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        joint, appeal, picks = state
        left = jnp.maximum(jnp.diagonal(joint, axis1=1, axis2=2), 0)
        removed = joint[:, :, scored] ** 2 * safe.divide(1, left + noise)[:, :, None]
        if focus is not None:
            now = left[:, None, scored]
            removed = jnp.minimum(removed, now)
            removed = safe.divide(removed, jnp.sqrt(now) + jnp.sqrt(now - removed))
        gain = (removed * weights[:, None, :]).sum(axis=(0, 2)) + 1e-15
        best = jnp.argmax(gain * appeal).astype(jnp.int32)
        row = safe.divide(joint[:, best], jnp.sqrt((left + noise)[:, best, None]))
        same = (pool == pool[best][None, :]).all(axis=1) & (appeal > 0)
        return (
            joint - row[:, :, None] * row[:, None, :],
            jnp.where(same, again, appeal),
            picks.at[index].set(best),
        )

    picks = lax.fori_loop(0, num, pick, (joint, lax.stop_gradient(appeal), jnp.zeros(size, jnp.int32)))[2]
    return pool[picks], design[jnp.maximum(picks - count, 0)], jnp.where(picks < count, picks, -1), deviation


def plan(
    model: "Sequential",
    key: jax.Array,
    num: int,
    region: Region,
    threshold: "Numbers | None" = None,
    output: int | str | None = None,
    candidates: "Numbers | None" = None,
) -> Plan:
    """`Sequential.suggest`, for a key, a number and a region that have been checked."""
    check_limit(num, MAX_SUGGESTIONS, "num", "ask for fewer runs, and update the model in between")
    columns, given, listed, focus, probability = model._columns, None, None, None, None
    if candidates is not None:
        listed = columns.numbers(candidates, "candidates")
        check_limit(len(listed), MAX_CANDIDATES, "the number of candidates", "pass a random subset")
        given = columns.standardise(listed)
    if threshold is not None:
        if (limit := as_array(threshold, "threshold")).ndim:
            raise InputError(f"threshold must be one number, but has shape {limit.shape}")
        if output is None and math.prod(model._output_shape) > 1:
            raise InputError("threshold belongs to one of the model's several outputs; name it with output=")
        index = View(model).output_index(output or 0)
        targets, errors, probability = boundary(model, region, key, to_device(limit), index)
        focus = (np.int32(index), errors)
    elif output is not None:
        raise InputError("output says which output the threshold belongs to; give threshold too, or neither")
    else:
        targets = overall(columns, region, key)
    found = on_host(_choose(model, region, targets, given, focus, num, bucket(num, minimum=128, steps=1)))
    points, stored, picks = (part[:num] for part in found[:3])
    xp = namespace(points, model)
    restored = columns.restore(points if xp is jnp else np.asarray(points, np.float64))
    # A stored site repeats the caller's to the last digit, unless it was rounded to float32.
    close = xp.abs(stored - restored) <= 4 * np.finfo(float_type()).eps * on_host(columns.scale)[None, :]
    repeated = xp.where(close.all(axis=1, keepdims=True), stored, restored)
    new = allowed(restored, columns, region.inputs) if listed is None else xp.asarray(listed)[picks]
    return Plan(
        xp.where(picks[:, None] >= 0, new, repeated), on_host(probability), found[3] if focus else None
    )


def allowed(x: Data, columns: Columns, inputs: Inputs | None) -> Data:
    """`x` with the rounding undone that took a point off its integer, its level or its law's range."""
    xp = namespace(x, columns, inputs)
    if inputs is None:
        return (
            x
            if columns.integers is None
            else xp.where(on_host(columns.integers)[None, :] > 0.5, x.round(), x)
        )
    parts = []
    for column, law in zip(x.T, inputs.laws, strict=True):
        if law.kind != "continuous":
            atoms = xp.asarray(law.atoms[0])
            column = atoms[xp.abs(column[:, None] - atoms[None, :]).argmin(axis=1)]
        elif not is_traced(law):
            column = xp.clip(column, *(law.origin + law.scale * end for end in law.support))
        parts.append(column)
    return xp.stack(parts, axis=1)
