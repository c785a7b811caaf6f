"""The fixed quasi-random normal sample behind quantiles and moments that have no closed form."""

import functools

import numpy as np


@functools.lru_cache(maxsize=16)
def normal_points(num: int, dimension: int) -> np.ndarray:
    """`(num, dimension)` normal scores of a Sobol' net; `num` is a power of two.

    Each point sits at the centre of its cell, so each column holds the same `num` evenly spaced quantiles.
    """
    from scipy.special import ndtri
    from scipy.stats import qmc

    if dimension == 0:
        return np.zeros((num, 0))
    cells = np.floor(qmc.Sobol(dimension, rng=np.random.default_rng(0)).random(num) * num)
    return ndtri((cells + 0.5) / num)
