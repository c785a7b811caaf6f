"""Fits under jit, vmap and grad, on symmetric domains, where one lengthscale splits repeated eigenvalues."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxemu as je
from jaxemu._methods.kl import _nystrom
from jaxemu.covariance import Exponential, Gaussian, Matern
from jaxemu.domains import Box, Mesh, Nurbs
from jaxemu_kernels.linalg import eigen
from support import assert_gradient, assert_lowers_to_cuda

SQUARE = Box([0, 0], [1, 1])
SMALL = SQUARE.mesh(6)
X = np.array([[0.1, 0.3], [0.8, 0.45], [0.4, 0.2], [0.0, 1.0]])
EQUAL = np.array([0.5, 0.5])


def summary(field):
    return (field.covariance(X) * np.arange(16.0).reshape(4, 4)).sum() + field.eigenvalues[1]


@pytest.mark.parametrize(
    "fit",
    [
        lambda p: je.kl(Gaussian(p), SQUARE, modes=6),
        lambda p: je.kl(lambda a, b: jnp.exp(-jnp.linalg.norm((a - b) / p)), SMALL, modes=6),
    ],
    ids=["products", "function"],
)
@pytest.mark.slow
def test_gradient_of_a_change_that_splits_eigenvalues(fit):
    assert_gradient(lambda p: summary(fit(p)), EQUAL, step=1e-5)


@pytest.mark.slow
def test_matrix_free_gradient_and_lowering(monkeypatch):
    monkeypatch.setattr(_nystrom, "MAX_DENSE", 100)
    mesh = SQUARE.mesh(22)

    def loss(p):
        return summary(je.kl(Matern(p, nu=1.5), mesh, modes=6))

    assert_gradient(loss, EQUAL, step=1e-5)
    assert_lowers_to_cuda(jax.grad(loss), EQUAL)


@pytest.mark.slow
def test_gradient_of_a_draw_where_truncation_cuts_a_pair():
    def draw(p):
        field = je.kl(Matern(p), SMALL, mean=lambda x: 2 + p, modes=5, marginal="lognormal")
        return field.realize(np.arange(5.0), X)[1]

    assert_gradient(draw, 0.5)


def test_gradient_in_the_domain():
    assert_gradient(
        lambda p: summary(je.kl(Exponential(p**2, separable=True), Box(-p, 2 * p), modes=6)), EQUAL
    )
    nodes = np.asarray(SMALL.points)
    assert_gradient(lambda p: summary(je.kl(Matern(0.5), Mesh(p, SMALL.cells), modes=6)), nodes, step=1e-5)


@pytest.mark.slow
def test_gradient_in_control_points():
    def loss(p):
        field = je.kl(Gaussian(1.0), Nurbs([[0, 0, 0, 1, 1, 1]], p), modes=3)
        return field.variance([0.2])[0] + field.eigenvalues[1]

    assert_gradient(loss, np.array([[1.0, 0], [1, 1], [0, 1]]))


@pytest.mark.slow
def test_gradient_through_a_marginal_and_measurements():
    field = je.kl(Matern(0.5), SMALL, modes=6, marginal=stats.gamma(3.0))

    def loss(p):
        return field.condition(X[:2] * p[0], p[1] * np.array([2.0, 4.0]), 0.1 * p[2]).exceedance(X, 3.0).sum()

    assert_gradient(loss, (0.5, 0.9, 1.1))
    assert_lowers_to_cuda(loss, (0.5, 0.9, 1.1))


def test_vmap_of_the_fit_equals_separate_fits():
    lengths = np.linspace(0.3, 1, 8)
    fields = jax.jit(jax.vmap(lambda p: je.kl(Matern(p), SMALL, modes=5)))(lengths)
    together = jax.vmap(lambda field: field.realize(np.ones(5)))(fields)
    apart = [je.kl(Matern(p), SMALL, modes=5).realize(np.ones(5)) for p in lengths]
    np.testing.assert_allclose(together, apart, atol=1e-10)
    assert fields.report.converged.all()


@pytest.mark.parametrize("covariance", [Gaussian(0.5), Exponential(0.5, separable=True), Matern(0.5)])
def test_fits_on_a_box_lower_to_cuda(covariance):
    assert_lowers_to_cuda(lambda k: je.kl(k, SQUARE, modes=6).sample(jax.random.key(0), X, num=2), covariance)


@pytest.mark.usefixtures("float32")
@pytest.mark.slow
def test_float32_gradients_are_finite_past_the_rank():
    mesh = SQUARE.mesh(6)
    gradient = jax.jit(jax.grad(lambda p: je.kl(Gaussian(p), mesh, modes=30).variance().sum()))(
        jnp.full(2, 2.0)
    )
    assert np.isfinite(gradient).all()


def test_canonical_pairs_carry_the_change_of_a_repeated_group():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    matrix = axes * [5, 3, 3, 3, 1, 0.5] @ axes.T

    def rebuilt(m):
        values, vectors = eigen.canonical_pairs((m + m.T) / 2, 4)
        return (vectors[0] * values) @ vectors[1]

    assert_gradient(rebuilt, matrix)
