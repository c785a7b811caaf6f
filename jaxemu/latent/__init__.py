"""Laws of random vectors, fitted to samples. Any of them serves as the latent law of any random field."""

from jaxemu._model.latent_law import Law

from ._fit import fit

__all__ = ["Law", "fit"]
