"""The error estimate, the band and the plausible functions, against fresh runs."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxemu as je
from jaxemu._model.view import View
from jaxemu_kernels.staging import kernel
from support import assert_lowers_to_cuda, public_data

CUBE = [(-1, 1)] * 3
X, NEW = (np.random.default_rng(seed).uniform(-1, 1, (size, 3)) for seed, size in ((0, 64), (1, 1024)))


def kinked(x):
    return np.abs(x[:, 0] + 0.2) * (1 + x[:, 1]) + np.sin(2 * x[:, 2])


def ratio_and_coverage(x, y, new, truth, inputs=None):
    model = je.fit_pce(x, y, inputs)
    error = np.mean((np.asarray(model(new)) - truth) ** 2) / y.var()
    return model.report.error / error, float(je.metrics.coverage(model, new, truth))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.2])
def test_the_estimate_and_the_band_allow_for_the_choice_of_terms(noise):
    found = []
    for seed in range(9):
        rng = np.random.default_rng(seed)
        x = rng.uniform(-1, 1, X.shape)
        y, truth = (kinked(at) + noise * rng.normal(size=len(at)) for at in (x, NEW))
        found.append(ratio_and_coverage(x, y, NEW, truth, CUBE))
    ratios, held = np.transpose(found)
    assert 0.5 < np.median(ratios) < 2
    assert 0.85 < held.mean() < 0.95


@pytest.mark.slow
def test_they_do_so_on_a_real_simulator():
    table = pd.read_csv(public_data("pbx9501/nickel.csv")).to_numpy()
    x = table[:, 10:]
    ratios, held = np.transpose(
        [ratio_and_coverage(x[:96], y[:96], x[96:], y[96:]) for y in table[:, 1:10:2].T]
    )
    assert 0.5 < np.median(ratios) < 2
    assert 0.85 < held.mean() < 0.95


@pytest.mark.parametrize("levels", [4, *(pytest.param(count, marks=pytest.mark.slow) for count in (2, 3))])
def test_levels_that_hide_a_wave_give_a_warning(levels):
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, levels)] * 3), -1).reshape(-1, 3)
    with pytest.warns(je.AccuracyWarning, match="too few levels"):
        model = je.fit_pce(x, np.sin(7 * x[:, 0]) + np.exp(x[:, 1]) * x[:, 2])
    assert model.report.error > 1e-3
    assert (np.asarray(model.exponents) < levels).all() or model.report.basis == "smooth"


def test_levels_that_resolve_a_polynomial_give_none():
    x = np.stack(np.meshgrid(*[np.linspace(-1, 1, 4)] * 3), -1).reshape(-1, 3)
    model = je.fit_pce(x, x[:, 0] * x[:, 1] + x[:, 2], [[-1, -1 / 3, 1 / 3, 1]] * 3)
    assert model.report.error < 1e-20
    x = np.c_[np.arange(64) % 5 / 2 - 1, X[:, 1:]]
    assert je.fit_pce(x, x[:, 0] ** 2 + x[:, 1]).report.error < 1e-20


def test_runs_that_cover_a_part_of_the_declared_range_give_a_warning():
    x = X * [0.25, 1, 1] - [0.75, 0, 0]
    with pytest.warns(je.AccuracyWarning, match="gaps"):
        je.fit_pce(x, np.sin(6 * x[:, 0]) + np.abs(x[:, 1]), CUBE)


def test_a_fit_that_misses_plain_structure_says_so():
    with pytest.warns(je.AccuracyWarning, match="explains little"):
        model = je.fit_pce(X, np.cos(6 * X[:, 0]), degree=1, q=1)
    assert "jaxemu.fit" in model.report.reason
    assert je.fit_pce(X, np.random.default_rng(3).normal(size=64)).report.converged


@pytest.mark.slow
def test_plausible_functions_have_the_mean_and_variance_of_the_model():
    y = np.c_[kinked(X), 10 * X[:, 0] + np.random.default_rng(2).normal(size=64)]
    model = je.fit_pce(X, y, CUBE)
    view, keys = View(model), jax.random.split(jax.random.key(0), 2000)

    @kernel()
    def moments(key):
        law = view.plausible(key).laws(view.locate(NEW[:256]))
        return law.mean(), law.variance()

    means, noises = map(np.asarray, jax.jit(jax.vmap(moments))(keys))
    variance = np.asarray(model.variance(NEW[:256]))
    assert (np.abs(means.mean(axis=0) - model(NEW[:256])) < 0.2 * np.sqrt(variance)).all()
    np.testing.assert_allclose(
        (means.var(axis=0) + noises.mean(axis=0)).mean(axis=0), variance.mean(axis=0), rtol=0.15
    )
    best = view.plausible(None).model
    np.testing.assert_array_equal(best(NEW), model(NEW))
    assert best.variance(NEW)[0, 1] == pytest.approx(1, rel=0.4)
    assert_lowers_to_cuda(moments, keys[0])


def test_replicates_that_agree_show_that_there_is_no_noise():
    x = np.r_[X[:60], X[:4]]
    model = je.fit_pce(x, kinked(x), CUBE)
    assert np.asarray(model.variance(NEW)).min() > 1e-5
    assert np.asarray(View(model).plausible(None).model.variance(NEW)).max() < 1e-20


@pytest.mark.slow
@pytest.mark.parametrize("wide", [True, False])
def test_missing_values_and_replicates_give_the_same_model_under_jit(wide):
    x = np.r_[X[:48], X[:16]]
    y = kinked(x) + 0.05 * np.random.default_rng(4).normal(size=64)
    y[[3, x[:, 0].argmax(), 60]] = np.nan

    def summary(y):
        model = je.fit_pce(x, y, degree=3, q=1.0, terms=6)
        report = model.report
        return (
            model(NEW),
            model.variance(NEW),
            model.coefficients,
            report.error,
            report.missing,
            report.converged,
        )

    with jax.enable_x64(wide):
        for inside, outside in zip(jax.jit(summary)(y), summary(y), strict=True):
            np.testing.assert_allclose(inside, outside, rtol=1e-8 if wide else 2e-3, atol=0 if wide else 1e-5)


@pytest.mark.slow
def test_many_noisy_runs_do_not_buy_terms_that_fit_by_luck():
    rng = np.random.default_rng(0)
    x, new = rng.uniform(-1, 1, (2, 600, 6))

    def truth(x):
        return np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2]

    pce = je.fit_pce(x, truth(x) + 0.3 * rng.normal(size=600))
    # The largest sets offer some sixty such terms, which miss by a third of the noise's variance.
    assert np.mean((pce(new) - truth(new)) ** 2) < 0.1 * 0.3**2
