"""A sparse fit of each of several functions by LARS, with Blatman and Sudret's search over degree and q."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.checks import as_count, as_fraction
from jaxemu._methods.polynomial import exponents
from jaxemu._methods.polynomial.basis import Basis, Space
from jaxemu._methods.polynomial.curves import Curves
from jaxemu._staging import progress
from jaxemu._staging.tracing import Data, is_traced, on_host, to_device
from jaxemu_kernels.polynomial.lars import Path, lars
from jaxemu_kernels.polynomial.regression import rounding_error
from jaxemu_kernels.staging import bucket, cores, kernel, on_cpu, precise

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
    basis, curves = jax.lax.stop_gradient((basis, curves))

    def one(index: jax.Array) -> Path:
        psi = basis(curves.x[index if len(curves.x) > 1 else 0])
        return lars(psi, curves.y[index], curves.rows[index], offered, jax.numpy.asarray(terms), steps=steps)

    # Paths end at different steps, which a GPU's lanes can afford to wait out and a CPU cannot.
    indices = jax.numpy.arange(len(curves.y))
    batch = max(1, min(len(curves.y), 2**25 // (len(offered) * curves.y.shape[1])))
    return jax.lax.map(one, indices, batch_size=None if on_cpu() else batch)


def sparse_fits(space: Space, curves: Curves, degree: int, q: float, terms: int | None) -> SparseFits:
    """Run LARS for every curve on one hyperbolic set. This is pure, and works under a trace."""
    candidates = space.candidates(degree, q)
    progress.step(f"fitting degree {degree}, q {q:g}")
    return SparseFits(degree, q, candidates, paths(space, curves, candidates, terms, len(curves.y)))


def paths(space: Space, curves: Curves, candidates: np.ndarray, terms: int | None, lanes: int) -> Path:
    """Each curve's path through the candidates, by the code that was compiled for `lanes` curves if on a CPU."""
    count, points = curves.y.shape
    check_limit(
        len(candidates) * points, MAX_MATRIX, "the basis size times the number of points", "lower degree or q"
    )
    size = next(
        (size for size in (128, 512, 1024) if len(candidates) <= size), bucket(len(candidates), steps=1)
    )
    basis, offered = space.basis(candidates, size), to_device(np.arange(size) < len(candidates))
    if is_traced(space.levels):
        offered = offered * (basis.exponents < to_device(space.levels)[None]).all(axis=1).astype(
            offered.dtype
        )
    steps, lanes = min(size, terms or min(bucket(points), _MOST_TERMS)), min(bucket(lanes, minimum=1), _PART)

    def run(part: Curves) -> Path:
        return on_host(_paths(basis, part, offered, np.array(terms or 0, np.int32), steps))

    if count <= lanes or not on_cpu() or is_traced(curves, results=True):
        path = run(curves.padded(bucket(count, minimum=1)))
    else:
        # XLA runs a loop on one core. Parts of one size use the other cores, and share their code.
        @precise
        def part(start: int) -> Path:
            with jax.enable_x64(
                curves.y.dtype == np.float64
            ):  # A caller's setting may hold in its thread only.
                return run(curves.take(np.arange(start, min(start + lanes, count))).padded(lanes))

        with ThreadPoolExecutor(cores()) as pool:
            parts = list(pool.map(part, range(0, count, lanes)))
        path = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
    return jax.tree.map(lambda array: array[:count], path)


def search(space: Space, curves: Curves, sizes: Sizes) -> tuple[list[SparseFits], np.ndarray, bool]:
    """The fits tried, the index of each curve's best, and whether the search ended before it met a limit."""
    if len(curves.y) <= _PILOTS or (sizes.degree is not None and sizes.q is not None):
        tried, converged = _climb(space, curves, sizes)
    else:
        counts = curves.rows.sum(axis=1)
        pilots = curves.take(*curves.representatives(_PILOTS, counts >= np.median(counts)))
        trials, converged = _climb(space, pilots, sizes)
        tried = [sparse_fits(space, curves, fit.degree, fit.q, sizes.terms) for fit in _favourites(trials)]
    errors = np.array([fit.path.error for fit in tried])
    # Of fits that are as good as each other, take the one from the smallest set.
    handicap = 1 + 1e-3 * np.log([len(fit.candidates) for fit in tried])
    return tried, np.argmin(errors * handicap[:, None], axis=0), converged


def _log_errors(fit: SparseFits) -> np.ndarray:
    return np.log(np.where(np.isfinite(fit.path.error), fit.path.error, 1).astype(float))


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
        for degree in range(1, _LAST_DEGREE + 1):
            size = space.count(degree, q)
            if size > most and history:
                break
            if size < (sizes.terms or 0) and dimension and degree < _LAST_DEGREE:
                continue
            if (degree, size) not in tried:  # Nested sets of one size are the same set.
                tried[degree, size] = sparse_fits(space, curves, degree, q, sizes.terms)
            history.append(float(_log_errors(tried[degree, size]).mean()))
            stale = len(history) > _PATIENCE and min(history[-_PATIENCE:]) > min(history[:-_PATIENCE]) - 0.02
            if history[-1] < floor or (stale and (min(history) < np.log(0.5) or degree >= 8)):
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
