"""The laws that bound, round, warp and blend another, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from jaxemu._model.blends import Blend
from jaxemu._model.bounded import Censored, Warp, Warped
from jaxemu._model.mixtures import Mixed
from jaxemu._model.predictive import Scaled
from support import assert_gradient

MEANS, SDS = np.array([-3.0, 0.3, 4.0, 40.0]), np.array([1.0, 0.4, 2.5, 12.0])


def number(value):
    return None if value is None else jnp.asarray(float(value))


@jax.jit
def summary(law, y):
    return law.mean(), law.variance(), law.log_density(y), law.tail(y, -1.0), law.quantile(jnp.asarray(0.7))


@pytest.mark.parametrize(("lower", "upper"), [(0, None), (None, 5), (-1, 5)])
def test_a_warp_has_its_stated_inverse_and_slope(lower, upper):
    warp, y = Warp(number(lower), number(upper), number(0.7)), np.array([1e-9, 0.3, 2.0, 4.99])
    image, log_slope = jax.jit(Warp.forward)(warp, y)
    np.testing.assert_allclose(jax.jit(Warp.inverse)(warp, image), y, rtol=1e-9, atol=1e-14)
    np.testing.assert_allclose(jax.jit(jax.grad(lambda y: warp.forward(y)[0].sum()))(y), np.exp(log_slope))


def test_a_long_reach_gives_the_lognormal_law():
    warp = Warp(number(0), None, number(1e12))
    location, y = np.array([-1.0, 2.0]), np.array([0.2, 30.0])
    truth = stats.lognorm([0.3, 1.2], scale=np.exp(location))
    found = summary(Warped(Scaled(location - np.log(1e12), jnp.array([0.3, 1.2])), warp), y)
    expected = truth.mean(), truth.var(), truth.logpdf(y), truth.cdf(y), truth.ppf(0.7)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_censored_normal_law_has_atoms_at_its_bounds():
    truth, y = stats.norm(MEANS, SDS), np.array([0.0, 0.5, 5.0, 5.0])
    mean, variance, logs, below, quantile = summary(Censored(Scaled(MEANS, SDS), number(0), number(5)), y)
    first, second = (
        integrate.quad_vec(lambda t, k=k: k * t ** (k - 1) * truth.sf(t), 0, 5)[0] for k in (1, 2)
    )
    np.testing.assert_allclose([mean, variance], [first, second - first**2], rtol=1e-6)
    np.testing.assert_allclose(logs, [truth.logcdf(0)[0], truth.logpdf(0.5)[1], *truth.logsf(5)[2:]])
    np.testing.assert_allclose(below, [*truth.cdf(y)[:2], 1, 1])
    np.testing.assert_allclose(quantile, np.clip(truth.ppf(0.7), 0, 5))


def test_counts_have_the_moments_and_masses_of_their_whole_numbers():
    counts, y = np.arange(200.0)[:, None], np.array([0.0, 1.0, 2.5, 55.0])
    masses = np.diff(stats.norm(MEANS, SDS).cdf(counts + 0.5), axis=0, prepend=0)
    mean, variance, logs, below, quantile = summary(
        Censored(Scaled(MEANS, SDS), number(0), None, number(1)), y
    )
    first = (counts * masses).sum(axis=0)
    np.testing.assert_allclose(
        [mean, variance], [first, (counts**2 * masses).sum(axis=0) - first**2], rtol=2e-3
    )
    np.testing.assert_allclose(np.exp(logs), [masses[0, 0], masses[1, 1], 0, masses[55, 3]])
    np.testing.assert_allclose(below, masses.cumsum(axis=0)[y.astype(int), np.arange(4)])
    np.testing.assert_array_equal(quantile, (masses.cumsum(axis=0) < 0.7).sum(axis=0))


def blend(shift):
    modes = Mixed(
        Scaled(jnp.array([[-1.0, 6.0]]) + shift[0], jnp.array([[1.0, 0.2]])), jnp.array([[0.4, 0.6]])
    )
    skewed = Warped(Scaled(shift[1:2], jnp.array([0.5])), Warp(number(0), None, number(3)))
    return Censored(Blend((modes, skewed), jax.nn.softmax(shift[2:])), number(0), None)


def test_a_blend_of_unlike_laws_has_the_moments_and_quantiles_of_its_tail():
    law, grid = blend(jnp.array([0.2, -0.5, 0.3, 0.0])), np.linspace(0, 15, 6001)
    mean, variance, _, _, quantile = summary(law, jnp.ones(1))
    beyond = np.asarray(jax.jit(jax.vmap(lambda y: law.exceedance(y)))(grid))[:, 0]
    first, second = integrate.simpson([beyond, 2 * grid * beyond], x=grid)
    np.testing.assert_allclose([mean[0], variance[0]], [first, second - first**2], rtol=1e-3)
    assert np.interp(quantile[0], grid, beyond) == pytest.approx(0.3, abs=1e-4)


@pytest.mark.slow
def test_its_statistics_are_differentiable():
    assert_gradient(
        lambda s: sum(summary(blend(s), jnp.zeros(1)))[0], np.array([0.2, -0.5, 0.3, 0.0]), rtol=1e-3
    )
