"""The three examples of Bu, Zhao and Wang's paper on the tensor-train Karhunen-Loeve expansion."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxemu.domains import Nurbs

BROWNIAN = 4 / (np.pi * (2 * np.arange(1, 81) - 1)) ** 2
"""The eigenvalues of Example 1."""


def line() -> Nurbs:
    return Nurbs([[0, 0, 1, 1]], [[0], [1]])


def saddle() -> Nurbs:
    return Nurbs([[0, 0, 1, 1]] * 2, [[[-0.5, -0.5, 0], [0.5, -0.5, 1]], [[-0.5, 0.5, 1], [0.5, 0.5, 0]]])


def shell() -> Nurbs:
    """An octant of the shell between radii 1 and 1.2."""
    arc, weights, quadratic = [(1, 0), (1, 1), (0, 1)], [1, 0.5**0.5, 1], [0, 0, 0, 1, 1, 1]
    points = [[[[r * a * c, r * b * c, r * d] for c, d in arc] for a, b in arc] for r in (1, 1.2)]
    return Nurbs([[0, 0, 1, 1], quadratic, quadratic], points, [np.outer(weights, weights)] * 2)


def brownian(*points: Any) -> Any:
    """Example 1's covariance of two points, or third cumulant of three."""
    return BROWNIAN @ jnp.stack([2**0.5 * jnp.sin(p[0] / BROWNIAN**0.5) for p in points]).prod(axis=0)


def gaussian(*points: Any) -> Any:
    """That of Examples 2 and 3."""
    return jnp.exp(-sum(((a - b) ** 2).sum() for a, b in itertools.combinations(points, 2)))
