"""What will a slow simulator do, which inputs matter, how likely is it to fail, and which run should come next?

jaxemu answers these from a few runs. It fits an *emulator*, a fast model of the probability law of a new run, which
JAX can compile, batch and differentiate. The steps are the same for every simulator:

```text
Inputs ─► design ─► your simulator ─► fit ─► validate ─► sensitivity, probability
                          ▲                                        │
                          └──────────────── suggest ◄──────────────┘
```

| to | call |
|---|---|
| say what is known of the inputs | `Inputs` |
| choose the first runs | `jaxemu.designs.latin_hypercube` |
| learn from the runs | `fit`, which returns an `Emulator` |
| see whether to trust it | `validate` |
| find which inputs matter | `sensitivity` |
| find how likely failure is | `jaxemu.risk.probability` |
| put all three on one page | `report` |
| choose the next runs | the model's `suggest`, or `active_learning` for the whole loop |
| draw a property that varies in space | `random_field`, which returns a `RandomField` |
| keep a model | `save`, `load` |

Five published methods can also be called by name.

| method | call |
|---|---|
| a spectral emulator of trajectories, by polynomial chaos | `fit_spectral`, `fit_pce` |
| a Gaussian process with varying noise | `fit_hetgp`, `fit_gp` |
| a Karhunen-Loève field, and its emulator | `kl`, `emulate_field` |
| a tensor-train field on a CAD shape | `tt_kl` |
| kernel PCA of example fields | `fit_kpca` |

Bad input raises `InputError`. A result that cannot be trusted gives an `AccuracyWarning`, and its `Report` says why.
"""

from typing import TYPE_CHECKING

from ._lazy import lazy_names as _lazy_names

if TYPE_CHECKING:
    from . import covariance, designs, domains, io, latent, metrics, plot, risk, simulators
    from ._analysis.learning import active_learning
    from ._analysis.sensitivity import sensitivity
    from ._analysis.validation import validate
    from ._errors import AccuracyWarning, InputError
    from ._files.cache import keep_compiled_code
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
        "._files.cache": ["keep_compiled_code"],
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
    "keep_compiled_code",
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
