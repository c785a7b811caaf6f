"""The likelihood by which the hyperparameters of many sites are found: that of small patches, taken as independent.

A random subset has no close pairs, and so says little of the noise or of roughness. Half of the patches are
therefore whole cells of a k-d tree, and the others are thinned from ever larger cells, up to all the sites.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxemu._types import PyTree
from jaxemu.covariance import Covariance, Gaussian, Matern
from jaxemu.covariance._stationary import Stationary
from jaxemu_kernels.gp import kriging, tree
from jaxemu_kernels.staging import map_together

from ._dense import assemble
from ._families import matrix_and_pullback
from ._solver import Likelihood, Prior, basis

PATCH = 256
PATCHES = 32


def several_scales(dimension: int, size: int) -> Covariance:
    """The default covariance of many sites, which resolve more than one scale: three terms of rising smoothness.

    The roughest starts at a few times the spacing of the sites, and the smoothest at the size of the design.
    """
    longest, ones = dimension**0.5 / 2, np.ones(dimension)
    shortest = longest * min(4 * size ** (-1 / dimension), 0.5)
    rough, middle = Matern(shortest * ones, nu=1.5), Matern((shortest * longest) ** 0.5 * ones)
    return rough + middle + Gaussian(longest * ones)


def scales_of(covariance: PyTree) -> list[Stationary]:
    """Its terms, if it has the form of `several_scales`, and else none."""
    if jax.tree.structure(covariance) != jax.tree.structure(several_scales(1, 1)):
        return []
    return [covariance.first.first, covariance.first.second, covariance.second]


def patch_sites(points: jax.Array, present: jax.Array) -> jax.Array:
    """The sites of one patch after another, with -1 for padding, from points in units of their lengthscales."""
    order = tree.arrange(points, present).reshape(-1)
    count = min(PATCHES, len(points) // PATCH * 2)
    real = present.sum().astype(points.dtype)
    reach = np.maximum(np.linspace(-1, 1, count), 0).astype(points.dtype)
    spans = jnp.maximum(PATCH * (real / PATCH) ** reach, PATCH)
    starts = jnp.maximum(real - spans, 0) * (np.arange(count) * 0.618034 % 1).astype(points.dtype)
    # One site from each equal part of the span, at random within it so that some pairs are close.
    steps = np.arange(PATCH) + np.random.default_rng(0).uniform(size=(count, PATCH))
    places = jnp.floor(starts)[:, None] + steps.astype(points.dtype) * (spans / PATCH)[:, None]
    places = places.astype(jnp.int32)
    repeated = jnp.diff(places, axis=1, prepend=places[:, :1] - 1) == 0
    return jnp.where(repeated, -1, order[places]).reshape(-1)


def patch_likelihood(prior: Prior, values: jax.Array, noise: jax.Array) -> Likelihood:
    """As `dense_likelihood`, for sites whose covariance is zero between one patch and another."""

    def split(array: jax.Array) -> jax.Array:
        return array.reshape(-1, PATCH, *array.shape[1:])

    covariance, points, present = prior.covariance, split(prior.points), split(prior.present)

    def factorise(patch: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        factor = kriging.cholesky(assemble(matrix_and_pullback(covariance, patch[0])[0], *patch[1:]))
        return factor, kriging.inverse_lower(factor)

    factors, inverses = map_together(factorise, (points, split(noise), present))
    solution = kriging.solve(factors, basis(prior.points, prior.trend) * prior.present[:, None], values)
    diagonal = jnp.diagonal(inverses, axis1=1, axis2=2).reshape(-1)

    def linearise(precisions: jax.Array) -> Callable[[Covariance, jax.Array], jax.Array]:
        def slopes(patch: tuple[jax.Array, ...]) -> tuple[Covariance, jax.Array]:
            points, present, inverse, projected, weights = patch
            own = solution._replace(projected_basis=projected, weights=weights)
            weights = kriging.sensitivity(inverse, own, precisions) * present[:, None] * present[None, :]
            return jax.grad(matrix_and_pullback(covariance, points)[1](weights))(covariance), jnp.diagonal(
                weights
            )

        parts = (points, present, inverses, split(solution.projected_basis), split(solution.weights))
        by_covariance, by_noise = map_together(slopes, parts)
        return lambda covariance, noise: (
            by_noise.reshape(-1) @ noise
            + sum(
                (slope.sum(axis=0) * leaf).sum()
                for slope, leaf in zip(
                    jax.tree.leaves(by_covariance), jax.tree.leaves(covariance), strict=True
                )
            )
        )

    return Likelihood(
        kriging.log_determinant(factors) + kriging.log_determinant(solution.trend_factor),
        solution.misfit,
        *kriging.leave_one_out(diagonal, solution),
        diagonal @ prior.present / prior.present.sum(),
        linearise,
    )
