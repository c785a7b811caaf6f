"""Awkward numbers, for each of the methods that are fitted to runs."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxemu as je

RNG = np.random.default_rng(0)
X, NEW = RNG.uniform(-1, 1, (32, 2)), RNG.uniform(-0.8, 0.8, (32, 2))
SMOOTH = np.sin(2 * X[:, 0]) + X[:, 0] * X[:, 1]
NOISE = 0.1 * RNG.normal(size=(16, 32))
# Each method with its outputs, whose last axis counts the rows of X.
METHODS = {
    "pce": (je.fit_pce, SMOOTH + NOISE[0]),
    "spectral": (
        lambda x, y: je.fit_spectral(x, y, latent="gaussian"),
        SMOOTH + RNG.normal(size=(16, 1)) + RNG.normal(size=(16, 1)) * X[:, 1] + NOISE,
    ),
    "gp": (lambda x, y: je.fit_gp(x, y, noise=True), SMOOTH + NOISE[0]),
    "hetgp": (je.fit_hetgp, SMOOTH + NOISE[0]),
}
every_method = pytest.mark.parametrize(("fit", "y"), METHODS.values(), ids=METHODS)
polynomials = pytest.mark.parametrize(("fit", "y"), list(METHODS.values())[:2], ids=list(METHODS)[:2])


def law(model, x=NEW):
    return np.array([model.mean(x), np.sqrt(np.asarray(model.variance(x)))])


@every_method
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_order_and_units_do_not_matter(fit, y, seed):
    rng = np.random.default_rng(seed)
    rows, unit, level = rng.permutation(32), 10.0 ** rng.integers(-9, 10), 100 * rng.normal()
    scale, shift = [([1e-6, 2e11], 0), (1, [0, 1e7]), (1e300, 0)][seed]

    def moved(x):
        return (x * scale + shift)[:, ::-1]

    model = fit(moved(X)[rows], unit * (level + np.flip(y, range(y.ndim - 1))[..., rows]))
    np.testing.assert_allclose(law(model, moved(NEW)) / unit - [[level], [0]], law(fit(X, y)), atol=1e-6)


@every_method
def test_integers_lists_and_reordered_frames_are_floats_in_order(fit, y):
    x, y = np.round(1000 * X), np.round(1000 * y)
    expected = law(fit(x, y), 1000 * NEW)
    np.testing.assert_array_equal(law(fit(x.astype(np.int16), y.astype(int).tolist()), 1000 * NEW), expected)
    model = fit(pd.DataFrame(x.astype(int), columns=["a", "b"]), y)
    later = pd.DataFrame({" B": 1000 * NEW[:, 1], "note": "text", "a": 1000 * NEW[:, 0]})
    np.testing.assert_allclose(law(model, later), expected, rtol=1e-9)


@every_method
@pytest.mark.parametrize(
    ("kind", "level"), [(np.float64, 1), (np.float32, 1), (np.float64, 0), (np.float32, 0)]
)
def test_an_output_of_round_off_is_constant(fit, y, kind, level):
    rounded = np.sin(y.astype(kind)) ** 2 + np.cos(y.astype(kind)) ** 2 - (1 - level)
    assert np.ptp(rounded) > 0
    model = fit(X, rounded)
    mean, sd = law(model)
    np.testing.assert_allclose(mean, level, atol=1e-7)
    assert max(np.ptp(mean), sd.max()) < 1e-13
    if hasattr(model, "sobol"):
        assert not any(np.any(share) for share in model.sobol())


@polynomials
def test_small_outputs_and_large_counts_are_no_round_off(fit, y):
    steps = np.round(X[:, 0]) + np.zeros_like(y)
    for values in (1e-17 * steps, (1e-9 * steps).astype(np.float32), 1e7 + steps):
        assert np.asarray(fit(X, values).sobol().total)[0] > 0.9


@every_method
def test_a_column_that_never_varies_is_ignored_and_named(fit, y):
    model = fit(pd.DataFrame({"a": X[:, 0], "idle": 3 + 1e-12 * X[:, 1]}), y)
    assert model.report.ignored == ("idle",)
    np.testing.assert_allclose(law(model, NEW * [1, 1e6]), law(model))


@polynomials
@pytest.mark.parametrize("gap", [0, 1e-12])
def test_repeated_rows_do_not_make_a_fit_look_better(fit, y, gap):
    once, twice = law(fit(X, y)), np.r_[X, X + gap]
    np.testing.assert_allclose(law(fit(twice, np.concatenate([y, y], -1))), once, atol=1e-9)
    mean, sd = law(fit(twice, np.concatenate([y + 0.5, y - 0.5], -1)))
    # A pair's variance is 0.5, of which its mean would show one half.
    np.testing.assert_allclose([mean, sd**2], [once[0], once[1] ** 2 + 0.25], atol=1e-3)


def test_an_input_of_two_levels_is_fitted():
    x = np.arange(32) % 2
    np.testing.assert_allclose(je.fit_pce(x, 3 * x)([0, 1]), [0, 3], atol=1e-12)


@every_method
def test_predictions_are_finite_at_the_data_and_far_from_it(fit, y):
    model = fit(X, y)
    for x in (X, X + 1e-9, 1e3 * NEW, 1e300 * NEW):
        assert np.isfinite(law(model, x)).all()
    assert np.isfinite(jax.grad(lambda x: model.variance(x).sum())(X)).all()


@every_method
def test_bad_data_is_refused_by_its_name(fit, y):
    fifth = np.arange(32) == 5
    for x, values, message in [
        (np.where(fifth[:, None], np.nan, X), y, "x has NaN in row 5, column 0"),
        (pd.DataFrame({"a": 1, "b": np.where(fifth, np.inf, 0)}), y, "infinite value in row 5, column 'b'"),
        (X, np.where(fifth, np.inf, y), "y has an infinite value"),
        (X[:31], y, "x has (31 rows|shape .31)"),
        (X.T, y, "x has (2 rows|shape .2, 32)"),
        (X[:1], y[:1] if y.ndim == 1 else y[:1, :1], "at least 2 are needed"),
        (X[:0], y[..., :0], "is empty"),
        (X, [[[1, 2], [3]], [1, 2]], "y.* rows of equal length"),
        (__file__, y, "not a file's name"),
    ]:
        with pytest.raises(je.InputError, match=message):
            fit(x, values)


@every_method
def test_points_of_another_shape_never_broadcast(fit, y):
    model = fit(X, y)
    for shape in [(2,), (5, 1), (5, 3), (2, 5, 2)]:
        with pytest.raises(je.InputError, match="x must have shape"):
            model.mean(np.zeros(shape))


@pytest.mark.parametrize("fit", [je.fit_pce, je.fit_spectral])
def test_data_outside_the_law_is_named(fit):
    x = pd.DataFrame(X + 3 * np.eye(32, 2, -6) * [0, 1], columns=["a", "b"])
    with pytest.raises(je.InputError, match="row 7, column 'b', outside"):
        fit(x, SMOOTH if fit is je.fit_pce else NOISE, je.domains.Box([-1, -1], [1, 1]))
