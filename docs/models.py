"""The models that jaxemu's calls return. Only those calls make them; this module lists them for the reference."""

import jaxemu
from jaxemu._gp._model import GaussianProcess
from jaxemu._kl._emulate import FieldEmulator
from jaxemu._kl._field import KLField
from jaxemu._kpca._model import KernelPCAField, PCAField
from jaxemu._pce._model import PolynomialChaos, SobolIndices
from jaxemu._spectral._model import SpectralField, VarianceShares
from jaxemu._tt._cross import Train
from jaxemu._tt._field import TrainField

# The public names load at first use, and pdoc sees only those that have.
for name in jaxemu.__all__:
    getattr(jaxemu, name)

__all__ = [
    "FieldEmulator",
    "GaussianProcess",
    "KLField",
    "KernelPCAField",
    "PCAField",
    "PolynomialChaos",
    "SobolIndices",
    "SpectralField",
    "Train",
    "TrainField",
    "VarianceShares",
]
