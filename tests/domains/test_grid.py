"""The regular grid, and its use wherever a mesh serves."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxemu as je
from jaxemu.domains import Grid, Points


def test_centres_keep_their_digits_in_float32(float32, tmp_path):
    je.save(tmp_path / "grid", Grid((3, 2), [0.1, 2.0], [5e6 + 0.01, -1.0]))
    grid = je.load(tmp_path / "grid")
    expected = [[5e6 + 0.01 + 0.1 * i, -1.0 + 2 * j] for i in range(3) for j in range(2)]
    np.testing.assert_allclose(grid.points, expected, rtol=0, atol=1e-7)
    np.testing.assert_allclose([grid.measure(), grid.weights.sum()], 1.2, rtol=1e-6)


def test_an_expansion_on_a_grid_is_that_on_its_centres_in_its_shape():
    grid, k, mean = Grid((5, 4), [0.3, 0.2], 7.0), je.covariance.Matern(1.0), np.arange(20.0)
    field = je.kl(k, grid, mean.reshape(5, 4), modes=4)
    cloud = je.kl(k, Points(grid.points, grid.weights), mean, modes=4)
    np.testing.assert_allclose(field.realize(np.ones(4)), cloud.realize(np.ones(4)).reshape(5, 4), atol=1e-10)
    assert field.variance(grid.points).shape == (20,)
    ax = je.plot.field(field.variance(), grid)
    np.testing.assert_allclose(ax.images[0].get_extent(), [6.85, 8.35, 6.9, 7.7])
    plt.close("all")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((2, 2, 2, 2),), "1 to 3 directions"),
        (((4, 0),), "at least 1"),
        (((4, 4), [1, -1]), "must be positive"),
        (((4, 4), 1, [0, 0, 0]), "origin must be"),
        (((10**5, 10**5),), "over the limit"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(je.InputError, match=message):
        Grid(*arguments)
