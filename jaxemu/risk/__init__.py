"""Risk from an emulator: failure probabilities, exceedance curves, and mixtures over some of the inputs."""

from ._curves import exceedance
from ._mixture import Mixture
from ._moments import log_moments
from ._probability import probability

__all__ = ["Mixture", "exceedance", "log_moments", "probability"]
