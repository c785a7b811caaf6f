"""`fit` on simulators whose laws are known. Nearly all fits have two inputs and about 250 runs, to share their code."""

import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxemu as je
from awkward_designs import DESIGNS, fitted, is_honest, smooth_function
from support import assert_gradient, assert_lowers_to_cuda, round_trip

KEY, RUNS = jax.random.key(0), 250
X = stats.qmc.LatinHypercube(2, rng=0).random(RUNS)
NEW = np.random.default_rng(1).uniform(0.05, 0.95, (512, 2))


def branches(rng, x):
    """Exactly zero, or near 3 + 2 x2, the likelier the larger x1 is."""
    return (rng.uniform(size=len(x)) < 0.1 + 0.8 * x[:, 0]) * (
        3 + 2 * x[:, 1] + 0.3 * rng.normal(size=len(x))
    )


def wave(x):
    return np.sin(4 * x[:, 0]) + x[:, 1] ** 2 - 0.5


@pytest.fixture(scope="module")
def split():
    return je.fit(X, branches(np.random.default_rng(0), X))


def test_it_finds_an_atom_and_leaves_the_gap_between_modes_empty(split):
    assert split.report.simulator == "noisy"
    assert list(split.report.bounds) == [0, np.inf]
    assert len(split.report.members) == len(split.report.weights) == len(split.report.scores) > 1
    assert split.report.weights[0] < 0.1
    negative, positive, large = np.asarray(split.exceedance(NEW, [-1e-9, 0.0, 2.0]))
    assert (negative == 1).all()
    assert np.abs(positive - (0.1 + 0.8 * NEW[:, 0])).mean() < 0.07
    assert (positive - large).mean() < 0.03


def test_its_log_score_is_near_the_true_one_and_what_it_reported(split):
    y, chance = branches(np.random.default_rng(2), NEW), 0.1 + 0.8 * NEW[:, 0]
    truth = np.where(y == 0, np.log1p(-chance), np.log(chance) + stats.norm(3 + 2 * NEW[:, 1], 0.3).logpdf(y))
    score = -float(split.log_prob(NEW, y).mean())
    assert score < 0.2 - truth.mean()
    assert score == pytest.approx(split.report.scores.min(), abs=0.2)


@pytest.mark.slow
def test_draws_have_the_stated_moments_and_the_model_is_saved_and_plotted(split, tmp_path):
    draws, model = np.asarray(split.sample(KEY, NEW[:4], num=20_000)), round_trip(split, tmp_path)
    noise, epistemic = (
        np.asarray(model.noise_variance(NEW[:4])),
        np.asarray(model.epistemic_variance(NEW[:4])),
    )
    assert draws.min() == 0
    np.testing.assert_allclose(draws.mean(axis=0), model.mean(NEW[:4]), atol=0.05)
    np.testing.assert_allclose(draws.var(axis=0), noise + epistemic, rtol=0.05)
    assert ((epistemic > 0) & (epistemic < 0.2 * noise)).all()
    shades = je.plot.density(model).collections[0]
    step = np.diff(shades.get_coordinates()[:2, 0, 1])
    np.testing.assert_allclose(shades.get_array().sum(axis=0) * step, 1, atol=0.005)
    plt.close("all")


@pytest.mark.slow
def test_draws_and_means_are_differentiable_in_x(split):
    def total(x):
        return split.sample(KEY, x, num=3).sum() + split.mean(x).sum()

    assert_gradient(total, NEW[:4], rtol=1e-3)
    assert_lowers_to_cuda(total, NEW[:4])


@pytest.mark.slow
def test_plausible_simulators_surround_the_true_mean(split):
    points = split._columns.read(NEW[:64])
    means = jax.jit(
        lambda m: jax.lax.map(lambda k: m._plausible(k)._mean(points), jax.random.split(KEY, 100))
    )(split)
    lower, upper = np.quantile(means, [0.05, 0.95], axis=0)
    truth = (0.1 + 0.8 * NEW[:64, 0]) * (3 + 2 * NEW[:64, 1])
    assert np.mean((lower < truth) & (truth < upper)) > 0.75
    assert np.mean(upper - lower) < 1.5


def test_a_deterministic_simulator_is_interpolated_and_updated():
    model = je.fit(X[1:], wave(X[1:]))
    assert (model.report.simulator, model.report.members) == ("deterministic", ("Gaussian process",))
    np.testing.assert_allclose(model.mean(NEW), wave(NEW), atol=1e-4)
    far = np.array([[2.5, 2.5]])
    updated = model.update(far, wave(far))
    assert updated.report.runs == RUNS
    assert updated.mean(np.resize(far, NEW.shape))[0] == pytest.approx(wave(far)[0], abs=1e-3)
    with pytest.raises(je.InputError, match=r"y_new must have shape \(1,\)"):
        model.update(far, far)
    kept = dataclasses.replace(model).update(far, wave(far))  # This copy has no runs to fit again.
    assert (kept.report.runs, kept.report.runs_since_fit) == (RUNS, 1)
    assert kept.mean(np.resize(far, NEW.shape))[0] == pytest.approx(wave(far)[0], abs=1e-3)


@pytest.mark.slow
def test_the_bands_of_a_rough_function_hold_from_few_runs():
    def rough(x):
        return (np.abs(4 * x - 2) + np.array([0, 1])).prod(axis=1) - 1

    designs = (stats.qmc.LatinHypercube(2, rng=seed).random(24) for seed in range(8))
    held = [je.metrics.coverage(fitted(je.fit, x, rough(x))[0], NEW, rough(NEW)) for x in designs]
    assert 0.82 < np.mean(held) < 0.98


@pytest.mark.slow
def test_a_polynomial_replaces_the_process_where_it_is_far_better():
    def ripples(x):
        first, second = (np.polynomial.Legendre.basis(7)(2 * column - 1) for column in x.T)
        return first + 0.5 * second

    x = stats.qmc.LatinHypercube(2, rng=0).random(32)
    model = je.fit(x, ripples(x))
    assert (model.report.members[-1], model.report.weights[-1]) == ("polynomial chaos", 1), model.report
    np.testing.assert_allclose(model.mean(NEW), ripples(NEW), atol=1e-6)


def test_a_margin_that_has_not_failed_yet_may_still_fail():
    model = je.fit(X, 2.05 - X.sum(axis=1))
    assert model.mean(1 + NEW)[0] == pytest.approx(0.05 - NEW[0].sum(), abs=1e-2)


def test_a_constant_is_predicted_as_such():
    model = je.fit(X, np.full(RUNS, 7.0))
    np.testing.assert_allclose(model.mean(NEW), 7.0)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_a_normal_output_loses_nothing_against_the_process(seed):
    rng = np.random.default_rng(seed)
    y, fresh = (wave(x) + (0.1 + 0.2 * x[:, 0]) * rng.normal(size=len(x)) for x in (X, NEW))
    ours, theirs = (fitted(fit, X, y)[0].log_prob(NEW, fresh).mean() for fit in (je.fit, je.fit_hetgp))
    assert ours > theirs - 0.02


@pytest.mark.slow
def test_the_mean_of_modes_that_lie_decades_apart_stays_among_the_runs():
    rng, chance = np.random.default_rng(0), 0.1 + 0.8 * NEW[:, 0]
    y = np.where(rng.uniform(size=RUNS) < 0.1 + 0.8 * X[:, 0], 100, 0.1 + X[:, 1]) * rng.lognormal(
        0, 0.15, RUNS
    )
    assert np.sqrt(np.mean((je.fit(X, y).mean(NEW) - 100 * chance) ** 2)) < 12


def test_a_power_law_is_found_and_extrapolated():
    rng, x = np.random.default_rng(0), 10 ** (4 * X - 2)
    model = je.fit(
        pd.DataFrame(x, columns=["a", "b"]), x[:, 0] ** 1.5 / x[:, 1] ** 0.5 * rng.lognormal(0, 0.2, RUNS)
    )
    assert (model.report.transform, model.report.log_inputs) == ("log", ("a", "b"))
    np.testing.assert_allclose(model.quantile([[300.0, 1.0], [0.02, 50.0]], 0.5), [300**1.5, 4e-4], rtol=0.25)


@pytest.mark.slow
def test_the_order_of_rows_and_columns_hardly_matters(split):
    rows = np.random.default_rng(0).permutation(RUNS)
    other = je.fit(X[rows, ::-1], branches(np.random.default_rng(0), X)[rows])
    np.testing.assert_allclose(
        other.exceedance(NEW[:, ::-1], [0, 3, 4]), split.exceedance(NEW, [0, 3, 4]), atol=0.03
    )


@pytest.mark.slow
def test_several_outputs_have_their_own_laws_and_joint_draws():
    def simulator(rng, x):
        z = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], len(x))
        return pd.DataFrame(
            {"faults": stats.poisson(0.3 + x[:, 0]).ppf(stats.norm.cdf(z[:, 0])), "level": z[:, 1]}
        )

    model = je.fit(X, simulator(np.random.default_rng(0), X), bounds={"faults": (0, 20)})
    assert (model.report.outputs, list(model.report.counts)) == (("faults", "level"), [True, False])
    assert model.output_correlation[0, 1] == pytest.approx(0.8, abs=0.08)
    draws, fresh = (
        np.asarray(model.sample(KEY, NEW, num=4)).reshape(-1, 2),
        simulator(np.random.default_rng(1), NEW),
    )
    assert (draws[:, 0] == draws[:, 0].round()).all()
    assert np.corrcoef(draws.T)[0, 1] == pytest.approx(fresh.corr().iloc[0, 1], abs=0.08)
    # Summing the joint law over the counts leaves the second output's own, which is standard normal.
    table = np.stack([np.arange(8.0), np.full(8, 0.5)], axis=1)
    assert np.exp(model.log_prob(np.tile(NEW[0], (8, 1)), table)).sum() == pytest.approx(
        stats.norm.pdf(0.5), rel=0.15
    )


@pytest.mark.slow
def test_categories_are_matched_by_name_and_the_laws_are_kept(tmp_path):
    inputs = je.Inputs({"load": (0.0, 1.0), "soil": ["sand", "clay", "silt"]})
    x = inputs.frame(inputs.sample(KEY, num=30))

    def simulator(x):
        return np.sin(3 * x.load.to_numpy()) - 0.5 + np.where(x.soil == "clay", 1, 0)

    new = pd.DataFrame({"soil": ["clay", "silt"], "load": [0.4, 0.6]})
    for model in je.fit(x.astype({"soil": str}), simulator(x)), je.fit(x, simulator(x), inputs):
        np.testing.assert_allclose(round_trip(model, tmp_path).mean(new), simulator(new), atol=0.02)
        with pytest.raises(je.InputError, match="unknown level 'rock'"):
            model.mean(new.assign(soil="rock"))
        runs = model.suggest(KEY, num=2)
        assert set(np.asarray(runs)[:, 1]) <= {0, 1, 2}
        assert model.update(new, simulator(new)).report.runs == 32
    assert model._columns.inputs.names == ("load", "soil")


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("noise", [0, 0.1])
def test_on_awkward_designs_the_error_is_as_claimed_or_the_fit_warned(design, noise):
    rng = np.random.default_rng([list(DESIGNS).index(design), noise > 0])
    function, x = smooth_function(rng, 2), rng.permutation(DESIGNS[design](rng, RUNS + 512, 2))
    y = function(x) - 0.4 + noise * function(x).std() * rng.standard_t(4, len(x))
    model, warned = fitted(je.fit, x[:RUNS], y[:RUNS])
    error = np.mean((model.mean(x[RUNS:]) - y[RUNS:]) ** 2) / y.var()
    assert warned or is_honest(model.report.error, error, factor=2.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "sizes"),
    [("hetgp", {}), ("pce", {"degree": 3, "q": 1, "terms": 6}), ("glam", {}), ("spce", {})],
)
def test_every_named_method_keeps_to_bounds(method, sizes):
    x = 1e3 + 50 * X
    y = np.clip(X[:, 0] + 0.3 * X[:, 1] + 0.1 * np.random.default_rng(0).normal(size=RUNS), 0, 1)
    model = fitted(je.fit, x, y, method=method, bounds=(0, 1), **sizes)[0]
    quantiles = np.asarray(model.quantile(1e3 + 50 * NEW, [1e-6, 0.5, 1 - 1e-6]))
    assert (quantiles.min(), quantiles.max()) == (0, 1)
    own = np.asarray(model.estimator.quantile(1e3 + 50 * NEW, [1e-6, 0.5, 1 - 1e-6]))
    np.testing.assert_allclose(quantiles, np.clip(own, 0, 1), atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the fit explains little")
def test_a_named_fit_is_the_same_under_jit_and_differentiable():
    x, y = X[:40], np.maximum(wave(X[:40]) + 0.2 * np.random.default_rng(0).normal(size=40), 0)

    def answer(scale):
        model = je.fit(x, y * scale, method="mixture", components=2, width=4, steps=50)
        return model.exceedance(NEW[:2], 0.3).sum()

    scale = 1 + 0.1 * X[:40, 0]
    np.testing.assert_allclose(jax.jit(answer)(jnp.asarray(scale)), answer(scale), rtol=1e-6)
    assert_gradient(answer, scale, rtol=1e-4)


@pytest.mark.slow
def test_a_named_method_joins_several_outputs():
    noise = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], RUNS)
    model = je.fit(X, X + 0.1 * noise, method="pce", degree=1, q=1)
    assert float(model.output_correlation[0, 1]) == pytest.approx(0.8, abs=0.07)
