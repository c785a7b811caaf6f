"""Nearly every fit here has two inputs and at most 32 sites, so that all share one compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxemu as je
from jaxemu._methods.gp import _search
from jaxemu._methods.gp._families import cross_matrix
from jaxemu._methods.gp._likelihood import Problem, objective
from jaxemu._methods.gp._sites import Groups
from jaxemu.covariance import Gaussian, Matern, PowerExponential
from jaxemu_kernels.staging import kernel
from support import assert_gradient, assert_lowers_to_cuda, compilations, round_trip

RNG = np.random.default_rng(0)
SITES = RNG.uniform(size=(30, 2))
X = RNG.permutation(np.repeat(SITES, RNG.integers(1, 9, size=30), axis=0))
NEW = RNG.uniform(0.1, 0.9, size=(5, 2))
KEY = jax.random.key(0)


def truth(x):
    return np.sin(6 * x[:, 0]) + np.cos(4 * x[:, 1])


def deviation(x):
    return 0.05 * np.exp(2.5 * x[:, 0])


ERRORS = RNG.normal(size=len(X))
Y = truth(X) + deviation(X) * ERRORS
METHODS = ["auto", "pr-se", "er-se", "homoscedastic"]


@pytest.fixture(scope="module")
def het():
    return je.fit_hetgp(X, Y)


@pytest.fixture(scope="module")
def gp():
    return je.fit_gp(SITES, truth(SITES))


@pytest.fixture(scope="module")
def pair():
    second = -truth(X) + deviation(X) * (0.8 * ERRORS + 0.6 * np.random.default_rng(1).normal(size=len(X)))
    y = pd.DataFrame(np.exp(np.stack([Y, second], axis=1)), columns=["drift", "acceleration"])
    return je.fit_hetgp(pd.DataFrame(X, columns=["a", "b"]), y, transform="log")


def dense(covariance, noise, x, y, new, terms=()):
    """Universal kriging on every run: the log likelihood, and the mean and covariance at new points."""
    both = np.concatenate([x, new])
    full, n = np.asarray(covariance.matrix(np.resize(both, (200, 2))))[: len(both), : len(both)], len(x)
    trend = np.column_stack([np.ones(len(both)), both[:, list(terms)]])
    matrix = full[:n, :n] + np.diag(noise)
    system = np.block([[matrix, trend[:n]], [trend[:n].T, np.zeros((trend.shape[1],) * 2)]])
    right = np.concatenate([full[:n, n:], trend[n:].T])
    solution = np.linalg.solve(system, np.concatenate([y, np.zeros(trend.shape[1])]))
    likelihood = stats.multivariate_normal.logpdf(y, trend[:n] @ solution[n:], matrix)
    return likelihood, right.T @ solution, full[n:, n:] - right.T @ np.linalg.solve(system, right)


def assert_close(a, b, tol=1e-8):
    np.testing.assert_allclose(a, b, rtol=tol, atol=tol)


@pytest.mark.parametrize("method", METHODS)
def test_equals_a_dense_computation_on_all_runs(method):
    model = je.fit_hetgp(X, Y, method=method)
    likelihood, mean, covariance = dense(model.prior_covariance, model.noise_variance(X), X, Y, NEW)
    covariance *= getattr(model.report, "epistemic_inflation", 1)
    assert_close(model.mean(NEW), mean)
    assert_close(model.epistemic_covariance(NEW), covariance)
    assert_close(model.variance(NEW), np.diag(covariance) + model.noise_variance(NEW))
    assert_close(model.report.log_likelihood, likelihood)
    assert_close(model.report.error, model.report.loo_rmse**2 / Y.var())
    assert (model.report.converged, model.report.runs, model.report.sites) == (True, len(X), 30)


@pytest.mark.parametrize("method", METHODS[:3])
def test_learns_varying_noise(method):
    model = je.fit_hetgp(X, Y, method=method, iterations=2 if method == "er-se" else 1)
    assert np.abs(np.log(model.noise_variance(X) / deviation(X) ** 2)).mean() < 0.5


def test_constant_noise_scores_as_the_homoscedastic_fit():
    rng, gaps = np.random.default_rng(2), []
    for _ in range(8):
        y, fresh = truth(X) + 0.2 * rng.normal(size=(2, len(X)))
        scores = [np.mean(je.fit_hetgp(X, y, method=m).log_prob(X, fresh)) for m in ("homoscedastic", "auto")]
        gaps.append(scores[0] - scores[1])
    assert np.mean(gaps) < 0.02


def test_known_noise_a_fixed_function_and_a_chosen_trend():
    def k(a, b):
        return 2 * jnp.exp(-((a - b) ** 2).sum() * 4) * (1 + a @ b)

    noise = deviation(X) ** 2 * np.random.default_rng(3).uniform(0.5, 2, len(X))
    model = je.fit_gp(pd.DataFrame(X, columns=["a", "b"]), Y, k, ["b"], noise, fixed=True)
    likelihood, mean, covariance = dense(1 * model.prior_covariance, noise, X, Y, NEW, [1])
    assert_close(model.prior_covariance(X[0], X[1]), k(X[0], X[1]))
    assert_close(model.report.log_likelihood, likelihood)
    assert_close(model.mean(NEW), mean)
    assert_close(model.variance(NEW), np.diag(covariance) + noise.mean())


def test_many_outputs_have_the_student_t_posterior():
    y = np.stack([Y, 5 - 3 * Y**2, np.full(len(X), 7.0)], axis=1)
    with pytest.warns(je.AccuracyWarning, match="not normal"):
        model = je.fit_gp(X, y, Matern([0.3, 0.5]), "linear", noise=True)
    covariance, noise, dof = model.prior_covariance[1], model.noise_variance(X)[:, 1], len(X) - 3
    _, mean, epistemic = dense(covariance, noise, X, y[:, 1], NEW, [0, 1])
    law = stats.t(dof, mean, np.sqrt((np.diag(epistemic) + noise[0]) * (dof - 2) / dof))
    assert_close(model.quantile(NEW, 0.99)[:, 1], law.ppf(0.99))
    assert_close(model.exceedance(NEW, 3.0)[:, 1], law.sf(3.0))
    assert_close(model.quantile(NEW, 0.99)[:, 2], 7)
    assert_close(model.report.lengthscale, covariance.lengthscale)
    # DiazDelaO and Adhikari, Eq. 24: the scale makes the quadratic form N - q - 2.
    matrix, trend = covariance.matrix(X) + np.diag(noise), np.column_stack([np.ones(len(X)), X])
    white = np.linalg.solve(np.linalg.cholesky(matrix), np.column_stack([trend, y[:, 1]]))
    assert_close(np.linalg.lstsq(white[:, :3], white[:, 3])[1], dof - 2)


def test_known_noise_is_kept_and_the_variance_is_fitted():
    model = je.fit_gp(X, 100 * Y, Gaussian(0.3), noise=(100 * deviation(X)) ** 2)
    assert_close(
        model.mean(NEW), dense(model.prior_covariance, (100 * deviation(X)) ** 2, X, 100 * Y, NEW)[1]
    )
    assert 3e3 < model.prior_covariance.variance < 3e5


def test_interpolation(gp):
    assert_close(gp.mean(SITES), truth(SITES), 1e-6)
    assert 0 <= np.min(gp.variance(SITES)) <= np.max(gp.variance(SITES)) < 1e-9
    assert np.abs(gp.mean(NEW) - truth(NEW)).max() < 0.05
    assert np.isfinite(gp.variance(NEW * 1e12)).all()
    slope = jax.jit(jax.grad(lambda x: (gp.quantile(x, 0.9) + gp.exceedance(x, 0.0)).sum()))(SITES)
    assert np.isfinite(slope).all()


def test_leave_one_out_equals_leaving_a_site_out():
    model = je.fit_hetgp(X, Y, method="er-se")
    left, noise = model.leave_one_out(), np.asarray(model.noise_variance(X))
    out = (left.x[4] == X).all(axis=1)
    _, mean, epistemic = dense(model.prior_covariance, noise[~out], X[~out], Y[~out], left.x[4:5])
    assert_close([left.y[4], left.mean[4]], [Y[out].mean(), mean[0]])
    assert_close(left.variance[4], epistemic[0, 0] + noise[out][0] / out.sum())


@pytest.mark.parametrize(
    "build",
    [
        lambda: _search.automatic(2, 32, None),
        lambda: PowerExponential([1.0, 2.0]),
        lambda: Gaussian([1.0, 2.0]) + Matern([0.5, 0.5], nu=1.5),
    ],
)
def test_hand_written_gradient(build):
    sites = Groups.of(X).sites(X, np.stack([Y, Y**2], axis=1))
    problem = Problem(build(), sites, jnp.linspace(0.5, 2, 32), (1,))
    position = np.random.default_rng(4).normal(size=len(problem.names)) / 2
    compiled = kernel()(objective)
    steps = 1e-5 * np.eye(len(position))
    slopes = [(compiled(position + s, problem)[0] - compiled(position - s, problem)[0]) / 2e-5 for s in steps]
    assert_close(compiled(position, problem)[1], slopes, 1e-6)


def test_large_designs_are_screened_and_trained_on_subsets(monkeypatch):
    monkeypatch.setattr(_search, "SCREENING_SITES", 32)
    x = np.random.default_rng(5).uniform(size=(48, 2))
    y = truth(x) + 0.05 * ERRORS[:48]
    screened = je.fit_gp(x, y, noise=True)
    assert_close(je.fit_gp(x[::-1, ::-1], y[::-1], noise=True).mean(NEW[:, ::-1]), screened.mean(NEW), 1e-6)
    monkeypatch.setattr(_search, "TRAINING_SITES", 32)
    for model in (screened, je.fit_gp(x, y, noise=True)):
        assert model.report.sites == 48
        assert np.abs(model.mean(NEW) - truth(NEW)).max() < 0.15


def test_update_equals_conditioning_on_all_runs(het):
    x, y = np.concatenate([NEW[:2], NEW[:1], X[:2]]), np.arange(5.0)
    model, every = het.update(x, y), np.concatenate([X, x])
    noise = np.concatenate([het.noise_variance(X), het.noise_variance(x)])
    _, mean, covariance = dense(het.prior_covariance, noise, every, np.concatenate([Y, y]), NEW)
    assert_close(model.mean(NEW), mean)
    assert_close(model.epistemic_variance(NEW), np.diag(covariance) * het.report.epistemic_inflation)
    assert (model.report.runs, model.report.sites) == (len(X) + 5, 32)


def test_update_of_an_interpolating_fit(gp):
    assert_close(gp.update(NEW[:2], [3.0, 4.0]).mean(NEW)[:2], [3, 4], 1e-4)
    with pytest.raises(je.InputError, match="noise=True"):
        gp.update(SITES[:2], [3.0, 4.0])


def test_suggest_picks_the_run_that_removes_most_variance(het):
    def left(point):
        return np.mean(het.update(point[None], [0.0]).epistemic_variance(NEW))

    best = het.suggest(KEY, num=1, candidates=NEW)[0]
    assert left(best) <= 1.01 * min(map(left, np.concatenate([NEW, SITES])))
    assert (np.concatenate([NEW, SITES]) == best).all(axis=1).any()


def test_suggest_both_explores_and_replicates(het):
    runs = het.suggest(KEY, num=40)
    assert ((runs >= X.min(axis=0)) & (runs <= X.max(axis=0))).all()
    assert 30 < len(np.unique(np.concatenate([SITES, runs]), axis=0)) < 70


@pytest.mark.usefixtures("lenient")
@pytest.mark.slow
def test_outputs_are_correlated(pair):
    assert abs(pair.output_correlation[0, 1] - 0.8) < 0.2
    draws = np.asarray(pair.sample(KEY, NEW, num=20_000))
    assert abs(np.corrcoef(np.log(draws[:, 0]).T)[0, 1] - pair.output_correlation[0, 1]) < 0.02
    np.testing.assert_allclose(draws.mean(axis=0), pair.mean(NEW), rtol=0.02)
    np.testing.assert_allclose(draws.var(axis=0), pair.variance(NEW), rtol=0.1)
    swapped = pd.DataFrame(draws[0, :, ::-1], columns=["acceleration", "drift"])
    law = pair.distribution(NEW)
    assert tuple(law.batch_shape) == (5,)
    assert_close(pair.log_prob(NEW, swapped), jax.jit(law.log_prob)(draws[0]))
    assert_close(pair.exceedance(NEW, -1.0), 1)
    assert pair.update(NEW[:2], draws[0, :2]).report.sites == 32


@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize("name", ["gp", "het"])
def test_the_law_is_consistent(name, request, tmp_path):
    model = round_trip(request.getfixturevalue(name), tmp_path)
    upper = np.asarray(model.quantile(NEW, 0.9))
    assert_close(np.diag(model.exceedance(NEW, upper)), 0.1)
    assert_close(model.log_prob(NEW, upper), jax.jit(model.distribution(NEW).log_prob)(upper))
    assert abs((np.asarray(model.sample(KEY, NEW, num=4000)) > upper).mean() - 0.1) < 0.01


def predictions(model, x):
    return (model.variance(x) + model.exceedance(x, 0.7) + model.sample(KEY, x, num=1)[0]).sum()


@pytest.mark.slow
def test_gradients_in_the_points_and_the_model(pair):
    assert_gradient(lambda both: predictions(*both), (pair, np.concatenate([NEW, X[:2]])), step=1e-8)
    assert_lowers_to_cuda(predictions, pair, NEW)


@pytest.mark.slow
def test_the_default_fit_is_differentiable_in_its_data():
    def result(x, y):
        return je.fit_hetgp(x, y).quantile(NEW, 0.9).sum()

    # Replicates move together, and so stay replicates.
    x, y = X[:32], truth(X[:32]) + 0.01 * np.exp(4 * X[:32, 0]) * ERRORS[:32]
    assert je.fit_hetgp(x, y).report.noise == "varying"
    dx, dy = np.sin(9 * x), ERRORS[32:64]
    value, (by_x, by_y) = jax.jit(jax.value_and_grad(result, (0, 1)))(x, y)
    ahead, behind = (result(x + h * dx, y + h * dy) for h in (1e-6, -1e-6))
    assert_close(value, result(x, y))
    np.testing.assert_allclose(np.vdot(by_x, dx) + np.vdot(by_y, dy), (ahead - behind) / 2e-6, rtol=1e-5)


@pytest.mark.slow
def test_a_mapped_fit_equals_separate_fits():
    ys = truth(X) + 0.2 * np.random.default_rng(6).normal(size=(8, len(X)))
    models = jax.jit(jax.vmap(lambda y: je.fit_gp(X, y, noise=True)))(ys)
    for index, y in enumerate(ys):
        model = jax.tree.map(lambda leaf, index=index: np.asarray(leaf)[index], models)
        assert_close(model.mean(NEW), je.fit_gp(X, y, noise=True).mean(NEW), 1e-7)


@pytest.mark.parametrize("method", METHODS[:3])
def test_fits_lower_to_cuda(method):
    def step(x, y):
        model = je.fit_hetgp(x, y, method=method)
        return model.update(model.suggest(KEY, num=2), y[:2]).mean(x)

    assert_lowers_to_cuda(step, X[:32], np.stack([Y[:32], -Y[:32]], axis=1))


def test_a_similar_size_compiles_nothing(het):
    with compilations() as names:
        je.fit_hetgp(X[:-20], Y[:-20])
    assert not names


def awkward_units(x):
    return x * [1e-6, 1] + [0, 1e7]


def test_order_and_units_do_not_matter(het):
    model = je.fit_hetgp(awkward_units(X)[::-1, ::-1], 1e-9 * Y[::-1])
    assert_close(1e9 * model.quantile(awkward_units(NEW)[:, ::-1], 0.9), het.quantile(NEW, 0.9), 1e-5)
    np.testing.assert_allclose(model.report.lengthscale[::-1], het.report.lengthscale * [1e-6, 1], rtol=1e-4)


def test_float32(het):
    expected = np.asarray(het.quantile(NEW, 0.9))
    with jax.enable_x64(False):
        model = je.fit_hetgp(awkward_units(X), 1e-9 * Y)
        upper = model.quantile(awkward_units(NEW), 0.9)
        assert upper.dtype == np.float32
        assert_close(1e9 * np.asarray(upper), expected, 0.01)
        assert_close(je.fit_gp(SITES, truth(SITES)).mean(NEW), truth(NEW), 0.05)


@pytest.mark.parametrize("method", METHODS)
def test_constant_outputs_and_replicates_that_agree(method):
    flat = je.fit_hetgp(X, np.full(len(X), 0.3), method=method)
    assert_close(flat.quantile(NEW, 0.9), 0.3)
    exact = je.fit_hetgp(X + 1e-12 * ERRORS[:, None], truth(X), method=method)
    assert exact.report.sites == 30
    assert_close(exact.quantile(X[:5], 0.9), truth(X[:5]), 1e-4)


def test_a_constant_input_and_missing_outputs_are_reported():
    x = pd.DataFrame({"a": X[:, 0], "idle": 3.0})
    model = je.fit_hetgp(x, np.where(np.arange(len(X)) < 2, np.nan, Y))
    assert (model.report.ignored, model.report.missing) == (("idle",), 2)
    assert_close(model.variance(NEW), model.variance(NEW * [1, 50]))


def test_two_runs_fit():
    for model in (je.fit_gp(SITES[:2], [0, 1]), je.fit_hetgp(SITES[:2], [0, 1])):
        assert np.isfinite(model.quantile(NEW, 0.9)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.fit_hetgp(SITES, truth(SITES), method="pr-se"), "needs replicates.*er-se"),
        (lambda: je.fit_hetgp(X, np.arange(len(X)) != 3, transform="log"), "positive.*row 3"),
        (lambda: je.fit_hetgp(np.ones((5, 2)), Y[:5]), "singular design"),
        (lambda: je.fit_hetgp(X[:, [0, 0]], Y, trend="linear"), "singular design.*drop"),
        (lambda: je.fit_hetgp(X, Y, method="best"), "method must be"),
        (lambda: je.fit_hetgp(X, Y, iterations=2), "er-se"),
        (lambda: je.fit_gp(X, Y), "noise=True"),
        (lambda: je.fit_gp(X, Y, noise=0.0), "noise=True"),
        (lambda: je.fit_gp(X, Y, noise=-1.0), "at least 0"),
        (lambda: je.fit_gp(X, Y, noise=[1, 2]), "one variance for each"),
        (lambda: je.fit_gp(X, Y, trend="quadratic"), "trend must be"),
        (lambda: je.fit_gp(X, Y, trend=[2]), "no input"),
        (lambda: je.fit_gp(X, Y, fixed=True), "needs covariance"),
        (lambda: je.fit_gp(np.arange(10_001), np.arange(10_001), solver="dense"), "over the limit"),
        (lambda: je.fit_gp(SITES, Y[:30], lambda a, b: 1 - 9 * abs(a - b).max()), "not positive definite"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(je.InputError, match=message):
        call()


def test_plots(het, pair):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    line = je.plot.bands(pair, along="b", output="acceleration").lines[0]
    middle = (SITES[:, 0].min() + SITES[:, 0].max()) / 2
    points = np.column_stack([np.full(len(line.get_xdata()), middle), line.get_xdata()])
    assert_close(line.get_ydata(), pair.quantile(points, 0.5)[:, 1])
    noise = je.plot.noise(het).lines[0].get_ydata()
    assert noise[-1] > 3 * noise[0]
    promised, held = je.plot.calibration(het, X, Y).lines[-1].get_data()
    assert np.abs(promised - held).max() < 0.15
    curve, runs = je.plot.exceedance(het, X, [-1, 0, 1], reference=Y).lines
    assert_close(curve.get_ydata(), runs.get_ydata(), 0.06)
    with pytest.raises(je.InputError, match="no column 'c'"):
        je.plot.bands(pair, along="c")
    pyplot.close("all")


@pytest.mark.parametrize(
    "make", [Gaussian, lambda s: Matern(s, 2.0, nu=1.5), lambda s: Matern(s, 2.0, nu=3.5, separable=True)]
)
def test_a_named_covariance_predicts_through_its_own_matrix_and_slopes(make):
    rng = np.random.default_rng(3)
    points, weights = rng.normal(size=(5, 2)), rng.normal(size=(3, 5))

    def result(matrix, covariance, x):
        return jax.value_and_grad(lambda k, x: (weights * matrix(k, x[:3], x)).sum(), (0, 1))(covariance, x)

    both = jax.jit(lambda k, x: [result(f, k, x) for f in (cross_matrix, lambda k, a, b: k.matrix(a, b))])
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), *both(make([0.7, 1.3]), points))
