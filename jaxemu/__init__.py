"""Differentiable emulators of stochastic simulators and random fields, in JAX."""

from typing import TYPE_CHECKING

from ._lazy import lazy_names as _lazy_names

if TYPE_CHECKING:
    from . import covariance, designs, domains, io, latent, metrics, plot, risk, simulators
    from ._analysis.learning import active_learning
    from ._analysis.sensitivity import sensitivity
    from ._analysis.validation import validate
    from ._errors import AccuracyWarning, InputError
    from ._inputs.joint import Inputs
    from ._methods.auto import fit
    from ._methods.gp import fit_gp, fit_hetgp
    from ._methods.kl import emulate_field, kl
    from ._methods.kpca import fit_kpca
    from ._methods.pce import fit_pce
    from ._methods.spectral import fit_spectral
    from ._methods.stationary import correlated_fields, random_field
    from ._methods.tt import tt_cross, tt_kl
    from ._model.emulator import Emulator
    from ._model.field import RandomField
    from ._model.report import Report
    from ._reporting import report
    from ._storage import load, save
    from ._study import ReplicationError, replicate

__getattr__, __dir__ = _lazy_names(
    __name__,
    modules=["covariance", "designs", "domains", "io", "latent", "metrics", "plot", "risk", "simulators"],
    names={
        "._model.emulator": ["Emulator"],
        "._analysis.learning": ["active_learning"],
        "._analysis.sensitivity": ["sensitivity"],
        "._errors": ["AccuracyWarning", "InputError"],
        "._inputs.joint": ["Inputs"],
        "._model.field": ["RandomField"],
        "._model.report": ["Report"],
        "._methods.auto": ["fit"],
        "._methods.gp": ["fit_gp", "fit_hetgp"],
        "._methods.kl": ["emulate_field", "kl"],
        "._methods.kpca": ["fit_kpca"],
        "._methods.pce": ["fit_pce"],
        "._methods.spectral": ["fit_spectral"],
        "._methods.stationary": ["correlated_fields", "random_field"],
        "._reporting": ["report"],
        "._storage": ["load", "save"],
        "._study": ["ReplicationError", "replicate"],
        "._methods.tt": ["tt_cross", "tt_kl"],
        "._analysis.validation": ["validate"],
    },
)

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "Emulator",
    "InputError",
    "Inputs",
    "RandomField",
    "ReplicationError",
    "Report",
    "active_learning",
    "correlated_fields",
    "covariance",
    "designs",
    "domains",
    "emulate_field",
    "fit",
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
    "random_field",
    "replicate",
    "report",
    "risk",
    "save",
    "sensitivity",
    "simulators",
    "tt_cross",
    "tt_kl",
    "validate",
]
