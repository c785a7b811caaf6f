import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxemu as je
from jaxemu._methods.tt import _fibres
from jaxemu.domains import Box
from jaxemu_kernels.tt import cross, trains
from support import assert_gradient, assert_lowers_to_cuda, compilations, round_trip

KEY, SQUARE = jax.random.key(0), Box([0, 0], [1, 1])


def test_accuracy_integral_and_saving(tmp_path):
    def f(x):
        return 1 / (1 + (x**2).sum())

    box = Box([0, -1, 0, 0], [1, 1, 2, 1])
    train = je.tt_cross(f, box, key=KEY, tol=1e-8)
    x = np.random.default_rng(0).uniform(box.lower, box.upper, (500, 4))
    exact = 1 / (1 + (x**2).sum(axis=1))
    error = np.linalg.norm(train(x) - exact) / np.linalg.norm(exact)
    assert train.report.converged
    assert error < 1e-8
    assert error / 3 < train.report.error < 3 * error
    nodes, weights = np.polynomial.legendre.leggauss(20)
    a, b, c, d = np.ix_((nodes + 1) / 2, nodes, nodes + 1, (nodes + 1) / 2)
    total = np.einsum("ijkl,i,j,k,l", 1 / (1 + a**2 + b**2 + c**2 + d**2), *[weights] * 4) / 4
    np.testing.assert_allclose(train.integral(), total, rtol=1e-8)
    np.testing.assert_array_equal(round_trip(train, tmp_path)(x), train(x))
    with compilations() as compiled, jax.transfer_guard("disallow"):
        assert je.tt_cross(f, box, key=KEY, tol=1e-8).ranks == train.ranks
    assert not compiled


@pytest.mark.parametrize(
    ("f", "rank"), [(lambda x: jnp.exp(x).prod(), 1), (lambda x: 1e-200 * jnp.sin(x.sum()), 2)]
)
def test_exact_ranks_are_found(f, rank):
    assert je.tt_cross(f, Box([0] * 5, [1] * 5), key=KEY).ranks == (rank,) * 4


def test_zero_gives_a_zero_train():
    train = je.tt_cross(lambda x: 0.0, SQUARE, key=KEY)
    assert train.report.converged
    assert train.integral() == 0
    assert not np.any(train([[0.2, 0.3]]))


@pytest.mark.parametrize("floor", [0.0, 1.0])
def test_a_narrow_peak_is_found(floor):
    train = je.tt_cross(lambda x: floor + jnp.exp(-((x - 0.37) ** 2).sum() / 0.02**2), SQUARE, key=KEY)
    np.testing.assert_allclose(train.integral() - floor, np.pi * 0.02**2, rtol=1e-5)


def test_a_kink_needs_its_break():
    def f(x):
        return jnp.abs(x[0] - 0.6)

    with pytest.warns(je.AccuracyWarning, match="too rough"):
        assert not je.tt_cross(f, Box(0, 2), key=KEY, tol=1e-8).report.converged
    train = je.tt_cross(f, Box(0, 2), key=KEY, breaks=[[0.6]])
    np.testing.assert_allclose(train([0, 0.6, 2, 9]), [0.6, 0, 1.4, 1.4], atol=1e-13)
    np.testing.assert_allclose(train.integral(), (0.6**2 + 1.4**2) / 2)


def test_a_rank_cap_warns():
    with pytest.warns(je.AccuracyWarning, match="rank cap of 2"):
        train = je.tt_cross(lambda x: 1 / (1 + x.sum()), SQUARE, key=KEY, rank=2)
    assert train.ranks == (2,)
    assert not train.report.converged


def test_a_function_that_changes_is_not_taken_from_a_cache():
    def f(x):
        return setting["scale"] * x.sum()

    for scale in (1.0, 3.0):
        setting = {"scale": scale}
        np.testing.assert_allclose(je.tt_cross(f, SQUARE, key=KEY).integral(), scale)


def test_float32_far_from_zero(float32):
    train = je.tt_cross(lambda x: jnp.cos(x[0] * 1e6 + x[1] / 2e11), Box([0, 0], [1e-6, 2e11]), key=KEY)
    assert train.report.converged
    assert train.ranks == (2,)
    np.testing.assert_allclose(train([[5e-7, 1e11]]), np.cos(1), rtol=1e-5)


def test_traced_cross_is_differentiable():
    def integral(rate):
        return je.tt_cross(lambda x: jnp.exp(-rate * x[0] * x[1]), SQUARE, key=KEY, rank=12).integral()

    assert_gradient(integral, 1.0)
    assert_lowers_to_cuda(integral, 1.0)
    with pytest.raises(je.InputError, match="rank="):
        jax.jit(lambda: je.tt_cross(jnp.sum, SQUARE, key=KEY))()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"f": lambda x: jnp.log(x[0] - 0.1)}, r"f returns NaN at \[0\.0"),
        ({"f": lambda x: x}, "one real number"),
        ({"f": lambda x: np.sin(x[0])}, "jax.numpy"),
        ({"box": [0, 1]}, "box must be"),
        ({"key": 0}, "key"),
        ({"tol": 0}, "tol"),
        ({"rank": 10**6}, "over the limit"),
        ({"breaks": [[2], []]}, "inside the box"),
    ],
)
def test_bad_input(changes, cause):
    with pytest.raises(je.InputError, match=cause):
        je.tt_cross(**{"f": jnp.sum, "box": SQUARE, "key": KEY} | changes)


def test_maxvol_interpolates_with_small_coefficients():
    basis = np.random.default_rng(0).normal(size=(256, 32))
    matrix, order = jax.device_get(cross.maxvol(jnp.asarray(basis)))
    np.testing.assert_array_equal(np.sort(order), np.arange(256))
    np.testing.assert_allclose(matrix, basis[order[32:]] @ np.linalg.inv(basis[order[:32]]), atol=1e-12)
    assert np.abs(matrix).max() < 1.4
    assert_lowers_to_cuda(lambda a: (cross.maxvol(a), cross.right_singular(a)), basis)


def test_host_and_device_trains_agree_and_rounding_keeps_the_function():
    rng, breaks = np.random.default_rng(1), ((0.0, 0.3, 1.0), (0.0, 1.0), (0.0, 0.5, 0.6, 1.0))
    cores = [rng.normal(size=shape) for shape in [(1, 2, 3, 9), (9, 1, 4, 2), (2, 3, 2, 1)]]
    u = np.vstack([rng.random((20, 3)), [[0, 1, 0.5]]])
    values = _fibres.evaluate(breaks, cores, u)
    np.testing.assert_allclose(
        trains.evaluate(breaks, jax.device_put(cores), jnp.asarray(u)), values, atol=1e-11
    )
    smaller, norm = _fibres.rounded(cores, 1e-6)
    assert smaller[0].shape[3] == 6
    np.testing.assert_allclose(_fibres.evaluate(breaks, smaller, u), values, atol=1e-7)
    np.testing.assert_allclose(norm, np.linalg.norm(np.einsum("aijb,bklc,cmnd->ijklmn", *cores)))
