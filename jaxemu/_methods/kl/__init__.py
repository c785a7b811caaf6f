"""Karhunen-Loeve expansions of a given covariance, and the emulator of their realisations."""

from ._emulate import emulate_field
from ._fit import kl

__all__ = ["emulate_field", "kl"]
