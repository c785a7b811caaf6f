"""The spectral emulator of Lüthen, Marelli and Sudret."""

from ._fit import fit_spectral
from ._model import SpectralField

__all__ = ["SpectralField", "fit_spectral"]
