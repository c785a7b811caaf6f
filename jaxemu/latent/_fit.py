"""Fitting a law to samples."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxemu_kernels import hermite, marginals

from .._core.checks import Data, as_choice, as_points, to_device
from .._core.law import Law, StandardNormal
from ._laws import FittedLaw, HermiteChaos, Marginals

KINDS = ("auto", "gaussian", "parametric", "kde", "hermite")


def fit_standard(scores: Data, kind: str) -> tuple[Law, str]:
    """The law of `(R, r)` scores with zero mean and identity covariance, and its kind."""
    kind = "kde" if as_choice(kind, "latent", KINDS) == "auto" else kind
    rows, size = scores.shape
    if kind == "gaussian":
        return StandardNormal(size), kind
    xp = np if isinstance(scores, np.ndarray) else jnp
    variance = scores.var(axis=0, keepdims=True)
    scores = (scores - scores.mean(axis=0, keepdims=True)) / xp.sqrt(xp.where(variance > 1e-12, variance, 1))
    estimate = marginals.best_family if kind == "parametric" else marginals.kernel_density
    base = Marginals(estimate(to_device(scores.T), jnp.ones(rows, bool)))
    law = HermiteChaos(hermite.project(base.table), base) if kind == "hermite" else base
    return FittedLaw(kind, law, to_device(np.zeros(size)), to_device(np.ones(size))), kind


def fit(samples: Any, kind: str = "auto") -> FittedLaw:
    """Fit a law to `(R, r)` samples."""
    values, _ = as_points(samples, "samples")
    mean, sd = values.mean(axis=0), values.std(axis=0)
    law, kind = fit_standard((values - mean[None]) / (sd + 1e-30)[None], kind)
    return FittedLaw(kind, law, to_device(mean), to_device(sd))
