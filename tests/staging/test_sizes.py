"""Calls at new numbers of points seldom compile, and give what they would without padding."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxemu as je
from saved.make import kept
from support import compilations

X = np.random.default_rng(0).uniform(0.1, 0.9, (300, 2))
KEY = jax.random.key(0)
SIZES = np.linspace(100, 300, 40).astype(int)


@functools.cache
def model(name):
    covariance = je.covariance.Matern(1.0)
    if name == "process":
        return je.fit_gp(X[-20:], np.sin(3 * X[-20:, 0]), covariance, fixed=True)
    if name == "realisations":
        box = je.domains.Box([0, 0], [1, 1])
        return je.emulate_field(lambda x: np.sin(x.T), box, key=KEY, num=12, covariance=covariance)
    if name == "nugget":
        return je.random_field(covariance + je.covariance.Nugget(0.1), je.domains.Grid((4, 4), 0.3))
    return kept(name)


def runs(fitted, x):
    """Values in the shape of `fitted.mean(x)`, which belong to the points."""
    outputs = fitted._output_shape
    values = 1 + np.multiply.outer(np.asarray(x)[:, 0], np.ones(outputs))
    return values.T if fitted._points_last else values


CALLS = {
    "quantile": lambda m, x: m.quantile(x, [0.1, 0.9]),
    "exceedance": lambda m, x: m.exceedance(x, 1.0),
    "log_prob": lambda m, x: m.log_prob(x, runs(m, x)),
    "sample": lambda m, x: m.sample(KEY, x, num=3),
    "realize": lambda m, x: m.realize(np.asarray(m.sample_latent(KEY, num=1))[0], x),
    "distribution": lambda m, x: m.distribution(x),
    "third_cumulant": lambda m, x: m.third_cumulant(x, x, x),
    "encode": lambda m, x: m.encode(np.multiply.outer(np.asarray(x)[:, 0], np.ones((4, 4)))),
    "coverage": lambda m, x: je.metrics.coverage(m, x, runs(m, x)),
    "crps": lambda m, x: je.metrics.crps(m, x, runs(m, x)),
    "log_score": lambda m, x: je.metrics.log_score(m, x, runs(m, x)),
}
# Each route from a public call to a kernel, on one model that takes it.
QUICK = {
    "hetgp": "mean variance quantile sample epistemic_covariance coverage crps",
    "pce": "exceedance log_prob log_score distribution",
    "spectral": "covariance realize trajectories sample",
    "tt-field": "modes third_cumulant",
    "tt-train": "__call__",
    "law-gaussian": "transform",
}
SLOW = {
    "process": "sample",
    "realisations": "mean log_prob distribution",
    "curves": "sample band",
    "kl-rotated": "mean",
    "kpca-continuous": "mean realize encode",
    "nugget": "mean",
    "random-grid": "sample realize",
    "random-mapped": "realize",
    "random-correlated": "sample realize",
}
CASES = [
    pytest.param(name, call, marks=marks)
    for table, marks in ((QUICK, ()), (SLOW, pytest.mark.slow))
    for name, calls in table.items()
    for call in calls.split()
]


@pytest.mark.parametrize(("name", "call"), CASES)
def test_sizes_that_are_near_share_their_code_and_their_values(name, call):
    function = functools.partial(CALLS.get(call, lambda m, x: getattr(m, call)(x)), model(name))
    whole = function(X[:128])
    with compilations() as names:
        part = function(X[:100])
        function(jax.device_put(X[:111]))
    assert not names
    if call == "distribution":
        assert 100 in part.batch_shape
        part, whole = (jax.tree.leaves(law)[0] for law in (part, whole))
    assert isinstance(part, jax.Array)
    assert part.shape == tuple(100 if size == 128 else size for size in whole.shape)
    # The draws of a process, and those between the nodes of a field, depend on all the points.
    if part.ndim and (call != "sample" or name in ("hetgp", "spectral", "curves")):
        np.testing.assert_allclose(
            part, np.asarray(whole)[tuple(map(slice, part.shape))], rtol=1e-9, atol=1e-12
        )


@pytest.mark.parametrize(
    ("name", "call"),
    [("hetgp", "quantile"), ("pce", "log_score"), ("spectral", "sample"), ("spectral", "covariance")],
)
def test_forty_sizes_compile_five_times_at_most(name, call):
    function = CALLS.get(call, lambda m, x: getattr(m, call)(x))
    model(name).mean(X[:1])
    # Under a setting that no other test uses, none of the code is there yet.
    with jax.numpy_rank_promotion("warn"), compilations() as names:
        for size in SIZES:
            function(model(name), X[:size])
    assert 2 <= len([name for name in names if name != "jit(iota)"]) <= 5


@pytest.mark.parametrize(
    "name",
    ["pce", "spectral", *(pytest.param(name, marks=pytest.mark.slow) for name in ("process", "random-grid"))],
)
def test_a_key_gives_the_same_draws_under_jit(name):
    def draw(key):
        return model(name).sample(key, X[:100], num=3)

    np.testing.assert_allclose(draw(KEY), jax.jit(draw)(KEY), rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_padding_leaves_the_joint_law_of_a_process_as_it_is():
    process, x = model("process"), X[:9]
    covariance = np.asarray(process.epistemic_covariance(x)) + np.diag(process.noise_variance(x))
    unit = np.sqrt(np.outer(*[covariance.diagonal()] * 2))
    draws = np.asarray(process.sample(KEY, x, num=20_000))
    np.testing.assert_allclose(np.cov(draws.T) / unit, covariance / unit, atol=0.05)


def test_scores_and_input_laws_compile_nothing_for_a_near_size():
    inputs = je.Inputs([stats.norm(), stats.uniform()])

    def everything(x):
        moments = x[:, 0], x[:, 1]
        inputs.to_normal(inputs.from_normal(x))
        je.metrics.marginal_error(x.T, x.T + 1)
        je.metrics.covariance_error(x @ x.T, np.eye(len(x)))
        for score in ("lognormal_divergence", "median_correlation", "dispersion_correlation"):
            getattr(je.metrics, score)(moments, moments[::-1])
        return np.asarray(inputs.sample(KEY, num=len(x)))

    whole = everything(X[:128])
    with compilations() as names:
        np.testing.assert_array_equal(everything(X[:100]), whole[:100])
    assert not names


@pytest.mark.slow
def test_one_more_point_each_time_compiles_once_an_octave():
    fitted = model("hetgp")
    with compilations() as names:
        for size in range(1, 257):
            fitted.mean(X[:size]), fitted.variance(X[:size]), fitted.quantile(X[:size], 0.9)
    assert len(names) <= 3 * 9
