"""`fit`: one call for independent runs, which chooses and combines methods by cross-validation."""

from ._fit import fit
from ._model import Stack

__all__ = ["Stack", "fit"]
