"""`random_field` against dense covariance matrices and dense kriging."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxemu as je
from jaxemu.covariance import Exponential, Gaussian, Matern, Nugget, Spherical
from jaxemu.domains import Box, Grid, Points
from jaxemu_kernels.fields import white_noise
from support import assert_gradient, assert_lowers_to_cuda, round_trip

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
GRID = Grid((10, 8), [0.1, 0.15], 5.0)
LAYERED = Exponential([0.4, 0.2]).rotated(30) + Nugget(0.1)
SITES = np.r_[GRID.points[[3, 40]], 5 + RNG.uniform(size=(8, 2)) * 1.1]
NOISE = np.r_[np.zeros(7), 0.1, 0.1, 0.2]
Y = 2 + np.cos(np.arange(10.0))


def implied(field):
    """The exact covariance of the draws at the nodes."""
    size = field.law.dimension
    fields = np.asarray(field.realize(np.eye(size + 1, size))).reshape(size + 1, -1)
    return (fields[:-1] - fields[-1]).T @ (fields[:-1] - fields[-1])


@pytest.fixture(scope="module")
def field():
    return je.random_field(LAYERED, GRID, mean=2.0, padding=3)


@pytest.fixture(scope="module")
def given(field):
    return field.condition(SITES, Y, NOISE)


def test_the_random_bits_are_threefrys():
    bits = jax.jit(white_noise.bits, static_argnums=1)(jax.random.key_data(KEY) + 7, 9)
    key = jax.random.wrap_key_data(jax.random.key_data(KEY) + 7)
    np.testing.assert_array_equal(bits, jax.random.bits(key, (9,), jnp.uint32))


def test_a_grid_is_exact(field):
    np.testing.assert_allclose(implied(field), LAYERED.matrix(GRID.points), atol=1e-13)
    latent = field.sample_latent(KEY, num=721)
    np.testing.assert_allclose(field.realize(latent), field.sample(KEY, num=721), atol=1e-13)
    # A wrong symmetry of the spectral noise would show as correlation between the entries.
    assert stats.kstest(np.ravel(latent), "norm").pvalue > 1e-3
    powers = np.mean(np.abs(np.fft.fft2(np.reshape(latent, (-1, 30, 24)))) ** 2, axis=0) / 720
    np.testing.assert_allclose(powers, 1, atol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(30,), (5, 4, 3), (1, 9), (9, 1)])
def test_every_shape_of_grid_is_exact(shape):
    grid, k = Grid(shape), Spherical(2.5, 3.0)
    np.testing.assert_allclose(
        implied(je.random_field(k, grid, padding=2)), k.matrix(grid.points), atol=1e-13
    )


def test_an_embedding_that_is_not_exact_says_by_how_much():
    k = Matern(0.7)
    with pytest.warns(je.AccuracyWarning, match="raise padding="):
        field = je.random_field(k, GRID, padding=3)
    reached, wanted = implied(field), np.asarray(k.matrix(GRID.points))
    apart = ~np.eye(80, dtype=bool)
    errors = (reached[0, 0] - reached)[apart] / (1 - wanted)[apart] - 1
    np.testing.assert_allclose(field.report.error, np.abs(errors).max(), rtol=1e-6)


@pytest.mark.slow
def test_the_period_follows_the_range_and_the_latent_vector_does_not():
    grid = Grid((200, 180))
    fields = [je.random_field(Exponential(length), grid) for length in (6.7, 6.8)]
    assert fields[0]._sampler.period != fields[1]._sampler.period
    latent = fields[0].sample_latent(KEY, num=1)
    first, second = (np.asarray(field.realize(latent)) for field in fields)
    np.testing.assert_allclose(first, fields[0].sample(KEY, num=1), atol=1e-12)
    assert np.std(first - second) < 0.01
    thin = je.random_field(Exponential(8.0), Grid((40, 40, 6)))
    assert thin.report.converged
    assert thin.report.padding[2] > 4


def test_conditioning_is_kriging(given):
    x = np.r_[SITES, GRID.points]
    matrix = np.asarray(LAYERED.matrix(x))
    gain = np.linalg.solve(matrix[:10, :10] + np.diag(NOISE), matrix[:10]).T
    posterior = matrix - gain @ matrix[:10]
    np.testing.assert_allclose(np.ravel(given.mean()), 2 + gain[10:] @ (Y - 2), atol=1e-10)
    np.testing.assert_allclose(np.ravel(given.variance()), posterior.diagonal()[10:], atol=1e-10)
    np.testing.assert_allclose(implied(given), posterior[10:, 10:], atol=3e-3)
    np.testing.assert_allclose(
        np.ravel(given.realize(np.zeros((721, 720)))[0]), np.ravel(given.mean()), atol=1e-10
    )


def test_draws_between_the_nodes_pass_through_the_data_and_keep_their_correlation(given):
    x = np.r_[SITES, 5.31 + np.random.default_rng(1).uniform(size=(6, 2)) * 0.05]
    draws = np.asarray(given.sample(KEY, x, num=8000))
    np.testing.assert_allclose(draws[:, :7] - Y[:7], 0, atol=1e-10)
    np.testing.assert_allclose(np.cov(draws.T), given.covariance(x), atol=0.02)


def test_a_saved_field_is_small_and_the_same(given, tmp_path):
    np.testing.assert_allclose(
        round_trip(given, tmp_path).sample(KEY, num=2), given.sample(KEY, num=2), atol=1e-10
    )
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 20_000


def test_a_cloud_with_all_neighbours_is_exact():
    cloud, k = Points(GRID.points[::3] + 1e5), Exponential(0.3) + Nugget(0.2)
    for neighbours in (None, 27):
        field = je.random_field(k, cloud, neighbours=neighbours)
        np.testing.assert_allclose(implied(field), k.matrix(GRID.points[::3]), atol=1e-9)


@pytest.mark.slow
def test_few_neighbours_report_their_true_error():
    mesh, k = Box([0, 0], [1, 1]).mesh(24), Spherical(0.4)
    wanted, nodes = np.asarray(k.matrix(mesh.points)), np.asarray(mesh.points)
    bins = np.round(np.linalg.norm(nodes[:, None] - nodes[None], axis=2) * 23).astype(int).ravel()

    def error(field):
        reached = implied(field)
        halves = (reached.diagonal()[:, None] + reached.diagonal()[None]) / 2 - reached
        return np.abs(
            np.bincount(bins, halves.ravel())[1:12] / np.bincount(bins, 1 - wanted.ravel())[1:12] - 1
        ).max()

    assert error(je.random_field(k, mesh, neighbours=30)) < 0.02
    with pytest.warns(je.AccuracyWarning, match="raise neighbours="):
        poor = je.random_field(k, mesh, neighbours=2)
    assert 0.5 < poor.report.error / error(poor) < 2.5


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"padding": 3}, {"neighbours": 12, "anisotropy": Exponential(1.0)}])
def test_derivatives_in_the_covariance_and_the_data(options):
    size = je.random_field(Exponential(0.3), GRID, **options).law.dimension
    latent = np.random.default_rng(0).normal(size=size)

    def total(arguments):
        lengthscale, variance, y = arguments
        field = je.random_field(
            Exponential(lengthscale, variance), GRID, 2.0, marginal="lognormal", **options
        )
        return (field.condition(SITES, y, NOISE).realize(latent) ** 2).mean()

    arguments = (np.array([0.3, 0.25]), np.array(0.8), Y)
    assert_gradient(total, arguments)


@pytest.mark.slow
def test_mapped_draws_pass_through_the_data_in_float32_far_from_zero(float32):
    grid = Grid((10, 8), [0.1, 0.15], 5.0 + 4e6)
    k = Exponential([0.4, 0.2]).rotated(30) + Nugget(0.1)
    field = je.random_field(k, grid, 2.0, marginal="lognormal", padding=3)
    x = np.r_[grid.points[[3, 40]], SITES[2:] + 4e6]
    given = field.condition(x, Y)
    np.testing.assert_allclose(np.asarray(given.sample(KEY, x, num=3)) / Y, 1, atol=1e-4)
    np.testing.assert_allclose(
        np.asarray(given.sample(KEY, num=3)).reshape(3, -1)[:, [3, 40]] / Y[:2], 1, atol=1e-4
    )
    draws = np.asarray(field.sample(KEY, num=4000)).reshape(4000, -1)
    np.testing.assert_allclose([draws.mean(), draws.var()], [2, 1.1], rtol=0.04)
    np.testing.assert_allclose(np.cov(draws.T).diagonal(8).mean(), k([0, 0], [0.1, 0]), rtol=0.05)
    assert_lowers_to_cuda(lambda model: model.sample(KEY, x, num=2), given)


@pytest.mark.slow
def test_traced_points_find_the_same_nodes_in_a_cloud():
    field = je.random_field(Exponential(0.5), Points(GRID.points), neighbours=12)
    latent = np.cos(np.arange(80.0))

    def values(x):
        return field.realize(latent, x)

    np.testing.assert_allclose(jax.jit(values)(SITES[2:]), values(SITES[2:]), atol=1e-9)
    assert_lowers_to_cuda(values, SITES[2:])


def test_measurements_that_contradict_the_field(field):
    with pytest.warns(je.AccuracyWarning, match="check the mean"):
        assert not field.condition(SITES, Y + 50, NOISE).report.converged
    with pytest.raises(je.InputError, match="different values at one point"):
        field.condition(np.r_[SITES[:1], SITES[:9]], Y, NOISE)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda field: field.modes(), "jaxemu.kl"),
        (lambda field: field.eigenvalues, "jaxemu.kl"),
        (lambda field: field.realize(np.zeros(80)), "same padding="),
        (lambda _: je.random_field(Gaussian(1.0), Box(0, 1)), "must have nodes"),
        (lambda _: je.random_field(Gaussian(1.0), GRID, np.zeros((8, 10))), "mean must be"),
        (lambda _: je.random_field(Gaussian(1.0), GRID, padding=1e5), "over the limit"),
        (lambda _: je.random_field(Gaussian(1.0), Points([0, 1]), padding=2), "only for the FFT"),
        (lambda _: je.random_field(lambda a, b: 1 - 9 * ((a - b) ** 2).sum(), GRID), "not positive definite"),
    ],
)
def test_bad_input(field, call, message):
    with pytest.raises(je.InputError, match=message):
        call(field)
