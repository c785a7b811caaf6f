"""The patch pre-image's kernels against plain twins."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.special import softmax

from jaxemu_kernels.fields import cell_maps, patches
from jaxemu_kernels.geometry import lattice


@pytest.mark.parametrize(("grid", "counts"), [((11,), (4,)), ((9, 7), (3, 2)), ((6, 5, 2), (3, 2, 1))])
def test_windowed_patches_assemble_to_the_picture(grid, counts):
    def cut_and_join(picture):
        parts = picture[:, patches._cells(grid, counts)] * patches._windows(grid, counts, picture.dtype)[None]
        return patches.assemble(parts.swapaxes(0, 1), grid, counts)

    picture = np.random.default_rng(0).normal(size=(2, np.prod(grid)))
    np.testing.assert_allclose(jax.jit(cut_and_join)(picture), picture)


def test_passes_equal_matching_in_cells():
    """With as many components as a patch has cells, nothing is lost by staying in them."""
    rng, grid, tilings = np.random.default_rng(0), (6, 5), ((2, 2), (3, 2))
    fields, scores, latent = rng.normal(size=(60, 30)), rng.normal(size=(60, 8)), rng.normal(size=(4, 8))

    @jax.jit
    def mosaic(fields, scores, latent):
        passes = patches.build(fields, scores, jnp.ones(60), jnp.ones(()), grid, tilings)
        return patches.assemble(patches.run(passes, jnp.ones(60), latent)[0], grid, tilings[-1])

    trend = scores.T @ fields / 60
    picture = latent @ trend
    for counts, rivals in zip(tilings, (scores @ trend, fields), strict=True):
        new = np.zeros_like(picture)
        layout = jax.jit(
            lambda c=counts: (patches._cells(grid, c), patches._windows(grid, c, jnp.dtype(float)))
        )()
        for cells, window in zip(*map(np.asarray, layout), strict=True):
            squares = (picture[:, None, cells] - rivals[None, :, cells]) ** 2 @ window**0.5
            temperature = 0.01 * (rivals[:, cells] ** 2 @ window**0.5).mean()
            new[:, cells] += softmax(-squares / (2 * temperature), axis=1) @ fields[:, cells] * window
        picture = new
    np.testing.assert_allclose(mosaic(fields, scores, latent), picture, atol=0.02)


def test_cell_maps_equal_numpy():
    rng = np.random.default_rng(0)
    ordered, x = np.sort(rng.normal(size=(2000, 3)), axis=0), rng.normal(size=(9, 3))
    knots = np.asarray(jax.jit(cell_maps.quantile_knots)(ordered))
    below = np.asarray(jax.jit(cell_maps.shares_below)(ordered, knots))
    np.testing.assert_allclose(below, (ordered[None] < knots[:, None]).mean(axis=1), atol=0.005)
    line, heights = (
        jax.jit(cell_maps.interpolate)(x, knots, below),
        jax.jit(cell_maps.quantiles)(ordered, below),
    )
    for cell in range(3):
        np.testing.assert_allclose(line[:, cell], np.interp(x[:, cell], knots[:, cell], below[:, cell]))
        np.testing.assert_allclose(
            heights[:, cell], np.quantile(ordered[:, cell], below[:, cell], method="hazen")
        )


def test_lattice_equals_scipy_and_skips_inactive_cells():
    rng = np.random.default_rng(0)
    values, points = rng.normal(size=(4, 3, 2)), rng.uniform(-1, 4, size=(20, 3))
    oracle = RegularGridInterpolator([np.arange(n) for n in values.shape], values)
    result = jax.jit(lattice.interpolate)(values.reshape(1, -1), np.ones(values.shape), points)
    np.testing.assert_allclose(result[0], oracle(np.clip(points, 0, [3, 2, 1])))
    line = np.array([[1.0, 2.0, np.nan]]), np.array([1.0, 1.0, 0.0]), np.array([[0.5], [1.4], [1.6]])
    np.testing.assert_allclose(jax.jit(lattice.interpolate)(*line), [[1.5, 2, np.nan]])
