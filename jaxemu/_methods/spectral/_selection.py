"""The basis that all trajectories share: chosen for them together, or merged from their own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import check_limit
from jaxemu._methods.pce import Sizes, search, sparse_fits
from jaxemu._methods.polynomial import exponents
from jaxemu._methods.polynomial.basis import Basis, Space
from jaxemu._methods.polynomial.curves import Curves
from jaxemu._staging import progress
from jaxemu._staging.tracing import Data, is_traced, namespace, on_host, to_device
from jaxemu._types import Flag
from jaxemu_kernels.polynomial.pursuit import Pursuit, pursue
from jaxemu_kernels.staging import bucket, kernel

from ._coefficients import errors_under, padded_terms

# Trajectories with fewer points than this cannot tell a good basis by themselves.
_SHORT = 16
# How many trajectories steer the search, how many make the final choice, and with how many points at most.
_PILOTS, _FINAL, _POINTS = 16, 96, 1024
_CANDIDATES, _ROUNDS, _LAST_DEGREE, _MOST_TERMS = 384, 16, 30, 192
# A relative mean squared error that is as good as none.
_EXACT = 1e-16
_COUNTS = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 48)


class Selection(NamedTuple):
    """The terms are `candidates[order]`, the constant first. Only `order` may be traced."""

    candidates: np.ndarray
    order: Data
    degree: int
    q: float
    converged: bool = True


def select_separately(space: Space, curves: Curves, sizes: Sizes) -> Selection:
    """The paper's steps 1 and 2: the terms with the largest squared coefficients over all the sparse fits."""
    if sizes.degree is not None and sizes.q is not None and sizes.terms is not None:
        fit = sparse_fits(space, curves, sizes.degree, sizes.q, None)
        order = _heaviest(fit.path.order, fit.path.coefficients, len(fit.candidates), sizes.terms)
        return Selection(fit.candidates, on_host(order), sizes.degree, sizes.q)
    tried, best, converged = search(space, curves, Sizes(sizes.degree, sizes.q, None))
    terms, where = exponents.distinct(np.concatenate([fit.candidates for fit in tried]))
    energy, start = np.zeros(len(terms)), 0
    for index, fit in enumerate(tried):
        np.add.at(
            energy, where[start + fit.path.order[best == index]], fit.path.coefficients[best == index] ** 2
        )
        start += len(fit.candidates)
    energy[0] = np.inf
    counts = curves.rows.sum(axis=1)
    half = int(np.clip(np.median(counts[counts > 0]) // 2, 1, _MOST_TERMS))
    order = np.argsort(-energy, kind="stable")[: sizes.terms or min(half, np.count_nonzero(energy))]
    return _found(space, terms, order, sizes, converged)


@kernel("candidates", "terms")
def _heaviest(order: jax.Array, coefficients: jax.Array, candidates: int, terms: int) -> jax.Array:
    energy = jnp.zeros(candidates, coefficients.dtype).at[order].add(coefficients**2).at[0].set(jnp.inf)
    return jax.lax.top_k(energy, min(terms, candidates))[1]


def _found(space: Space, candidates: np.ndarray, order: Data, sizes: Sizes, converged: bool) -> Selection:
    if sizes.degree is not None and sizes.q is not None:
        return Selection(candidates, order, sizes.degree, sizes.q, converged)
    degree, q = exponents.enclosing(
        candidates[order], space.varying, sizes.q or (1.0 if sizes.degree else None)
    )
    return Selection(candidates, order, sizes.degree or degree, q, converged)


def select_jointly(space: Space, curves: Curves, sizes: Sizes) -> Selection:
    """One sparse basis for all trajectories, by simultaneous forward regression."""
    xp, counts = namespace(curves), curves.rows.sum(axis=1)
    typical = xp.nanquantile(xp.where(counts > 0, counts, np.nan), 0.75)
    short = _are_short(curves, typical, sizes)

    def sample(most: int, short: bool) -> Curves:
        if short:  # All the points as one curve show which terms the mean needs.
            return _as_one(curves).thinned(4 * _POINTS)
        chosen = curves.representatives(min(most, bucket(len(counts), steps=1)), counts >= 0.7 * typical)
        return curves.take(*chosen).thinned(max(_POINTS, 2 * (sizes.terms or 0)))

    most, converged = _FINAL, True
    if sizes.degree is not None and sizes.q is not None:
        candidates = space.candidates(sizes.degree, sizes.q)
    else:
        candidates, error, converged = _grow(space, sample(_PILOTS, bool(short)), sizes)
        # More trajectories help only against noise or misfit.
        most = _PILOTS if error < _EXACT else _FINAL

    def ordered(short: bool) -> Data:
        found = _pursue(space, sample(most, short), candidates, sizes.terms)
        order = found.order[: min(sizes.terms, len(candidates)) if sizes.terms else int(found.size)]
        if not short:
            return order
        merged = _with_simplest(order, len(candidates))
        size = len(order) if sizes.terms else _cross_validated_size(space, curves, candidates[merged])
        return merged[:size].astype(order.dtype)

    if is_traced(short):
        order = jax.lax.cond(short, lambda: ordered(True), lambda: ordered(False))
    else:
        order = ordered(bool(short))
    return _found(space, candidates, order, sizes, converged)


def _as_one(curves: Curves) -> Curves:
    x = namespace(curves).broadcast_to(curves.x, (len(curves.y), *curves.x.shape[1:]))
    return Curves(x.reshape(1, -1, x.shape[2]), curves.y.reshape(1, -1), curves.rows.reshape(1, -1))


def _are_short(curves: Curves, typical: Data, sizes: Sizes) -> Flag:
    """Whether to choose terms from the pooled points. That needs far more sites than one trajectory has."""
    if not is_traced(typical) and typical >= _SHORT:
        return False
    if len(curves.x) == 1:
        return (typical < _SHORT) & (curves.rows.max(axis=0).sum() > 2 * typical)
    # Under vmap both ways would be computed, so long designs of their own are taken to be well filled.
    if sizes.given and curves.y.shape[1] >= 4 * _SHORT:
        return False
    pooled = _as_one(curves)
    sites = (pooled.sites().total(pooled.rows[0]) > 0).sum().astype(typical.dtype)
    return (typical < _SHORT) & (sites > 2 * typical)


@kernel("steps")
def _pursuit(basis: Basis, curves: Curves, offered: jax.Array, terms: Data, steps: int) -> Pursuit:
    basis, curves = jax.lax.stop_gradient((basis, curves))
    psi = jnp.broadcast_to(jax.vmap(basis)(curves.x), (len(curves.y), len(offered), curves.y.shape[1]))
    degrees = basis.exponents.sum(axis=1)
    return pursue(
        psi,
        curves.y,
        curves.rows,
        offered,
        degrees,
        jnp.asarray(terms),
        steps=steps,
        shared=len(curves.x) == 1,
    )


def _pursue(space: Space, curves: Curves, candidates: np.ndarray, terms: int | None) -> Pursuit:
    size = 32 if len(candidates) <= 32 else bucket(len(candidates), minimum=_CANDIDATES, steps=2)
    points = curves.room
    check_limit(size * points, 2**27, "the basis size times the number of points", "lower degree or q")
    if (lanes := max(1, 2**25 // (size * points))) < len(curves.y):
        curves = curves.take(*curves.representatives(lanes))
    steps = min(size, terms or min(points, _MOST_TERMS))
    basis, offered = space.basis(candidates, size), to_device(np.arange(size) < len(candidates))
    return on_host(
        _pursuit(basis, curves.padded(len(curves.y), points), offered, np.array(terms or 0, np.int32), steps)
    )


def _grow(space: Space, pilots: Curves, sizes: Sizes) -> tuple[np.ndarray, float, bool]:
    """Find good candidates: start from the low degrees, then add the neighbours of the terms that get chosen."""
    dimension, q = int(space.varying.sum()), sizes.q or 1.0
    last = _LAST_DEGREE if sizes.degree is None else sizes.degree
    fitting = [p for p in range(last + 1) if space.count(p, q) <= (8192 if p <= 2 else _CANDIDATES // 2)]
    first = space.candidates(max(fitting), q)
    pure = space.candidates(min(last, max(3, _CANDIDATES // (4 * dimension or 1))), 0.1)
    candidates = exponents.graded(exponents.distinct(np.concatenate([first, pure]))[0])

    best, error = candidates, np.inf
    for _ in range(_ROUNDS):
        progress.step("choosing the basis")
        found = _pursue(space, pilots, candidates, sizes.terms)
        gain = error - found.log_error
        if gain <= 0:
            break
        tried = candidates[found.order[: found.length]]
        offers = np.concatenate([tried, exponents.neighbours(tried[: found.size], space.varying), first])
        offers = exponents.distinct(offers[(exponents.norms(offers, q) <= last) & space.resolves(offers)])[0]
        most = max(_CANDIDATES, 4 * len(tried), min(len(first), 2048))
        if len(offers) > most:  # First the neighbours of early terms, of low degree, in inputs that matter.
            idle = ~tried[: found.size].any(axis=0)
            merit = (
                np.log1p(np.arange(len(offers))) + 0.1 * offers.sum(axis=1) + 3 * offers[:, idle].any(axis=1)
            )
            offers = offers[
                np.argsort(np.where(np.arange(len(offers)) < len(tried), -1, merit), kind="stable")[:most]
            ]
        best, error = exponents.graded(offers), found.log_error
        if gain < 0.1 or error < np.log(_EXACT) or np.array_equal(best, candidates):
            break
        candidates = best
    else:
        return best, float(np.exp(error)), bool(error < np.log(1e-6))
    return best, float(np.exp(error)), True


def _with_simplest(order: Data, candidates: int) -> Data:
    """Interleave the terms that the mean needs with the simplest ones, in which trajectories mostly differ."""
    ranks = np.arange(candidates, dtype=np.float32) + 0.5
    places = np.arange(len(order), dtype=np.float32)
    if isinstance(order, np.ndarray):
        np.minimum.at(ranks, order, places)
        return np.argsort(ranks, kind="stable")
    return jnp.argsort(jnp.asarray(ranks).at[order].min(places))


def _cross_validated_size(space: Space, curves: Curves, terms: np.ndarray) -> int:
    """How many of `terms` best predict the points of trajectories that the population has not seen."""
    ranked, observed = curves.representatives(len(curves.y))
    ranked = ranked[observed]
    folds = np.array([np.isin(np.arange(len(curves.y)), ranked[k::3]) for k in range(min(3, len(ranked)))])
    errors: dict[int, float] = {}
    for count in (count for count in _COUNTS if count <= len(terms)):
        progress.step(f"trying {count} terms")
        basis = space.basis(terms[:count], padded_terms(count))
        held_out = errors_under(basis, count, curves, folds.any(axis=0) & ~folds)[folds]
        # Each term must earn a small part of the error.
        errors[count] = float(held_out.sum(dtype=float)) * 1.002**count
        if count >= max(8, 2 * min(errors, key=errors.__getitem__)):
            break
    return min(errors, key=errors.__getitem__)
