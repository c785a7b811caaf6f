import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxemu as je


def test_scores_of_a_normal_emulator_match_their_closed_forms():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 64)
    model = je.fit_pce(x, x + 0.1 * rng.normal(size=64), degree=1, q=1)
    y = x + 0.1 * rng.normal(size=(3, 64))
    y[0, 0] = np.nan
    sd = np.sqrt(np.asarray(model.variance(x)))
    z = (y - np.asarray(model.mean(x))) / sd
    assert je.metrics.log_score(model, x, y) == pytest.approx(-np.nanmean(stats.norm.logpdf(z) - np.log(sd)))
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert je.metrics.crps(model, x, y) == pytest.approx(np.nanmean(crps), rel=1e-3)
    assert je.metrics.coverage(model, x, y, level=0.8) == pytest.approx(
        (np.abs(z) < stats.norm.ppf(0.9)).sum() / 191
    )
    with pytest.raises(je.InputError, match="y must have"):
        je.metrics.coverage(model, x, y.T)


def test_several_outputs_are_matched_by_name():
    x, noise = np.linspace(0, 1, 64), 0.1 * np.random.default_rng(0).normal(size=(2, 64))
    y = pd.DataFrame({"a": x + noise[0], "b": 5 + noise[1]})
    model = je.fit_pce(x, y, degree=1, q=1)
    assert je.metrics.coverage(model, x, y[["b", "a"]]) == je.metrics.coverage(model, x, y.to_numpy()) > 0.8
    with pytest.raises(je.InputError, match="model must be"):
        je.metrics.crps(y, x, y)


def test_the_marginal_error_of_unequal_samples_is_exact():
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(6, 70)), rng.normal(size=(4, 70))
    gaps = np.sort(np.repeat(first, 2, 0), 0) - np.sort(np.repeat(second, 3, 0), 0)
    assert je.metrics.marginal_error(second, first) == pytest.approx(
        np.mean(np.sqrt((gaps**2).mean(0)) / first.std(0))
    )


def test_the_covariance_error_is_the_frobenius_norm_over_n():
    assert je.metrics.covariance_error(np.eye(4), np.zeros((4, 4))) == pytest.approx(0.5)
