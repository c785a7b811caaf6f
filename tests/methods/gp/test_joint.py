"""Draws and densities that are joint over outputs and points."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxemu as je
from jaxemu._methods.gp import _paths

RNG = np.random.default_rng(0)
X, NEW = RNG.uniform(size=(32, 2)), RNG.uniform(size=(128, 2))
KEY = jax.random.key(0)


def curves(x, times=60):
    t = np.linspace(0, 1, times)[None]
    return np.sin(7 * x[:, :1] + 2 * t) * np.exp(np.cos(5 * x[:, 1:]) * t) + np.abs(x[:, :1] - x[:, 1:])


@pytest.fixture(scope="module")
def wide():
    return je.fit_gp(X, curves(X))


def test_bands_of_a_curves_peak_and_total_hold(wide):
    draws = np.asarray(wide.sample(KEY, NEW, num=200))
    np.testing.assert_allclose((draws.var(axis=0) / wide.variance(NEW)).mean(), 1, atol=0.1)
    for summary in (np.max, np.sum):
        lower, upper = np.quantile(summary(draws, axis=2), [0.05, 0.95], axis=0)
        true = summary(curves(NEW), axis=1)
        assert 0.8 < np.mean((lower < true) & (true < upper)) < 0.99


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_the_density_is_a_multivariate_student_law(wide):
    narrow = je.fit_gp(X, curves(X, 3) + 0.1 * RNG.normal(size=(32, 1)), noise=True)
    for model in (wide, narrow):
        y, deviation = model.sample(KEY, NEW[:1], num=1)[0], np.sqrt(model.variance(NEW[:1]))
        shape = model.output_correlation * (deviation.T @ deviation) * 29 / 31
        expected = stats.multivariate_t(model.mean(NEW[:1])[0], shape, 31).logpdf(y)
        np.testing.assert_allclose(model.log_prob(NEW[:1], y), expected, rtol=1e-6)
        np.testing.assert_allclose(jax.jit(model.distribution(NEW[:1]).log_prob)(y), expected, rtol=1e-6)


@pytest.mark.slow
def test_independent_outputs_are_not_correlated():
    y = X[:, :1] + RNG.normal(size=(32, 60))
    correlation = je.fit_gp(X, y, noise=True).output_correlation
    assert np.abs(correlation - np.eye(60)).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("count", [4, 5])
def test_draws_of_a_field_have_the_posteriors_covariance(count, monkeypatch):
    monkeypatch.setattr(_paths, "_EXACT_POINTS", 4)
    field = je.emulate_field(lambda x: curves(x, 1)[:, 0], je.domains.Box([0, 0], [1, 1]), key=KEY, num=32)
    points = np.array([[0.5, 0.5], [0.52, 0.5], [0.6, 0.6], [0.9, 0.1], [0.3, 0.3]])[:count]
    covariance = np.asarray(field._process.epistemic_covariance(points))
    deviation = np.sqrt(np.diag(covariance))
    draws = np.asarray(field.sample(KEY, points, num=4000))
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(deviation, deviation)).max() < 0.12
