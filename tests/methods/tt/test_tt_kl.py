import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import skew

import jaxemu as je
from jaxemu.covariance import Exponential, Gaussian
from jaxemu.domains import Box, Nurbs
from support import assert_gradient, assert_lowers_to_cuda, compilations, round_trip
from tt_examples import (
    CORNERS,
    LINEAR,
    SADDLE_EIGENVALUES,
    SHELL_EIGENVALUES,
    gaussian_cumulant,
    saddle,
    shell,
)

KEY, LINE = jax.random.key(0), Box(0, 1)
U = np.random.default_rng(0).random((3, 200, 2))


def relative(values, exact):
    return np.linalg.norm(values - exact) / np.linalg.norm(exact)


def mean(point):
    return 2 + point[0] * point[2]


@pytest.fixture(scope="module")
def field():
    return je.tt_kl(Gaussian(1.0), saddle(), key=KEY, mean=mean, explained=1)


def test_example_1():
    values = 4 / (np.pi * (2 * np.arange(1, 81) - 1)) ** 2

    def cumulant(*points):
        return (values * jnp.stack([2**0.5 * jnp.sin(p[0] / values**0.5) for p in points]).prod(axis=0)).sum()

    field = je.tt_kl(cumulant, LINE, key=KEY, explained=1, third_cumulant=cumulant, reduce=0.9999)
    report = field.report
    assert (report.ranks.tolist(), report.cumulant_ranks.tolist(), report.factors) == ([80], [80], 5)
    assert max(report.error, report.cumulant_error) < 1e-10
    np.testing.assert_allclose(field.eigenvalues, values[:5], rtol=1e-8)
    x = U[0, :, 0]
    modes = 2**0.5 * np.sin(x[:, None] / values[:5] ** 0.5)
    np.testing.assert_allclose(field.third_cumulant(x, x, x), modes**3 @ values[:5], atol=1e-8)
    # The second factor's skewness is 4.7, and no quadratic map has more than 2.83.
    assert 0.03 < report.sampler_error < 0.1
    covariance = np.cov(field.sample_latent(KEY, num=200_000).T)
    np.testing.assert_allclose(covariance, np.eye(5), atol=0.03)


def test_example_2(field):
    np.testing.assert_allclose(field.eigenvalues[:6], SADDLE_EIGENVALUES["physical"], atol=1e-7)
    assert field.report.converged
    assert field.report.error < 2.1e-7
    points = saddle()(U[0])
    assert relative(field.covariance(U[0]), Gaussian(1.0).matrix(points)) < 1e-6
    np.testing.assert_allclose(field.mean(U[0]), jax.vmap(mean)(points))
    nodes, _, weights = saddle()._quadrature(24)
    modes = np.asarray(field.modes(nodes))
    np.testing.assert_allclose(modes.T * np.asarray(weights) @ modes, np.eye(modes.shape[1]), atol=1e-8)
    assert not np.any(field.third_cumulant(*U))


def test_example_2_as_published():
    arguments = {"explained": 1, "measure": "parametric", "third_cumulant": gaussian_cumulant}
    field = je.tt_kl(Gaussian(1.0), saddle(), key=KEY, reduce=0.9999, **arguments)
    assert (field.report.factors, field.law.dimension) == (11, 11)
    assert field.report.cumulant_error < 6.9e-6
    whole = je.tt_kl(Gaussian(1.0), saddle(), key=KEY, explained=1, measure="parametric")
    np.testing.assert_allclose(whole.eigenvalues[:6], SADDLE_EIGENVALUES["parametric"], atol=1e-7)
    np.testing.assert_allclose(field.eigenvalues, whole.eigenvalues[:11], atol=1e-3)
    error = relative(field.third_cumulant(*U), jax.vmap(gaussian_cumulant)(*(saddle()(u) for u in U)))
    assert error / 1.5 < field.report.rebuilt_cumulant_error < 1.5 * error < 0.02


def test_example_3_with_its_collapsed_edge():
    for measure, expected in SHELL_EIGENVALUES.items():
        field = je.tt_kl(Gaussian(1.0), shell(), key=KEY, modes=6, tol=1e-5, measure=measure)
        np.testing.assert_allclose(field.eigenvalues, expected, atol=1e-5 * expected[0])
        assert field.report.error < 3.4e-6
    np.testing.assert_allclose(*np.asarray(field.modes([[0.5, 0, 1], [0.5, 1, 1]])), atol=1e-4)


def test_other_knots_degree_and_handedness_give_the_same_eigenvalues(field):
    # A quadratic spline that runs along the same straight edges at an uneven speed, and backwards.
    shares = np.array([1, 0.9, 0.3, 0])[:, None, None]
    other = Nurbs([[2, 2, 2, 3, 7, 7, 7], LINEAR], CORNERS[0] * (1 - shares) + CORNERS[1] * shares)
    values = je.tt_kl(Gaussian(1.0), other, key=KEY, modes=6).eigenvalues
    np.testing.assert_allclose(values, field.eigenvalues[:6], atol=1e-7)


def test_another_key_gives_the_same_modes_and_compiles_nothing(field):
    with compilations() as compiled:
        again = je.tt_kl(Gaussian(1.0), saddle(), key=KEY, mean=mean, explained=1)
    assert not compiled
    jax.tree.map(np.testing.assert_array_equal, again, field)
    other = je.tt_kl(Gaussian(1.0), saddle(), key=jax.random.key(1), modes=6)
    np.testing.assert_allclose(other.modes(U[0]), np.asarray(field.modes(U[0]))[:, :6], atol=1e-3)


def test_saving_conditioning_and_plots(field, tmp_path):
    loaded = round_trip(field, tmp_path)
    np.testing.assert_allclose(loaded.sample(KEY, U[0], num=2), field.sample(KEY, U[0], num=2), atol=1e-9)
    np.testing.assert_allclose(field.condition(U[0, :3], [1, 2, 3]).mean(U[0, :3]), [1, 2, 3], atol=1e-6)
    assert je.plot.modes(field, num=1).axes[0].get_title() == "mode 1, eigenvalue 0.895"
    je.plot._axes.pyplot().close("all")
    with pytest.raises(je.InputError, match=r"parameters in \[0, 1\]"):
        field.mean([[-0.5, 0.5]])
    with pytest.raises(je.InputError, match="one row each"):
        field.third_cumulant(U[0], U[1], U[2, :5])


def shapes(x):
    return jnp.stack([1 + x[0], jnp.sin(4 * x[0]), 0.5 * x[0] ** 2 - 0.4 * jnp.cos(7 * x[0])])


@pytest.mark.slow
def test_draws_have_an_attainable_skewness(tmp_path):
    skews = np.array([1.5, -2.0, 0.8])
    field = je.tt_kl(
        lambda a, b: shapes(a) @ shapes(b),
        LINE,
        key=KEY,
        modes=10,
        third_cumulant=lambda a, b, c: (skews * shapes(a) * shapes(b)) @ shapes(c),
    )
    assert (field.report.modes, field.report.requested_modes) == (3, 10)
    assert field.report.sampler_error < 1e-5
    x = np.linspace(0, 1, 7)
    loadings = np.asarray(shapes(x[None]))
    variance, third = (loadings**2).sum(axis=0), skews @ loadings**3
    draws = np.asarray(round_trip(field, tmp_path).sample(KEY, x, num=200_000))
    np.testing.assert_allclose(draws.var(axis=0), variance, rtol=0.02)
    np.testing.assert_allclose(skew(draws), third / variance**1.5, atol=0.05)
    np.testing.assert_allclose(field.third_cumulant(x, x, x), third, atol=1e-6)
    np.testing.assert_allclose((draws < np.asarray(field.quantile(x, 0.9))).mean(axis=0), 0.9, atol=0.01)

    def predictions(arguments):
        model, x = arguments
        return model.sample(KEY, x, num=3).sum() + model.third_cumulant(x, x, x**2).sum()

    assert_gradient(predictions, (field, x[1:-1]))
    assert_lowers_to_cuda(predictions, (field, x))
    with pytest.raises(je.InputError, match=r"law\.transform"):
        field.law.log_prob(np.zeros(3))


def test_float32_on_a_box_far_from_zero(float32):
    field = je.tt_kl(Gaussian(0.5, 1e-18), Box(1e7, 1e7 + 1), key=KEY, explained=1)
    assert field.report.converged
    x = np.linspace(0, 1, 9)
    expected = np.exp(-4 * np.subtract.outer(x, x) ** 2)
    np.testing.assert_allclose(1e18 * np.asarray(field.covariance(1e7 + x)), expected, atol=1e-4)


def test_a_zero_covariance_gives_the_mean():
    field = je.tt_kl(lambda a, b: 0.0, LINE, key=KEY, mean=3.0)
    assert field.report.converged
    np.testing.assert_array_equal(field.sample(KEY, [0.5], num=2), 3)


@pytest.mark.parametrize(
    ("covariance", "changes", "cause"),
    [
        (Exponential(0.1), {"rank": 16}, "too rough"),
        (Exponential(0.5), {"tol": 0.1, "explained": 0.9999, "rank": 16}, "explain only"),
        (Gaussian(0.3), {"rank": 3}, "rank cap of 3"),
    ],
)
def test_a_miss_is_never_silent(covariance, changes, cause):
    with pytest.warns(je.AccuracyWarning, match=cause):
        assert not je.tt_kl(covariance, LINE, key=KEY, **changes).report.converged


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"covariance": lambda a, b: 1 - 9 * (a - b) ** 2}, "not positive definite"),
        ({"covariance": lambda a, b: a + 2 * b}, "not symmetric"),
        ({"covariance": lambda a, b: jnp.sin(a - b) / (a - b)}, "covariance returns NaN"),
        ({"third_cumulant": lambda a, b, c: a * b}, "third_cumulant is not symmetric"),
        ({"third_cumulant": lambda a, b: a * b}, "3 point"),
        ({"domain": [saddle(), LINE]}, "domain must be"),
        ({"measure": "area"}, "measure"),
        ({"reduce": 0.99}, "needs a third_cumulant"),
    ],
)
def test_bad_input(changes, cause):
    with pytest.raises(je.InputError, match=cause):
        je.tt_kl(**{"covariance": Gaussian(1.0), "domain": LINE, "key": KEY} | changes)


def strips(cuts):
    """The saddle cut across its first direction. Being bilinear, each part is the patch of its own corners."""
    corners = [[[a, b] for b in (0.0, 1.0)] for a in cuts]
    points = np.asarray(saddle()(np.reshape(corners, (-1, 2)))).reshape(-1, 2, 3)
    return [je.domains.Nurbs([[0, 0, 1, 1]] * 2, points[i : i + 2]) for i in range(len(cuts) - 1)]


@pytest.mark.slow
def test_a_shape_cut_in_three_is_the_uncut_one():
    def third(a, b, c):
        return 0.3 * jnp.exp(-(((a - b) ** 2).sum() + ((b - c) ** 2).sum() + ((a - c) ** 2).sum()) / 4)

    patches = strips([0, 0.2, 0.7, 1])
    field = je.tt_kl(Gaussian(1.0), patches, key=KEY, explained=0.99999, tol=1e-4, third_cumulant=third)
    reference = [0.8946351967, 0.1424969028, 0.1424969028, 0.0615716873, 0.0121974324, 0.0096037376]
    np.testing.assert_allclose(field.eigenvalues[:6], reference, rtol=1e-4)
    x = np.array([[1.0, 0.3, 0], [0.0, 0.3, 1], [0.5, 0.9, 2]])
    places = np.concatenate([patches[int(row[2])](row[None, :2]) for row in x])
    np.testing.assert_allclose(field.covariance(x), Gaussian(1.0).matrix(places), atol=1e-3)
    np.testing.assert_allclose(
        field.third_cumulant(x, x[::-1], x), jax.vmap(third)(places, places[::-1], places), atol=2e-3
    )


@pytest.mark.slow
def test_patches_with_every_size_given_and_kriging():
    patches, k = strips([0, 0.4, 1]), Gaussian(1.0)
    field = je.tt_kl(k, patches, key=KEY, modes=2, rank=48, tol=1e-3, mean=lambda p: p[2])
    np.testing.assert_allclose(field.eigenvalues, [0.8946351967, 0.1424969028], rtol=1e-4)
    x, y = np.array([[0.1, 0.2, 0], [0.9, 0.5, 0], [0.5, 0.9, 1], [0.3, 0.1, 1]]), np.array([0.5, -0.2, 1.0])
    places = np.concatenate([patches[int(row[2])](row[None, :2]) for row in x])
    matrix, given = np.asarray(k.matrix(places)), field.condition(x[:3], y)
    gain = np.linalg.solve(matrix[:3, :3], matrix[:3]).T
    np.testing.assert_allclose(given.mean(x), places[:, 2] + gain @ (y - places[:3, 2]), atol=1e-9)
    np.testing.assert_allclose(given.variance(x), 1 - (gain * matrix[:, :3]).sum(axis=1), atol=1e-9)
    assert 0 < given.eigenvalues[0] < field.eigenvalues[0]
