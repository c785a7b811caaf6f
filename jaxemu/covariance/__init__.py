"""Covariance functions: modules called on two points, `k(a, b) -> scalar`.

They add and multiply, with each other and with positive numbers, and are differentiable in their parameters.
Wherever one is asked for, any JAX function of two points serves as well.
"""

from ._base import Covariance
from ._stationary import Exponential, Gaussian, Matern, Nugget, PowerExponential, Spherical
from ._variogram import variogram

__all__ = [
    "Covariance",
    "Exponential",
    "Gaussian",
    "Matern",
    "Nugget",
    "PowerExponential",
    "Spherical",
    "variogram",
]
