"""Each route's eigenpairs against an independent solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

import jaxemu as je
from jaxemu._methods.kl import _nystrom
from jaxemu.covariance import Exponential, Gaussian, Matern
from jaxemu.domains import Box, Mesh, Nurbs, Points
from support import compilations

SQUARE = Box([0, 0], [1, 1])
PAPER = Exponential(1 / 0.03, 0.09, separable=True)


def gauss(count, width=1.0):
    t, w = np.polynomial.legendre.leggauss(count)
    t, w = width * (t + 1) / 2, width * w / 2
    return np.stack(np.meshgrid(t, t, indexing="ij"), -1).reshape(-1, 2), np.outer(w, w).ravel()


def dense(matrix, weights, count):
    return np.linalg.eigvalsh(np.sqrt(weights)[:, None] * matrix * np.sqrt(weights))[::-1][:count]


def assert_orthonormal(field, x, weights, atol):
    modes = np.asarray(field.modes(x))
    np.testing.assert_allclose(
        modes.T @ (np.asarray(weights)[:, None] * modes), np.eye(modes.shape[1]), atol=atol
    )


@pytest.fixture(scope="module")
def paper():
    return je.kl(PAPER, Box([0, 0], [20, 20]), mean=50.0, modes=10)


def test_analytic_pairs_solve_ghanem_and_spanos_equations(paper):
    c, a, e = 0.03, 10, 1e-12
    even = [
        brentq(lambda w: c - w * np.tan(w * a), k * np.pi / a + e, (k + 0.5) * np.pi / a - e)
        for k in range(5)
    ]
    odd = [
        brentq(lambda w: w + c * np.tan(w * a), (k + 0.5) * np.pi / a + e, (k + 1) * np.pi / a)
        for k in range(5)
    ]
    line = 2 * c / (np.array(even + odd) ** 2 + c**2)
    assert paper.report.route == "analytic"
    np.testing.assert_allclose(
        paper.eigenvalues, np.sort(0.09 * np.outer(line, line).ravel())[::-1][:10], rtol=1e-9
    )
    assert_orthonormal(paper, *gauss(20, 20), atol=1e-12)


def test_the_report_gives_what_truncation_lost(paper):
    report, x = paper.report, gauss(20, 20)[0]
    np.testing.assert_allclose(report.lost_variance, 1 - paper.eigenvalues.sum() / (0.09 * 400))
    np.testing.assert_allclose(
        1 - paper.variance(report.worst_point[None]) / 0.09, report.worst_lost_variance
    )
    assert report.worst_lost_variance >= 1 - paper.variance(x).min() / 0.09


def test_nystrom_agrees_with_the_analytic_pairs(paper):
    field, x = je.kl(PAPER, paper.domain.mesh(31), modes=10), gauss(20, 20)[0]
    np.testing.assert_allclose(field.eigenvalues, paper.eigenvalues, atol=2e-4 * paper.eigenvalues[0])
    np.testing.assert_allclose(field.modes(x)[:, :3], paper.modes(x)[:, :3], atol=1e-3)


def test_a_plain_function_is_found_to_be_separable(paper):
    field = je.kl(lambda a, b: 0.09 * jnp.exp(-0.03 * jnp.abs(a - b).sum()), paper.domain, modes=10)
    assert field.report.route == "products"
    np.testing.assert_allclose(field.eigenvalues, paper.eigenvalues, rtol=1e-11)
    np.testing.assert_allclose(field.modes(gauss(20, 20)[0]), paper.modes(gauss(20, 20)[0]), atol=1e-11)


def test_brownian_motion_has_its_known_spectrum():
    field = je.kl(jnp.minimum, Box(0, 1), modes=10)
    np.testing.assert_allclose(field.eigenvalues, 4 / (np.pi * (2 * np.arange(10) + 1)) ** 2, rtol=1e-11)


def test_smooth_covariances_match_gauss_legendre():
    x, w = gauss(24)
    products = je.kl(Gaussian(0.5), SQUARE, modes=10)
    np.testing.assert_allclose(
        products.eigenvalues, dense(np.exp(-(cdist(x, x) ** 2) / 0.25), w, 10), rtol=1e-10
    )
    nystrom = je.kl(lambda a, b: 1 / (1 + ((a - b) ** 2).sum()), SQUARE, modes=10)
    assert (products.report.route, nystrom.report.route) == ("products", "dense")
    np.testing.assert_allclose(nystrom.eigenvalues, dense(1 / (1 + cdist(x, x) ** 2), w, 10), rtol=1e-9)
    assert_orthonormal(nystrom, x, w, atol=1e-9)


def test_graded_meshes_converge_at_second_order():
    truth = np.asarray(je.kl(Gaussian(0.5), SQUARE, modes=10).eigenvalues)

    def error(n):
        even = SQUARE.mesh(n)
        quads = even.cells["quadrilateral"]
        graded = Mesh(np.asarray(even.points) ** 2, np.r_[quads[:, :3], quads[:, [0, 2, 3]]])
        return np.abs(je.kl(Gaussian(0.5), graded, modes=10).eigenvalues - truth).max()

    assert 3.7 < error(16) / error(31) < 4.3


def test_explained_chooses_the_fewest_modes_and_keeps_pairs_whole():
    line = np.asarray(je.kl(Gaussian(0.5), SQUARE, modes=10).eigenvalues)
    assert je.kl(Gaussian(0.5), SQUARE, explained=line[:4].sum() - 1e-6).report.modes == 4
    assert je.kl(Gaussian(0.5), SQUARE, explained=line[:2].sum() - 1e-6).report.modes == 3
    rough = je.kl(PAPER, Box([0, 0], [20, 20]))
    assert rough.eigenvalues[:-2].sum() < 0.999 * 36 <= rough.eigenvalues.sum()


def test_more_modes_than_exist_gives_those_that_do():
    cloud = Points(np.random.default_rng(0).random((40, 2)))
    field = je.kl(lambda a, b: 1 + a @ b, cloud, modes=10)
    assert (field.report.modes, field.report.requested_modes, field.report.converged) == (3, 10, True)
    np.testing.assert_allclose(field.covariance(), 1 + cloud.points @ cloud.points.T, atol=1e-12)
    whole = je.kl(Exponential(0.2), cloud, modes=100)
    np.testing.assert_allclose(whole.covariance(), Exponential(0.2).matrix(cloud.points), atol=1e-12)


def test_a_spectrum_out_of_reach_warns(monkeypatch):
    monkeypatch.setattr("jaxemu._methods.kl._products.MAX_MODES", 256)
    with pytest.warns(je.AccuracyWarning, match="stopped at 256 modes"):
        assert not je.kl(Exponential(0.01, separable=True), SQUARE).report.converged


def test_the_order_of_the_nodes_changes_nothing_even_with_repeated_eigenvalues():
    mesh, order = SQUARE.mesh(31), np.random.default_rng(0).permutation(961)
    shuffled = Mesh(np.asarray(mesh.points)[order], np.argsort(order)[mesh.cells["quadrilateral"]])
    first, second = (je.kl(Gaussian(0.5), domain, modes=7) for domain in (mesh, shuffled))
    np.testing.assert_allclose(second.modes(), first.modes()[order], atol=1e-9)
    assert_orthonormal(first, None, mesh.weights, atol=1e-10)
    np.testing.assert_allclose(first.modes(mesh.points[:5]), first.modes()[:5], atol=1e-12)
    with compilations() as names:
        je.kl(
            Gaussian(0.4), Points(np.asarray(mesh.points)[:-1].repeat([2] * 9 + [1] * 951, axis=0)), modes=8
        )
    assert not names


@pytest.mark.parametrize("route", ["low-rank", "matrix-free"])
def test_routes_for_many_nodes_equal_the_dense_one(route, monkeypatch):
    mesh = SQUARE.mesh(32)
    wanted = je.kl(Gaussian(0.5), mesh, modes=10)
    monkeypatch.setattr(_nystrom, "MAX_DENSE", 100)
    if route == "matrix-free":
        monkeypatch.setattr("jaxemu._methods.kl._lowrank._LANDMARKS", ())
    field = je.kl(Gaussian(0.5), mesh, modes=10)
    assert field.report.route == route
    np.testing.assert_allclose(field.eigenvalues, wanted.eigenvalues, rtol=1e-9)
    np.testing.assert_allclose(field.modes(), wanted.modes(), atol=1e-7)


def test_a_shape_and_its_two_halves_have_the_same_spectrum():
    def saddle(left, right):
        corners = [[[x, y, 2 * x * y] for y in (-0.5, 0.5)] for x in (left, right)]
        return Nurbs([[0, 0, 1, 1]] * 2, corners)

    x, w = gauss(24)
    points = np.c_[x - 0.5, 2 * (x - 0.5).prod(axis=1)]
    wanted = dense(
        np.exp(-(cdist(points, points) ** 2)), w * np.sqrt(1 + 4 * ((x - 0.5) ** 2).sum(axis=1)), 6
    )
    whole = je.kl(Gaussian(1.0), [saddle(-0.5, 0.5)], mean=lambda p: p[2], modes=6)
    halves = je.kl(Gaussian(1.0), [saddle(-0.5, 0), saddle(0, 0.5)], modes=6)
    np.testing.assert_allclose([whole.eigenvalues, halves.eigenvalues], [wanted] * 2, rtol=1e-9)
    np.testing.assert_allclose(whole.mean([[1, 1]]), 0.5)
    np.testing.assert_allclose(whole.variance([[0.75, 0.2]]), halves.variance([[0.5, 0.2, 1]]))
    with pytest.raises(je.InputError, match="patch's number"):
        halves.mean([[0.5, 0.5]])


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("kind", ["box", "mesh"])
def test_units_do_not_matter_in_float32(kind):
    def fit(lower, widths, variance):
        box = Box(lower, np.add(lower, widths))
        covariance = Matern(np.multiply(widths, [0.5, 0.7]), variance, separable=True)
        field = je.kl(covariance, box if kind == "box" else box.mesh(6), modes=5)
        return np.asarray(field.realize(np.ones(5), box.grid(4))) / variance**0.5

    np.testing.assert_allclose(fit([1e3, 2e11], [1e-6, 1e7], 1e-18), fit([0, 0], [1, 1], 1), atol=1e-4)


CLOUD = Points(np.random.default_rng(0).random((40, 2)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": lambda a, b: 1 - 3 * ((a - b) ** 2).sum()}, "not positive definite"),
        ({"covariance": lambda a, b: jnp.exp(-((a - 2 * b) ** 2).sum())}, "not symmetric"),
        ({"covariance": lambda a, b: jnp.sin((a - b)[0]) / (a - b)[0]}, "must be finite"),
        ({"covariance": Gaussian([1, 2, 3])}, "3 values of lengthscale"),
        ({"domain": np.zeros((4, 2))}, "domain must be"),
        ({"mean": np.zeros(3)}, "each of the 40 nodes"),
        ({"mean": lambda x: x[:, 0]}, "one point"),
        ({"mean": lambda x: jnp.log(x[0] - 0.5)}, "mean must be finite"),
        ({"modes": 0}, "modes"),
        ({"explained": 99}, "explained"),
        ({"marginal": "lognormal"}, "mean must be positive"),
        ({"marginal": "gamma"}, "marginal must be"),
        ({"domain": SQUARE, "modes": 10**6}, "over the limit"),
    ],
)
def test_bad_input_names_the_cause(options, message):
    with pytest.raises(je.InputError, match=message):
        je.kl(**{"covariance": Gaussian(0.5), "domain": CLOUD, **options})


def test_a_trace_needs_modes():
    with pytest.raises(je.InputError, match="modes="):
        jax.jit(lambda: je.kl(Gaussian(0.5), CLOUD).eigenvalues)()


def test_a_zero_covariance_gives_the_mean():
    field = je.kl(lambda a, b: 0 * a[0], CLOUD, mean=2.0)
    np.testing.assert_array_equal(field.sample(jax.random.key(0), num=2), 2)
