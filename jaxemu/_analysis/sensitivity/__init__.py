"""Which inputs matter: shares of the variance, and main effects."""

from ._call import sensitivity
from ._effects import main_effects
from ._result import Sensitivity

__all__ = ["Sensitivity", "main_effects", "sensitivity"]
