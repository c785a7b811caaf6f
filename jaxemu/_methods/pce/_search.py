"""A sparse fit of each of several functions by LARS, with Blatman and Sudret's search over degree and q."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_count, as_fraction
from jaxemu._methods.polynomial import exponents
from jaxemu._methods.polynomial.basis import Basis, Space
from jaxemu._methods.polynomial.curves import Curves
from jaxemu._staging import progress
from jaxemu._staging.parts import in_parallel
from jaxemu._staging.tracing import Data, is_traced, on_host, to_device
from jaxemu_kernels.polynomial.lars import Path, lars
from jaxemu_kernels.polynomial.regression import rounding_error
from jaxemu_kernels.staging import bucket, kernel, on_cpu

MAX_TERMS = 1024
MAX_MATRIX = 2**28

# Where a search stops by itself.
_LAST_DEGREE = 30
_MOST_CANDIDATES = 8192
_MOST_TERMS = 512
# A function may be even or odd, so one degree without gain, or two, says little.
_PATIENCE = 3
# With more functions than this, only so many try every degree and q, and the rest try their favourites.
_PILOTS = 12
_FAVOURITES = 3
# How many functions a core of a CPU takes at a time.
_PART = 6
# How many degrees another device tries at once, although the search may stop at the first.
_AHEAD = 8


@dataclasses.dataclass(frozen=True)
class Sizes:
    """The sizes that the caller fixed; `None` is to be chosen."""

    degree: int | None
    q: float | None
    terms: int | None

    @classmethod
    def read(cls, degree: object, q: object, terms: object) -> "Sizes":
        sizes = cls(
            None if degree is None else as_count(degree, "degree", minimum=0),
            None if q is None else as_fraction(q, "q"),
            None if terms is None else as_count(terms, "terms"),
        )
        check_limit(sizes.degree or 0, exponents.MAX_DEGREE, "degree", "lower it")
        check_limit(sizes.terms or 0, MAX_TERMS, "terms", "lower it")
        return sizes

    @property
    def given(self) -> bool:
        return None not in (self.degree, self.q, self.terms)

    @property
    def free(self) -> bool:
        return (self.degree, self.q, self.terms) == (None, None, None)


class SparseFits(NamedTuple):
    """Every function's path through the hyperbolic set of one degree and q."""

    degree: int
    q: float
    candidates: np.ndarray
    path: Path


@kernel("steps")
def _paths(basis: Basis, curves: Curves, offered: jax.Array, terms: Data, steps: int) -> Path:
    """With first axes for the sets, whose terms stand one after another in `basis`, and for the curves."""
    basis, curves = jax.lax.stop_gradient((basis, curves))
    (sets, size), count = offered.shape, len(curves.y)

    def one(pair: jax.Array) -> Path:
        which, index = jnp.divmod(pair, count) if sets > 1 else (0, pair)
        own = dataclasses.replace(basis, exponents=basis.exponents.reshape(sets, size, -1)[which])
        psi = own(curves.x[index if len(curves.x) > 1 else 0])
        return lars(psi, curves.y[index], curves.rows[index], offered[which], jnp.asarray(terms), steps=steps)

    # Paths end at different steps, which a GPU's lanes can afford to wait out and a CPU cannot.
    batch = max(1, min(sets * count, 2**25 // (size * curves.y.shape[1])))
    found = jax.lax.map(one, jnp.arange(sets * count), batch_size=None if on_cpu() else batch)
    return jax.tree.map(lambda array: array.reshape(sets, count, *array.shape[1:]), found)


def sparse_fits(space: Space, curves: Curves, degree: int, q: float, terms: int | None) -> SparseFits:
    """Run LARS for every curve on one hyperbolic set. This is pure, and works under a trace."""
    candidates = space.candidates(degree, q)
    progress.step(f"fitting degree {degree}, q {q:g}")
    return SparseFits(degree, q, candidates, paths(space, curves, [candidates], terms, len(curves.y))[0])


def _fits_from(
    space: Space, curves: Curves, degree: int, q: float, terms: int | None, most: int
) -> dict[int, SparseFits]:
    """The fit of `degree`. Off the CPU, also those of the next degrees that fit in the same batch."""
    if on_cpu():
        return {degree: sparse_fits(space, curves, degree, q, terms)}
    sets = [space.candidates(degree, q)]
    for later in range(degree + 1, min(degree + _AHEAD, _LAST_DEGREE + 1)):
        if space.count(later, q) > most or _room(len(ahead := space.candidates(later, q))) > _room(
            len(sets[0])
        ):
            break
        sets.append(ahead)
    progress.step(f"fitting degree {degree}, q {q:g}")
    found = zip(sets, paths(space, curves, sets, terms, len(curves.y)), strict=True)
    return {own: SparseFits(own, q, *fit) for own, fit in enumerate(found, degree)}


def _room(candidates: int) -> int:
    """The padded size of a set."""
    return next((size for size in (128, 512, 1024) if candidates <= size), bucket(candidates, steps=1))


def paths(space: Space, curves: Curves, sets: list[np.ndarray], terms: int | None, lanes: int) -> list[Path]:
    """Each curve's path through each set of candidates. A CPU uses the code that was compiled for `lanes` curves."""
    (count, points), lengths = curves.y.shape, [len(candidates) for candidates in sets]
    check_limit(
        max(lengths) * points, MAX_MATRIX, "the basis size times the number of points", "lower degree or q"
    )
    size, spare = _room(max(lengths)), 0 if len(sets) == 1 else -len(sets) % _AHEAD
    stacked = np.concatenate([np.pad(own, ((0, size - len(own)), (0, 0))) for own in sets])
    basis = space.basis(stacked, len(stacked) + spare * size)
    offered = to_device(np.arange(size)[None] < np.pad(lengths, (0, spare))[:, None])
    if is_traced(space.levels):
        resolved = (basis.exponents < to_device(space.levels)[None]).all(axis=1)
        offered = offered * resolved.reshape(offered.shape).astype(offered.dtype)
    steps, lanes = min(size, terms or min(bucket(points), _MOST_TERMS)), min(bucket(lanes, minimum=1), _PART)

    def run(part: Curves) -> Path:
        return _paths(basis, part, offered, np.array(terms or 0, np.int32), steps)

    if count <= lanes or not on_cpu() or is_traced(curves, results=True):
        found = on_host(run(curves.padded(bucket(count, minimum=1), bucket(points))))
    else:  # Parts of one size share their code.
        rows = np.split(np.arange(count), range(lanes, count, lanes))
        parts = in_parallel(run, [curves.take(part).padded(lanes, bucket(points)) for part in rows])
        found = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1), *parts)
    return [Path(*(array[which, :count] for array in found)) for which in range(len(sets))]


def search(space: Space, curves: Curves, sizes: Sizes) -> tuple[list[SparseFits], np.ndarray, bool]:
    """The fits tried, the index of each curve's best, and whether the search ended before it met a limit."""
    if len(curves.y) <= _PILOTS or (sizes.degree is not None and sizes.q is not None):
        tried, converged = _climb(space, curves, sizes)
    else:
        counts = curves.rows.sum(axis=1)
        pilots = curves.take(*curves.representatives(_PILOTS, counts >= np.median(counts)))
        trials, converged = _climb(space, pilots, sizes)
        tried = [sparse_fits(space, curves, fit.degree, fit.q, sizes.terms) for fit in _favourites(trials)]
    errors = np.array([fit.path.error * np.exp(_luck(fit, curves)) for fit in tried])
    # Of fits that are as good as each other, take the one from the smallest set.
    handicap = 1 + 1e-3 * np.log([len(fit.candidates) for fit in tried])
    return tried, np.argmin(errors * handicap[:, None], axis=0), converged


def _log_errors(fit: SparseFits) -> np.ndarray:
    return np.log(np.where(np.isfinite(fit.path.error), fit.path.error, 1).astype(float))


def _luck(fit: SparseFits, curves: Curves) -> np.ndarray:
    """An allowance, on the logarithm of each curve's error, for the luck of choosing k terms out of P.

    Terms that are all noise remove about 2 k log(P / k) runs' worth of it, and half of that is allowed. With none, a
    search of many noisy runs climbs to the largest sets. With few runs the choice is Blatman and Sudret's own.
    """
    runs, size = curves.rows.sum(axis=1), np.maximum(fit.path.size, 1)
    return np.where(runs > _MOST_TERMS, size * np.log(len(fit.candidates) / size) / np.maximum(runs, 1), 0)


def _climb(space: Space, curves: Curves, sizes: Sizes) -> tuple[list[SparseFits], bool]:
    """For each q, raise the degree until the error stops falling."""
    dimension = int(space.varying.sum())
    most = min(_MOST_CANDIDATES, 2**25 // curves.y.shape[1])
    if sizes.degree is not None:
        norms = [sizes.q] if sizes.q else [q for q in exponents.NORMS if space.count(sizes.degree, q) <= most]
        return [
            sparse_fits(space, curves, sizes.degree, q, sizes.terms) for q in norms or exponents.NORMS[:1]
        ], True

    tried: dict[tuple[int, int], SparseFits] = {}
    ends, floor = [], np.log(2 * rounding_error(to_device(0)))
    for q in [sizes.q] if sizes.q else exponents.NORMS:
        history: list[float] = []
        ready: dict[int, SparseFits] = {}
        for degree in range(1, _LAST_DEGREE + 1):
            size = space.count(degree, q)
            if size > most and history:
                break
            if size < (sizes.terms or 0) and dimension and degree < _LAST_DEGREE:
                continue
            if (degree, size) not in tried:  # Nested sets of one size are the same set.
                if degree not in ready:
                    ready = _fits_from(space, curves, degree, q, sizes.terms, most)
                tried[degree, size] = ready[degree]
            errors = _log_errors(tried[degree, size])
            history.append(float((errors + _luck(tried[degree, size], curves)).mean()))
            stale = len(history) > _PATIENCE and min(history[-_PATIENCE:]) > min(history[:-_PATIENCE]) - 0.02
            if errors.mean() < floor or (stale and (min(history) < np.log(0.5) or degree >= 8)):
                history += history[-1:] * 2
                break
        # Cut off by a limit while the error was large and still halving?
        cut = len(history) > 3 and np.log(1e-6) < min(history[-2:]) < min(history[:-2]) - np.log(2)
        ends.append((min(history), cut))
    if not tried:
        raise InputError(f"no basis has terms={sizes.terms} terms; lower it")
    return list(tried.values()), not min(ends)[1]


def _favourites(trials: list[SparseFits]) -> list[SparseFits]:
    """The few sets among which each pilot finds a fit nearly as good as its best."""
    errors = np.array([_log_errors(fit) for fit in trials])
    chosen, best = [], np.full(errors.shape[1], np.inf)
    for _ in range(_FAVOURITES):
        means = np.minimum(errors, best).mean(axis=1)
        if means.min() > best.mean() - 0.15:
            break
        chosen.append(trials[means.argmin()])
        best = np.minimum(best, errors[means.argmin()])
    return chosen
