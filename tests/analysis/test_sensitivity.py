"""Shares of the variance against closed forms, enumeration and quadrature."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxemu as je
from jaxemu._analysis.sensitivity import main_effects
from jaxemu._inputs import joint
from jaxemu._inputs.columns import Columns
from jaxemu._inputs.copulas import VineCopula
from jaxemu._model.predictions import Predictions
from jaxemu._model.predictive import normal
from jaxemu._model.training import keep

KEY = jax.random.key(0)
CUBE = dict.fromkeys("abc", (-np.pi, np.pi))


def ishigami(x):
    return jnp.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * jnp.sin(x[1]) ** 2


def by_definition(values, chances):
    """First-order, total and Shapley shares of a function on a grid of points with these chances."""
    size, chances = values.ndim, chances / chances.sum()
    centred = values - (chances * values).sum()

    def explained(kept):
        others = tuple(set(range(size)) - set(kept))
        return ((chances * centred).sum(others) ** 2 / chances.sum(others)).sum() / (
            chances * centred**2
        ).sum()

    shapley = np.zeros(size)
    for order in itertools.permutations(range(size)):
        shapley[list(order)] += np.diff([explained(order[:k]) for k in range(size + 1)]) / math.factorial(
            size
        )
    rest = [1 - explained(set(range(size)) - {i}) for i in range(size)]
    return np.array([[explained([i]) for i in range(size)], rest, shapley])


def on_grid(function, *axes):
    return np.asarray(function(np.array(np.meshgrid(*axes, indexing="ij"))))


def shares(s):
    return np.array([s.first, s.total, s.shapley])


def ishigami_shares():
    nodes, weights = np.polynomial.legendre.leggauss(24)
    return by_definition(on_grid(ishigami, *[np.pi * nodes] * 3), np.einsum("i,j,k", *[weights] * 3))


def test_ishigami_is_within_tolerance_and_sampling_intervals_hold():
    truth = ishigami_shares()
    s = je.sensitivity(ishigami, CUBE, key=KEY)
    np.testing.assert_allclose(shares(s), truth, atol=0.005)
    assert s.noise == 0
    assert float(s.shapley.sum()) == pytest.approx(1)
    held = []
    for key in jax.random.split(KEY, 100):
        s = je.sensitivity(ishigami, CUBE, key=key, num=2048)
        ends = np.array([s.interval(kind) for kind in ("first", "total", "shapley")])
        held.append(((ends[:, 0] <= truth) & (truth <= ends[:, 1]))[truth > 1e-9])
    assert 0.85 < np.mean(held) < 0.95


def test_interactions_of_any_order_groups_and_outputs():
    def product(x):
        value = x[0] * x[1] * x[2] * (1 + x[3])
        return jnp.stack([value, 0 * value + 3, 1e-20 * x[0]])

    atoms, chances = np.array([-1.0, 0.5, 2.0]), np.array([0.5, 0.3, 0.2])
    inputs = {name: dict(zip(atoms, chances, strict=True)) for name in "abcd"}
    values, weights = on_grid(product, *[atoms] * 4)[0], np.einsum("i,j,k,l", *[chances] * 4)
    s = je.sensitivity(product, inputs, key=KEY, groups={"both": ["a", 1]})
    assert s.names == ("both", "c", "d")
    truth = by_definition(values.reshape(9, 3, 3), weights.reshape(9, 3, 3))
    np.testing.assert_allclose(shares(s)[..., 0], truth, atol=0.005)
    np.testing.assert_allclose(shares(s.overall), shares(s)[..., 0])
    np.testing.assert_allclose(s.shapley[:, 1:], [[0, 1], [0, 0], [0, 0]])
    assert s.interval("total").shape == (2, 3, 3)
    assert "constant in y2" in repr(s)
    assert s.frame().loc[("y1", "c"), "total"] == s.total[1, 0]


@pytest.mark.parametrize("rho", [-0.9, 0.5])
def test_dependent_normal_inputs_have_the_known_shares(rho):
    inputs = je.Inputs([stats.norm(), stats.norm(), stats.norm(0, 2)], {("x2", "x3"): rho})
    s = je.sensitivity(jnp.sum, inputs, key=KEY)
    first, total = [1, (1 + 2 * rho) ** 2, (2 + rho) ** 2], [1, 1 - rho**2, 4 - 4 * rho**2]
    shapley = [1, 1 + 2 * rho + 1.5 * rho**2, 4 + 2 * rho - 1.5 * rho**2]
    np.testing.assert_allclose(shares(s), np.array([first, total, shapley]) / (6 + 4 * rho), atol=0.005)
    assert "read the Shapley" in repr(s)


@pytest.mark.slow
def test_a_dependent_category_tells_only_its_level():
    def function(x):
        return x[0] + x[1] * (1 + x[0])

    scores = np.linspace(-5.99, 5.99, 600)
    density = stats.multivariate_normal(cov=[[1, 0.8], [0.8, 1]]).pdf(
        np.stack(np.meshgrid(scores, scores), -1)
    )
    truth = by_definition(on_grid(function, [0, 1], scores), density.reshape(2, 300, 600).sum(axis=1))
    inputs = je.Inputs({"soil": ["clay", "sand"], "load": stats.norm()}, {("soil", "load"): 0.8})
    np.testing.assert_allclose(
        shares(je.sensitivity(function, inputs, key=KEY, num=2**15)), truth, atol=0.008
    )


@pytest.mark.slow
def test_a_vine_is_conditioned_as_its_density_says():
    def function(x):
        return jnp.exp(-x[0] / 2) + x[1] * x[2] / 2

    # Clayton, Gumbel and Frank pairs, whose tails are far from those of a Gaussian copula.
    pairs = np.array([[3, 0.7, 0.1, 0], [4, 0.6, 0.1, 1], [5, 0.4, 0.1, 0]], float)
    copula = VineCopula(np.array([1.0, 0, 2]), np.array(0.0), pairs, np.eye(3))
    correlation = np.corrcoef(copula.scores(jax.random.normal(KEY, (4000, 3))).T)
    copula = VineCopula(copula.order, copula.drawable, pairs, correlation)
    axes = [np.linspace(-5, 5, 61)] * 3
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 3)
    density = np.exp(copula.log_density(jnp.asarray(points))).reshape(61, 61, 61) + 1e-30
    inputs = joint.assemble(je.Inputs([stats.norm()] * 3).laws, copula, None)
    s = je.sensitivity(function, inputs, key=KEY, num=4096)
    errors = np.abs(shares(s) - by_definition(on_grid(function, *axes), density))
    assert errors.max() < 0.04


class Noisy(je.Emulator):
    """The mean is a + 2 b, and the noise's standard deviation is c. The slope in a is known to within 0.1."""

    _columns: Columns
    slope: jax.Array
    report: je.Report

    def _predictive(self, points):
        return normal(self.slope * points[:, 0] + 2 * points[:, 1], points[:, 2] ** 2)

    def _plausible(self, key):
        slope = self.slope if key is None else self.slope + 0.1 * jax.random.normal(key)
        return Noisy(self._columns, slope, self.report)


def noisy():
    columns = Columns.of(np.zeros(3), np.ones(3), ("a", "b", "c"), np.array([[0, 0, 0], [1, 1, 1.0]]) + 1e-9)
    return Noisy(columns, jnp.ones(()), je.Report("toy", converged=True))


def test_noise_is_a_share_and_the_models_uncertainty_widens_intervals():
    s = je.sensitivity(noisy(), {"c": (0, 1), "b": (0, 1), "a": (0, 1)}, key=KEY)
    np.testing.assert_allclose([*s.shapley, s.noise], np.array([1, 4, 0, 4]) / 9, atol=0.005)
    # The share of a is t² / (t² + 8) for a slope t.
    assert np.diff(s.interval("first")[:, 0])[0] == pytest.approx(2 * 1.645 * 0.1 * 16 / 81, rel=0.3)
    assert "uniform over the data" in repr(je.sensitivity(noisy(), key=KEY))


def test_held_out_errors_beyond_the_models_claim_widen_intervals():
    mean, errors = np.random.default_rng(0).normal(size=(2, 4000))
    doubted = keep(noisy(), None, Predictions(mean + 2 * errors, mean, *np.ones((4, 4000))))
    plain, wide = (np.diff(je.sensitivity(m, key=KEY).interval()[:, 0])[0] for m in (noisy(), doubted))
    assert wide / plain == pytest.approx(2, rel=0.15)


def test_laws_beyond_the_runs_are_reported():
    with pytest.warns(je.AccuracyWarning, match="law of 'b' lies well outside"):
        s = je.sensitivity(noisy(), {"a": (0, 1), "b": (0, 3), "c": (0, 1)}, key=KEY)
    assert "well outside" in repr(s)


@pytest.mark.slow
def test_a_chaos_is_exact_under_its_own_laws_and_sampled_under_others():
    inputs = je.Inputs({"a": stats.norm(1, 2), "b": stats.expon(), "c": (0, 1)})
    x = inputs.frame(je.designs.latin_hypercube(KEY, inputs, num=60))
    y = (x.a * x.b + 0.3 * np.random.default_rng(0).normal(size=60)).rename("y")
    model = je.fit_pce(x, y, inputs, degree=2, q=1)
    s = je.sensitivity(model, key=KEY)
    truth = np.array([[4, 1, 0], [8, 5, 0], [6, 3, 0]]) / 9.09
    assert s.num == 0
    assert "exact" in repr(s)
    np.testing.assert_allclose(shares(s), truth, atol=0.03)
    nearly = {"a": stats.norm(1, 2.001), "b": stats.expon(), "c": (0, 1)}
    sampled = je.sensitivity(model, nearly, key=KEY)
    assert sampled.num > 0
    np.testing.assert_allclose(shares(sampled), shares(s), atol=0.01)
    np.testing.assert_allclose(sampled.interval(), s.interval(), atol=0.02)
    with pytest.warns(je.AccuracyWarning, match="far from independent and uniform"):
        je.sensitivity(je.fit_pce(x, y, degree=2, q=1), key=KEY, num=1024)


@pytest.mark.slow
def test_a_spectral_emulator_gives_its_latent_event_as_noise():
    inputs, events = je.Inputs([(-1, 1)] * 2), np.random.default_rng(0).normal(size=(100, 1))
    x = np.asarray(je.designs.sobol(KEY, inputs, num=16))
    events = (events - events.mean()) / events.std(ddof=1)
    model = je.fit_spectral(x, 2 * x[:, 0] + x[:, 1] * events, inputs, degree=1, latent="gaussian")
    s = je.sensitivity(model, key=KEY)
    assert s.num == 0
    np.testing.assert_allclose([*s.total, s.noise], [0.8, 0, 0.2], atol=0.005)


@pytest.mark.slow
def test_other_targets():
    model, z = noisy(), stats.norm.ppf(0.9)
    np.testing.assert_allclose(je.sensitivity(model, key=KEY, target="variance").total, [0, 0, 1], atol=1e-9)
    s = je.sensitivity(model, key=KEY, target=("quantile", 0.9))
    np.testing.assert_allclose(s.first, np.array([1, 4, z**2]) / (5 + z**2), atol=0.01)
    chance = on_grid(lambda x: stats.norm.sf(2, x[0] + 2 * x[1], x[2]), *[np.linspace(0.01, 0.99, 50)] * 3)
    explained = chance.var() / (chance.mean() * (1 - chance.mean()))
    s = je.sensitivity(model, key=KEY, target=("exceedance", 2.0))
    np.testing.assert_allclose(shares(s), explained * by_definition(chance, np.ones_like(chance)), atol=0.01)
    s = je.sensitivity(lambda x: x[:, None] * x[None, :], [(0, 1)] * 2, key=KEY, target=lambda y: y[1, 1])
    np.testing.assert_allclose(s.shapley, [0, 1], atol=1e-9)


@pytest.mark.slow
def test_gradients_reach_the_function_and_the_laws():
    def share(p):
        return je.sensitivity(
            lambda x: p[0] * x[0] + x[1], [(0.0, 1.0), (0.0, p[1])], key=KEY, num=4096
        ).first[0]

    # The share is p0² / (p0² + p1²).
    np.testing.assert_allclose(jax.jit(jax.grad(share))(jnp.array([1.0, 2.0])), [0.32, -0.16], atol=0.005)


def test_float32_takes_any_scale_and_rounding_is_no_share(float32):
    def function(x):
        return jnp.stack([1e25 * ishigami(x), 1e-25 * ishigami(x), jnp.sin(x[0]) ** 2 + jnp.cos(x[0]) ** 2])

    result = shares(je.sensitivity(function, CUBE, key=KEY))
    np.testing.assert_allclose(result[..., 0], result[..., 1], atol=1e-5)
    assert result[2, 1, 0] == pytest.approx(0.4424, abs=0.005)
    assert not result[..., 2].any()


def test_effects_and_their_pictures():
    inputs = je.Inputs({"a": (0, 1), "b": ["lo", "$hi$"], "c": (0, 1)})
    (a, b, _), _ = main_effects(noisy(), inputs, KEY)
    np.testing.assert_allclose(a.values[:, 0], a.at + 1, atol=0.01)
    np.testing.assert_allclose(b.values[:, 0], [0.5, 2.5], atol=0.01)
    np.testing.assert_allclose(a.half_width[:, 0], 0.1645 * a.at, rtol=0.35)
    figure = je.plot.effects(noisy(), inputs, key=KEY)
    assert [ax.get_xlabel() for ax in figure.axes] == ["b", "a", "c"]
    ax = je.plot.sensitivity(je.sensitivity(noisy(), key=KEY))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "a", "c", "own randomness"]
    for drawn in (figure, ax.figure):
        drawn.canvas.draw()
        pytest.importorskip("matplotlib.pyplot").close(drawn)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inputs": None}, "inputs is needed"),
        ({"inputs": pd.DataFrame({"a": [1.0]})}, "from_data"),
        ({"model": 3}, "emulator or a JAX function"),
        ({"model": lambda x: np.sin(np.asarray(x[0]))}, "jax.numpy"),
        ({"model": lambda x: jnp.log(x[0])}, "NaN"),
        ({"groups": {"g": ["a", "z"]}}, "'z'"),
        ({"groups": {"g": ["a"], "h": ["a", "b"]}}, "twice"),
        ({"target": "median"}, "target must"),
        ({"target": "variance"}, "needs an emulator"),
        ({"target": ("quantile", 95)}, "between 0 and 1"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(je.InputError, match=message):
        je.sensitivity(**{"model": ishigami, "inputs": CUBE, "key": KEY} | arguments)
