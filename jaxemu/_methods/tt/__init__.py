"""Tensor trains of functions, and the Karhunen-Loeve expansion with third cumulants built on them.

The method is that of Bu, Zhao and Wang, "Tensor train-Karhunen-Loeve expansion for continuous-indexed random
fields using higher-order cumulant functions". Equation numbers in this package are that paper's.
"""

from ._cross import tt_cross
from ._fit import tt_kl

__all__ = ["tt_cross", "tt_kl"]
