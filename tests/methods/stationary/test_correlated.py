"""Cross-correlated properties against dense cokriging."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxemu as je

KEY, CLOUD = jax.random.key(0), np.random.default_rng(0).uniform(size=(12, 2))
K, RHO = je.covariance.Exponential(0.5), np.array([[1, -0.6], [-0.6, 1]])
LAWS = {"cohesion": stats.lognorm(0.3, scale=10), "friction": stats.norm(30, 3)}


def scores(values):
    values = np.asarray(values)
    return np.stack([np.log(values[..., 0] / 10) / 0.3, (values[..., 1] - 30) / 3], axis=-1)


@pytest.fixture(scope="module")
def soil():
    return je.correlated_fields(K, je.domains.Points(CLOUD), LAWS, -0.6)


@pytest.mark.slow
def test_laws_and_correlations(soil):
    loadings = scores(soil.realize(np.eye(24))).reshape(24, -1)
    np.testing.assert_allclose(loadings.T @ loadings, np.kron(K.matrix(CLOUD), RHO), atol=1e-7)
    np.testing.assert_allclose(soil.quantile(0.9)[0], [law.ppf(0.9) for law in LAWS.values()], rtol=1e-7)
    y = np.tile([12.0, 27.0], (12, 1))
    density = stats.multivariate_normal(cov=RHO).logpdf(scores(y)) - np.log(0.3 * 12 * 3)
    np.testing.assert_allclose(soil.log_prob(None, y), density, rtol=1e-6)


@pytest.mark.slow
def test_a_measurement_of_one_property_informs_the_other(soil):
    y = np.array([[14.0, np.nan], [np.nan, 33.0], [8.0, 29.0]])
    given = soil.condition(CLOUD[:2], y[:2]).condition(
        CLOUD[2:3], {"friction": [29.0], "cohesion": [8.0]}, [0, 0.9]
    )
    prior, seen = np.kron(K.matrix(CLOUD), RHO), [0, 3, 4, 5]
    gain = np.linalg.solve(prior[np.ix_(seen, seen)] + np.diag([0, 0, 0, 0.1]), prior[seen]).T
    posterior = prior - gain @ prior[seen]
    fields = scores(given.realize(np.eye(31, 30))).reshape(31, -1)
    np.testing.assert_allclose(fields[-1], gain @ scores(y).ravel()[seen], atol=1e-6)
    np.testing.assert_allclose(
        (fields[:-1] - fields[-1]).T @ (fields[:-1] - fields[-1]), posterior, atol=1e-6
    )
    np.testing.assert_allclose(given.variance()[:, 1], 9 * posterior.diagonal()[1::2], atol=1e-5)
    np.testing.assert_allclose(
        given.sample(KEY, num=31), given.realize(given.sample_latent(KEY, num=31)), rtol=1e-9
    )
    with pytest.raises(je.InputError, match="law of 'cohesion' cannot take"):
        soil.condition(CLOUD[:2], -y[:2])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariance": je.covariance.Exponential(0.5, 4.0)}, "variance 1"),
        ({"properties": {"one": stats.norm()}}, "two or more"),
        ({"correlation": 1.5}, "from -1 to 1"),
        ({"mean": 3.0}, "takes no mean="),
    ],
)
def test_bad_input(changes, message):
    arguments = {"covariance": K, "domain": je.domains.Points(CLOUD), "properties": LAWS, "correlation": 0.2}
    with pytest.raises(je.InputError, match=message):
        je.correlated_fields(**arguments | changes)
