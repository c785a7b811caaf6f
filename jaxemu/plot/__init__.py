"""Figures, drawn with matplotlib (the `plot` extra)."""

from ._ensembles import ensembles, water_cut
from ._fields import field, modes, spectrum
from ._runs import bands, calibration, exceedance, noise
from ._shapes import shape
from ._trajectories import latent_pairs, marginals, mode_slices, sobol, trajectories

__all__ = [
    "bands",
    "calibration",
    "ensembles",
    "exceedance",
    "field",
    "latent_pairs",
    "marginals",
    "mode_slices",
    "modes",
    "noise",
    "shape",
    "sobol",
    "spectrum",
    "trajectories",
    "water_cut",
]
