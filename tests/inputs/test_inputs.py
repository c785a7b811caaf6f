"""`Inputs` against SciPy's own quantiles, its designs, and the columns that it describes."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxemu as je
from jaxemu._inputs import joint, tfp
from jaxemu._inputs.points import read_points

KEY = jax.random.key(0)
MIXED = {
    "modulus": stats.lognorm(0.1, scale=2e11),
    "load": (1.0, 2.0),
    "soil": {"sand": 0.7, "clay": 0.3},
    "piles": stats.poisson(4),
}


def mixed():
    return je.Inputs(MIXED, correlation={("modulus", "load"): 0.5, ("piles", "load"): -0.4})


def quantiles(law, scores):
    return np.where(scores < 0, law.ppf(special.ndtr(scores)), law.isf(special.ndtr(-scores)))


def test_the_maps_hold_far_into_the_tails():
    pairs = [(law, law) for law in (stats.gumbel_r(3, 2), stats.gamma(0.5), stats.t(3), stats.lognorm(2))]
    pairs += [
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (2 * stats.make_distribution(stats.weibull_min)(c=1.5), stats.weibull_min(1.5, scale=2)),
    ]
    inputs, scores = je.Inputs([given for given, _ in pairs]), np.linspace(-6.9, 6.9, 40)
    noise = np.tile(scores[:, None], len(pairs))
    x = inputs.from_normal(noise)
    np.testing.assert_allclose(x, np.transpose([quantiles(law, scores) for _, law in pairs]), rtol=1e-5)
    np.testing.assert_allclose(inputs.to_normal(x), noise, atol=1e-8)


def test_discrete_laws_have_scipys_quantiles():
    laws = [stats.poisson(4), stats.randint(-2, 5), stats.geom(0.01), stats.binom(9, 0.3)]
    scores = np.linspace(-6.01, 6, 40)
    x = je.Inputs([*laws[:3], stats.Binomial(n=9, p=0.3)]).from_normal(np.tile(scores[:, None], 4))
    np.testing.assert_array_equal(x, np.transpose([quantiles(law, scores) for law in laws]))


@pytest.mark.slow
def test_tfp_laws_in_float32_keep_their_tails(lenient, float32):
    tfd, scores = tfp.distributions(), np.linspace(-6.01, 6, 14)
    pairs = [
        (tfd.Gumbel(3.0, 2.0), stats.gumbel_r(3, 2)),
        (tfd.Weibull(1.5, 2.0), stats.weibull_min(1.5, scale=2)),
        (tfd.TruncatedNormal(0.0, 1.0, 1.0, 3.0), stats.truncnorm(1, 3)),
        (tfd.Poisson(4.0), stats.poisson(4)),
        (tfd.Binomial(9.0, probs=0.3), stats.binom(9, 0.3)),
        (tfd.Bernoulli(probs=0.3), stats.bernoulli(0.3)),
    ]
    x = je.Inputs([given for given, _ in pairs]).from_normal(np.tile(scores[:, None], len(pairs)))
    np.testing.assert_allclose(x, np.transpose([quantiles(law, scores) for _, law in pairs]), rtol=1e-4)


def test_float32_keeps_decades_and_a_large_shift(float32):
    inputs, scores = je.Inputs([stats.loguniform(1e-8, 1e2), (1e7, 1e7 + 1)]), np.linspace(-3, 3, 9)
    columns = read_points(np.array([[1e-8, 1e7], [1e2, 1e7 + 1]])).columns()
    noise = jnp.asarray(np.tile(scores[:, None], 2), jnp.float32)
    np.testing.assert_allclose(
        inputs.from_normal(noise)[:, 0], 1e-8 * 1e10 ** special.ndtr(scores), rtol=1e-4
    )
    points = joint.from_normal(inputs, noise, columns)
    np.testing.assert_allclose(points[:, 1], 2 * special.ndtr(scores) - 1, atol=1e-6)


@pytest.mark.parametrize("design", [je.designs.latin_hypercube, je.designs.sobol])
def test_designs_are_stratified_and_dependent(design):
    x = np.asarray(design(KEY, mixed(), num=1024))
    levels = np.stack([MIXED["modulus"].cdf(x[:, 0]), x[:, 1] - 1])
    np.testing.assert_array_equal(np.sort((1024 * levels).astype(int)), [np.arange(1024)] * 2)
    assert np.corrcoef(special.ndtri(levels))[0, 1] == pytest.approx(0.5, abs=0.06)
    assert abs((x[:, 2] == 0).sum() - 0.7 * 1024) < 1


def test_frames_carry_labels_and_are_read_back(tmp_path):
    je.save(tmp_path / "inputs", mixed())
    inputs = je.load(tmp_path / "inputs")
    x = np.asarray(inputs.sample(KEY, num=50))
    frame = inputs.frame(x)
    assert list(frame.soil) == [["sand", "clay"][int(i)] for i in x[:, 2]]
    assert frame.piles.dtype.kind == "i"
    given = read_points(frame.iloc[:, ::-1], inputs)
    np.testing.assert_array_equal(given.x, x)
    assert given.columns().whole.tolist() == [False, False, True, True]
    assert "sand (0.7), clay (0.3)" in repr(inputs)


def test_columns_learn_levels_without_inputs():
    frame = pd.DataFrame({"soil": ["sand", "clay", "sand"], "n": [1, 2, 5], "load": [0.5, 0.1, 0.2]})
    columns = read_points(frame).columns()
    assert columns.categorical == {0: ("clay", "sand")}
    assert columns.whole.tolist() == [True, True, False]
    for x in (frame, frame.iloc[:, ::-1], frame.to_numpy().tolist(), columns.numbers(frame)):
        np.testing.assert_array_equal(columns.read(x)[:, 0], [1, 0, 1])
    for x in (frame.assign(soil="peat"), [[2, 1, 0.5]], [[0.5, 1, 0.5]]):
        with pytest.raises(je.InputError, match="known levels are 'clay', 'sand'"):
            columns.read(x)
    # Laws that list the levels in another order are matched by label.
    inputs = joint.inputs_for(columns, {"load": (0, 1), "n": range(6), "soil": {"sand": 0.9, "clay": 0.1}})
    assert float(inputs.sample(KEY, num=500)[:, 0].mean()) == pytest.approx(0.9, abs=0.05)


@pytest.mark.slow
def test_gradients_reach_the_laws_parameters(lenient):
    tfd = tfp.distributions()

    def mean(p):
        laws = {"a": tfd.Gamma(p[0], p[1]), "b": (p[1], p[0]), "c": tfd.Weibull(p[0], p[1])}
        return je.Inputs(laws, {("a", "c"): p[2]}).sample(KEY, num=20).prod(axis=1).mean()

    p = np.array([2.5, 1.5, 0.3])
    differences = [(mean(p + step) - mean(p - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(mean))(p), differences, rtol=1e-4)


@pytest.mark.parametrize(
    ("laws", "correlation", "message"),
    [
        ({"a": {"x": 0.5, "y": 0.6}}, None, "sum to 1"),
        ({"a": (2, 1)}, None, "reversed"),
        ({"a": ["x", "x"]}, None, "twice"),
        ({"a": stats.gamma}, None, "family"),
        ({"a": stats.norm(0, -1)}, None, "invalid"),
        ({"a": 3.0}, None, "must be"),
        (MIXED, {("load", "lod"): 0.5}, "'lod'.*'modulus', 'load'"),
        (MIXED, {("load", "soil"): 1.5}, "-1 to 1"),
        (MIXED, 2 * np.eye(4), "diagonal"),
        (MIXED, np.eye(3), "shape"),
        (MIXED, 1.5 * np.eye(4) - 0.5, "positive definite"),
    ],
)
def test_bad_input_names_its_cause(laws, correlation, message):
    with pytest.raises(je.InputError, match=message):
        je.Inputs(laws, correlation)
