"""Stochastic ground motions, and the structures that they shake."""

from ._motions import Boore, Rezaeian, Vlachos
from ._structures import Oscillator, ShearFrame

__all__ = ["Boore", "Oscillator", "Rezaeian", "ShearFrame", "Vlachos"]
