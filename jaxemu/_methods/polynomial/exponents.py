"""Sets of polynomial terms, each an integer array with a row of exponents a term, simplest first."""

import functools
import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from jaxemu._errors import check_limit

MAX_DEGREE = 64
MAX_CANDIDATES = 100_000
# The q-norms that a search tries.
NORMS = (0.5, 0.75, 1.0)


def _patterns(dimension: int, budget: float, q: float, largest: int) -> Iterator[tuple[int, ...]]:
    """The descending tuples of positive exponents whose q-th powers sum to at most `budget`."""
    yield ()
    for first in range(1, largest + 1 if dimension else 0):
        if first**q > budget + 1e-9:
            break
        for rest in _patterns(dimension - 1, budget - first**q, q, first):
            yield (first, *rest)


@functools.lru_cache(maxsize=1024)
def count(dimension: int, degree: int, q: float) -> int:
    """The size of the hyperbolic set, without building it. Far past the limit, a lower bound."""
    if q == 1:
        return math.comb(dimension + degree, degree)
    total = 0
    for index, pattern in enumerate(_patterns(dimension, degree**q, q, degree)):
        repeats = math.prod(math.factorial(n) for n in Counter(pattern).values())
        total += math.perm(dimension, len(pattern)) // repeats
        if index > 5000 and total > MAX_CANDIDATES:
            break
    return total


def hyperbolic(varying: np.ndarray, degree: int, q: float) -> np.ndarray:
    """Every term in the `varying` inputs (a mask) whose exponents have a q-norm of at most `degree`."""
    size = count(int(varying.sum()), degree, q)
    check_limit(size, MAX_CANDIDATES, f"the size of the basis of degree {degree} and q {q:g}", "lower either")
    check_limit(size * len(varying), 2**27, "the basis size times the number of inputs", "lower degree or q")
    terms = np.zeros((size, len(varying)), np.int8)
    terms[:, varying] = _hyperbolic(int(varying.sum()), degree, q)
    return terms


@functools.lru_cache(maxsize=128)
def _hyperbolic(dimension: int, degree: int, q: float) -> np.ndarray:
    # A term of k inputs grows from one of k - 1 by an exponent in a later column.
    level, spent, last = np.zeros((1, dimension), np.int8), np.zeros(1), np.full(1, -1)
    levels, powers = [level], np.arange(1, degree + 1) ** q
    while len(level):
        parent, power = np.nonzero(spent[:, None] + powers <= degree**q + 1e-9)
        pair, column = np.nonzero(last[parent, None] < np.arange(dimension))
        level = level[parent[pair]]
        level[np.arange(len(level)), column] = power[pair] + 1
        spent, last = spent[parent[pair]] + powers[power[pair]], column
        levels.append(level)
    return graded(np.concatenate(levels))


def graded(terms: np.ndarray) -> np.ndarray:
    """`terms` by total degree, then by how many inputs they hold, then by their first inputs."""
    return terms[np.lexsort([*(-terms.T[::-1]), (terms > 0).sum(axis=1), terms.sum(axis=1)])]


def distinct(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`terms` without repeats, in order of first appearance, and where each row went."""
    places: dict[bytes, int] = {}
    where = np.array([places.setdefault(row.tobytes(), len(places)) for row in terms], int)
    return terms[np.unique(where, return_index=True)[1]], where


def norms(terms: np.ndarray, q: float) -> np.ndarray:
    """The least degree at which each term enters the hyperbolic sets of this `q`."""
    return np.ceil((terms.astype(float) ** q).sum(axis=1) ** (1 / q) - 1e-7).astype(int)


def enclosing(terms: np.ndarray, varying: np.ndarray, q: float | None) -> tuple[int, float]:
    """The degree and q of a small hyperbolic set that holds `terms`, with as high a q as keeps it small."""
    options = [(int(norms(terms, norm).max()), norm) for norm in ([q] if q else NORMS[::-1])]
    options = [option for option in options if option[0] <= MAX_DEGREE] or options
    return min(options, key=lambda option: max(count(int(varying.sum()), *option), 1500))


def neighbours(terms: np.ndarray, varying: np.ndarray) -> np.ndarray:
    """Each term with one exponent moved by one or two, term after term. Two, as a function may be even."""
    axes = np.eye(len(varying), dtype=np.int8)[varying]
    moves = np.concatenate([axes, 2 * axes, -axes, -2 * axes])
    moved = (terms[:, None, :] + moves[None]).reshape(-1, len(varying))
    return moved[(moved >= 0).all(axis=1)]


def width(terms: np.ndarray) -> int:
    """A bound on how many inputs a term holds, coarse so that similar sets share their compiled code."""
    most = int((terms > 0).sum(axis=1).max())
    return terms.shape[1] if terms.shape[1] <= 6 else min(terms.shape[1], max(4, most + most % 2))


def with_contrasts(terms: np.ndarray, column: int, contrasts: int) -> np.ndarray:
    """`terms` with each that holds the input `column` repeated for its exponents from 1 to `contrasts`."""
    copies = np.where(terms[:, column] > 0, contrasts, 1)
    check_limit(
        int(copies.sum()), MAX_CANDIDATES, "the size of the basis, with all levels,", "lower degree or q"
    )
    terms = np.repeat(terms, copies, axis=0)
    terms[:, column] += (np.arange(len(terms)) - np.repeat(copies.cumsum() - copies, copies)).astype(np.int8)
    return terms
