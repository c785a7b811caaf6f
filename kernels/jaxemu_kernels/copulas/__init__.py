"""Dependence between variables: pair copulas, vines and a nonparametric chain."""
