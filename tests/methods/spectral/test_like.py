"""Fits that take their basis and sizes from an earlier one."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxemu as je
from support import assert_gradient, round_trip

HOURS = np.array([0.25, 0.5, 1, 2, 4, 6, 8, 12, 24])
X, NEW = np.linspace(-1, 1, 24), np.array([-0.83, 0.1, 0.6])


def waves(seed, x=X):
    a, b = np.random.default_rng(seed).normal(size=(2, 32, 1))
    return a * np.sin(2 * x) + b * x**2


def decays(seed, hours=HOURS):
    rng = np.random.default_rng(seed)
    levels = rng.lognormal(2, 0.2, (30, 1)) * np.exp(-rng.uniform(0.15, 0.3, (30, 1)) * hours)
    return levels + 0.02 * rng.normal(size=levels.shape)


@pytest.fixture(scope="module")
def first():
    return je.fit_spectral(X, waves(0), latent="gaussian")


def test_new_trajectories_are_fitted_in_the_same_basis(first):
    field = je.fit_spectral(X, waves(1), like=first)
    np.testing.assert_allclose(field.trajectories(NEW), waves(1, NEW), atol=1e-5)
    for name in ("terms", "modes", "degree", "q", "latent", "selection", "basis"):
        assert getattr(field.report, name) == getattr(first.report, name)
    assert je.fit_spectral(X, waves(1), modes=1, like=first).report.modes == 1


def test_what_contradicts_like_is_refused(first):
    for options, message in [
        ({"like": 3}, "like must be a model from fit_spectral"),
        ({"like": first, "terms": 4}, "terms cannot be given"),
        ({"like": first, "inputs": [stats.norm()]}, "inputs are not those"),
    ]:
        with pytest.raises(je.InputError, match=message):
            je.fit_spectral(X, waves(1), **options)
    with pytest.raises(je.InputError, match="like was fitted to 1"):
        je.fit_spectral(np.c_[X, X], waves(1), like=first)


def test_a_basis_that_misses_the_new_trajectories_is_reported(first):
    x = np.linspace(-1, 1, 200)
    with pytest.warns(je.AccuracyWarning, match="explains little"):
        assert je.fit_spectral(x, np.sin(40 * x) * waves(1, x[:1]), like=first).report.error > 0.5


@pytest.mark.slow
def test_a_study_of_default_fits_compiles_whole(tmp_path):
    simulator = je.simulators.ishigami

    def simulate(key):
        designs, events = jax.random.split(key, (2, 60))
        x = jax.vmap(lambda key: je.designs.latin_hypercube(key, simulator.inputs, num=64))(designs)
        return x, jax.vmap(simulator)(events, x)

    simulate, key, new = jax.jit(simulate), jax.random.key(0), np.array([[0.5, -1.0, 2.0]])
    pilot = je.fit_spectral(*simulate(key), simulator.inputs)
    assert pilot.report.latent != "gaussian"

    def experiment(key):
        field = je.fit_spectral(*simulate(key), simulator.inputs, like=pilot)
        return field.mean(new), field.realize(np.ones(2), new), field.report.error

    whole = je.replicate(experiment, key, num=2, progress=False)
    alone = experiment(jax.random.fold_in(key, 1))
    assert whole[2].max() < 1e-8
    assert whole[0][0] != whole[0][1]
    for ours, theirs in zip(whole, alone, strict=True):
        np.testing.assert_allclose(ours[1], theirs, rtol=1e-5, atol=1e-12)
    round_trip(je.fit_spectral(*simulate(key), like=pilot), tmp_path)


@pytest.mark.slow
def test_a_smooth_basis_is_taken_too_but_not_to_other_points():
    pilot, times = je.fit_spectral(HOURS, decays(0), latent="gaussian"), np.array([0.3, 10.0, 18.0])
    assert pilot.report.basis == "smooth"

    def summary(y, like):
        field = je.fit_spectral(HOURS, y, like=like)
        return jnp.r_[field.mean(times), field.variance(times), field.report.error]

    own = np.r_[pilot.mean(times), pilot.variance(times), pilot.report.error]
    np.testing.assert_allclose(summary(decays(0), pilot), own, rtol=1e-6)
    units = np.repeat([1e3, 1e6, 1], [3, 3, 1])
    np.testing.assert_allclose(jax.jit(summary)(1e3 * decays(0), pilot), own * units, rtol=1e-5)
    with pytest.warns(je.AccuracyWarning, match="other points"):
        je.fit_spectral(HOURS / 8 + 0.25, decays(1, HOURS / 8 + 0.25), like=pilot)


@pytest.mark.slow
def test_frames_are_read_as_like_read_them_and_the_fit_has_a_gradient():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"depth": rng.uniform(size=24), "soil": rng.choice(["clay", "sand", "silt"], 24)})
    y = rng.normal(size=(32, 1)) * frame.depth.to_numpy() + (frame.soil == "sand").to_numpy()
    pilot = je.fit_spectral(frame, y, latent="gaussian")
    rows = np.flatnonzero(frame.soil != "clay").tolist() + np.flatnonzero(frame.soil == "clay").tolist()
    again = je.fit_spectral(frame.iloc[rows, ::-1], 2 * y[:, rows], like=pilot)
    np.testing.assert_allclose(again.mean(frame), 2 * y.mean(axis=0), atol=1e-7)
    noisy = y + 0.05 * rng.normal(size=y.shape)
    assert_gradient(lambda y: je.fit_spectral(frame, y, like=pilot).variance(frame).sum(), noisy, rtol=1e-4)


def test_points_that_cannot_tell_the_terms_apart_are_reported(first):
    x = np.tile([-1.0, 0.0, 1.0], 8)
    with pytest.warns(je.AccuracyWarning) as caught:
        assert not je.fit_spectral(x, waves(1, x), like=first).report.converged
    assert any("cannot fix it" in str(warning.message) for warning in caught)
