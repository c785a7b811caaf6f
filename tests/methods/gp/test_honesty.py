"""A process is right or says that it is not. Nearly all fits have two inputs and 128 sites, to compile once."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxemu as je
from awkward_designs import DESIGNS, fitted, is_honest, smooth_function
from jaxemu._methods.gp import as_member
from jaxemu._methods.gp._checks import departure_from_normal
from support import public_data

X = np.random.default_rng(0).uniform(size=(128, 2))
NEW = np.random.default_rng(1).uniform(size=(2048, 2))


def truth(x):
    return np.sin(3 * x[:, 0]) + x[:, 1] ** 2


def test_the_statistic_is_anderson_and_darlings():
    scores = np.random.default_rng(0).gamma(3, size=(80, 1))
    ours = departure_from_normal(scores, np.arange(80)[:, None] < 60)
    levels = stats.norm.cdf(np.sort(stats.zscore(scores[:60, 0])))
    theirs = -60 - (2 * np.arange(60) + 1) @ np.log(levels * (1 - levels[::-1])) / 60
    np.testing.assert_allclose(ours, theirs)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, x: rng.lognormal(size=len(x)),
        lambda rng, x: rng.choice([-1, 1], len(x)) + 0.1 * rng.normal(size=len(x)),
        lambda rng, x: rng.standard_t(1.2, len(x)),
    ],
)
def test_a_plainly_wrong_law_is_named(draw):
    y = truth(X) + 0.3 * draw(np.random.default_rng(2), X)
    with pytest.warns(je.AccuracyWarning, match=r"not normal.*je\.fit"):
        assert not je.fit_gp(X, y, noise=True).report.converged
    with as_member():
        assert je.fit_gp(X, y, noise=True).report.converged


@pytest.mark.slow
def test_normal_noise_raises_no_alarm():
    rng = np.random.default_rng(3)
    for x in [X, np.repeat(X[:120], 4, axis=0)] * 6:
        y = truth(x) + 0.05 * np.exp(rng.uniform(0, 3) * x[:, 0]) * rng.normal(size=len(x))
        assert je.fit_hetgp(x, y).report.converged


@pytest.mark.slow
def test_rare_runs_of_another_kind_do_not_ruin_the_noise():
    def runs(rng, x):
        takes_off = rng.uniform(size=len(x)) > np.minimum(0.5 + 2.5 * x[:, 0], 8) ** -(1 + 4 * x[:, 1])
        return np.where(takes_off, 6 + x[:, 0] + 0.02 * rng.normal(size=len(x)), rng.exponential(0.7, len(x)))

    for seed in range(4):
        rng = np.random.default_rng(seed)
        y, fresh = runs(rng, X), runs(rng, NEW)
        with pytest.warns(je.AccuracyWarning, match="not normal"):
            model = je.fit_hetgp(X, y)
        constant = fitted(je.fit_hetgp, X, y, method="homoscedastic")[0]
        assert model.log_prob(NEW, fresh).mean() > constant.log_prob(NEW, fresh).mean() - 0.02


@pytest.mark.slow
def test_many_replicates_fix_their_own_sites_noise():
    rng = np.random.default_rng(4)
    deviation = 0.1 * np.exp(rng.normal(size=128))
    x = np.repeat(X, 30, axis=0)
    model = je.fit_hetgp(x, truth(x) + np.repeat(deviation, 30) * rng.normal(size=len(x)))
    assert np.abs(np.log(model.noise_variance(X) / deviation**2)).max() < np.log(3.5)
    # Between the sites nothing is known, so the loud ones must count there.
    assert np.median(model.noise_variance(NEW)) > 2 * np.median(deviation**2)


@pytest.mark.slow
@pytest.mark.parametrize("deviation", [2e-4, 4e-3])
def test_little_noise_in_single_precision(deviation, float32):
    rng = np.random.default_rng(5)
    y, fresh = (truth(x) + deviation * rng.normal(size=len(x)) for x in (X, NEW))
    assert 0.83 < je.metrics.coverage(je.fit_hetgp(X, y), NEW, fresh) < 0.98
    model, warned = fitted(je.fit_gp, X, y, noise=True)
    assert (
        "float32" in model.report.reason if warned else 0.83 < je.metrics.coverage(model, NEW, fresh) < 0.98
    )


@pytest.mark.slow
def test_inputs_that_span_decades_are_named():
    table = pd.read_csv(public_data("eeuq_building/training.csv"))
    with pytest.warns(je.AccuracyWarning, match="span decades"):
        je.fit_hetgp(table.iloc[:, :7], table["1-PID-1-1"], transform="log")


def test_a_response_to_the_logarithm_of_an_input_is_named():
    x = np.column_stack([10 ** (3 * X[:, 0]), X[:, 1]])
    y = 3 * X[:, 0] + 0.2 * np.random.default_rng(6).normal(size=128)
    with pytest.warns(je.AccuracyWarning, match="span decades"):
        je.fit_gp(x, y, noise=True)
    assert je.fit_gp(X, y, noise=True).report.converged


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_the_error_on_an_awkward_design_is_as_claimed_or_the_fit_warned(design):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x, function = DESIGNS[design](rng, 30, 2), smooth_function(rng, 2)
        exact, deviation = function(NEW), 0.03 * (seed % 2)
        y = function(x) + deviation * rng.normal(size=30)
        model, warned = fitted(je.fit_hetgp if deviation else je.fit_gp, x, y)
        squares = (np.asarray(model.mean(NEW)) - exact) ** 2 + deviation**2
        assert warned or is_honest(model.report.error, squares.mean() / y.var()), (seed, model.report)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fit", "traced_x"),
    [(lambda x, y: je.fit_gp(x, y, noise=True), False), (lambda x, y: je.fit_hetgp(x, y), True)],
)
def test_missing_runs_and_replicates_are_the_same_under_jit(fit, traced_x):
    x = np.repeat(X[:16], 2, axis=0)
    y = truth(x) + 0.05 * np.exp(2 * x[:, 0]) * np.random.default_rng(7).normal(size=32)
    y[(x[:, 0] == x[:, 0].max()) | (np.arange(32) == 3)] = np.nan  # A site on the edge, and one replicate.
    plain = fit(x, y)
    model = jax.jit(fit)(x, y) if traced_x else jax.jit(lambda y: fit(x, y))(y)
    np.testing.assert_allclose(model.quantile(NEW[:8], 0.9), plain.quantile(NEW[:8], 0.9), rtol=1e-6)
    np.testing.assert_allclose(model.leave_one_out().x, plain.leave_one_out().x, atol=1e-12)
    for name in ("runs", "missing", "sites", "error", "log_likelihood", "loo_coverage_90", "converged"):
        np.testing.assert_allclose(getattr(model.report, name), getattr(plain.report, name), rtol=1e-6)
