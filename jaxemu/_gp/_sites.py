"""From runs to distinct sites. Known data is grouped in NumPy float64, traced data by the same code in JAX."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu_kernels.staging import bucket

from .._core.checks import Data, check_limit, float_type, is_traced, namespace, to_device

MAX_SITES = 10_000


class Sites(NamedTuple):
    """Runs summed up by site, padded with sites of no runs."""

    points: jax.Array
    """`(n, d)`."""
    counts: jax.Array
    """`(n,)` runs."""
    means: jax.Array
    """`(n, k)`."""
    scatter: jax.Array
    """`(n, k)` sums of squares about the means."""

    @property
    def present(self) -> jax.Array:
        """One for a real site and zero for padding."""
        return (self.counts > 0.5).astype(self.counts.dtype)


class Groups(NamedTuple):
    """The site of each run, and the padded number of sites."""

    site: Data
    size: int

    @classmethod
    def of(cls, points: Data) -> "Groups":
        """Group standardised points that agree to within rounding."""
        xp = namespace(points)
        points = jax.lax.stop_gradient(points) if xp is jnp else points
        order = xp.argsort(points, axis=0)
        ordered = xp.take_along_axis(points, order, axis=0)
        apart = xp.diff(ordered, axis=0, prepend=ordered[:1]) > max(1e-9, 4 * np.finfo(float_type()).eps)
        labels = xp.take_along_axis(xp.cumsum(apart, axis=0), xp.argsort(order, axis=0), axis=0)
        order = xp.lexsort(labels.T)
        new = xp.diff(labels[order], axis=0, prepend=labels[order[:1]]).any(axis=1)
        site = xp.cumsum(new)[xp.argsort(order)]
        count = len(points) if xp is jnp else int(site.max()) + 1
        check_limit(
            count,
            MAX_SITES,
            "the number of traced rows of x" if xp is jnp else "the number of distinct rows of x",
            "fit a subset, or round the inputs so that near runs become replicates",
        )
        return cls(site, bucket(count, minimum=32, steps=2 if count <= 256 else 4 if count <= 1024 else 8))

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

    def sites(self, points: Data, values: Data) -> Sites:
        """Sum up runs with `(runs, k)` values."""
        means = self.average(values)
        scatter = self.total((values - self.spread(means)) ** 2)
        counts = self.total(np.ones(len(values)))
        return Sites(*map(to_device, (self.average(points), counts, means, scatter)))


def spread_subset(points: jax.Array, present: jax.Array, values: jax.Array, size: int) -> tuple[Any, Any]:
    """The indices of `size` sites that are spread over the design, and which of them are real.

    They are evenly spaced in an order that does not depend on that of the rows or of the columns. `values`,
    one a site, part the mirror images in a grid.
    """
    key = jnp.exp(0.37 * points).sum(axis=1) + 1e-3 * values
    order = jnp.argsort(jnp.where(present > 0, key, jnp.inf))
    count, slots = present.sum().astype(jnp.int32), jnp.arange(size, dtype=jnp.int32)
    ranks = jnp.where(count > size, slots * (count - 1) // (size - 1), slots)
    return order[ranks], (slots < count).astype(points.dtype)
