"""Figures, drawn with matplotlib (the `plot` extra).

A function that takes `ax` draws there, or in a new figure, and returns the axes. The others return a figure.
"""

from ._curves import curve, prediction
from ._density import density
from ._ensembles import ensembles, water_cut
from ._fields import field
from ._modes import modes, spectrum
from ._reliability import learning, probability
from ._runs import bands, calibration, exceedance, noise
from ._sensitivity import effects, sensitivity
from ._shapes import shape
from ._trajectories import latent_pairs, marginals, sobol, trajectories
from ._validation import validation
from ._variogram import variogram

__all__ = [
    "bands",
    "calibration",
    "curve",
    "density",
    "effects",
    "ensembles",
    "exceedance",
    "field",
    "latent_pairs",
    "learning",
    "marginals",
    "modes",
    "noise",
    "prediction",
    "probability",
    "sensitivity",
    "shape",
    "sobol",
    "spectrum",
    "trajectories",
    "validation",
    "variogram",
    "water_cut",
]
