"""The generalised lambda model of Zhu and Sudret (2021)."""

from ._fit import fit_glam

__all__ = ["fit_glam"]
