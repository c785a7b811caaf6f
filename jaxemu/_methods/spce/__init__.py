"""The stochastic polynomial chaos expansion of Zhu and Sudret (2023)."""

from ._fit import fit_spce

__all__ = ["fit_spce"]
