"""The emulator on the paper's simulators, against their closed forms and fresh runs."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxemu as je
from jaxemu.simulators import borehole, heston, ishigami
from support import assert_gradient, assert_lowers_to_cuda, compilations, round_trip


def simulate(simulator, points, count=100, seed=0):
    rng, keys = np.random.default_rng(seed), jax.random.split(jax.random.key(seed), count)
    x, new = (
        np.stack([law.rvs(size=size, random_state=rng) for law in simulator.inputs], -1)
        for size in [(count, points), 200]
    )
    return (
        x,
        np.asarray(jax.vmap(simulator)(keys, x)),
        new,
        np.asarray(jax.vmap(simulator, (0, None))(keys, new)),
    )


def median_error(field, new, truth):
    return np.median(((np.asarray(field.trajectories(new)) - truth) ** 2).mean(axis=1) / truth.var(axis=1))


@pytest.fixture(scope="module")
def data():
    return simulate(ishigami, 50)


@pytest.fixture(scope="module")
def field(data):
    return je.fit_spectral(*data[:2], ishigami.inputs)


def test_ishigami_is_exact_with_two_modes(field, data):
    new, truth = data[2:]
    assert median_error(field, new, truth) < 1e-8
    assert field.report.modes == 2
    assert field.report.converged
    np.testing.assert_allclose(field.mean(new), truth.mean(axis=0), atol=0.01)
    np.testing.assert_allclose(field.covariance(new), np.cov(truth.T), atol=0.05)


def test_ishigami_shares_match_the_closed_form(field):
    probes = np.array([[0, np.pi / 2, 0], [np.pi / 2, 0, 1]])
    a, b = np.asarray(jax.vmap(ishigami, (0, None))(jax.random.split(jax.random.key(0), 100), probes)).T - [
        [0],
        [1],
    ]
    x1, x2 = (1 + b.mean() * np.pi**4 / 5) ** 2 / 2, a.mean() ** 2 / 8
    x13 = b.mean() ** 2 * np.pi**8 * (1 / 18 - 1 / 50)
    latent, with_x2, with_x1 = a.var(ddof=1) / 4, a.var(ddof=1) / 8, b.var(ddof=1) * np.pi**8 / 18
    whole, shares = x1 + x2 + x13 + latent + with_x2 + with_x1, field.sobol()
    np.testing.assert_allclose(shares.first, np.array([x1, x2, 0]) / whole, atol=1e-4)
    totals = [x1 + x13 + with_x1, x2 + with_x2, x13 + with_x1 * 16 / 25]
    np.testing.assert_allclose(shares.total, np.array(totals) / whole, atol=1e-4)
    np.testing.assert_allclose(
        [shares.latent, shares.interaction], [latent / whole, (with_x1 + with_x2) / whole], atol=1e-4
    )


def test_modes_are_orthonormal(field):
    nodes, weights = np.polynomial.legendre.leggauss(24)
    grid = np.pi * np.stack(np.meshgrid(nodes, nodes, nodes), -1).reshape(-1, 3)
    modes, weights = np.asarray(field.modes(grid)), np.einsum("i,j,k", weights, weights, weights).ravel() / 8
    np.testing.assert_allclose(modes.T * weights @ modes, np.eye(2), atol=1e-10)


@pytest.mark.slow
def test_the_marginals_agree_with_the_draws(field, data, lenient):
    new, key, levels = data[2][:4], jax.random.key(1), np.array([0.05, 0.5, 0.95])
    draws, quantiles = np.asarray(field.sample(key, new, num=40_000)), np.asarray(field.quantile(new, levels))
    np.testing.assert_allclose(
        (draws < quantiles[:, None]).mean(axis=1), np.tile(levels, (4, 1)).T, atol=0.02
    )
    np.testing.assert_allclose(draws.var(axis=0), field.variance(new), rtol=0.1)
    np.testing.assert_allclose(field.exceedance(new, quantiles[:, 0])[:, 0], 1 - levels, atol=1e-9)
    np.testing.assert_allclose(field.realize(field.sample_latent(key, num=40_000), new), draws, atol=0.01)
    law = field.distribution(new)
    assert tuple(law.batch_shape) == (4,)
    np.testing.assert_allclose(law.cdf(quantiles), np.tile(levels, (4, 1)).T, atol=1e-9)
    np.testing.assert_allclose(law.quantile(0.95), quantiles[2])
    slope = (law.cdf(quantiles[1] + 1e-6) - law.cdf(quantiles[1] - 1e-6)) / 2e-6
    np.testing.assert_allclose(law.prob(quantiles[1]), slope, rtol=1e-5)
    assert np.asarray(law.sample(4000, seed=key) < quantiles[1]).mean() == pytest.approx(0.5, abs=0.02)


@pytest.mark.slow
def test_every_prediction_is_differentiable_and_lowers(field, data):
    def everything(arguments):
        field, x, latent = arguments
        parts = field.mean(x), field.variance(x), field.quantile(x, 0.8), field.exceedance(x, 4.0)
        return sum(
            part.sum()
            for part in (*parts, field.sample(jax.random.key(0), x, num=2), field.realize(latent, x))
        )

    arguments = (field, np.concatenate([data[0][0, :2], data[2][:6]]), np.array([[0.3, -1.0]]))
    assert_gradient(everything, arguments, step=1e-8)
    assert_lowers_to_cuda(everything, arguments)


def test_saving_keeps_the_field(field, data, tmp_path):
    np.testing.assert_array_equal(
        round_trip(field, tmp_path).trajectories(data[2]), field.trajectories(data[2])
    )


def test_the_order_of_the_data_does_not_matter(field, data):
    x, y, new, _ = data
    rows, points = np.random.default_rng(0).permutation(100), np.random.default_rng(1).permutation(50)
    other = je.fit_spectral(x[rows][:, points], y[rows][:, points], ishigami.inputs)
    np.testing.assert_allclose(
        other.realize([[1.0, -1.0]], new), field.realize([[1.0, -1.0]], new), atol=1e-6
    )


def test_a_fit_of_nearly_the_same_size_compiles_nothing(field, data):
    with compilations() as names:
        je.fit_spectral(data[0][:98, :49], data[1][:98, :49], ishigami.inputs)
    assert not names


def test_heston_beats_the_paper():
    x, y, new, truth = simulate(heston, 50)
    field = je.fit_spectral(x, y, heston.inputs, latent="gaussian")
    assert median_error(field, new, truth) < 0.015
    assert field.eigenvalues[0] > 0.95 * field.eigenvalues.sum()


@pytest.mark.slow
def test_the_published_method_on_the_borehole():
    x, y, new, truth = simulate(borehole, 56, count=14)
    field = je.fit_spectral(x, y, borehole.inputs, selection="separate", latent="gaussian")
    assert median_error(field, new, truth) < 1e-8
    assert field.report.terms <= 28
    psi = np.asarray(field._basis(field._columns.read(x[0])))
    np.testing.assert_allclose(field._trajectory_coefficients[0], np.linalg.lstsq(psi.T, y[0])[0], atol=1e-8)


def test_the_simulators_have_their_published_laws():
    keys = jax.random.split(jax.random.key(0), 20_000)
    a, b = np.asarray(jax.vmap(ishigami, (0, None))(keys, [[0, np.pi / 2, 0], [np.pi / 2, 0, 1]])).T - [
        [0],
        [1],
    ]
    np.testing.assert_allclose([a.mean(), a.std(), b.mean(), b.std()], [7, 0.7, 0.1, 0.1], rtol=0.04)
    assert stats.kendalltau(a, b).statistic == pytest.approx(1.5 / 3.5, abs=0.015)

    logs = np.log(jax.vmap(heston, (0, None))(keys[:4000], [[0.05, 1.0, 0.03, 0.25, -0.7, 0.06]]))
    variance = integrate.quad(lambda t: 0.03 + 0.03 * np.exp(-t), 0, 1)[0]
    assert logs.mean() == pytest.approx(0.05 - variance / 2, abs=0.012)
    assert logs.var() == pytest.approx(variance, rel=0.15)
    assert stats.skew(logs)[0] < -0.5

    flows = jax.vmap(borehole, (0, None))(keys, [[0.1, 1050, 10950]])
    # The borehole's own resistance is nearly all of it.
    assert flows.mean() == pytest.approx(np.pi * 290 * 0.01 * 10950 * np.log(1.5) / 560, rel=0.01)


@pytest.mark.parametrize(
    ("simulator", "row", "message"),
    [
        (heston, [0.05, 1.0, 0.03, 0.25, -70, 0.06], "-70 in row 0, column 'rho'"),
        (heston, [0.05, 1.0, 0.03, 0.25, 0.06, -0.7], "column 'nu_0', which must lie at or above 0"),
        (borehole, [-0.1, 1050, 10950], "column 'r_w'"),
    ],
)
def test_a_simulator_refuses_inputs_without_meaning(simulator, row, message):
    with pytest.raises(je.InputError, match=message):
        simulator(jax.random.key(0), [row])
