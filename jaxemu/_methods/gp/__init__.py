"""Gaussian processes: kriging with no noise, constant noise or noise that varies with the inputs."""

from ._build import left_out_runs
from ._checks import as_member
from ._fit import fit_gp
from ._hetgp import fit_hetgp
from ._model import GaussianProcess

__all__ = ["GaussianProcess", "as_member", "fit_gp", "fit_hetgp", "left_out_runs"]
