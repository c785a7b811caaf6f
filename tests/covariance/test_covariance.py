import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxemu as je
from jaxemu.covariance import Exponential, Gaussian, Matern, PowerExponential
from jaxemu.covariance._base import as_covariance
from support import assert_gradient, assert_lowers_to_cuda, compilations, round_trip

X = np.random.default_rng(0).normal(size=(7, 2))
SCALES = np.array([0.7, 1.9])
GAPS = np.abs(X[:, None] - X[None]) / SCALES
RADIUS = np.linalg.norm(GAPS, axis=-1)


def bessel(r, nu):
    z = np.sqrt(2 * nu) * np.where(r > 0, r, 1)
    return np.where(r > 0, 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z), 1)


CASES = {
    "gaussian": (lambda: Gaussian(SCALES, 2), np.exp(-(RADIUS**2))),
    "exponential": (lambda: Exponential(SCALES, 2), np.exp(-RADIUS)),
    "separable exponential": (lambda: Exponential(SCALES, 2, True), np.exp(-GAPS.sum(-1))),
    "matern": (lambda: Matern(SCALES, 2), bessel(RADIUS, 2.5)),
    "separable matern": (lambda: Matern(SCALES, 2, 2.5, True), bessel(GAPS, 2.5).prod(-1)),
    "whittle": (lambda: Matern(SCALES, 2, 1), bessel(RADIUS, 1)),
    "power": (lambda: PowerExponential(SCALES, 2, [0.8, 1.7]), np.exp(-(GAPS ** [0.8, 1.7]).sum(-1))),
    "compound": (
        lambda: np.float64(2) * Gaussian(SCALES) * Exponential(SCALES) + 1,
        np.exp(-(RADIUS**2) - RADIUS) + 0.5,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_value_gradient_file_and_lowering(name, tmp_path):
    build, expected = CASES[name]
    k = round_trip(build(), tmp_path)
    np.testing.assert_allclose(k.matrix(X), 2 * expected, atol=1e-12)
    assert_gradient(lambda both: (both[0].matrix(both[1]) ** 2).sum(), (k, X))
    assert_lowers_to_cuda(lambda k, x: k.matrix(x), k, X)


@pytest.mark.parametrize("nu", [0.1, 0.8, 3.5, 30])
def test_matern_of_any_order(nu):
    r = np.geomspace(1e-6, 20, 40)
    np.testing.assert_allclose(Matern(1, nu=nu).matrix([0.0], r)[0], bessel(r, nu), atol=1e-11)


@pytest.mark.parametrize(
    ("build", "curvature"),
    [
        (lambda: Matern(2.0, nu=1.5), -3),
        (lambda: Matern(2.0, separable=True), -5 / 3),
        (lambda: PowerExponential(2.0, power=2), -2),
    ],
)
def test_second_derivative_at_zero_distance(build, curvature):
    k = build()
    hessian = jax.jit(jax.hessian(lambda a: k(a, np.zeros(2))))(np.zeros(2))
    np.testing.assert_allclose(hessian, curvature / 4 * np.eye(2), atol=1e-12)


def test_factors_multiply_to_the_covariance():
    k = 3 * Matern(SCALES, 2, separable=True) * PowerExponential(0.5, power=[1, 2])
    first, second = k._factors(2)
    np.testing.assert_allclose(first.matrix(X[:, 0]) * second.matrix(X[:, 1]), k.matrix(X), rtol=1e-12)
    assert Matern(1)._factors(2) is None
    assert (Gaussian(1) + Gaussian(2))._factors(2) is None


@pytest.mark.usefixtures("float32")
def test_many_distant_inputs_do_not_overflow():
    x = np.outer([0, 1e-3, 50, 1e12], np.ones(24))
    matrix = Matern(1, separable=True).matrix(x)
    np.testing.assert_allclose(matrix[0], [1, 1, 0, 0], atol=1e-4)


def test_a_function_may_close_over_traced_values():
    def wrapped(scale):
        return as_covariance(lambda a, b: jnp.exp(-(((a - b) / scale) ** 2).sum()), 2)

    np.testing.assert_allclose(jax.jit(wrapped)(SCALES).matrix(X), np.exp(-(RADIUS**2)), atol=1e-12)
    assert_gradient(lambda scale: wrapped(scale).matrix(X).sum(), SCALES)


def test_a_function_compiles_once_unless_it_changes():
    setting = {"scale": 1.0}
    k = Gaussian(1.0) * (lambda a, b: setting["scale"] * (a @ b))
    before = k.matrix(X)
    with compilations() as names:
        k.matrix(X)
    assert not names
    setting["scale"] = 2.0
    np.testing.assert_allclose(k.matrix(X), 2 * np.asarray(before))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Gaussian(-1), "lengthscale must be positive"),
        (lambda: Gaussian(np.ones((2, 2))), "lengthscale must be a number"),
        (lambda: Gaussian(1, np.nan), "variance has NaN"),
        (lambda: Matern(1, nu=0), "nu must"),
        (lambda: PowerExponential(1, power=2.5), "not positive definite"),
        (lambda: Gaussian([1, 2, 3]).matrix(X), "3 values of lengthscale"),
        (lambda: Gaussian(1)(X, X), "two points"),
        (lambda: -1 * Gaussian(1), "positive"),
        (lambda: as_covariance(Gaussian, 2), "function of two points"),
        (lambda: as_covariance(lambda a, b: a - b, 2), "one real number"),
        (lambda: as_covariance(lambda a, b: np.exp(a[0]), 2), "jax.numpy"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(je.InputError, match=message):
        call()


def test_a_function_is_compiled_anew_when_an_array_inside_its_own_jit_changes():
    setting = {"weights": np.ones(2)}

    def k(a, b):
        return jax.jit(lambda a, b: (setting["weights"] * a) @ b)(a, b)

    np.testing.assert_allclose(as_covariance(k, 2).matrix(X), X @ X.T)
    setting["weights"] = SCALES
    np.testing.assert_allclose(as_covariance(k, 2).matrix(X), X * SCALES @ X.T)
