import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxemu.covariance import Matern, PowerExponential
from jaxemu_kernels.distributions import student
from jaxemu_kernels.gp import correlation, gram, kriging
from support import assert_gradient

RNG = np.random.default_rng(0)


def test_blocked_inverse_equals_the_plain_one():
    root = RNG.normal(size=(700, 700))
    matrix = root @ root.T + np.eye(700)
    both = jax.jit(lambda factor: (kriging.inverse_lower(factor), kriging.inverse_diagonal(factor)))
    lower, diagonal = both(np.linalg.cholesky(matrix))
    np.testing.assert_allclose(np.tril(lower), np.tril(np.linalg.inv(matrix)), atol=1e-12)
    np.testing.assert_allclose(diagonal, np.diag(np.linalg.inv(matrix)), atol=1e-12)


@pytest.mark.parametrize(("nu", "separable", "inputs"), [(2.5, False, 19), (1.5, True, 3), (0.5, False, 2)])
def test_matern_matrix_and_pullback_equal_autodiff(nu, separable, inputs):
    x, weights = RNG.normal(size=(6, inputs)), RNG.normal(size=(6, 6))

    @jax.jit
    def both(x):
        plain, back = jax.vjp(lambda s: Matern(s, nu=nu, separable=separable).matrix(x), jnp.ones(inputs))
        value, shared = gram.matern(x, x, nu, separable)
        return (value, gram.matern_pullback(x, shared * weights, nu, separable)), (plain, back(weights)[0])

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), *both(x))


@pytest.mark.parametrize(("nu", "separable"), [(2.5, False), (np.inf, False), (2.5, True), (1.5, True)])
def test_smooth_matern_has_the_plain_slopes_and_curvatures(nu, separable):
    rng = np.random.default_rng(1)
    points, weights = rng.normal(size=(9, 3)), rng.normal(size=(4, 5))
    points[4], points[5, 0] = points[0], points[1, 0]  # Pairs at no distance, and at none along one input.

    def tuned(x):
        return (weights * gram.smooth_matern(x[:4], x[4:], nu, separable)).sum()

    def plain(x):
        return (weights * gram.matern(x[:4], x[4:], nu, separable)[0]).sum()

    both = jax.jit(lambda x: [(f(x), jax.grad(f)(x), jax.hessian(f)(x)) for f in (tuned, plain)])
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), *both(points))
    assert_gradient(tuned, points)


@pytest.mark.parametrize("separable", [False, True])
def test_smooth_matern_keeps_no_matrix_for_each_input(separable):
    a, b = jnp.ones((50, 8)), jnp.ones((60, 8))
    back = jax.eval_shape(lambda: jax.vjp(lambda a: gram.smooth_matern(a, b, 2.5, separable), a)[1])
    assert sum(leaf.size for leaf in jax.tree.leaves(back)) < 3 * 50 * 60


def test_power_pullback_equals_autodiff():
    x, weights = RNG.normal(size=(6, 2)), RNG.normal(size=(6, 6))

    @jax.jit
    def both(x, powers):
        plain, back = jax.vjp(lambda s, p: PowerExponential(s, power=p).matrix(x), jnp.ones(2), powers)
        return gram.power_pullback(x, plain * weights, powers), back(weights)

    np.testing.assert_allclose(*both(x, np.array([0.7, 1.9])), atol=1e-12)


def test_logarithm():
    values = np.concatenate([np.geomspace(1e-300, 1e300, 999), np.linspace(0.5, 2, 999)])
    np.testing.assert_allclose(jax.jit(correlation.log)(values), np.log(values), rtol=1e-15, atol=1e-17)


def test_student_t_equals_scipy():
    t, levels = np.array([-30, -4, -0.5, 0, 1e-9, 1, 7]), np.array([1e-12, 1e-3, 0.3, 0.5, 0.95, 1 - 1e-6])
    all_three = jax.jit(
        lambda t, levels, dof: (
            student.exceedance(t, dof),
            student.log_density(t, dof),
            student.quantile(levels, dof),
        )
    )
    for dof in (3.0, 21.0, 150.0, 5000.0):
        tail, density, quantile = all_three(t, levels, np.float64(dof))
        np.testing.assert_allclose(tail, stats.t.sf(t, dof), rtol=1e-9)
        np.testing.assert_allclose(density, stats.t.logpdf(t, dof), rtol=1e-11)
        np.testing.assert_allclose(quantile, stats.t.ppf(levels, dof), rtol=1e-8, atol=1e-12)
    dof = jnp.asarray(5.0)
    assert_gradient(
        lambda q: (student.quantile(q, dof) + student.exceedance(q - 0.5, dof)).sum(), levels[2:5]
    )
