"""Categorical inputs."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxemu as je
from jaxemu._model.view import View
from support import round_trip

SOILS = np.array(["clay", "peat", "rock", "sand"])


def design(seed, counts):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"soil": np.repeat(SOILS, counts), "load": rng.uniform(size=sum(counts))})


def truth(x):
    """Three levels share a shape, and one has its own."""
    soil, load = x.soil.to_numpy(), x.load.to_numpy()
    return np.where(soil == "rock", np.cos(4 * load), np.sin(9 * load) * (1 + 0.1 * (soil == "peat")))


X, NEW = design(0, [13, 3, 8, 8]), design(1, [32] * 4)


@pytest.fixture(scope="module")
def model():
    return je.fit_gp(X, truth(X))


def test_a_rare_level_borrows_from_the_others(model):
    errors = pd.Series(np.asarray(model.mean(NEW)) - truth(NEW)).abs().groupby(NEW.soil).mean()
    assert errors["peat"] < 0.15  # Three runs alone leave about 0.5.
    assert errors.max() < 0.2
    assert model.report.lengthscale.shape == (2,)


def test_the_order_and_names_of_the_levels_do_not_matter(model):
    def renamed(x):
        labels = x.soil.map({"clay": "z", "peat": "b", "rock": "a", "sand": "m"})
        return x.assign(soil=pd.Categorical(labels, ["m", "unused", "z", "a", "b"]))[["load", "soil"]]

    other = je.fit_gp(renamed(X), truth(X))
    np.testing.assert_allclose(other.quantile(renamed(NEW), 0.9), model.quantile(NEW, 0.9), atol=1e-5)


def test_an_unseen_level_is_an_error(model):
    with pytest.raises(je.InputError, match=r"'silt'.*'clay', 'peat', 'rock', 'sand'"):
        model.mean(pd.DataFrame({"soil": ["silt"], "load": [0.5]}))
    with pytest.raises(je.InputError, match="categorical column"):
        je.fit_gp(X, truth(X), je.covariance.Matern(1.0), fixed=True)


@pytest.mark.slow
def test_the_other_calls_take_levels(model, tmp_path):
    loaded, left = round_trip(model, tmp_path), model.leave_one_out()
    np.testing.assert_allclose(loaded.mean(left.x), left.y, atol=1e-5)
    np.testing.assert_allclose(model.update(NEW[::50], [1.0, 2, 3]).mean(NEW[::50]), [1, 2, 3], atol=1e-3)
    assert set(np.asarray(model.suggest(jax.random.key(0), num=6))[:, 0]) <= {0, 1, 2, 3}
    np.testing.assert_allclose(View(model).plausible(jax.random.key(0)).model.mean(X), truth(X), atol=1e-4)


@pytest.mark.slow
def test_levels_have_their_own_offsets_and_noise():
    def runs(x):
        shift = x.soil.map({"clay": 0, "peat": 30, "rock": -8, "sand": 5}).to_numpy(float)
        return np.sin(6 * x.load.to_numpy()) + shift

    y = runs(NEW) + np.where(NEW.soil == "peat", 0.5, 0.05) * np.random.default_rng(2).normal(size=128)
    model = je.fit_hetgp(NEW, y, je.covariance.Matern(1.0), "linear")
    deviation = pd.Series(np.sqrt(model.noise_variance(X))).groupby(X.soil).mean()
    np.testing.assert_allclose(deviation, [0.05, 0.5, 0.05, 0.05], rtol=0.5)
    assert np.abs(model.mean(X) - runs(X)).mean() < 0.05


def test_categories_that_are_numbers_stay_numbers():
    x = pd.DataFrame({"size": pd.Categorical([1, 2, 4, 8, 16, 3])})
    model = je.fit_pce(x, 2.0 * x["size"].astype(float), degree=1, q=1)
    np.testing.assert_allclose(model([1, 5]), [2, 10])
