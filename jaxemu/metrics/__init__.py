"""Scores and error measures. Each takes what is judged first, and what it is judged against after it."""

from ._fields import connectedness, moment_errors, novelty
from ._scores import covariance_error, coverage, crps, log_score, marginal_error
from ._seismic import dispersion_correlation, lognormal_divergence, median_correlation

__all__ = [
    "connectedness",
    "covariance_error",
    "coverage",
    "crps",
    "dispersion_correlation",
    "log_score",
    "lognormal_divergence",
    "marginal_error",
    "median_correlation",
    "moment_errors",
    "novelty",
]
