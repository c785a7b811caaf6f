"""Risk from an emulator: exceedance curves over uncertain inputs, and mixtures over some of them."""

from ._curves import exceedance
from ._mixture import Mixture
from ._moments import log_moments

__all__ = ["Mixture", "exceedance", "log_moments"]
