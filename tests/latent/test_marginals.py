"""One-dimensional estimates against SciPy."""

import math

import jax
import numpy as np
import pytest
from scipy import optimize, stats

from jaxemu._staging.host import host
from jaxemu_kernels.distributions import families, hermite, marginals, monotone
from jaxemu_kernels.distributions.backend import JAX

SCORES = np.linspace(-3, 3, 41)
LEVELS = (np.arange(2000) + 0.5) / 2000


def standard(values):
    return (values - values.mean()) / values.std()


def quantiles(table, scores=SCORES):
    return monotone.to_values(host(), table, scores[None])[0]


@pytest.mark.parametrize(
    "law",
    [stats.norm(), stats.uniform(), stats.gumbel_r(), stats.gumbel_l(), stats.logistic(), stats.laplace()],
    ids=lambda law: law.dist.name,
)
def test_each_fixed_family_is_found_and_tabulated(law):
    table = marginals.best_family(host(), standard(law.ppf(LEVELS))[None])
    expected = (law.ppf(stats.norm.cdf(SCORES)) - law.mean()) / law.std()
    np.testing.assert_allclose(quantiles(table), expected, atol=1e-3)


@pytest.mark.parametrize("shapes", [(2, 5), (0.5, 0.5), (0.7, 8)])
def test_beta(shapes):
    sample = standard(stats.beta(*shapes).ppf(LEVELS))
    likelihood, (a, b, r, s) = families._best_beta(host(), sample)
    law = stats.beta(r, s, a, b - a)
    np.testing.assert_allclose(
        [law.mean(), law.var(), likelihood], [0, 1, law.logpdf(sample).sum()], atol=1e-8
    )
    np.testing.assert_allclose([r, s], shapes, rtol=0.35)
    table = marginals.best_family(host(), sample[None])
    np.testing.assert_allclose(quantiles(table), law.ppf(stats.norm.cdf(SCORES)), atol=2e-3)


def test_kernel_density_and_its_chaos():
    sample = standard(np.random.default_rng(0).gamma(6, size=300))
    width = stats.median_abs_deviation(sample, scale="normal") * (4 / 900) ** 0.2
    shrink = math.sqrt(1 + width**2)

    def quantile(score):
        level = stats.norm.cdf(score)
        return optimize.brentq(lambda x: stats.norm.cdf(x, sample, width).mean() - level, -9, 9) / shrink

    table = marginals.kernel_density(host(), sample[None])
    np.testing.assert_allclose(quantiles(table), [quantile(score) for score in SCORES], atol=5e-3)
    chaos = hermite.evaluate(hermite.project(host(), table), SCORES[:, None])[:, 0]
    assert np.average((chaos - quantiles(table)) ** 2, weights=stats.norm.pdf(SCORES)) < 0.05**2


def test_chaos_of_a_lognormal_has_its_known_coefficients():
    scores = np.linspace(-9, 9, monotone.KNOTS)[None]
    table = scores, np.exp(scores / 2), scores / 2 - math.log(2)
    expected = np.array([0.5**k / math.sqrt(math.factorial(k)) for k in range(1, 11)])
    np.testing.assert_allclose(
        hermite.project(host(), table)[0], expected / np.linalg.norm(expected), atol=1e-6
    )
    mean, variance = monotone.moments(host(), table)
    np.testing.assert_allclose([mean.item(), variance.item()], stats.lognorm(0.5).stats(), rtol=1e-6)


@pytest.mark.parametrize("law", [stats.lognorm(0.8), stats.uniform(), stats.dgamma(12)])
def test_smoothed_plot_beats_the_kernel_density_on_edges_and_gaps(law):
    train, test = (law.rvs((8, size), random_state=size) for size in (300, 1000))

    def divergence(estimate):
        scores, log_rates = monotone.to_scores(host(), estimate(host(), train), test)
        return np.mean(law.logpdf(test) - np.maximum(monotone.log_normal(scores) + log_rates, -15))

    assert 0 < divergence(marginals.smoothed_plot) < min(0.06, divergence(marginals.kernel_density))


def test_the_spline_inverts_in_its_tails_too():
    table = marginals.smoothed_plot(host(), np.random.default_rng(0).gamma(1, size=(2, 50)))
    scores = np.tile(np.linspace(-30, 30, 2001), (2, 1))
    values = monotone.to_values(host(), table, scores)
    assert (np.diff(values) > 0).all()
    np.testing.assert_allclose(monotone.to_scores(host(), table, values)[0], scores, atol=1e-9)


def test_both_backends_search_alike():
    knots = np.sort(np.random.default_rng(0).normal(size=(2, 126)))
    points = np.concatenate([knots, knots - 1e-3, knots + 9], axis=1)
    np.testing.assert_array_equal(jax.jit(JAX.search)(knots, points), host().search(knots, points))
