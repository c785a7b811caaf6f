"""Curves in one input: noisy, short, gappy, degenerate, real, and under transformations."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxemu as je
from support import assert_gradient, assert_lowers_to_cuda, public_data

X, NEW = np.linspace(-1, 1, 20), np.linspace(-0.9, 0.9, 7)


def parabolas(x, count=32, noise=0.1, seed=0):
    """Mean 1 + x², and covariance 1 + x x' / 4."""
    rng = np.random.default_rng(seed)
    y = 1 + x**2 + rng.normal(size=(count, 1)) + 0.5 * rng.normal(size=(count, 1)) * x
    return y + noise * rng.normal(size=y.shape)


def fit(x, y, **options):
    return je.fit_spectral(x, y, **{"latent": "gaussian", **options})


def test_noise_counts_in_new_runs_but_not_in_the_smooth_field():
    field = fit(X, parabolas(X, noise=0.3))
    assert field.report.noise_sd == pytest.approx(0.3, rel=0.1)
    np.testing.assert_allclose(field.variance(NEW) - np.diag(field.covariance(NEW)), 0.09, rtol=0.25)
    key = jax.random.key(0)
    scatter = field.sample(key, NEW, num=4000) - field.realize(field.sample_latent(key, num=4000), NEW)
    np.testing.assert_allclose(np.cov(scatter.T), 0.09 * np.eye(7), atol=0.02)


@pytest.mark.parametrize("selection", ["joint", "separate"])
def test_short_trajectories_are_pooled(selection):
    rng = np.random.default_rng(1)
    x, lengths = rng.uniform(-1, 1, (512, 8)), rng.integers(1, 9, 512)
    y = parabolas(x, 512)
    field = fit(
        [a[:n] for a, n in zip(x, lengths, strict=True)],
        [a[:n] for a, n in zip(y, lengths, strict=True)],
        selection=selection,
        terms=None if selection == "joint" else 3,
    )
    np.testing.assert_allclose(field.mean(NEW), 1 + NEW**2, atol=0.15)
    np.testing.assert_allclose(field.covariance(NEW), 1 + np.outer(NEW, NEW) / 4, atol=0.15)
    assert field.report.noise_sd == pytest.approx(0.1, rel=0.2)


def test_gaps_are_counted_and_filled():
    whole = parabolas(X, noise=0)
    y = np.where(np.random.default_rng(0).uniform(size=whole.shape) < 0.1, np.nan, whole)
    y[4] = np.nan
    field = fit(X, y)
    assert (field.report.missing, field.report.trajectories) == (np.isnan(y).sum(), 31)
    np.testing.assert_allclose(np.delete(field.trajectories(X), 4, 0), np.delete(whole, 4, 0), atol=1e-8)


def test_no_more_modes_than_the_rank():
    field = fit(X, parabolas(X, noise=0), modes=5)
    assert field.eigenvalues.shape == (2,)
    assert field.report.modes < field.report.requested_modes == 5
    assert fit(X, parabolas(X, 2), modes=5).report.modes == 1


@pytest.mark.parametrize("curve", [np.full(20, 0.3), X**2])
def test_identical_trajectories_have_no_variance(curve):
    field = je.fit_spectral(X, np.tile(curve, (32, 1)))
    assert field.report.modes == 0
    np.testing.assert_allclose(field.quantile(X, [0.1, 0.9]), [curve, curve], atol=1e-12)
    np.testing.assert_allclose(field.sample(jax.random.key(0), X, num=1)[0], curve, atol=1e-12)
    assert field.sobol().first[0] == float(np.ptp(curve) > 0)
    assert np.isfinite(jax.grad(lambda x: field.exceedance(x, 0.5).sum())(X)).all()


def test_every_layout_of_the_same_data_gives_the_same_field():
    y = np.round(100 * parabolas(X)).astype(int)
    expected = fit(X, y.astype(float)).trajectories(NEW)
    frames = [pd.DataFrame({"t": X})] * 32
    for x, values in [
        (X.tolist(), y.tolist()),
        (np.tile(X, (32, 1)), y),
        (frames, list(y)),
        (X[:, None], pd.DataFrame(y)),
    ]:
        np.testing.assert_array_equal(fit(x, values).trajectories(NEW), expected)


def test_units_do_not_matter_in_float32():
    y = parabolas(X)
    expected = np.asarray(fit(X, y).quantile(NEW, 0.9))
    with jax.enable_x64(False):
        field = fit(X + 1e7, 1e-9 * y)
        np.testing.assert_allclose(field.quantile(NEW + 1e7, 0.9), 1e-9 * expected, rtol=1e-4)
        assert np.isfinite(field.variance(NEW * 1e30)).all()


@pytest.mark.parametrize("selection", ["joint", "separate"])
@pytest.mark.slow
def test_a_fit_of_given_sizes_is_traceable(selection):
    options = {"degree": 3, "q": 1.0, "terms": 3, "modes": 2, "selection": selection}
    sets = np.stack([parabolas(X, seed=seed) for seed in range(8)])

    def risk(data):
        return fit(*data, **options).quantile(NEW, 0.9).sum()

    if selection == "joint":
        np.testing.assert_allclose(
            jax.jit(jax.vmap(lambda y: risk((X, y))))(sets), [risk((X, y)) for y in sets]
        )
    assert_gradient(risk, (X, sets[0]))
    assert_lowers_to_cuda(risk, (X, sets[0]))
    with pytest.raises(je.InputError, match="give latent="):
        jax.jit(lambda y: je.fit_spectral(X, y, **options).mean(X))(sets[0])


def long_table(name):
    table = je.io.read_table(public_data(name))
    groups = [group.to_numpy(float) for _, group in table.groupby(table.columns[0])]
    return [group[:, 1] for group in groups], [group[:, 2] for group in groups]


def weather(name):
    table = je.io.read_table(public_data(name)).to_numpy(float)
    return [table[:, 0]] * 35, list(table[:, 1:].T)


@pytest.mark.parametrize(
    ("read", "name"),
    [
        (long_table, "cd4/cd4.csv"),
        (long_table, "medfly/medfly25.csv"),
        (weather, "canadian_weather/temperature.csv"),
    ],
)
@pytest.mark.slow
def test_the_band_holds_held_out_real_trajectories(read, name):
    x, y = read(name)
    inside = []
    for fold in range(5 if len(y) < 100 else 1):
        train = [r for r in range(len(y)) if r % 5 != fold]
        field = je.fit_spectral([x[r] for r in train], [y[r] for r in train])
        sites, where = np.unique(np.concatenate(x[fold::5]), return_inverse=True)
        lower, upper = np.asarray(field.quantile(sites, [0.05, 0.95]))[:, where]
        inside.extend((lower <= np.concatenate(y[fold::5])) & (np.concatenate(y[fold::5]) <= upper))
    assert 0.85 <= np.mean(inside) <= 0.95


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (X[:19], parabolas(X), r"32 trajectories of 20 values, but x has shape \(19,\)"),
        (X, parabolas(X).T, "20 trajectories of 32 values"),
        ([X, X[:5]], [X, X[:4]], r"x\[1\] has 5 points but y\[1\] has 4"),
        ([X, X[:5], X], [X, X[:5]], "3 designs but y has 2"),
        (X, [X, X[:5]], "5 to 20 values"),
        (np.r_[np.nan, X[1:]], parabolas(X), "x has NaN in row 0"),
        (X, np.r_[[X], [X + np.inf]], "y has an infinite value"),
        (X, X, "one trajectory"),
        (X, [X], "one trajectory"),
        (X, [X, X * np.nan], "values in 1 of its 2"),
        (X, [], "y is empty"),
    ],
)
def test_bad_input_is_named(x, y, message):
    with pytest.raises(je.InputError, match=message):
        je.fit_spectral(x, y)


def test_figures_show_the_model_and_keep_names_as_text():
    from matplotlib import pyplot

    y = parabolas(X)
    field = fit(pd.DataFrame({"$x_1^$": X}), y)
    ax = je.plot.trajectories(field, num=3)
    np.testing.assert_allclose(ax.lines[-1].get_ydata()[[0, -1]], field.mean([-1, 1]))
    assert len(je.plot.modes(field).axes) == field.report.modes
    assert je.plot.sobol(field).patches[0].get_height() == field.sobol().first[0]
    density = je.plot.marginals(field, X[:1], y[:, :1]).lines[0]
    assert np.trapezoid(density.get_ydata(), density.get_xdata()) == pytest.approx(1, abs=0.01)
    je.plot.latent_pairs(field)
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()  # This fails on a name that is read as mathematics.
    pyplot.close("all")


def test_a_smooth_function_on_one_small_design_gets_no_wild_terms():
    def smooth(x):
        return np.exp(0.4 * x.sum(axis=1)) + np.sin(2 * x[:, 0]) * x[:, 1]

    new = np.random.default_rng(0).uniform(-0.9, 0.9, (200, 5))
    for n in range(50, 57):
        x = np.random.default_rng(n).uniform(-1, 1, (n, 5))
        field = fit(x, smooth(x) + np.linspace(-1, 1, 8)[:, None])
        assert np.mean((np.asarray(field.mean(new)) - smooth(new)) ** 2) < 0.2 * smooth(new).var()
