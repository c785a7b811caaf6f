"""The record by which a model can be fitted again."""

import gc

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxemu as je
from jaxemu._model import training
from jaxemu._model.predictive import normal
from jaxemu._model.training import held_out_of, keep_held_out, training_of

X = pd.DataFrame({"a": 1e7 + np.linspace(0, 1, 16), "b": np.cos(np.arange(16.0))})
Y = np.array(2 * (X.a - 1e7) + X.b + 0.1 * np.sin(7 * np.arange(16.0)))


def fitted(y=Y):
    return je.fit_pce(X, y, degree=1, q=1, terms=3)


def test_the_record_is_a_copy_that_is_saved_with_all_its_digits(tmp_path, float32):
    y = Y.copy()
    model = keep_held_out(fitted(y), normal(jax.numpy.zeros(16), jax.numpy.ones(16)), y)
    y[:] = 0
    je.save(tmp_path / "m", model)
    loaded = je.load(tmp_path / "m")
    np.testing.assert_array_equal(training_of(loaded).x, X)
    np.testing.assert_array_equal(training_of(loaded).refit(np.arange(16), loaded).mean(X), model.mean(X))
    np.testing.assert_allclose(held_out_of(loaded).y, Y, rtol=1e-6)


def test_the_record_is_no_part_of_the_pytree_and_goes_with_its_model():
    model = fitted()
    rebuilt, number = jax.tree.map(lambda a: a, model), id(model)
    assert jax.tree.structure(rebuilt) == jax.tree.structure(model)
    assert training_of(rebuilt) is None
    del model
    gc.collect()
    assert number not in training._RECORDS


def test_the_inputs_laws_are_saved_with_the_call(tmp_path):
    model = je.fit_pce(X, Y, [stats.uniform(1e7, 1), stats.uniform(-1, 2)], degree=1, q=1, terms=3)
    je.save(tmp_path / "m", model)
    loaded = je.load(tmp_path / "m")
    again = training_of(loaded).refit(np.arange(16), loaded)
    np.testing.assert_allclose(again.coefficients, model.coefficients, rtol=1e-9)


@pytest.mark.slow
def test_an_update_adds_its_runs_and_their_known_noise():
    model = je.fit_gp(X[:12], Y[:12], je.covariance.Gaussian(1.0), noise=0.01, fixed=True)
    updated = model.update(X[12:][["b", "a"]], Y[12:], noise=0.04)
    record = training_of(updated)
    np.testing.assert_array_equal(record.per_run["noise"], [0.01] * 12 + [0.04] * 4)
    np.testing.assert_allclose(record.refit(np.arange(16), updated).mean(X), updated.mean(X), rtol=1e-6)
    assert len(training_of(model).y) == 12
