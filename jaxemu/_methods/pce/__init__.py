"""Sparse polynomial chaos expansions."""

from ._fit import fit_pce
from ._model import PolynomialChaos
from ._search import MAX_TERMS, Sizes, SparseFits, search, sparse_fits

__all__ = ["MAX_TERMS", "PolynomialChaos", "Sizes", "SparseFits", "fit_pce", "search", "sparse_fits"]
