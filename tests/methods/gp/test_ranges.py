"""`prior_covariance` as an estimate of a field's covariance."""

import numpy as np
import pytest
from scipy import optimize

import jaxemu as je
from jaxemu.covariance import Exponential, Nugget, Spherical
from support import public_data, round_trip


def restricted_likelihood(matrix, y):
    """Its negative logarithm, with a constant trend."""
    factor = np.linalg.cholesky(matrix)
    ones, white = np.linalg.solve(factor, np.column_stack([np.ones(len(y)), y])).T
    misfit = white @ white - (ones @ white) ** 2 / (ones @ ones)
    return np.log(np.diag(factor)).sum() + (np.log(ones @ ones) + misfit) / 2


def test_the_range_is_near_the_likelihoods_peak():
    columns = list(je.io.read_gslib(public_data("gslib_variants/cluster.dat")).values())
    x, y = np.column_stack(columns[:2]), np.log(columns[2])
    model = je.fit_gp(x, y, Exponential(5.0), noise=True)

    def loss(logs):
        distance = np.linalg.norm((x[:, None] - x[None]) / np.exp(logs[:2]), axis=2)
        return restricted_likelihood(np.exp(logs[2] - distance) + np.exp(logs[3]) * np.eye(len(y)), y)

    found = model.prior_covariance
    ours = np.log([*found.lengthscale, found.variance, model.noise_variance(x[:1])[0]])
    best = optimize.minimize(loss, ours)
    assert loss(ours) - best.fun < 0.3
    np.testing.assert_allclose(np.exp(ours[:3]), np.exp(best.x[:3]), rtol=0.15)


@pytest.mark.slow
def test_rotation_and_nugget_are_fitted(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(256, 2)) * [100, 50] + [5e5, 4e6]
    true = Spherical([45.0, 12.0], 2.0).rotated(125) + Nugget(0.3)
    y = np.linalg.cholesky(true.matrix(x)) @ rng.normal(size=256)
    model = round_trip(je.fit_gp(x, y, Spherical(20.0).rotated(0) + Nugget(1.0)), tmp_path)
    found = model.prior_covariance
    assert restricted_likelihood(found.matrix(x), y) < restricted_likelihood(true.matrix(x), y)
    assert abs(found.first.degrees - 125) < 8
    np.testing.assert_allclose(found.first.covariance.lengthscale, [45, 12], rtol=0.4)
    np.testing.assert_allclose([found.first.covariance.variance, found.second.variance], [2, 0.3], rtol=0.5)
    np.testing.assert_allclose(model.mean(x), y, atol=1e-6)
    assert model.report.covariance == "(rotated Spherical + nugget)"
