"""What a fitted field does: draws, means, measurements, other marginals, files, plots and emulation."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import jaxemu as je
from jaxemu._inputs import tfp
from jaxemu.covariance import Exponential, Gaussian, Matern
from jaxemu.domains import Box, Points
from support import assert_gradient, round_trip

SQUARE = Box([0, 0], [1, 1])
MESH = SQUARE.mesh(12)
KEY = jax.random.key(0)
X, SENSORS = np.random.default_rng(0).random((2, 6, 2))
Y = np.sin(4 * SENSORS[:, 0]) + 2


@pytest.fixture(scope="module")
def smooth():
    return je.kl(Gaussian(0.6, 2.0), MESH, mean=1.0, explained=1 - 1e-12)


@pytest.fixture(scope="module")
def lognormal():
    return je.kl(Matern(0.6, 2.0), MESH, mean=lambda x: 2 + x[0], explained=0.9999, marginal="lognormal")


@pytest.fixture(scope="module")
def gamma():
    return je.kl(Matern(0.6), MESH, explained=0.9999, marginal=stats.gamma(1.5))


def test_draws_are_the_expansion_of_their_latent_vectors(smooth):
    latent = np.asarray(smooth.sample_latent(KEY, num=3))
    wanted = 1 + (latent * np.sqrt(smooth.eigenvalues)) @ np.asarray(smooth.modes()).T
    np.testing.assert_allclose(smooth.sample(KEY, num=3), wanted, atol=1e-12)


def test_gradient_in_the_model_and_at_the_nodes():
    field = je.kl(Gaussian(0.6), MESH, modes=3)
    assert_gradient(lambda a: a[0].quantile(a[1], 0.9).sum(), (field, np.asarray(MESH.points)[:3]))


def test_a_mean_at_the_nodes_is_interpolated_between_them():
    nodes = np.asarray(MESH.points)
    field = je.kl(Gaussian(0.6), MESH, mean=nodes @ [2, -1] + nodes[:, 0] ** 2, modes=3)
    x = np.r_[X, nodes[[17]]]
    np.testing.assert_allclose(field.mean(x), x @ [2, -1] + x[:, 0] ** 2, atol=6e-3)
    np.testing.assert_allclose(field.mean(x)[-1], field.mean()[17], atol=1e-12)


@pytest.mark.parametrize("noise", [0.0, np.linspace(0, 0.3, 6)])
def test_conditioning_is_kriging(smooth, noise):
    def k(a, b):
        return 2 * np.exp(-(cdist(a, b) ** 2) / 0.36)

    gain = np.linalg.solve(k(SENSORS, SENSORS) + np.eye(6) * noise, k(SENSORS, X)).T
    field = smooth.condition(SENSORS, Y, noise)
    np.testing.assert_allclose(field.mean(X), 1 + gain @ (Y - 1), atol=1e-8)
    np.testing.assert_allclose(field.covariance(X), k(X, X) - gain @ k(SENSORS, X), atol=1e-8)
    np.testing.assert_allclose(field.sample(KEY, SENSORS, num=3)[:, 0], Y[0], atol=1e-7)
    backwards = smooth.condition(SENSORS[::-1], Y[::-1], np.flip(noise))
    np.testing.assert_allclose(
        backwards.sample(KEY, SENSORS, num=3), field.sample(KEY, SENSORS, num=3), atol=1e-9
    )


def test_conditioning_in_two_steps_and_its_own_modes(smooth, tmp_path):
    once = smooth.condition(SENSORS, Y, 0.1)
    twice = round_trip(smooth.condition(SENSORS, Y, 0.2).condition(SENSORS, Y, 0.2), tmp_path)
    np.testing.assert_allclose(twice.mean(X), once.mean(X), atol=1e-10)
    modes = np.asarray(twice.modes(X))
    np.testing.assert_allclose(
        modes * np.asarray(twice.eigenvalues) @ modes.T, once.covariance(X), atol=1e-10
    )


def test_the_dropped_variance_counts():
    k, mesh, rng = je.covariance.Exponential(0.1), Box([0, 0], [1, 1]).mesh(15), np.random.default_rng(0)
    x, nodes = rng.uniform(size=(60, 2)), np.asarray(mesh.points)
    among, cross = np.exp(-cdist(x, x) / 0.1), np.exp(-cdist(nodes, x) / 0.1)
    y, gain = np.linalg.cholesky(among) @ rng.normal(size=60), np.linalg.solve(among, cross.T).T
    given = je.kl(k, mesh, modes=20).condition(x, y)
    np.testing.assert_allclose(given.mean(), gain @ y, atol=1e-9)
    np.testing.assert_allclose(given.variance(), 1 - (gain * cross).sum(axis=1), atol=1e-9)
    np.testing.assert_allclose(
        (np.asarray(given.realize(np.eye(20)) - given.mean()[None]) ** 2).sum(0), given.variance()
    )
    np.testing.assert_allclose(given.sample(KEY, x, num=2)[1], y, atol=1e-9)
    modes = np.asarray(given.modes())
    np.testing.assert_allclose(modes.T @ (np.asarray(mesh.weights)[:, None] * modes), np.eye(20), atol=1e-9)


def test_a_plain_function_is_conditioned_before_or_after_saving(tmp_path):
    field = je.kl(lambda a, b: jnp.exp(-((a - b) ** 2).sum() / 0.36), MESH, modes=3)
    given = field.condition(SENSORS, Y)
    np.testing.assert_allclose(round_trip(given, tmp_path).variance(), given.variance(), atol=1e-9)
    with pytest.warns(je.AccuracyWarning, match="saved without its covariance"):
        late = round_trip(field, tmp_path).condition(SENSORS, Y)
    assert np.abs(late.mean()).max() < 2 * np.abs(Y).max()


def test_awkward_measurements(smooth):
    twins = np.r_[SENSORS[:5], SENSORS[:1] + 1e-12]
    np.testing.assert_allclose(smooth.condition(twins, np.r_[Y[:5], Y[0]]).mean(twins)[0], Y[0])
    assert smooth.condition(np.r_[SENSORS, X[:1]], np.r_[Y, np.nan]).report.missing == 1
    for arguments, message in [((twins, Y), "noise="), ((X, Y[:, None]), "y must"), ((X, Y, -1), "negative")]:
        with pytest.raises(je.InputError, match=message):
            smooth.condition(*arguments)


def test_a_lognormal_field_keeps_its_mean_and_covariance(lognormal):
    np.testing.assert_allclose(lognormal.mean(X), 2 + X[:, 0])
    np.testing.assert_allclose(lognormal.covariance(X), Matern(0.6, 2.0).matrix(X), atol=2e-3)
    draws = np.asarray(lognormal.sample(KEY, X, num=40_000))
    np.testing.assert_allclose(np.cov(draws.T), Matern(0.6, 2.0).matrix(X), atol=0.12)
    ratio = 1 + 2 / (2 + X[:, 0]) ** 2
    law = stats.lognorm(np.sqrt(np.log(ratio)), scale=(2 + X[:, 0]) / np.sqrt(ratio))
    np.testing.assert_allclose(lognormal.exceedance(X, [-1.0, 3.0]), [np.ones(6), law.sf(3)])
    with pytest.raises(je.InputError, match="not linear"):
        lognormal.modes(X)


@pytest.mark.slow
def test_any_law_keeps_its_quantiles_and_the_correlation(gamma):
    law, levels = stats.gamma(1.5), np.array([0.001, 0.5, 0.999])
    np.testing.assert_allclose(gamma.quantile(X, levels)[:, 0], law.ppf(levels), rtol=1e-7)
    np.testing.assert_allclose(
        gamma.exceedance(X, [-1, *law.ppf(levels)])[:, 0], [1, *(1 - levels)], atol=1e-7
    )
    np.testing.assert_allclose(gamma.covariance(X), Matern(0.6, 1.5).matrix(X), atol=2e-3)
    draws = np.asarray(gamma.sample(KEY, X, num=40_000))
    np.testing.assert_allclose(np.corrcoef(draws.T), Matern(0.6).matrix(X), atol=0.02)


@pytest.mark.usefixtures("lenient")
@pytest.mark.slow
def test_marginals_come_from_tfp_and_go_back(gamma, lognormal):
    np.testing.assert_allclose(gamma.distribution(X).log_prob(Y), stats.gamma(1.5).logpdf(Y), atol=1e-5)
    np.testing.assert_allclose(gamma.distribution(X).variance(), 1.5, rtol=1e-6)
    np.testing.assert_allclose(lognormal.distribution(X).mean(), 2 + X[:, 0])
    field = je.kl(Matern(0.6), MESH, explained=0.9999, marginal=tfp.distributions().Uniform(2.0, 4.0))
    np.testing.assert_allclose(field.covariance(X), Matern(0.6, 1 / 3).matrix(X), atol=1e-3)


def test_marginals_that_clash_with_the_covariance():
    for law, variance, message in [(stats.cauchy(), 1, "too heavy"), (stats.gamma(1.5), 4, "variance 1.5")]:
        with pytest.raises(je.InputError, match=message):
            je.kl(Matern(0.6, variance), MESH, marginal=law)
    with pytest.warns(je.AccuracyWarning, match="no map of a Gaussian field"):
        je.kl(lambda a, b: jnp.cos(6 * (a - b)[0]), MESH, modes=8, marginal=stats.lognorm(1.0))


def test_mapped_fields_honour_measurements(lognormal, gamma):
    for field in (lognormal, gamma):
        np.testing.assert_allclose(field.condition(SENSORS, Y).sample(KEY, SENSORS, num=2)[1], Y, rtol=1e-6)
        with pytest.raises(je.InputError, match="cannot take"):
            field.condition(SENSORS, -Y)


def test_fields_save(smooth, gamma, tmp_path):
    for field in (smooth, gamma, je.kl(Exponential(1.0, separable=True), SQUARE, modes=4)):
        np.testing.assert_array_equal(round_trip(field, tmp_path).quantile(X, 0.9), field.quantile(X, 0.9))


@pytest.mark.slow
def test_python_functions_save_as_tables(lognormal, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxemu._methods.expansion.interpolant._MAX_POINTS", 32**2)
    field = je.kl(lambda a, b: 1 / (1 + ((a - b) ** 2).sum()), MESH, mean=lambda x: jnp.sin(x[0]), modes=5)
    for model, atol in ((field, 1e-9), (lognormal, 1e-3)):
        loaded = round_trip(model, tmp_path)
        np.testing.assert_allclose(
            loaded.sample(KEY, num=3), model.sample(KEY, num=3), rtol=1e-13, atol=1e-13
        )
        np.testing.assert_allclose(loaded.sample(KEY, X, num=3), model.sample(KEY, X, num=3), atol=atol)


def test_a_function_that_no_table_holds_says_so(tmp_path):
    cloud = np.random.default_rng(0).random((20, 5))
    field = je.kl(Gaussian(1.0), Points(cloud), mean=lambda x: x[0], modes=2)
    with pytest.warns(je.AccuracyWarning, match="nodes only"):
        loaded = round_trip(field, tmp_path)
    np.testing.assert_allclose(loaded.mean(cloud), cloud[:, 0])
    with pytest.raises(je.InputError, match="nodes only"):
        loaded.mean(cloud[:2])
    with pytest.raises(je.InputError, match="only as a table"):
        je.save(
            tmp_path / "step", je.kl(Exponential(1.0), Box(0, 1), mean=lambda x: jnp.sin(1e5 * x), modes=2)
        )


def test_plots_draw_the_values(smooth):
    values = np.asarray(smooth.sample(KEY, num=3))[0]
    ax = je.plot.field(values, MESH, label="$E_1")
    np.testing.assert_array_equal(ax.collections[0].get_array(), values)
    ax.figure.canvas.draw()
    image = je.plot.field(values.reshape(12, 12), SQUARE).images[0]
    np.testing.assert_array_equal(image.get_array(), values.reshape(12, 12).T)
    assert len(je.plot.field(np.ones((3, 3, 3)), Box([0] * 3, [1] * 3)).collections[0].get_array()) == 24
    assert len(je.plot.modes(smooth, num=2).axes) == 2
    np.testing.assert_array_equal(je.plot.spectrum(smooth).lines[0].get_ydata(), smooth.eigenvalues)
    with pytest.raises(je.InputError, match="reshape"):
        je.plot.field(values, SQUARE)
    plt.close("all")


@pytest.mark.slow
def test_the_papers_emulator(tmp_path):
    box = Box([0, 0], [20, 20])
    field, mesh = je.kl(Exponential(1 / 0.03, 0.09, separable=True), box, 50.0, modes=10), box.mesh(21)
    calls = []

    def realisations(x):
        calls.append(x)
        return field.sample(KEY, x, num=3)

    emulator = round_trip(je.emulate_field(realisations, mesh, key=KEY, covariance=Gaussian(10.0)), tmp_path)
    (design,) = calls
    np.testing.assert_array_equal(np.sort(design * 44 // 20, axis=0).T, [np.arange(44)] * 2)
    error = np.asarray(emulator.mean() - field.sample(KEY, mesh.points, num=3))
    assert np.sqrt((error**2).mean()) < 0.1 * 0.3
    assert (np.abs(error) < 3 * np.sqrt(emulator.variance())).mean() > 0.85
    assert emulator.quantile([0.1, 0.9]).shape == emulator.sample(KEY, num=2).shape == (2, 3, 441)
    runs = field.sample(KEY, design, num=3)
    ax = je.plot.bands(emulator, design, runs, output=2, at=[0.0, 7.0])
    along, median = ax.lines[0].get_data()
    np.testing.assert_allclose(median, emulator.mean(np.c_[along, np.full(len(along), 7.0)])[2])
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[:, 1], runs[2])
    assert min(je.plot.calibration(emulator, None, emulator.mean(), output=2).lines[1].get_ydata()) == 1
    plt.close("all")


def test_a_cloud_is_emulated_from_its_own_points():
    seen, cloud = [], SQUARE.grid(21)
    with pytest.raises(je.InputError, match=r"shape \(44,\)"):
        je.emulate_field(lambda x: seen.append(x) or x, Points(cloud), key=KEY)
    assert cdist(seen[0], cloud).min(axis=1).max() < 1e-12
    assert cdist(seen[0], cloud).min(axis=0).max() < 0.15
    with pytest.raises(je.InputError, match="num is needed"):
        je.emulate_field(np.sum, SQUARE, key=KEY)
