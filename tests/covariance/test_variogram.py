"""The empirical variogram against a loop over pairs."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxemu as je
from jaxemu.covariance import _variogram, variogram

RNG = np.random.default_rng(0)
X, Y = RNG.uniform(size=(40, 2)), RNG.normal(size=40)


@pytest.mark.parametrize("direction", [None, 30.0, [-(3**0.5), -1.0]])
def test_it_is_half_the_mean_squared_difference(direction):
    terms, y = [[], [], []], np.where(np.arange(40) == 5, np.nan, Y)
    for i, j in itertools.combinations(np.flatnonzero(~np.isnan(y)), 2):
        gap = X[i] - X[j]
        off = abs((np.degrees(np.arctan2(gap[1], gap[0])) - 30 + 90) % 180 - 90)
        if (lag := np.linalg.norm(gap)) < 0.6 and (direction is None or off < 22.5):
            terms[int(lag / 0.2)].append((y[i] - y[j]) ** 2 / 2)
    found = variogram(X, y, [0.1, 0.3, 0.5], direction)
    np.testing.assert_allclose(found.values, [np.mean(row) for row in terms])
    assert found.pairs.tolist() == [len(row) for row in terms]


def test_realisations_on_a_grid_along_an_axis():
    grid, y = je.domains.Grid((6, 5), [2.0, 0.5], 1e6), RNG.normal(size=(3, 6, 5))
    found = variogram(grid, y, [0.5, 1.0, 1.5], 90, tolerance=0)
    np.testing.assert_allclose(
        found.values[:2], [np.mean((y[..., h:] - y[..., :-h]) ** 2) / 2 for h in (1, 2)]
    )
    assert found.pairs.tolist() == [24, 18, 12]


def test_many_points_are_thinned_without_bias(monkeypatch):
    monkeypatch.setattr(_variogram, "MAX_PAIRS", 20_000)
    x = RNG.uniform(size=5000)
    found = variogram(x, 3 * x, lags=50)
    assert 15_000 < found.pairs.sum() < 25_000
    np.testing.assert_allclose(found.values[5:], 4.5 * found.lags[5:] ** 2, rtol=0.01)


def test_the_plot_draws_the_covariance_along_the_direction():
    ax = je.plot.variogram(variogram(X, Y, direction=90), je.covariance.Exponential([5.0, 0.1], 2.0))
    lags, values = ax.lines[0].get_data()
    np.testing.assert_allclose(values, 2 - 2 * np.exp(-lags / 0.1))
    plt.close("all")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, Y[:5]), "y must have shape"),
        ((X, Y, [0.3, 0.1]), "rising"),
        ((X, Y, [50.0, 51.0]), "no two points"),
        ((X, Y, None, [0, 0]), "direction must"),
        ((X, Y * np.nan), "fewer than two"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(je.InputError, match=message):
        variogram(*arguments)
