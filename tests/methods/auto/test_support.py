"""What `fit` concludes about the values that an output can take, and how it weighs its members."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxemu as je
from jaxemu._methods.auto._stacking import stacking_weights
from jaxemu._methods.auto._support import find_support

GRID = np.linspace(-1, 2, 20)
CASES = {
    "normal": (lambda r: r.normal(size=400), (None, None, False)),
    "far from zero": (lambda r: r.normal(50, size=400), (None, None, False)),
    "a margin that thins out": (lambda r: r.normal(4, size=400), (None, None, False)),
    "rounded readings": (lambda r: r.normal(size=400).round(1), (None, None, False)),
    "a grid with an inert input": (lambda r: np.repeat(np.sin(GRID), 20), (None, None, False)),
    "exponential": (lambda r: r.exponential(size=400), (0, None, False)),
    "saturating": (lambda r: np.clip(r.normal(size=400), -1.5, 0.7), (-1.5, 0.7, False)),
    "Poisson": (lambda r: r.poisson(1.5, 400), (0, None, True)),
    "large counts": (lambda r: r.poisson(80, 400), (0, None, True)),
    "binomial": (lambda r: r.binomial(10, 0.85, 400), (0, 10, True)),
    "rare successes": (lambda r: r.binomial(1, 0.03, 400), (0, 1, True)),
}


def found(support):
    return support.lower, support.upper, support.whole is not None


@pytest.mark.parametrize("name", CASES)
def test_bounds_and_counts_are_found_where_they_are_and_nowhere_else(name):
    draw, expected = CASES[name]
    supports = [
        find_support(1.0 * draw(np.random.default_rng(s)), np.arange(400), (None, None)) for s in range(50)
    ]
    assert sum(found(support) == expected for support in supports) >= 49


def test_a_trace_finds_the_same():
    traced = jax.jit(lambda y: find_support(y, np.arange(400), (None, None)))
    for draw, (lower, upper, whole) in CASES.values():
        support = traced(1.0 * draw(np.random.default_rng(0)))
        assert support.lower < -1e5 if lower is None else support.lower == lower
        assert support.upper > 1e5 if upper is None else support.upper == upper
        assert float(support.whole) == whole


def test_an_infinite_bound_is_not_looked_for():
    y = np.maximum(np.random.default_rng(0).normal(size=400), 0)
    assert found(find_support(y, np.arange(400), (-np.inf, 9.0))) == (None, 9, False)


def test_stacking_recovers_the_weights_of_a_mixture():
    rng = np.random.default_rng(0)
    y = rng.normal(size=5000) + 3 * (rng.uniform(size=5000) < 0.3)
    logs = stats.norm(np.array([[0], [3], [-4]])).logpdf(y)
    np.testing.assert_allclose(stacking_weights(logs), [0.7, 0.3, 0], atol=0.02)


X = np.linspace(0, 1, 20)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "forest"}, "method must be one of"),
        ({"degree": 3}, "degree is no argument.*name the method"),
        ({"method": "mixture", "degree": 3}, "it takes components, width, steps"),
        ({"method": "mixture", "width": 10**6}, "width is 1,000,000, over the limit"),
        ({"bounds": 0}, r"bounds must be \(lower, upper\)"),
        ({"bounds": (1, 0)}, "lower end below its upper"),
        ({"bounds": (np.nan, 1)}, "lower end below its upper"),
        ({"bounds": (0, 0.5)}, "y is 0.526316 in row 10, outside bounds"),
        ({"bounds": {"z": (0, 1)}}, "bounds names 'z', which is no output"),
        ({"bounds": [(0, 1), (0, 1)]}, "2 pairs for 1 output"),
        ({"x": np.ones(20)}, "every run has the same inputs"),
        ({"y": np.ones((20, 65)), "method": "gp"}, "the number of columns of y is 65"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(arguments, message):
    with pytest.raises(je.InputError, match=message):
        je.fit(**({"x": X, "y": X} | arguments))


def test_the_default_cannot_choose_under_a_trace():
    with pytest.raises(je.InputError, match="give method="):
        jax.jit(lambda y: je.fit(X, y))(X)
