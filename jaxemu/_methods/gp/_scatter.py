"""What a site's own replicates say of its noise, beyond a smooth noise function.

Each site's variance is taken to be inverse gamma about what the other sites predict for it, with as many degrees of
freedom as the sites' scatter supports (Smyth, 2004). Where the smooth function suffices, nothing changes.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from jaxemu._saved import saved

from ._sites import Sites

_DEGREES = 2.0 ** np.arange(-1, 10)
_EVIDENCE = 5.0
"""Nats by which variances of their own must explain the sites' scatter better than the smooth function."""


def squared_distances(a: jax.Array, b: jax.Array) -> jax.Array:
    """`(n, m)` for points near the origin."""
    return jnp.maximum((a**2).sum(axis=1)[:, None] + (b**2).sum(axis=1)[None, :] - 2 * a @ b.T, 0)


@saved("gp.site-factors")
class SiteFactors(eqx.Module):
    """A factor on the noise variance: a site's own at each replicated site, and `elsewhere` far from them all."""

    sites: jax.Array
    squared_reach: jax.Array
    """Of each site, which is zero where it has no replicates."""
    factors: jax.Array
    elsewhere: jax.Array

    def __call__(self, points: jax.Array) -> jax.Array:
        reach = self.squared_reach[None, :]
        weights = (reach / (squared_distances(points, self.sites) + 1e-3 * reach + 1e-12)) ** 2  # Shepard's.
        return (self.elsewhere + weights @ self.factors) / (1 + weights.sum(axis=1))


def site_factors(
    sites: Sites, scatter: jax.Array, smooth: jax.Array, unseen: jax.Array, least: jax.Array
) -> SiteFactors:
    """From each site's `scatter`, and the `smooth` function's variance there with and without that site.

    No site's variance is below `least`.
    """
    present, dtype = sites.present, scatter.dtype
    dof = sites.counts - present
    elsewhere = ((scatter / unseen).sum() + 1) / (dof.sum() + 1)
    ratio = scatter / (elsewhere * unseen)
    prior = jnp.asarray(_DEGREES, dtype)[:, None]
    shape, added = prior / 2 + 1, dof[None, :] / 2
    evidence = gammaln(shape + added) - gammaln(shape) - added * jnp.log(prior / 2)
    evidence = (evidence - (shape + added) * jnp.log1p(ratio[None, :] / prior)).sum(axis=1)
    needed, best = evidence.max() > _EVIDENCE - ratio.sum() / 2, prior[jnp.argmax(evidence), 0]
    # The inverse gamma law has no lower tail, so a prediction is cut to what the site's own scatter leaves possible.
    degrees = jnp.maximum(dof, 1)
    possible = jnp.where(dof > 0, jnp.clip(ratio / degrees * jnp.exp(2 + 20 / degrees), 1e-3, 1), 1)
    own = jnp.maximum(elsewhere * unseen * (best * possible + ratio) / (best + dof), least)
    others = (present[None, :] > 0) & ~jnp.eye(len(present), dtype=bool)
    nearest = jnp.where(others, squared_distances(sites.points, sites.points), 4).min(axis=1)
    reach = jnp.where(dof > 0, nearest / 9, 0)
    return SiteFactors(
        sites.points, reach, jnp.where(needed, own / smooth, 1), jnp.where(needed, elsewhere, 1)
    )
