"""The predictive laws against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

from jaxemu._model.distribution import as_distribution
from jaxemu._model.mixtures import Mixed
from jaxemu._model.predictive import LogNormal, Scaled, UnitStudent
from support import assert_gradient

LOCATION, SCALE = np.array([-1.0, 2.0]), np.array([0.5, 1.5])
SCORES = np.array([-7.0, -2.0, 0.0, 0.3, 7.0])


class Humps:
    """Two normals far apart, of unequal weights and widths, shifted and stretched."""

    def _sum(self, method, y):
        z = (y - LOCATION) / SCALE
        return 0.3 * getattr(stats.norm(-20, 0.1), method)(z) + 0.7 * getattr(stats.norm(5, 2), method)(z)

    def cdf(self, y):
        return self._sum("cdf", y)

    def sf(self, y):
        return self._sum("sf", y)

    def logpdf(self, y):
        return np.log(self._sum("pdf", y) / SCALE)

    def mean(self):
        return LOCATION - 2.5 * SCALE

    def var(self):
        return SCALE**2 * (0.3 * 400.01 + 0.7 * 29 - 2.5**2)


def humps(location, scale, weight=0.3):
    centres, widths = jnp.array([[-20.0, 5.0]]), jnp.array([[0.1, 2.0]])
    parts = Scaled(location[:, None] + scale[:, None] * centres, scale[:, None] * widths)
    return Mixed(parts, jnp.array([[weight, 1 - weight]]))


LAWS = {
    "normal": (Scaled, stats.norm(LOCATION, SCALE)),
    "student": (lambda a, b: Scaled(a, b, UnitStudent(jnp.array(5.0))), stats.t(5, LOCATION, SCALE)),
    "lognormal": (lambda a, b: LogNormal(Scaled(a, b)), stats.lognorm(SCALE, scale=np.exp(LOCATION))),
    "humps": (humps, Humps()),
}


@pytest.mark.parametrize(("make", "truth"), LAWS.values(), ids=LAWS)
def test_a_law_is_right_far_into_both_tails(make, truth):
    @jax.jit
    def results(law):
        y = jax.vmap(law.at_score)(SCORES)
        at = jax.vmap(lambda y: (law.tail(y, -1.0), law.tail(y, 1.0), law.log_density(y)))(y)
        return y, *at, law.mean(), law.variance()

    y, below, above, density, mean, variance = map(np.asarray, results(make(LOCATION, SCALE)))
    for found in (below, truth.cdf(y)):
        np.testing.assert_allclose(found.T, [stats.norm.cdf(SCORES)] * 2, rtol=1e-7)
    for found in (above, truth.sf(y)):
        np.testing.assert_allclose(found.T, [stats.norm.sf(SCORES)] * 2, rtol=1e-7)
    np.testing.assert_allclose(density, truth.logpdf(y), rtol=1e-9)
    np.testing.assert_allclose([mean, variance], [truth.mean(), truth.var()], rtol=1e-12)


def test_the_quantiles_of_random_mixtures_are_their_roots():
    rng = np.random.default_rng(0)
    centres, widths = rng.standard_cauchy((200, 4)), 10 ** rng.uniform(-3, 1, (200, 4))
    weights, levels = rng.dirichlet([0.5] * 4, 200), rng.uniform(size=200)
    found = jax.jit(lambda law: law.quantile(levels))(Mixed(Scaled(centres, widths), weights))
    roots = [
        optimize.brentq(lambda y, c=c, s=s, w=w, q=q: w @ special.ndtr((y - c) / s) - q, -1e5, 1e5)
        for c, s, w, q in zip(centres, widths, weights, levels, strict=True)
    ]
    np.testing.assert_allclose(found, roots, atol=1e-8)


def test_a_mixtures_quantile_has_its_gradient_in_the_components_the_weights_and_the_level():
    assert_gradient(
        lambda p: humps(*p[:3]).quantile(p[3]).sum(), (LOCATION, SCALE, np.array(0.3), np.array(0.6))
    )


def test_a_mixture_as_a_distribution(lenient):
    law, truth = as_distribution(humps(LOCATION, SCALE)), Humps()
    draws = np.asarray(law.sample(2000, seed=jax.random.key(0)))
    assert (tuple(law.batch_shape), draws.shape) == ((2,), (2000, 2))
    assert stats.kstest(truth.cdf(draws).ravel(), "uniform").pvalue > 0.01
    np.testing.assert_allclose(law.log_prob(draws[:3]), truth.logpdf(draws[:3]))
    np.testing.assert_allclose(truth.cdf(np.asarray(law.quantile([[0.1], [0.8]]))), [[0.1] * 2, [0.8] * 2])
    np.testing.assert_allclose(jax.jit(lambda law: law.cdf(1.0))(law), truth.cdf(1.0))
    np.testing.assert_allclose(law[1].cdf(1.0), truth.cdf(1.0)[1])
