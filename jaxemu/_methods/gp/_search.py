"""The search for hyperparameters: several starts, then the other covariance families, then a polish."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._methods.optimise import Minimum, at_minimum, minimise, select
from jaxemu._staging import progress
from jaxemu._staging.threads import with_one_blas_thread
from jaxemu._staging.tracing import Data, float_type, is_traced, namespace, to_device
from jaxemu.covariance import Covariance
from jaxemu_kernels.staging import kernel, on_cpu

from ._families import FAMILIES, GAUSSIAN, Chosen, pack
from ._likelihood import Problem, objective
from ._local import metric
from ._neighbours import Counts
from ._patches import PATCH, PATCHES, patch_sites, scales_of, several_scales
from ._sites import Sites, spread_subset
from ._solver import jitter

SCREENING_SITES = 256
"""Starts and families are tried on at most this many sites."""
TRAINING_SITES = 2048
"""The hyperparameters are fitted on at most this many. The model is conditioned on all."""

_SLOTS = len(FAMILIES) + 3
_BUDGET = 400
_ROUGH = 0.02
_PATCH_TOLERANCE = 0.2
_MARGIN = 1.0
"""Nats of leave-one-out score by which a family must beat the one that leads."""
_STARTS = ((0.0, 0.0), (-1.6, -2.0), (1.0, 2.0))
"""Shifts of the log lengthscales and log δ from typical ones."""


class Found(NamedTuple):
    """Hyperparameters, and how their search went."""

    position: jax.Array
    family: jax.Array
    converged: jax.Array
    evaluations: jax.Array


class _Slot(NamedTuple):
    """One descent. Its start is the sum of a given point and, if `warm`, the best minimum of a cold start."""

    warm: bool
    family: int
    """-1 goes on from the leader, whatever the other entries say."""
    budget: int
    tol: Data | float


_IDLE = _Slot(True, 0, 0, 0.0)


def default_tolerance(problem: Problem) -> Data:
    """Small problems go to the limit of the arithmetic, so that their fit is a smooth function of the data."""
    counts = problem.sites.counts
    # Under a trace, replicates and missing runs leave more room for sites than there are.
    sites = problem.sites.present.sum() if is_traced(counts) else np.asarray(len(counts))
    return namespace(sites).where(
        sites > SCREENING_SITES, 1e-3, 1e-20 if float_type() == np.float64 else 1e-6
    )


def with_family(problem: Problem, family: jax.Array) -> Problem:
    if not isinstance(problem.covariance, Chosen):
        return problem
    return eqx.tree_at(lambda p: p.covariance.family, problem, family)


@kernel()
def _descend(problem: Problem, starts: jax.Array, slots: jax.Array) -> tuple[Found, jax.Array]:
    """Run the slots. Returns the leader, and where each family ended if the slots were a screening.

    Small problems would leave a GPU idle, so it runs all the cold slots at once, then the warm ones, then the last.
    """
    problem, starts, slots = lax.stop_gradient((problem, starts, slots))
    # The Gaussian family is dropped where it is so near singular that rounding would shape the fit.
    conditioning_limit = jnp.minimum(1e8, 0.01 / jitter(problem.sites.present))

    def descend(carry: tuple, row: tuple[jax.Array, jax.Array]) -> tuple[Minimum, jax.Array]:
        (leader, leading, anchor, _), (start, (warm, family, budget, tol)) = carry, row
        start = jnp.where(family < 0, leader.position, start + warm * anchor)
        family = jnp.where(family < 0, leading, family)
        return minimise(objective, with_family(problem, family), start, budget, tol), family

    def judge(carry: tuple, row: tuple[jax.Array, Minimum, jax.Array]) -> tuple[tuple, jax.Array]:
        (leader, leading, anchor, spent), (slot, found, family) = carry, row
        sound = (family != GAUSSIAN) | (found.score[1] < conditioning_limit)
        better = jnp.where(
            family == leading,
            (slot[1] < 0) | (found.value < leader.value - 0.1),
            sound & (found.score[0] < leader.score[0] - _MARGIN),
        )
        better = jnp.isfinite(found.value) & (better | ~jnp.isfinite(leader.value))
        leader, leading = select(better, (found, family), (leader, leading))
        anchor = jnp.where(slot[0] > 0, anchor, leader.position)
        return (leader, leading, anchor, spent + found.evaluations), found.position

    def in_turn(carry: tuple, row: tuple[jax.Array, jax.Array]) -> tuple[tuple, jax.Array]:
        return judge(carry, (row[1], *descend(carry, row)))

    def together(carry: tuple, wave: jax.Array) -> tuple[tuple, jax.Array]:
        own = (jnp.where(slots[:, 1] < 0, 2, slots[:, 0]) == wave)[:, None]
        rows = jnp.where(own, slots, jnp.asarray(_IDLE, slots.dtype)[None, :])
        carry, ends = lax.scan(judge, carry, (rows, *jax.vmap(descend, (None, 0))(carry, (starts, rows))))
        return carry, jnp.where(own, ends, 0)

    far, none = jnp.full((), jnp.inf, starts.dtype), jnp.zeros((), jnp.int32)
    nobody = Minimum(starts[0], far, jnp.stack([far, far]), jnp.zeros((), bool), none)
    carry = (nobody, slots[0, 1], starts[0], none)
    if len(problem.shape) > SCREENING_SITES or on_cpu():
        carry, ends = lax.scan(in_turn, carry, (starts, slots))
    else:
        carry, ends = lax.scan(together, carry, jnp.arange(3, dtype=slots.dtype))
        ends = ends.sum(axis=0)
    leader, family, anchor, spent = carry
    others = ends[len(_STARTS) : len(_STARTS) + len(FAMILIES) - 1]
    return Found(leader.position, family, leader.converged, spent), jnp.concatenate([anchor[None], others])


def _descended(problem: Problem, starts: jax.Array, slots: jax.Array) -> tuple[Found, jax.Array]:
    if problem.patched:
        return with_one_blas_thread(lambda: _descend(problem, starts, slots))
    return _descend(problem, starts, slots)


def _schedule(slots: list[_Slot]) -> jax.Array:
    idle = [_IDLE] * (_SLOTS - len(slots))
    return to_device(namespace(slots).asarray(slots + idle, float_type()))


def _stack(rows: list[jax.Array]) -> jax.Array:
    return jnp.stack(rows + rows[-1:] * (_SLOTS - len(rows)))


def _taken(problem: Problem, index: jax.Array, real: jax.Array) -> Problem:
    kept = Sites(*(part * real.reshape(-1, *[1] * (part.ndim - 1)) for part in problem.sites.take(index)))
    # The search is the same for both solvers, and so is its compiled code.
    return dataclasses.replace(problem, sites=kept, shape=problem.shape[index], counts=None)


@kernel("size")
def _subset(problem: Problem, size: int) -> Problem:
    sites = problem.sites
    return _taken(problem, *spread_subset(sites.points, sites.present, sites.means.mean(axis=1), size))


def _at_most(problem: Problem, size: int) -> Problem:
    return _subset(problem, size) if len(problem.shape) > size else dataclasses.replace(problem, counts=None)


@kernel()
def _first_starts(problem: Problem) -> jax.Array:
    values, names, centre = pack(problem.covariance)[0], problem.names, problem.typical()
    lengths, noise = (jnp.asarray(names == name, centre.dtype) for name in ("lengthscale", "noise"))
    if isinstance(problem.covariance, Chosen):
        others = [lengths * float(np.log(family.stretch)) for family in FAMILIES[1:]]
        return _stack([centre + a * lengths + b * noise for a, b in _STARTS] + others)
    given = jnp.concatenate([*values, centre[-1:]])
    # The caller's values are one start. The others keep their ratios between the terms of a sum.
    given = jnp.where(names == "variance", 0, jnp.clip(given, -12, 12))
    inputs = problem.sites.points.shape[1]
    terms = given[np.flatnonzero(names == "lengthscale")].reshape(-1, inputs)
    offsets = (terms - terms.mean(axis=0, keepdims=True)).reshape(-1)
    centre = centre.at[np.flatnonzero(names == "lengthscale")].add(offsets)
    turn = jnp.asarray(names == "angles", centre.dtype) * (np.pi / 2 / len(_STARTS))
    return _stack([centre + a * lengths + b * noise + i * turn for i, (a, b) in enumerate(_STARTS)] + [given])


@kernel()
def _second_plan(found: Found, ends: jax.Array, slots: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Go on from the screening's leader, and start each other family as far off as it ended there."""
    starts = _stack([found.position, *(ends - found.position[None, :])])
    return starts, slots.at[0, 1].set(found.family).at[1 + found.family.astype(jnp.int32), 2].set(0)


@kernel()
def _resume_plan(found: Found, slots: jax.Array) -> tuple[jax.Array, jax.Array]:
    return _stack([found.position]), slots.at[0, 1].set(found.family)


def search(problem: Problem, tol: float | None) -> Found:
    """The best hyperparameters from scratch."""
    progress.step("searching for hyperparameters")
    if _in_patches(len(problem.shape), problem.counts):
        return _search_patches(problem, tol)
    problem = _at_most(problem, TRAINING_SITES)
    last = default_tolerance(problem) if tol is None else tol
    choosing = isinstance(problem.covariance, Chosen)
    screen = _at_most(problem, SCREENING_SITES)
    small = len(problem.shape) <= SCREENING_SITES
    slots = [_Slot(False, 0, 100, _ROUGH)] * (len(_STARTS) + (not choosing))
    if choosing:
        slots += [_Slot(True, family, 100, _ROUGH) for family in range(1, len(FAMILIES))]
    polish = _Slot(True, -1, _BUDGET, last)
    found, ends = _descend(screen, _first_starts(screen), _schedule([*slots, polish] if small else slots))
    if not small and not choosing:
        return refine(problem, found, tol)
    if not small:
        slots = [_Slot(False, 0, _BUDGET, _ROUGH), *(_Slot(True, f, 1, 0) for f in range(len(FAMILIES)))]
        found = _descend(problem, *_second_plan(found, ends, _schedule([*slots, polish])))[0]
    return _differentiable(problem, found)


def refine(problem: Problem, found: Found, tol: float | None) -> Found:
    """The minimum nearest to that of a similar problem."""
    progress.step("refining the hyperparameters")
    patched = _in_patches(len(problem.shape), problem.counts)
    problem = _patches(problem, found.position) if patched else _at_most(problem, TRAINING_SITES)
    tol = _PATCH_TOLERANCE if patched and tol is None else tol
    slots = [_Slot(False, 0, _BUDGET, default_tolerance(problem) if tol is None else tol)]
    return _differentiable(problem, _descended(problem, *_resume_plan(found, _schedule(slots)))[0])


def _differentiable(problem: Problem, found: Found) -> Found:
    if not is_traced(problem):
        return found
    found = lax.stop_gradient(found)
    return found._replace(position=at_minimum(objective, with_family(problem, found.family), found.position))


def _in_patches(size: int, counts: Counts | None) -> bool:
    """Whether the search over so many sites is on patches, and not on one subset."""
    return counts is not None and size > max(TRAINING_SITES, counts.many or 0)


def training_sites(size: int, counts: Counts | None) -> int | None:
    """On how many of `size` sites the hyperparameters are fitted, if not on all."""
    most = PATCHES * PATCH if _in_patches(size, counts) else TRAINING_SITES
    return most if size > most else None


@kernel()
def _patches(problem: Problem, position: jax.Array | None) -> Problem:
    """The problem on patches that are round in the lengthscales at `position`, or in the inputs as they are."""
    sites, rates = problem.sites, jnp.ones_like(problem.sites.points[0])
    if position is not None:
        rates = metric(problem.at(position)[0], sites.points)
    index = patch_sites(lax.stop_gradient(sites.points) * rates[None, :], sites.present)
    return dataclasses.replace(_taken(problem, index, (index >= 0).astype(rates.dtype)), patched=True)


@kernel()
def _both_orders(problem: Problem) -> jax.Array:
    """Starts for `several_scales`: as it is, and with the smoothest term the shortest, as in a fine ripple."""
    values, noise = pack(problem.covariance)[0], problem.typical()[-1:]
    return _stack(
        [jnp.concatenate([*order, noise]) for order in (values, values[4:] + values[2:4] + values[:2])]
    )


def _search_patches(problem: Problem, tol: float | None) -> Found:
    # Patches of the inputs as they are show which inputs matter, and the refinement's patches follow that.
    starts, slots = _first_starts(problem), [_Slot(False, 0, 15, _PATCH_TOLERANCE)] * (len(_STARTS) + 1)
    if scales_of(problem.covariance):
        starts, slots = _both_orders(problem), slots[:2]
    return refine(problem, _descended(_patches(problem, None), starts, _schedule(slots))[0], tol)


def automatic(dimension: int, size: int, counts: Counts | None) -> Covariance:
    """The covariance of a problem of `size` sites whose caller gave none."""
    if _in_patches(size, counts):
        return several_scales(dimension, size)
    return Chosen(to_device(np.ones(dimension)), to_device(1.0), to_device(0.0))
