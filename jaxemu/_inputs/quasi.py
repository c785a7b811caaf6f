"""Latin hypercubes, Sobol' nets, and the fixed normal sample behind quantiles and moments that have no closed form."""

import functools
import importlib.resources
import statistics

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import check_limit
from jaxemu._staging.tracing import float_type
from jaxemu_kernels.staging import kernel

MAX_DIMENSION = 21201


@kernel("num", "dimension")
def latin_levels(key: jax.Array, num: int, dimension: int) -> jax.Array:
    """A `(num, dimension)` Latin hypercube in the unit cube."""
    order, offset = jax.random.uniform(key, (2, num, dimension), float_type())
    return (jnp.argsort(order, axis=0).astype(offset.dtype) + offset) / num


@functools.lru_cache(maxsize=8)
def sobol_net(num: int, dimension: int, bits: int = 30) -> np.ndarray:
    """`(num, dimension)` points of one fixed, scrambled Sobol' sequence, as 32-bit fractions.

    They equal those of `scipy.stats.qmc.Sobol` with seed 0, whose import takes longer than most predictions.
    """
    check_limit(dimension, MAX_DIMENSION, "the dimension of a Sobol' net", "use fewer inputs or modes")
    digits = (num - 1).bit_length()
    rng, places = np.random.default_rng(0).spawn(1)[0], np.arange(bits, dtype=np.uint32)
    shift = rng.integers(2, size=(dimension, bits), dtype=np.uint32) @ 2**places
    # Matousek's scramble: a random unit lower triangular matrix acts on the digits, the leading one first.
    matrix = np.tril(rng.integers(2, size=(dimension, bits, bits), dtype=np.uint32), -1)
    matrix[:, places, places] = 1
    directions = _directions(dimension, digits)[:, None, :] >> (31 - places[None, :, None]) & 1
    directions = 2 ** places[::-1] @ (matrix @ directions & 1)
    points = shift[None]
    for direction in directions.T:  # In Gray code order, each half mirrors the one before.
        points = np.concatenate([points, points[::-1][: num - len(points)] ^ direction])
    return (points << (32 - bits)).astype(np.uint32)


@functools.lru_cache(maxsize=8)
def reversed_directions(dimension: int) -> np.ndarray:
    """The `(dimension, 30)` direction numbers that `scrambled_block` takes, with their leading digit last."""
    places = np.arange(32, dtype=np.uint32)
    return (_directions(dimension, 30)[:, :, None] >> places & 1) @ 2 ** places[::-1]


def scrambled_block(
    key: jax.Array, directions: jax.Array | np.ndarray, block: jax.Array, rows: int, replicates: int
) -> jax.Array:
    """One block of `rows` points, a power of two, from each of several randomised Sobol' sequences.

    The result is `(dimension, replicates * rows)` 32-bit fractions. Each sequence has its own nested scramble,
    by the hash of Burley (2020), so the means of the replicates are independent and unbiased.
    """
    directions, digits = jnp.asarray(directions), rows.bit_length() - 1

    def combine(numbers: jax.Array, index: jax.Array) -> jax.Array:
        bits = index[None, None, :] >> jnp.arange(numbers.shape[1], dtype=jnp.uint32)[None, :, None] & 1
        return jax.lax.reduce(numbers[:, :, None] * bits, np.uint32(0), jax.lax.bitwise_xor, [1])

    x = combine(directions[:, :digits], jnp.arange(rows, dtype=jnp.uint32))
    x ^= combine(directions[:, digits:], jnp.asarray(block, jnp.uint32)[None])
    x = x[:, None, :] + jax.random.bits(key, (len(x), replicates, 1), jnp.uint32)
    for factor in (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6):
        x ^= x * np.uint32(factor)
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
        x = (x >> shift) & np.uint32(mask) | (x & np.uint32(mask)) << shift
    return x.reshape(len(x), -1)


def as_unit(digits: jax.Array) -> jax.Array:
    """32-bit fractions as numbers strictly between 0 and 1."""
    kept = 31 if float_type() == np.float64 else 23
    return ((digits >> (32 - kept)).astype(jnp.int32).astype(float_type()) + 0.5) / 2.0**kept


def _directions(dimension: int, count: int) -> np.ndarray:
    """`(dimension, count)` direction numbers of Joe and Kuo, as 32-bit fractions."""
    try:
        polynomials, starts = _table()
    except (OSError, KeyError):  # SciPy does not promise where it keeps the table, but its points show it.
        from scipy.stats import qmc

        points = qmc.Sobol(dimension, scramble=False, bits=32).random_base2(count)
        return (points[2 ** np.arange(1, count + 1) - 1].T * 2.0**32).astype(np.uint32)
    odd = np.ones((dimension, count), np.int64)
    for i in range(1, dimension):
        polynomial = int(polynomials[i])
        degree = polynomial.bit_length() - 1
        row = starts[i, :degree].tolist()
        while len(row) < count:
            terms = (row[-k] << k for k in range(1, degree + 1) if polynomial >> (degree - k) & 1)
            row.append(functools.reduce(int.__xor__, terms, row[-degree]))
        odd[i] = row[:count]
    return (odd << (31 - np.arange(count))).astype(np.uint32)


@functools.cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    path = importlib.resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with path.open("rb") as file, np.load(file) as table:
        return table["poly"], table["vinit"]


@functools.lru_cache(maxsize=16)
def normal_points(num: int, dimension: int) -> np.ndarray:
    """`(num, dimension)` normal scores of a Sobol' net; `num` is a power of two.

    Each point sits at the centre of its cell, so each column holds the same `num` evenly spaced quantiles.
    """
    quantile = statistics.NormalDist().inv_cdf
    scores = np.array([quantile((cell + 0.5) / num) for cell in range(num)])
    return scores[sobol_net(num, dimension).astype(np.int64) * num >> 32]
