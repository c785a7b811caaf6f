import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxemu as je
from jaxemu import covariance as k
from jaxemu._methods.auto import _process, _stacking
from jaxemu._methods.gp import _data, _dense, _neighbours, _patches, _search, as_member, left_out_runs
from jaxemu._methods.gp._solver import Prior
from jaxemu._model.view import View, map_keys
from support import assert_gradient, assert_lowers_to_cuda, assert_same_off_cpu, round_trip

KEY = jax.random.key(0)


def runs(size, dimension=2, seed=0):
    """Inputs, a mean with a fine ripple, a deviation that varies, and standard normal numbers."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=(size, dimension))
    mean = np.sin(5 * x[:, 0]) * x[:, 1] + 0.2 * np.sin(40 * x[:, 0] + 25 * x[:, 1])
    return x, mean, 0.03 + 0.2 * x[:, 0] ** 2, rng.normal(size=size)


@pytest.fixture(scope="module")
def pair():
    x, mean, _, white = runs(60)
    x, y = np.concatenate([x, x[:9]]), np.concatenate([mean, mean[:9]]) + 0.1 * np.resize(white, 69)
    settings = {"covariance": k.Matern(0.5), "trend": "linear", "noise": True}
    return je.fit_gp(x, y, **settings), je.fit_gp(x, y, **settings, neighbours=64)


NEW = 1.2 * runs(7, seed=1)[0]
CALLS = {
    "quantile": lambda m: m.quantile(NEW, [0.1, 0.5]),
    "report": lambda m: (m.report.log_likelihood, m.report.loo_rmse, m.report.lengthscale),
    "covariance": lambda m: m.epistemic_covariance(NEW, NEW[:3]),
    "left out": lambda m: m.leave_one_out(),
    "update": lambda m: m.update(NEW[:2], [0.3, -0.2]).quantile(NEW, [0.1, 0.5]),
    "suggest": lambda m: m.suggest(KEY, num=2, candidates=NEW),
}


@pytest.mark.parametrize(
    "call", [pytest.param(name, marks=[pytest.mark.slow] * (i > 1)) for i, name in enumerate(CALLS)]
)
def test_with_all_neighbours_it_is_the_dense_solver(pair, call):
    assert [(m.report.solver, getattr(m.report, "neighbours", None)) for m in pair] == [
        ("dense", None),
        ("neighbours", 64),
    ]
    for exact, ours in zip(*(jax.tree.leaves(CALLS[call](model)) for model in pair), strict=True):
        np.testing.assert_allclose(ours, exact, rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_whole_functions_have_the_posteriors_mean_and_covariance(pair):
    dense, near = pair
    new = runs(4, seed=2)[0]
    points = near._columns.read(new)
    draws = jax.jit(jax.vmap(lambda key: near._plausible(key)._mean(points)))(jax.random.split(KEY, 3000))
    exact = np.asarray(dense.epistemic_covariance(new))
    sd = np.sqrt(np.diag(exact))
    assert np.abs((draws.mean(axis=0) - dense.mean(new)) / sd).max() < 0.08
    assert np.abs((np.cov(draws.T) - exact) / np.outer(sd, sd)).max() < 0.12


@pytest.mark.slow
def test_draws_that_share_their_weights_are_those_taken_in_turn(pair):
    view, keys = View(pair[1]), jax.random.split(KEY, 11)
    mean, points = jax.jit(lambda view, points: view.moments(points)[0]), view.columns.read(NEW)
    together, in_turn = (map_keys(lambda key: mean(view.drawn(key), points), keys, m) for m in (view, None))
    assert together.std(axis=0).min() > 0.01
    np.testing.assert_allclose(together, in_turn, atol=1e-7)


@pytest.mark.slow
def test_a_few_neighbours_are_near_the_dense_solver():
    x, mean, _, white = runs(1500)
    settings = {"covariance": k.Matern(0.08, 0.3, nu=1.5), "noise": 0.01, "fixed": True}
    dense, near = (je.fit_gp(x, mean + 0.1 * white, **settings, neighbours=count) for count in (None, 24))
    new = runs(200, seed=1)[0]
    variance = dense.epistemic_variance(new)
    assert np.mean((near.mean(new) - dense.mean(new)) ** 2 / variance) < 0.01
    np.testing.assert_allclose(near.epistemic_variance(new), variance, rtol=0.05)
    assert abs(near.report.log_likelihood - dense.report.log_likelihood) < 0.003 * len(x)
    assert abs(near.report.loo_rmse / dense.report.loo_rmse - 1) < 0.01


def test_the_likelihood_of_patches_is_that_of_a_block_diagonal_matrix():
    x, mean, _, _ = runs(2 * _patches.PATCH)
    x[_patches.PATCH :] += 1e3  # So far apart that the dense matrix has two blocks.
    present, noise = 1.0 * (np.arange(len(x)) % 7 > 0), np.linspace(0.01, 0.1, len(x))
    covariance = k.Matern(np.array([0.2, 0.4]), nu=1.5) + k.Exponential(np.array([0.3, 0.1]))

    x, present, noise = map(jnp.asarray, (x, present, noise))

    def parts(likelihood):
        found = likelihood(Prior(covariance, (), x, present), (mean * present)[:, None], noise)
        return found[:-1], jax.grad(found.linearise(jnp.array([0.7])), (0, 1))(covariance, noise)

    ours, plain = (
        jax.jit(lambda f=f: parts(f))() for f in (_patches.patch_likelihood, _dense.dense_likelihood)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-8), ours, plain)
    assert_same_off_cpu(
        lambda: jax.jit(lambda: parts(_patches.patch_likelihood))(),
        reaches=["jaxemu_kernels.staging.map_together"],
    )


def test_a_model_is_saved_and_is_the_same_off_the_cpu(pair, tmp_path):
    near, new = pair[1], runs(30, seed=3)[0]
    np.testing.assert_array_equal(round_trip(near, tmp_path).variance(new), near.variance(new))
    assert_same_off_cpu(lambda: near.variance(new), reaches=["gp._local.Split.batch", "gp.kriging._each"])
    assert_gradient(lambda x: near.quantile(x, 0.9).sum(), new)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"solver": "vecchia"}, "'auto', 'dense'.*'neighbours'"),
        ({"solver": "dense", "neighbours": 30}, "applies to solver='neighbours' only"),
        ({"neighbours": 0}, "neighbours"),
        ({"neighbours": 10**5}, "over the limit"),
    ],
)
def test_bad_settings_are_named(settings, message):
    for fit in (je.fit_gp, je.fit_hetgp):
        with pytest.raises(je.InputError, match=message):
            fit(*runs(20)[:2], **settings)


def test_too_many_sites_are_refused():
    with pytest.raises(je.InputError, match=r"over the limit.*fit a subset"):
        je.fit_gp(np.arange(2_000_001), np.arange(2_000_001))


@pytest.mark.slow
def test_the_noise_is_learned_from_a_part_of_very_many_sites(monkeypatch):
    monkeypatch.setattr(_neighbours, "_JUDGED", 500)
    monkeypatch.setattr(_neighbours, "_MOST_GUIDED", 0)
    x, *_, white = runs(900, dimension=3)
    mean = np.sin(4 * x.sum(axis=1))
    sd = 0.1 * np.exp(1.5 * mean)  # It follows the level, which only the guide can tell.
    with as_member():
        model = je.fit_hetgp(x[:700], (mean + sd * white)[:700], k.Matern(0.5), neighbours=16)
    assert np.std(np.log(model.noise_variance(x[700:]) / sd[700:] ** 2)) < 0.5
    left = left_out_runs(model)
    assert left.error.shape == (700, 1)
    assert abs(np.mean(left.error**2 < 1.645**2 * (left.epistemic + left.noise)) - 0.9) < 0.035


@pytest.mark.slow
def test_many_sites_choose_it_and_a_fine_ripple_is_interpolated(monkeypatch):
    monkeypatch.setattr(_data, "MAX_DENSE", 2000)
    monkeypatch.setattr(_neighbours, "_JUDGED", 500)
    x, y, *_ = runs(2300)
    model = je.fit_gp(x, y)
    assert model.report.solver == "neighbours"
    new, truth, *_ = runs(250, seed=1)
    np.testing.assert_allclose(model.mean(x[:250]), y[:250], atol=1e-4)
    assert np.std(model.mean(new) - truth) < 5e-4
    assert np.mean((model.mean(new) - truth) ** 2 < 1.645**2 * model.variance(new)) > 0.8


@pytest.mark.slow
def test_categories_and_several_outputs_in_float32(float32):
    def frame(size, seed):
        x, *_, white = runs(size, seed=seed)
        soil = np.random.default_rng(seed).choice(["clay", "sand", "peat"], size)
        y = np.column_stack([(soil == "peat") * x[:, 1], np.sin(9 * x[:, 0])]) + 0.05 * white[:, None]
        return pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "soil": soil}), y

    model = je.fit_hetgp(*frame(250, 0), method="homoscedastic", neighbours=16)
    x, y = frame(1000, 1)
    errors = np.asarray(y - model.mean(x))
    assert errors.std(axis=0).max() < 0.058
    np.testing.assert_allclose(np.std(errors / np.sqrt(model.variance(x)), axis=0), 1, atol=0.15)


@pytest.mark.slow
def test_a_fit_is_differentiable_and_lowers_for_cuda():
    x, mean, _, white = runs(150)

    def upper(y):
        return je.fit_gp(x, y, k.Matern(0.5), noise=True, neighbours=10).quantile(x[:3] + 0.01, 0.9).sum()

    assert_gradient(upper, mean + 0.1 * white, rtol=1e-4)
    x, mean, *_ = runs(3000)
    assert_lowers_to_cuda(lambda y: je.fit_hetgp(x, y, solver="neighbours").variance(x[:3]), mean)


@pytest.mark.slow
def test_the_default_fit_learns_from_all_sites(monkeypatch):
    monkeypatch.setattr(_process, "DENSE_SITES", 256)
    monkeypatch.setattr(_search, "TRAINING_SITES", 256)
    monkeypatch.setattr(_stacking, "_LEAST_RUNS", 10**6)  # The networks have tests of their own.
    x, _, sd, white = runs(1100)
    mean = np.sin(5 * x[:, 0]) * x[:, 1]
    y = mean + sd * white
    model, new = je.fit(x[:600], y[:600]), x[600:]
    assert (model.report.solver, len(model._parts[0].base.leave_one_out().y)) == ("neighbours", 600)
    assert np.std(model.mean(new) - mean[600:]) < 0.03
    assert abs(je.metrics.coverage(model, new, y[600:]) - 0.9) < 0.05
    assert np.mean((model.mean(new) - mean[600:]) ** 2 < 1.645**2 * model.epistemic_variance(new)) > 0.8
    ours, own = model.prior_covariance, model._parts[0].base.prior_covariance
    np.testing.assert_allclose(ours(x[0], x[0]), model.report.prior_sd**2)
    features = np.asarray(model._parts[0]._features(model._columns.read(x[:5])))
    np.testing.assert_allclose(ours.matrix(x[:5]), own.matrix(features), rtol=1e-6)
