"""What jaxemu's calls return. Only those calls make these; this module lists them for the reference."""

import jaxemu
from jaxemu._analysis.learning import Study
from jaxemu._analysis.sensitivity import Sensitivity
from jaxemu._analysis.validation import Validation
from jaxemu._methods.auto._model import Stack
from jaxemu._methods.curves._model import CurveEmulator, DerivedEmulator
from jaxemu._methods.expansion.kriged import KrigedField
from jaxemu._methods.expansion.translated import TranslatedField
from jaxemu._methods.glam._model import GeneralisedLambdaModel
from jaxemu._methods.gp._model import GaussianProcess
from jaxemu._methods.gp._sequential import LeftOut
from jaxemu._methods.kl._emulate import FieldEmulator
from jaxemu._methods.kl._field import KLField
from jaxemu._methods.kpca._model import KernelPCAField, PCAField
from jaxemu._methods.pce._model import PolynomialChaos, SobolIndices
from jaxemu._methods.spce._model import StochasticChaos
from jaxemu._methods.spectral._model import SpectralField, VarianceShares
from jaxemu._methods.stationary._correlated import CorrelatedFields
from jaxemu._methods.stationary._field import GaussianField, MappedField
from jaxemu._methods.tt._cross import Train
from jaxemu._methods.tt._field import TrainField
from jaxemu._model.linear import ConditionedField
from jaxemu._reporting import Page
from jaxemu.covariance._variogram import Variogram
from jaxemu.latent._laws import FittedLaw
from jaxemu.metrics._fields import MomentErrors
from jaxemu.risk._result import Probability
from jaxemu.simulators._flow import Flood

# The public names load at first use, and pdoc sees only those that have.
for name in jaxemu.__all__:
    getattr(jaxemu, name)

__all__ = [
    "ConditionedField",
    "CorrelatedFields",
    "CurveEmulator",
    "DerivedEmulator",
    "FieldEmulator",
    "FittedLaw",
    "Flood",
    "GaussianField",
    "GaussianProcess",
    "GeneralisedLambdaModel",
    "KLField",
    "KernelPCAField",
    "KrigedField",
    "LeftOut",
    "MappedField",
    "MomentErrors",
    "PCAField",
    "Page",
    "PolynomialChaos",
    "Probability",
    "Sensitivity",
    "SobolIndices",
    "SpectralField",
    "Stack",
    "StochasticChaos",
    "Study",
    "Train",
    "TrainField",
    "TranslatedField",
    "Validation",
    "VarianceShares",
    "Variogram",
]
