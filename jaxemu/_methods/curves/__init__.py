"""Whole curves and fields as a function of a simulator's inputs."""

from ._data import DomainLike, on_common_nodes
from ._fit import fit_curves
from ._model import CurveEmulator

__all__ = ["CurveEmulator", "DomainLike", "fit_curves", "on_common_nodes"]
