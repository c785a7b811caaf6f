"""The search for hyperparameters: several starts, then the other covariance families, then a polish."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxemu._methods.optimise import Minimum, at_minimum, minimise, select
from jaxemu._staging import progress
from jaxemu._staging.tracing import Data, float_type, is_traced, namespace, to_device
from jaxemu_kernels.staging import kernel

from ._families import FAMILIES, GAUSSIAN, Chosen, pack
from ._likelihood import Problem, objective
from ._sites import Sites, spread_subset
from ._solver import jitter

SCREENING_SITES = 256
"""Starts and families are tried on at most this many sites."""
TRAINING_SITES = 2048
"""The hyperparameters are fitted on at most this many. The model is conditioned on all."""

_SLOTS = len(FAMILIES) + 3
_BUDGET = 400
_ROUGH = 0.02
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
    """Run the slots in turn. Returns the leader, and where each family ended if the slots were a screening."""
    problem, starts, slots = lax.stop_gradient((problem, starts, slots))
    # The Gaussian family is dropped where it is so near singular that rounding would shape the fit.
    conditioning_limit = jnp.minimum(1e8, 0.01 / jitter(problem.sites.present))

    def run(carry: tuple, row: tuple[jax.Array, jax.Array]) -> tuple[tuple, jax.Array]:
        (leader, leading, anchor, spent), (start, (warm, family, budget, tol)) = carry, row
        resume = family < 0
        start = jnp.where(resume, leader.position, start + warm * anchor)
        family = jnp.where(resume, leading, family)
        found = minimise(objective, with_family(problem, family), start, budget, tol)
        sound = (family != GAUSSIAN) | (found.score[1] < conditioning_limit)
        better = jnp.where(
            family == leading,
            resume | (found.value < leader.value - 0.1),
            sound & (found.score[0] < leader.score[0] - _MARGIN),
        )
        better = jnp.isfinite(found.value) & (better | ~jnp.isfinite(leader.value))
        leader, leading = select(better, (found, family), (leader, leading))
        anchor = jnp.where(warm > 0, anchor, leader.position)
        return (leader, leading, anchor, spent + found.evaluations), found.position

    far, none = jnp.full((), jnp.inf, starts.dtype), jnp.zeros((), jnp.int32)
    nobody = Minimum(starts[0], far, jnp.stack([far, far]), jnp.zeros((), bool), none)
    (leader, family, anchor, spent), ends = lax.scan(
        run, (nobody, slots[0, 1], starts[0], none), (starts, slots)
    )
    others = ends[len(_STARTS) : len(_STARTS) + len(FAMILIES) - 1]
    return Found(leader.position, family, leader.converged, spent), jnp.concatenate([anchor[None], others])


def _schedule(slots: list[_Slot]) -> jax.Array:
    idle = [_Slot(True, 0, 0, 0.0)] * (_SLOTS - len(slots))
    return to_device(namespace(slots).asarray(slots + idle, float_type()))


def _stack(rows: list[jax.Array]) -> jax.Array:
    return jnp.stack(rows + rows[-1:] * (_SLOTS - len(rows)))


@kernel("size")
def _subset(problem: Problem, size: int) -> Problem:
    sites = problem.sites
    index, real = spread_subset(sites.points, sites.present, sites.means.mean(axis=1), size)
    kept = Sites(*(part[index] * real.reshape(-1, *[1] * (part.ndim - 1)) for part in sites))
    return eqx.tree_at(lambda p: (p.sites, p.shape), problem, (kept, problem.shape[index]))


def _at_most(problem: Problem, size: int) -> Problem:
    return _subset(problem, size) if len(problem.shape) > size else problem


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
    problem = _at_most(problem, TRAINING_SITES)
    last = default_tolerance(problem) if tol is None else tol
    choosing = isinstance(problem.covariance, Chosen)
    screen = _at_most(problem, SCREENING_SITES)
    small = screen is problem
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
    problem = _at_most(problem, TRAINING_SITES)
    slots = [_Slot(False, 0, _BUDGET, default_tolerance(problem) if tol is None else tol)]
    return _differentiable(problem, _descend(problem, *_resume_plan(found, _schedule(slots)))[0])


def _differentiable(problem: Problem, found: Found) -> Found:
    if not is_traced(problem):
        return found
    found = lax.stop_gradient(found)
    return found._replace(position=at_minimum(objective, with_family(problem, found.family), found.position))


def automatic(dimension: int) -> Chosen:
    """The covariance of a problem whose family is to be chosen."""
    return Chosen(to_device(np.ones(dimension)), to_device(1.0), to_device(0.0))
