"""Laws learned from a table give the table's kind of values back."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxemu as je

KEY = jax.random.key(0)


def test_marginals_are_recovered_and_stay_in_their_range():
    rng = np.random.default_rng(1)
    draws = {
        "skewed": lambda n: 2e11 * rng.lognormal(0, 0.8, n),
        "flat": lambda n: 1e7 + rng.uniform(size=n),
        "modes": lambda n: rng.normal(size=n) + 6 * rng.integers(2, size=n),
        "count": lambda n: rng.poisson(3, n),
        "fixed": lambda n: np.full(n, 0.3),
    }
    inputs = je.Inputs.from_data(pd.DataFrame({name: draw(1000) for name, draw in draws.items()}))
    assert inputs.copula is None
    assert inputs.kinds == ("continuous",) * 3 + ("discrete",) * 2
    x = inputs.frame(inputs.sample(KEY, num=20_000))
    assert x.skewed.min() > 0
    assert max(stats.ks_2samp(x[name], draw(20_000)).statistic for name, draw in draws.items()) < 0.05


@pytest.mark.slow
def test_dependence_is_recovered_also_with_categories():
    rng = np.random.default_rng(2)
    # A Clayton pair, whose lower tails go together, and a category that follows the first out of its order.
    u = (1 + rng.exponential(size=(2, 1000)) / rng.gamma(0.5, size=1000)) ** -0.5
    soil = np.array(["sand", "clay", "silt"])[
        np.digitize(stats.norm.ppf(u[0]) + rng.normal(size=1000), [-1, 1])
    ]
    table = pd.DataFrame({"a": u[0], "b": np.exp(stats.norm.ppf(u[1])), "soil": soil})
    inputs = je.Inputs.from_data(table)
    x = inputs.frame(inputs.sample(KEY, num=20_000))
    assert stats.kendalltau(x.a, x.b)[0] == pytest.approx(0.5, abs=0.04)
    assert (x.b[x.a < 0.05] < x.b.quantile(0.05)).mean() == pytest.approx(0.707, abs=0.08)
    means = [frame.groupby("soil", observed=True).a.mean().to_numpy() for frame in (x, table)]
    np.testing.assert_allclose(*means, atol=0.04)
    # The maps invert each other, and columns in another order have the same law.
    noise = np.asarray(jax.random.normal(KEY, (20, 2)))
    pair = je.Inputs.from_data(table[["a", "b"]])
    np.testing.assert_allclose(pair.to_normal(pair.from_normal(noise)), noise, atol=1e-4)


def test_dependence_that_no_vine_has_is_reported():
    a, noise = np.random.default_rng(3).normal(size=(2, 150))
    a, noise = np.r_[a, -a], np.r_[noise, noise[::-1]]
    with pytest.warns(je.AccuracyWarning, match="'a' and 'b'"):
        je.Inputs.from_data(pd.DataFrame({"a": a, "b": a**2 + 0.2 * noise}))
