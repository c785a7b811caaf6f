"""Runs that repeat each other's inputs. Known data is grouped in NumPy, traced data by the same code in JAX."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._staging.tracing import Data, float_type, is_traced, namespace


def resolution() -> float:
    """The distance within which two standardised values are the same."""
    return max(1e-9, 4 * float(np.finfo(float_type()).eps))


def site_numbers(points: Data) -> Data:
    """For each of `(n, d)` standardised points, the number of its site: of those that agree within rounding."""
    xp = namespace(points)
    points = jax.lax.stop_gradient(points) if xp is jnp else points
    order = xp.argsort(points, axis=0)
    ordered = xp.take_along_axis(points, order, axis=0)
    apart = xp.diff(ordered, axis=0, prepend=ordered[:1]) > resolution()
    labels = xp.take_along_axis(xp.cumsum(apart, axis=0), xp.argsort(order, axis=0), axis=0)
    order = xp.lexsort(labels.T)
    new = xp.diff(labels[order], axis=0, prepend=labels[order[:1]]).any(axis=1)
    return xp.cumsum(new)[xp.argsort(order)]


class Replicates(NamedTuple):
    """The site of each run, and the number of sites, some of which may have no run."""

    site: Data
    size: int

    def total(self, values: Data) -> Data:
        """The sum over each site's runs."""
        if is_traced(values, self.site):
            return jax.ops.segment_sum(values, self.site, self.size)
        sums = np.zeros((self.size, *values.shape[1:]))
        np.add.at(sums, self.site, values)
        return sums

    def average(self, values: Data, weights: Data | None = None) -> Data:
        """The weighted mean of `(runs, k)` values at each site."""
        weights = np.ones((len(values), 1)) if weights is None else weights
        mass = self.total(weights)
        return self.total(values * weights) / namespace(mass).where(mass > 0, mass, 1)

    def first(self, values: Data, weights: Data | None = None) -> Data:
        """The `(runs, k)` values of each site's first run of positive weight, to the last digit."""
        xp, runs = namespace(values, weights, self.site), np.arange(len(values))
        order = runs if weights is None else xp.where(weights > 0, runs, runs[-1])
        if xp is jnp:
            return jnp.asarray(values)[
                jnp.minimum(jax.ops.segment_min(order, self.site, self.size), runs[-1])
            ]
        rows = np.full(self.size, runs[-1])
        np.minimum.at(rows, self.site, order)
        return values[rows]

    def spread(self, values: Data) -> Data:
        """Each run's site's value."""
        return namespace(values, self.site).asarray(values)[self.site]
