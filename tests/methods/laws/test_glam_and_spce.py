"""The generalised lambda model and stochastic polynomial chaos."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import jaxemu as je
from jaxemu._methods.glam import fit_glam
from jaxemu._methods.glam._law import UnitLambda
from jaxemu._methods.spce import fit_spce
from jaxemu._model.view import View
from support import assert_gradient, assert_lowers_to_cuda, round_trip

RUNS = 700
POINTS = np.array([[0.15, 0.8], [0.4, 0.5], [0.6, 0.3], [0.85, 0.2]])
LEVELS = np.array([0.05, 0.25, 0.75, 0.95])


def lambda_quantile(u, first, second, third, fourth):
    return first + ((u**third - 1) / third - ((1 - u) ** fourth - 1) / fourth) / second


def true_lambdas(x):
    return 3 * x[:, 0] ** 2 + x[:, 1], np.exp(1 + x[:, 0]), 0.3, -0.1


def skewed(seed, runs=RUNS):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(runs, 2))
    return x, lambda_quantile(rng.uniform(size=runs), *true_lambdas(x))


def two_humps(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(RUNS, 2))
    return x, x[:, 0] + np.where(rng.uniform(size=RUNS) < 0.4, 1, -1) + 0.25 * rng.normal(size=RUNS)


@functools.cache
def fitted(method):
    return fit_glam(*skewed(0)) if method == "glam" else fit_spce(*two_humps(0))


def test_the_lambda_law_is_tukeys_where_it_is_symmetric():
    shapes, y = np.array([-0.3, 0.0, 1e-7, 0.135, 1.0, 2.5]), np.array([-9.0, 3.0, -1.0, 2.5, 0.7, -0.3])

    @jax.jit
    def statistics(law):
        return law.tail(y, -1.0), law.log_density(y), law.variance(), law.quantile(jnp.asarray(0.9))

    found = statistics(UnitLambda(shapes, shapes, np.asarray(200.0)))
    peer = stats.tukeylambda(shapes)
    np.testing.assert_allclose(found, [peer.cdf(y), peer.logpdf(y), peer.var(), peer.ppf(0.9)], rtol=1e-6)


def test_a_bounded_lambda_law_continues_past_its_ends_as_a_proper_law():
    y = np.sinh(np.linspace(-5, 9, 40_001))
    law = UnitLambda(np.full(1, 1.2), np.full(1, -0.15), np.log(100.0))
    density, tail, mean, variance = jax.jit(
        lambda law: (jnp.exp(law.log_density(y)), law.tail(y, -1.0), law.mean(), law.variance())
    )(law)
    np.testing.assert_allclose(integrate.cumulative_simpson(density, x=y), tail[1:], atol=1e-8)
    moments = [integrate.simpson(density * f, x=y) for f in (1, y, (y - mean[0]) ** 2)]
    np.testing.assert_allclose(moments, [1, mean[0], variance[0]], rtol=1e-6)


def test_glam_finds_the_terms_and_the_law_that_made_the_runs():
    model = fitted("glam")
    assert model.report.converged
    assert {(2, 0), (0, 1)} <= set(map(tuple, model.terms[0]))
    assert (1, 0) in set(map(tuple, model.terms[1]))
    assert model.report.terms.sum() <= 10
    truth = lambda_quantile(LEVELS[:, None], *true_lambdas(POINTS))
    np.testing.assert_allclose(model.quantile(POINTS, LEVELS), truth, atol=0.15)
    own = lambda_quantile(LEVELS[:, None], *np.asarray(model.lambdas(POINTS)).T)
    np.testing.assert_allclose(own, model.quantile(POINTS, LEVELS), atol=0.015)


def test_spce_finds_two_modes_where_glam_warns():
    model, y = fitted("spce"), POINTS[:, 0] + np.array([-1.0, 0.0, 1.0])[:, None]
    assert model.report.converged
    left, gap, right = np.exp(model.log_prob(POINTS, y))
    assert gap.max() < min(left.min(), right.min()) / 4
    x, runs = two_humps(0)
    upper = np.diagonal(model.exceedance(POINTS, POINTS[:, 0]))
    np.testing.assert_allclose(upper, np.mean(runs > x[:, 0]), atol=0.03)
    with pytest.warns(je.AccuracyWarning, match="one mode"):
        assert "spce" in fit_glam(*two_humps(0)).report.reason


@pytest.mark.slow
@pytest.mark.parametrize("method", ["glam", "spce"])
def test_it_is_a_whole_emulator(method, tmp_path):
    model, key = round_trip(fitted(method), tmp_path), jax.random.key(0)
    variance, draws = np.asarray(model.variance(POINTS)), np.asarray(model.sample(key, POINTS, num=20_000))
    np.testing.assert_allclose(model.noise_variance(POINTS) + model.epistemic_variance(POINTS), variance)
    np.testing.assert_allclose(draws.var(axis=0), variance, rtol=0.08)
    shares = (draws[None] < np.asarray(model.quantile(POINTS, LEVELS))[:, None]).mean(axis=1)
    np.testing.assert_allclose(shares, np.tile(LEVELS[:, None], 4), atol=0.01)

    def plausible(key):
        law = View(model).plausible(key).laws(View(model).locate(POINTS))
        return law.mean(), law.variance()

    means = jax.jit(jax.vmap(plausible))(jax.random.split(key, 2000))[0]
    np.testing.assert_allclose(np.var(means, axis=0), model.epistemic_variance(POINTS), rtol=0.15)
    np.testing.assert_allclose(jax.jit(plausible)(None)[1], model.noise_variance(POINTS))
    assert_gradient(lambda x: model.sample(key, x, num=3).sum() + model.log_prob(x, np.ones(4)).sum(), POINTS)


def test_the_expansions_coefficients_give_its_mean_and_variance():
    model, x = fitted("spce"), two_humps(0)[0]
    unit = 2 * (POINTS - x.min(axis=0)) / np.ptp(x, axis=0) - 1
    legendre = [np.polynomial.Legendre.basis(k) * np.sqrt(2 * k + 1) for k in range(21)]
    values = np.array([legendre[i](unit[:, 0]) * legendre[j](unit[:, 1]) for i, j, _ in model.terms])
    parts = np.array([(model.coefficients * (model.terms[:, 2] == k)) @ values for k in range(10)])
    np.testing.assert_allclose(parts[0], model.mean(POINTS))
    variance = (parts[1:] ** 2).sum(axis=0) + model.report.noise**2
    np.testing.assert_allclose(variance, model.noise_variance(POINTS), rtol=0.03)


def test_glam_reaches_the_maximum_that_scipy_finds():
    x, y = np.linspace(0, 1, RUNS)[:, None] * [1, 1], lambda_quantile(skewed(1)[0][:, 0], 1, 2, 0.1, -0.1)
    grid = 1 / (1 + np.exp(np.linspace(14, -14, 20_001)))

    def loss(p):
        u = np.interp(y, lambda_quantile(grid, *p), grid)
        return np.log((u ** (p[2] - 1) + (1 - u) ** (p[3] - 1)) / p[1]).sum()

    best = optimize.minimize(loss, [1, 2, 0.1, -0.1], method="Nelder-Mead").x
    np.testing.assert_allclose(fit_glam(x, y, degree=0).lambdas(POINTS)[0], best, atol=0.02, rtol=0.02)


def test_the_mean_lies_in_its_epistemic_band_as_often_as_it_should():
    first, second, third, fourth = true_lambdas(POINTS)
    truth, held = first + (1 / (1 + fourth) - 1 / (1 + third)) / second, []
    for seed in range(30):
        model = fit_glam(*skewed(seed), terms=fitted("glam").terms)
        held.append(np.abs(model.mean(POINTS) - truth) < 1.645 * np.sqrt(model.epistemic_variance(POINTS)))
    assert 0.82 < np.mean(held) < 0.97


@pytest.mark.parametrize("fit", [fit_glam, fit_spce])
def test_units_row_order_and_exact_outputs_do_not_matter(fit):
    x, y = skewed(2)
    model, order = fit(x, y, degree=2), np.random.default_rng(0).permutation(RUNS)
    other = fit(1e7 + x[order] * [1, 1e4], 1e-9 * y[order], degree=2)
    np.testing.assert_allclose(other.mean(1e7 + POINTS * [1, 1e4]), 1e-9 * model.mean(POINTS), rtol=1e-4)
    for exact in (lambda x: 2 + 0 * x[:, 0], lambda x: x[:, 0] * x[:, 1]):
        model = fit(x, exact(x))
        np.testing.assert_allclose(model.quantile(POINTS, LEVELS), np.tile(exact(POINTS), (4, 1)), atol=1e-6)


@pytest.mark.slow
def test_two_modes_at_the_ends_of_an_input_are_warned_of():
    x = np.linspace(0, 1, 1000)
    with pytest.warns(je.AccuracyWarning, match="one mode"):
        je.fit(x, je.simulators.two_modes(jax.random.key(0), x), method="glam")


def test_an_atom_and_runs_outside_the_support_are_warned_of():
    x, y = skewed(3)
    with pytest.warns(je.AccuracyWarning):
        assert "one and the same value" in fit_glam(x, np.maximum(y, 1.0)).report.reason
    y = np.random.default_rng(0).uniform(size=RUNS)
    y[:6] = 10.0 ** np.arange(1, 7)
    with pytest.warns(je.AccuracyWarning):
        assert "outside the fitted law's support" in fit_glam(x, y, degree=0).report.reason


@pytest.mark.slow
@pytest.mark.parametrize("method", ["glam", "spce"])
def test_fit_reaches_it_with_categories_in_float32(method, float32):
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"load": rng.uniform(size=RUNS), "soil": rng.choice(["clay", "rock", "sand"], RUNS)})
    model = je.fit(x, x.load + np.where(x.soil == "rock", 3, 1) * rng.exponential(size=RUNS), method=method)
    new = pd.DataFrame({"soil": ["rock", "sand", "clay"], "load": [0.5, 0.5, 1e3]})
    lower, upper = np.asarray(model.quantile(new, [0.5, 0.9]))
    np.testing.assert_allclose(upper[:2], 0.5 + np.log(10) * np.array([3, 1]), rtol=0.2)
    assert lower[2] < upper[2]


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (fit_glam, {"degree": (1, 1)}, "four"),
        (fit_glam, {"degree": -1}, "degree must be"),
        (fit_glam, {"degree": 30}, "number of coefficients"),
        (fit_glam, {"terms": [[[0.5, 1]]] * 4}, "whole exponents"),
        (fit_spce, {"degree": 2, "terms": [[0, 0, 1]]}, "one of the two"),
        (fit_spce, {"terms": [[0, 0, 12]]}, "latent variable's degree"),
        (fit_spce, {"latent": "beta"}, "latent must be"),
        (fit_spce, {"noise": 0}, "noise must be"),
    ],
)
def test_bad_sizes_are_refused(fit, options, message):
    with pytest.raises(je.InputError, match=message):
        fit(*skewed(0), **options)


@pytest.mark.slow
@pytest.mark.parametrize("fit", [fit_glam, fit_spce])
def test_a_fit_of_given_degree_works_under_jit_vmap_and_grad(fit):
    x, y = skewed(4, 60)

    def upper(runs):
        return fit(*runs, degree=1).quantile(POINTS, 0.9).sum()

    assert_gradient(upper, (x, y), step=1e-4, rtol=2e-3)
    both = jax.jit(jax.vmap(lambda y: fit(x, y, degree=1)))(np.stack([y, -y]))
    inside, outside = jax.tree.map(lambda leaf: leaf[0], both), fit(x, y, degree=1)
    np.testing.assert_allclose(inside.variance(POINTS), outside.variance(POINTS), rtol=1e-5)
    np.testing.assert_allclose(inside.report.cv_log_score, outside.report.cv_log_score, atol=0.01)
    assert_lowers_to_cuda(upper, (x, y))
    with pytest.raises(je.InputError, match="give degree="):
        jax.jit(lambda y: fit(x, y))(y)
