"""Orthonormal polynomials and sparse regression on them."""
