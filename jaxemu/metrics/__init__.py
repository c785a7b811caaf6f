"""Scores and error measures."""

from ._fields import connectedness, moment_errors, novelty
from ._scores import covariance_error, coverage, crps, log_score, marginal_error
from ._seismic import ad_kl, cc_m, cc_s

__all__ = [
    "ad_kl",
    "cc_m",
    "cc_s",
    "connectedness",
    "covariance_error",
    "coverage",
    "crps",
    "log_score",
    "marginal_error",
    "moment_errors",
    "novelty",
]
