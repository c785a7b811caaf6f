"""From runs to the distinct sites that a Gaussian process factorises."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._errors import check_limit
from jaxemu._inputs.replicates import Replicates, site_numbers
from jaxemu._staging.tracing import Data, is_traced, to_device
from jaxemu_kernels.staging import bucket

from ._solver import MAX_DENSE

MAX_SITES = 2_000_000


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

    def take(self, sites: Data | slice) -> "Sites":
        return Sites(*(part[sites] for part in self))


class Groups(Replicates):
    """The site of each run, and the padded number of sites."""

    @classmethod
    def of(cls, points: Data, *, dense: bool = False) -> "Groups":
        """Group standardised points that agree to within rounding. The `dense` solver takes far fewer sites."""
        limit = MAX_DENSE if dense else MAX_SITES
        remedy = "fit with solver='neighbours'" if dense else "fit a subset"
        if not is_traced(points) and len(points) > 2 * limit:  # Sorting millions of rows would take seconds.
            some = int(site_numbers(points[:: len(points) // (2 * limit)]).max()) + 1
            check_limit(some, limit, "the number of distinct rows in just a part of x", remedy)
        site, traced = site_numbers(points), is_traced(points)
        count = len(points) if traced else int(site.max()) + 1
        check_limit(count, limit, f"the number of {'traced' if traced else 'distinct'} rows of x", remedy)
        return cls(site, bucket(count, minimum=32, steps=2 if count <= 256 else 4 if count <= 1024 else 8))

    def sites(self, points: Data, values: Data, weights: Data | None = None) -> Sites:
        """Sum up runs with `(runs, k)` values. A run of weight zero is left out."""
        weights = (np.ones(len(values)) if weights is None else weights)[:, None]
        means = self.average(values, weights)
        scatter = self.total(weights * (values - self.spread(means)) ** 2)
        return Sites(
            *map(to_device, (self.average(points, weights), self.total(weights)[:, 0], means, scatter))
        )


def spread_order(points: jax.Array, present: jax.Array, values: jax.Array) -> jax.Array:
    """The sites in an order that does not depend on that of the rows or of the columns, with the padding last.

    `values`, one a site, part the mirror images in a grid.
    """
    key = jnp.exp(0.37 * points).sum(axis=1) + 1e-3 * values
    return jnp.argsort(jnp.where(present > 0, key, jnp.inf))


def spread_subset(
    points: jax.Array, present: jax.Array, values: jax.Array, size: int
) -> tuple[jax.Array, jax.Array]:
    """The indices of `size` sites that are evenly spaced in `spread_order`, and which of them are real."""
    order = spread_order(points, present, values)
    count, slots = present.sum().astype(jnp.int32), jnp.arange(size, dtype=jnp.int32)
    ranks = jnp.where(count > size, slots * (count - 1) // (size - 1), slots)
    return order[ranks], (slots < count).astype(points.dtype)
