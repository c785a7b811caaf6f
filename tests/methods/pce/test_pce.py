import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxemu as je
from support import assert_gradient, assert_lowers_to_cuda, compilations, round_trip

CUBE = [stats.uniform(-1, 2)] * 3
X = np.random.default_rng(0).uniform(-1, 1, (64, 3))
NEW = np.random.default_rng(1).uniform(-1, 1, (20, 3))
GIVEN = {"degree": 3, "q": 1.0, "terms": 6}


def cubic(x):
    return 2 + x[:, 0] + x[:, 0] * x[:, 1] + 0.5 * x[:, 2] ** 3


@pytest.fixture(scope="module")
def pce():
    return je.fit_pce(X, cubic(X), CUBE)


def test_a_sparse_polynomial_is_found_with_its_sobol_indices(pce, tmp_path):
    np.testing.assert_allclose(pce(NEW), cubic(NEW), atol=1e-12)
    parts = np.array([1 / 3, 1 / 9, 0.25 / 7])
    np.testing.assert_allclose(pce.sobol().first, parts * [1, 0, 1] / parts.sum(), atol=1e-12)
    np.testing.assert_allclose(pce.sobol().total, (parts + np.array([1 / 9, 0, 0])) / parts.sum())
    assert (pce.report.degree, pce.report.converged) == (3, True)
    np.testing.assert_array_equal(round_trip(pce, tmp_path)(NEW), pce(NEW))


def test_ishigami_indices_match_the_closed_form():
    x = np.pi * np.random.default_rng(2).uniform(-1, 1, (128, 3))
    y = np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2
    indices = je.fit_pce(x, y, je.simulators.ishigami.inputs, q=1.0).sobol()
    np.testing.assert_allclose(indices.first, [0.31391, 0.44241, 0], atol=1e-4)
    np.testing.assert_allclose(indices.total, [0.55759, 0.44241, 0.24368], atol=1e-4)


def test_outputs_are_fitted_apart_and_a_constant_has_no_indices():
    pce = je.fit_pce(X, np.stack([cubic(X), np.full(64, 0.1)], 1), CUBE)
    np.testing.assert_allclose(pce(NEW), np.stack([cubic(NEW), np.full(20, 0.1)], 1), atol=1e-12)
    assert pce.sobol().total.shape == (3, 2)
    assert not np.any(pce.sobol().total[:, 1])
    assert not np.any(pce.variance(NEW)[:, 1])


def test_noise_shows_in_the_variance():
    pce = je.fit_pce(X, cubic(X) + 0.1 * np.random.default_rng(3).normal(size=64), CUBE)
    assert 0.005 < pce.variance(NEW)[0] < 0.02
    np.testing.assert_allclose(pce.exceedance(NEW, pce.quantile(NEW, 0.9)[0])[0], 0.1)


def test_frames_match_by_name_and_gaps_and_fixed_columns_are_reported():
    frame, y = pd.DataFrame({"a": X[:, 0], "fixed": 7, "b": X[:, 1]}), X[:, 0] * X[:, 1]
    y[3] = np.nan
    pce = je.fit_pce(frame, y)
    assert (pce.report.ignored, pce.report.missing, pce.report.runs) == (("fixed",), 1, 63)
    later = pd.DataFrame({"note": "text", " B": NEW[:, 1], "fixed": 9, "a": NEW[:, 0]})
    np.testing.assert_allclose(pce(later), NEW[:, 0] * NEW[:, 1], atol=1e-12)
    with pytest.raises(je.InputError, match="no column 'a'"):
        pce(later.drop(columns="a"))


@pytest.mark.usefixtures("float32")
def test_units_do_not_matter_in_float32():
    def units(x):
        return x * [1e-6, 2e11, 1] + [0, 0, 1e7]

    pce = je.fit_pce(units(X), 1e-9 * cubic(X))
    assert pce(units(NEW)).dtype == np.float32
    np.testing.assert_allclose(pce(units(NEW)), 1e-9 * cubic(NEW), rtol=0, atol=1e-14)
    assert np.isfinite(pce(units(1e20 * NEW))).all()


def test_a_smooth_function_never_collapses_to_a_constant():
    def smooth(x):
        return np.exp(0.4 * x.sum(axis=1)) + np.sin(2 * x[:, 0]) * x[:, 1]

    new = np.random.default_rng(0).uniform(-1, 1, (200, 5))
    for n in range(57, 65, 2):
        x = np.random.default_rng(n).uniform(-1, 1, (n, 5))
        pce = je.fit_pce(x, smooth(x), CUBE[:1] * 5)
        assert np.mean((np.asarray(pce(new)) - smooth(new)) ** 2) < 0.1 * smooth(new).var()


def test_few_active_inputs_are_found_among_many():
    x = np.random.default_rng(0).uniform(-1, 1, (64, 40))
    pce = je.fit_pce(x, x[:, 7] * x[:, 30] + x[:, 2], CUBE[:1] * 40, q=1.0)
    np.testing.assert_array_equal(np.flatnonzero(pce.sobol().total > 1e-12), [2, 7, 30])
    with pytest.raises(je.InputError, match="9,366,819, over the limit"):
        je.fit_pce(x, x[:, 0], degree=6, q=1)


@pytest.mark.slow
def test_a_fit_of_given_sizes_is_traceable():
    y = np.exp(X @ np.random.default_rng(0).normal(size=(3, 8)) / 2).T
    batch = jax.jit(jax.vmap(lambda y: je.fit_pce(X, y, CUBE, **GIVEN)(NEW)))(y)
    np.testing.assert_allclose(batch, [je.fit_pce(X, row, CUBE, **GIVEN)(NEW) for row in y], rtol=1e-9)

    def risk(data):
        return je.fit_pce(*data, **GIVEN).quantile(NEW, 0.9).sum()

    assert_gradient(risk, (X, y[0]))
    assert_lowers_to_cuda(risk, (X, y[0]))
    with pytest.raises(je.InputError, match="give q=, terms="):
        jax.jit(lambda y: je.fit_pce(X, y, degree=2)(NEW))(y[0])


def test_the_model_is_differentiable(pce):
    assert_gradient(lambda pair: pair[0](pair[1]).sum() + pair[0].sobol().first[0], (pce, NEW))


def test_a_warm_call_compiles_and_transfers_nothing(pce):
    x = jax.device_put(NEW)
    pce(x)
    with compilations() as names, jax.transfer_guard("disallow"):
        pce(x)
    assert not names


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.ones(63)}, "x has 64 rows but y has 63"),
        ({"x": np.where(np.arange(64)[:, None] == 5, np.nan, X)}, "x has NaN in row 5, column 0"),
        ({"x": X + np.eye(64, 3, -7) * 3}, "row 7, column 0, outside"),
        ({"x": X[:1], "y": [1.0]}, "1 run"),
        ({"x": X[:0], "y": []}, "x is empty"),
        ({"inputs": CUBE[:2]}, "inputs has 2 law"),
        ({"q": 1.5}, "q must"),
        ({"terms": 100}, "more than the 64 runs"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(je.InputError, match=message):
        je.fit_pce(**{"x": X, "y": cubic(X), "inputs": CUBE, **change})


@pytest.mark.parametrize("x", [np.zeros(3), np.zeros((5, 1)), np.zeros((5, 4)), np.zeros((2, 5, 3))])
def test_points_of_another_shape_never_broadcast(pce, x):
    with pytest.raises(je.InputError, match="must have shape"):
        pce(x)
