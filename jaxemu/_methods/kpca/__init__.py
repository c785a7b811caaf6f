"""Kernel PCA of an ensemble of fields (Ma and Zabaras)."""

from ._fit import fit_kpca

__all__ = ["fit_kpca"]
