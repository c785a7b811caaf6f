"""Differentiable emulators of stochastic simulators and random fields, in JAX."""

from typing import TYPE_CHECKING

from ._core.lazy import lazy_names as _lazy_names

if TYPE_CHECKING:
    from . import covariance, designs, domains, io, latent, metrics, plot, risk, simulators
    from ._core.emulator import Emulator
    from ._core.errors import AccuracyWarning, InputError
    from ._core.field import RandomField
    from ._core.report import Report
    from ._gp import fit_gp, fit_hetgp
    from ._kl import emulate_field, kl
    from ._kpca import fit_kpca
    from ._pce import fit_pce
    from ._spectral import fit_spectral
    from ._storage import load, save
    from ._study import ReplicationError, replicate
    from ._tt import tt_cross, tt_kl

__getattr__, __dir__ = _lazy_names(
    __name__,
    modules=["covariance", "designs", "domains", "io", "latent", "metrics", "plot", "risk", "simulators"],
    names={
        "._core.emulator": ["Emulator"],
        "._core.errors": ["AccuracyWarning", "InputError"],
        "._core.field": ["RandomField"],
        "._core.report": ["Report"],
        "._gp": ["fit_gp", "fit_hetgp"],
        "._kl": ["emulate_field", "kl"],
        "._kpca": ["fit_kpca"],
        "._pce": ["fit_pce"],
        "._spectral": ["fit_spectral"],
        "._storage": ["load", "save"],
        "._study": ["ReplicationError", "replicate"],
        "._tt": ["tt_cross", "tt_kl"],
    },
)

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "Emulator",
    "InputError",
    "RandomField",
    "ReplicationError",
    "Report",
    "covariance",
    "designs",
    "domains",
    "emulate_field",
    "fit_gp",
    "fit_hetgp",
    "fit_kpca",
    "fit_pce",
    "fit_spectral",
    "io",
    "kl",
    "latent",
    "load",
    "metrics",
    "plot",
    "replicate",
    "risk",
    "save",
    "simulators",
    "tt_cross",
    "tt_kl",
]
