"""Simulators from the papers, as pure JAX functions."""

from ._channels import channels
from ._darcy import darcy, darcy_flux
from ._flow import waterflood
from ._motions import Boore, Rezaeian, Vlachos
from ._runs import epidemic, growth, outbreak, queue, two_modes
from ._structures import Oscillator, ShearFrame
from ._trajectories import borehole, heston, ishigami

__all__ = [
    "Boore",
    "Oscillator",
    "Rezaeian",
    "ShearFrame",
    "Vlachos",
    "borehole",
    "channels",
    "darcy",
    "darcy_flux",
    "epidemic",
    "growth",
    "heston",
    "ishigami",
    "outbreak",
    "queue",
    "two_modes",
    "waterflood",
]
