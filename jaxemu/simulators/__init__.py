"""Simulators from the papers, as pure JAX functions."""

from ._channels import *  # noqa: F403
from ._darcy import *  # noqa: F403
from ._flow import *  # noqa: F403
from ._seismic import *  # noqa: F403
from ._trajectories import *  # noqa: F403
