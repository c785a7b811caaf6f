import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import lars_path

from jaxemu_kernels.polynomial import pooling
from jaxemu_kernels.polynomial.lars import lars
from jaxemu_kernels.polynomial.polynomials import plain_products, products
from jaxemu_kernels.polynomial.pursuit import pursue
from jaxemu_kernels.polynomial.regression import least_squares
from jaxemu_kernels.staging import bucket, kernel, map_blocks
from support import assert_gradient, assert_lowers_to_cuda, assert_same_off_cpu

run_lars = kernel("steps")(lars)


def problem(seed, lanes=()):
    rng = np.random.default_rng(seed)
    psi = rng.normal(size=(*lanes, 40, 30)) + 0.3
    psi[..., 0, :] = 1
    weights = rng.normal(size=(*lanes, 4)) + 3
    return psi, np.einsum("...p,...pn->...n", weights, psi[..., [0, 3, 17, 25], :]) + 0.1 * rng.normal(
        size=(*lanes, 30)
    )


def brute_leave_one_out(design, y):
    fits = [np.linalg.lstsq(np.delete(design, i, 0), np.delete(y, i))[0] for i in range(len(y))]
    return np.mean(((design * fits).sum(axis=1) - y) ** 2)


@pytest.mark.parametrize("seed", range(5))
def test_lars_orders_terms_as_scikit_learn(seed):
    psi, y = problem(seed)
    path = run_lars(psi, y, np.ones(30), np.ones(40), np.int32(8), steps=28)
    columns = psi[1:].T - psi[1:].mean(axis=1)
    _, active, _ = lars_path(columns / np.linalg.norm(columns, axis=0), y - y.mean(), max_iter=7)
    np.testing.assert_array_equal(path.order[:8], [0, *np.add(active, 1)])


@pytest.mark.parametrize("seed", range(3))
def test_lars_error_is_the_corrected_leave_one_out_on_the_rows_given(seed):
    psi, y = problem(seed)
    path = run_lars(psi, y, 1.0 * (np.arange(30) < 26), np.ones(40), np.int32(0), steps=28)
    size = int(path.size)
    design = psi[np.asarray(path.order[:size]), :26].T
    assert {0, 3, 17, 25} <= set(path.order.tolist())
    np.testing.assert_allclose(path.coefficients[:size], np.linalg.lstsq(design, y[:26])[0], atol=1e-10)
    factor = 26 / (26 - size) * (1 + np.trace(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(path.error, brute_leave_one_out(design, y[:26]) * factor)


def test_a_tall_path_is_the_same_as_with_the_whole_basis_read():
    rng = np.random.default_rng(0)
    psi = np.r_[np.ones((1, 600)), rng.normal(size=(127, 600)) + 0.3]
    y = 0.8 ** np.arange(128) @ psi + 0.01 * rng.normal(size=600)
    arguments = psi, y, np.ones(600), np.ones(128), np.int32(0)
    assert run_lars(*arguments, steps=128).size > 16
    assert_same_off_cpu(
        lambda: run_lars(*arguments, steps=128), reaches=["polynomial.regression.orthogonalise_to_first"]
    )


def test_least_squares_ignores_padding():
    psi, y = problem(0)
    used, rows = 1.0 * (np.arange(8) < 5), 1.0 * (np.arange(30) < 25)
    coefficients, error, _ = jax.jit(least_squares)(psi[:8], y, rows, used)
    np.testing.assert_allclose(
        coefficients, [*np.linalg.lstsq(psi[:5, :25].T, y[:25])[0], 0, 0, 0], atol=1e-10
    )
    np.testing.assert_allclose(error, brute_leave_one_out(psi[:5, :25].T, y[:25]))


@pytest.mark.parametrize("degrees", [np.zeros(40), np.arange(40.0)], ids=["level", "rising"])
def test_pursuit_equals_plain_forward_regression(degrees):
    psi, y = problem(1, (6,))
    order = [0]

    def squares(terms):
        return np.array([np.linalg.lstsq(p[terms].T, v)[1][0] for p, v in zip(psi, y, strict=True)])

    def merit(term):
        return (1 - squares([*order, term]) / squares(order)).sum() / (1 + 0.3 * degrees[term] / len(y))

    for _ in range(5):
        order.append(max((j for j in range(40) if j not in order), key=merit))
    found = kernel("steps")(pursue)(psi, y, np.ones((6, 30)), np.ones(40), degrees, np.int32(0), steps=20)
    np.testing.assert_array_equal(found.order[:6], order)
    assert found.size == 4


def test_pooling_recovers_a_population_from_three_points_a_trajectory():
    rng = np.random.default_rng(0)
    mean, covariance = np.array([0.5, -0.3, 0.2]), np.array([[0.6, 0.2, 0], [0.2, 0.3, 0.05], [0, 0.05, 0.1]])
    psi = rng.normal(size=(6000, 3, 3))
    y = np.einsum("rp,rpn->rn", rng.multivariate_normal(mean, covariance, 6000), psi) + 0.2 * rng.normal(
        size=(6000, 3)
    )
    counts = np.full(6000, 3.0)
    prior = kernel("iterations")(pooling.population)(psi, y, counts, np.ones(3), iterations=60)
    np.testing.assert_allclose(prior.mean, mean, atol=0.04)
    np.testing.assert_allclose(np.linalg.inv(prior.precision), covariance, atol=0.04)
    fits, _ = jax.jit(pooling.posterior)(psi, y, counts, prior)
    assert (fits.residual**2).sum() / fits.freedom.sum() == pytest.approx(0.04, rel=0.25)


def test_buckets_are_few_and_close():
    sizes = np.arange(8, 5000)
    buckets = np.array([bucket(int(size)) for size in sizes])
    assert ((buckets >= sizes) & (buckets <= 1.25 * sizes)).all()
    assert len(set(buckets)) < 40


def test_blocks_give_the_whole_result_and_its_gradient():
    rows = np.random.default_rng(0).normal(size=(23, 2))

    def blocked(rows):
        return map_blocks(lambda part: jax.numpy.sin(part).T, rows, size=5, axis=1)

    np.testing.assert_allclose(blocked(rows), np.sin(rows).T)
    assert_gradient(lambda rows: blocked(rows).sum(), rows)
    assert_lowers_to_cuda(blocked, rows)


@pytest.mark.parametrize("width", [2, 3])
def test_tabulated_slopes_are_those_that_jax_works_out(width):
    rng = np.random.default_rng(0)
    arguments = rng.normal(size=(5, 3)), rng.uniform(0.5, 1, (4, 2, 3))
    exponents = jnp.array([[0.0, 0, 0], [1, 0, 0], [0, 4, 1], [2, 0, 3]])

    def slopes(function):
        return jax.jit(jax.grad(lambda a: jnp.sin(function(*a, exponents, width)).sum()))(arguments)

    for ours, plain in zip(slopes(products), slopes(plain_products), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-9, atol=1e-12)
