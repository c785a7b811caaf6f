"""Whole functions from a posterior, against the posterior's own variance and covariance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxemu as je
from jaxemu._methods.gp._paths import _spectrum
from jaxemu._model.view import View
from jaxemu.covariance import Exponential, Gaussian, Matern, Nugget, PowerExponential, Spherical
from jaxemu_kernels.gp import spectra
from jaxemu_kernels.staging import kernel
from support import assert_gradient, assert_lowers_to_cuda

RNG = np.random.default_rng(0)
X = RNG.uniform(size=(32, 2))
SMOOTH = np.sin(2 * X[:, 0]) + X[:, 1] ** 2
# Inside the data, beside a site, beside the first point, and far outside.
NEW = np.array([[0.5, 0.5], X[0] + 0.01, [0.53, 0.5], [1.3, 0.2], [30.0, -20.0]])
KEY = jax.random.key(0)


@kernel("num")
def medians(model, x, num=2000):
    view = View(model)
    return jax.lax.map(lambda key: view.plausible(key).laws(x).quantile(0.5), jax.random.split(KEY, num))


def assert_posterior(model, tolerance=0.03):
    draws = np.asarray(medians(model, View(model).locate(NEW)), float)
    # Each draw must have the right size, which is more than a right variance over all of them.
    for level in (0.05, 0.25, 0.75, 0.95):
        assert (
            np.abs((draws < model.quantile(NEW, level)[None]).mean(axis=0) - level).max() < tolerance + 0.01
        )
    covariance = np.asarray(model.epistemic_covariance(NEW))
    deviation = np.sqrt(np.diag(covariance))
    assert np.abs(np.corrcoef(draws.T) - covariance / np.outer(deviation, deviation)).max() < 3 * tolerance


def test_the_cosine():
    angles = np.linspace(-50, 50, 1001)
    np.testing.assert_allclose(spectra.cosine(jnp.asarray(angles)), np.cos(angles), atol=1e-12)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Matern([0.5, 2.0], 3.0, nu=0.8) + 2 * Exponential([1.0, 0.7], separable=True) * Gaussian(1.5),
        lambda: Spherical([2.0, 0.8]).rotated(30) + Nugget(0.3),
        lambda: PowerExponential([0.7, 1.5], power=[0.7, 1.9]) + PowerExponential(1.0, power=2.0),
    ],
)
def test_a_spectrum_gives_back_its_covariance(make):
    covariance, gaps = make(), np.array([[0, 0], [0.1, 0], [0.3, -0.5], [0, 1.5]])
    spectrum = kernel()(lambda k: _spectrum(k, KEY, 200_000, jnp.ones(2), jnp.asarray(8.0)))
    frequencies, weights = map(np.asarray, spectrum(covariance))
    exact = np.asarray(covariance.matrix(gaps, np.zeros((1, 2))))[:, 0]
    np.testing.assert_allclose(np.cos(gaps @ frequencies.T) @ weights / 200_000, exact, atol=0.02 * exact[0])


def test_paths_of_an_interpolating_fit():
    model = je.fit_gp(X, SMOOTH)
    assert model.epistemic_variance(NEW)[0] < 1e-6 * model.prior_covariance.variance
    assert_posterior(model)
    best = View(model).plausible(None).model
    np.testing.assert_allclose(best.mean(NEW), model.mean(NEW), rtol=1e-9)
    assert not np.asarray(best.variance(NEW)).any()


@pytest.mark.slow
@pytest.mark.parametrize("make", [lambda: Gaussian(1.0), lambda: Matern(1.0, nu=1.5, separable=True)])
def test_paths_of_few_runs_have_the_tails_of_students_law(make):
    assert_posterior(je.fit_gp(X[:9], SMOOTH[:9], make(), "linear"))


@pytest.mark.slow
def test_paths_in_single_precision(float32):
    assert_posterior(je.fit_gp(X, SMOOTH), 0.04)


@pytest.mark.slow
def test_paths_of_a_callers_function():
    model = je.fit_gp(X, SMOOTH, lambda a, b: jnp.exp(-4 * ((a - b) ** 2).sum()) * (1 + a @ b), fixed=True)
    draws = np.asarray(medians(model, View(model).locate(NEW[:4]), 30))
    assert 0.6 < ((draws - model.mean(NEW[:4])[None]) ** 2 / model.variance(NEW[:4])[None]).mean() < 1.5


@pytest.mark.slow
def test_paths_of_several_logarithms_are_calibrated_and_differentiable():
    errors = 0.1 * RNG.normal(size=(32, 2)) @ [[1, 0.9], [0, 0.4]]
    model = je.fit_hetgp(X, np.exp(SMOOTH[:, None] + errors), transform="log")
    points = View(model).locate(NEW)
    logs = np.log(medians(model, points))
    scores = (logs - np.log(model.quantile(NEW, 0.5))) / np.sqrt(model.epistemic_variance(NEW))
    assert max(stats.kstest(column, "norm").statistic for column in scores.reshape(2000, -1).T) < 0.05
    assert np.corrcoef(scores[:, 0].T)[0, 1] > 0.5

    def spread(x):
        return View(model).plausible(KEY).laws(x).quantile(stats.norm.cdf(1))

    def noise(key):
        return jax.jit(lambda x: View(model).plausible(key).laws(x).log.scale)(points)

    np.testing.assert_allclose(noise(None), np.sqrt(model.noise_variance(NEW)))
    assert 0 < np.abs(np.log(noise(KEY) / noise(None))).max() < 0.4  # The noise is uncertain too.
    total = kernel()(lambda x: spread(x).sum())
    assert_gradient(total, points[:4])
    assert_lowers_to_cuda(total, points)
