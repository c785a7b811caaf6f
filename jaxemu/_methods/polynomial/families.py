"""For one input, the coordinate that its polynomials are in and the recurrence that makes them orthonormal."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxemu._errors import InputError, check_limit
from jaxemu._inputs.marginals import InputLaw, Scalar
from jaxemu._staging.tracing import Data, is_traced

from .exponents import MAX_DEGREE

MAX_LEVELS = 32


class Family(NamedTuple):
    """The polynomials of an input that has been standardised as `(x - origin) / scale`."""

    name: str
    origin: Scalar
    scale: Scalar
    score: tuple[Scalar | np.ndarray, ...]
    """The map to the polynomials' coordinate, as `Basis.scores` holds it."""
    recurrence: Callable[[int], Data]
    """From a degree to the `(degree, 2)` coefficients of the Jacobi matrix."""
    highest: int = MAX_DEGREE
    """A law on k values has polynomials up to degree k - 1."""

    @property
    def continuous(self) -> bool:
        return self.name not in ("discrete", "categorical")


def uniform() -> Family:
    """Legendre's polynomials on [-1, 1]."""
    return Family("uniform", 0.0, 1.0, (), functools.partial(_classical, "uniform", ()))


def categorical(positions: np.ndarray, chances: np.ndarray) -> Family:
    """Orthonormal contrasts between levels. They are polynomials at Chebyshev's nodes, where all stay small."""
    count = len(positions)
    check_limit(
        count, MAX_LEVELS, "the number of levels of an input", "merge the rare ones, or use jaxemu.fit"
    )
    nodes = -np.cos(np.pi * (np.arange(max(count, 2)) + 0.5) / max(count, 2))
    score = (np.arange(len(nodes), dtype=float), nodes, np.zeros(len(nodes)))
    recurrence = functools.partial(stieltjes, nodes[positions.round().astype(int)], chances)
    return Family("categorical", 0.0, 1.0, score, recurrence, int(np.count_nonzero(chances)) - 1)


def family_of(law: InputLaw) -> Family:
    """The polynomials that are orthonormal under `law`."""
    name, origin, scale = law.family, law.origin, law.scale
    if law.kind != "continuous":
        values, chances = law.atoms
        if not isinstance(values, np.ndarray) or not isinstance(chances, np.ndarray):
            raise InputError("the chances of a discrete input cannot be traced here; build it outside jit")
        if name == "categorical":
            return categorical(values, chances)
        recurrence = functools.partial(stieltjes, (values - origin) / scale, chances)
        return Family(name, origin, scale, (), recurrence, min(len(values) - 1, MAX_DEGREE))
    if name == "bounded":
        scores, nodes, _ = law.table
        recurrence = functools.partial(stieltjes, nodes, np.exp(-(scores**2) / 2))
        return _log_uniform(law) or Family(name, origin, scale, (), recurrence)
    score = law.shapes if name == "lognormal" else ()
    if name == "unbounded":
        scores, values, slopes = law.table
        # Quantiles that crowd at the end of a half line must stay apart in float32.
        keep = (np.diff(values, prepend=-np.inf) > 1e-6 * np.abs(values) + 1e-30) & (slopes > 1e-30)
        score = (values[keep], scores[keep], 1 / slopes[keep])
    return Family(name, origin, scale, score, functools.partial(_classical, name, law.shapes))


def _log_uniform(law: InputLaw) -> Family | None:
    """Legendre's polynomials in the logarithm, if the law's quantiles show that to be uniform."""
    lower, (scores, nodes, _) = float(np.asarray(law.anchor, float).sum()), law.table
    upper = float(law.origin + law.scale)
    if not 0 < lower < law.origin:
        return None
    levels = np.array([math.erfc(-score / math.sqrt(2)) / 2 for score in scores])
    quantiles, span = lower * (upper / lower) ** levels, math.log(upper / lower)
    if (np.abs(law.origin + law.scale * nodes - quantiles) > 1e-5 * law.scale).any():
        return None
    return uniform()._replace(name="log-uniform", scale=lower * math.exp(span / 2), score=(span / 2,))


def _classical(name: str, shapes: tuple[Scalar, ...], degree: int) -> Data:
    """From table 1.1 of Gautschi's Orthogonal Polynomials. Any other law has Hermite's, in its normal score."""
    xp = jnp if is_traced(shapes) else np
    k = np.arange(degree, dtype=float)
    n = k + 1
    if name == "uniform":
        a, b_squared = 0 * k, n**2 / (4 * n**2 - 1)
    elif name == "gamma":
        a, b_squared = shapes[0] + 2 * k, (shapes[0] + k) * n
    elif name == "beta":
        r, s = shapes
        # Both formulas have a factor that is 1 for the first polynomial, but 0/0 there for some shapes.
        first, later = k == 0, np.maximum(k, 1)
        a = (r - s) / (r + s + 2 * k) * xp.where(first, 1, (r + s - 2) / (r + s + 2 * later - 2))
        b_squared = 4 * (r + k) * (s + k) * n / ((r + s + 2 * k) ** 2 * (r + s + 2 * k + 1))
        b_squared = b_squared * xp.where(first, 1, (r + s + later - 1) / (r + s + 2 * later - 1))
    else:
        a, b_squared = 0 * k, n
    return xp.stack([a, xp.sqrt(b_squared)], axis=1)


def stieltjes(nodes: np.ndarray, weights: np.ndarray, degree: int) -> np.ndarray:
    """The recurrence of the law with these weights at these nodes. Degrees that it lacks get one that is harmless."""
    rows = np.tile([0.0, 1.0], (degree, 1))
    vectors = np.sqrt(weights / weights.sum())[None]
    for k in range(min(degree, np.count_nonzero(weights) - 1)):
        ahead = nodes * vectors[-1]
        centre = ahead @ vectors[-1]
        for _ in range(2):  # On few nodes the three-term recurrence alone loses orthogonality.
            ahead = ahead - (vectors @ ahead) @ vectors
        rows[k] = centre, np.linalg.norm(ahead)
        vectors = np.vstack([vectors, ahead / rows[k, 1]])
    return rows
