"""Distributional regression on polynomials: a family of laws whose parameters are each a polynomial in the inputs.

The generalised lambda model and stochastic polynomial chaos are two such families. They share the likelihood's
maximisation, the choice of terms, the checks and the fitted model.
"""
