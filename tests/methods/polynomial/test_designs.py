"""Designs as people make them: the held-out error is near what the report claims, or the fit warned."""

import jax
import numpy as np
import pytest

import jaxemu as je
from awkward_designs import DESIGNS, fitted, is_honest, smooth_function
from jaxemu._model.view import View
from support import assert_gradient, round_trip

HOURS = np.array([0.25, 0.5, 1, 2, 4, 6, 8, 12, 24])
TIMES = {
    "hours": HOURS,
    "one late": np.r_[0:13, 24.0],
    "geometric": np.geomspace(0.01, 24, 14),
    "clustered": np.r_[0, 0.05, 0.1, 1, 1.05, 3, 3.05, 3.1, 7, 7.1, 14, 14.1, 24],
}


def decays(t, seed=0, count=30):
    """A function that gives the true curves, and their noisy values at `t`."""
    rng = np.random.default_rng(seed)
    sizes, rates = rng.lognormal(2, 0.2, (count, 1)), rng.uniform(0.15, 0.3, (count, 1))
    return lambda at: sizes * np.exp(-rates * at), sizes * np.exp(-rates * t) + 0.02 * rng.normal(
        size=(count, t.shape[-1])
    )


@pytest.mark.parametrize(
    ("name", "wide"),
    [*((name, True) for name in TIMES), pytest.param("hours", False, marks=pytest.mark.slow)],
)
def test_decay_curves_at_uneven_times_are_followed(name, wide):
    t = TIMES[name]
    (truth, y), between = decays(t), np.linspace(t[0], t[-1], 64)
    with jax.enable_x64(wide):
        field, chaos = je.fit_spectral(t, y, latent="gaussian"), je.fit_pce(t, y[0])
        np.testing.assert_allclose(field.mean(t), y.mean(axis=0), atol=0.02)
        assert np.std(np.asarray(field.trajectories(t)) - y) < 0.025
        np.testing.assert_allclose(field.mean(between), truth(between).mean(axis=0), atol=0.02 * y.max())
        np.testing.assert_allclose(
            np.sqrt(field.variance(between)), truth(between).std(axis=0), atol=0.03 * y.max()
        )
        np.testing.assert_allclose(chaos(t), y[0], atol=0.06)
        np.testing.assert_allclose(chaos(between), truth(between)[0], atol=0.05 * y[0].max())


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3, 5, 8])
def test_curves_at_a_few_even_times_are_followed(count):
    t = np.linspace(0, 24, count)
    y = decays(t)[1]
    field = fitted(je.fit_spectral, t, y, latent="gaussian")[0]
    np.testing.assert_allclose(field.mean(t), y.mean(axis=0), atol=0.03)


def test_a_smooth_field_is_orthonormal_differentiable_and_saved(tmp_path):
    field = round_trip(je.fit_spectral(HOURS, decays(HOURS)[1], latent="gaussian"), tmp_path)
    assert field.report.basis == "smooth"
    modes = np.asarray(field.modes(0.25 + 23.75 * (np.arange(8192) + 0.5) / 8192))
    np.testing.assert_allclose(modes.T @ modes / 8192, np.eye(modes.shape[1]), atol=1e-3)
    assert_gradient(lambda t: field.quantile(t, 0.9).sum(), np.array([0.4, 17.0]))
    assert np.abs(field.mean([0, 30, 1e6])).max() < 10


def test_plausible_fields_vary_as_the_mean_of_so_many_trajectories_does():
    y = decays(HOURS)[1]
    view = View(je.fit_spectral(HOURS, y, latent="gaussian"))
    keys = jax.random.split(jax.random.key(0), 1000)
    means = jax.jit(jax.vmap(lambda key: view.plausible(key).laws(view.locate(HOURS[:5])).mean()))(keys)
    np.testing.assert_allclose(np.std(means, axis=0), y.std(axis=0)[:5] / 30**0.5, rtol=0.15)


@pytest.mark.slow
def test_each_subject_may_have_times_of_its_own():
    t = HOURS * np.random.default_rng(1).uniform(0.9, 1.1, (30, 9))
    (truth, y), between = decays(t), np.linspace(0.3, 24, 64)
    np.testing.assert_allclose(
        je.fit_spectral(t, y, latent="gaussian").trajectories(between), truth(between), atol=0.4
    )


def test_polynomials_that_are_forced_on_uneven_times_give_a_warning():
    for sizes in ({"degree": 0}, {"degree": 7, "terms": 8}):
        with pytest.warns(je.AccuracyWarning, match="explains little|gaps"):
            je.fit_spectral(HOURS, decays(HOURS)[1], q=1, latent="gaussian", **sizes)


def cases(design, inputs, runs):
    """The design, a function, the noise's deviation and fresh points, for a few seeds."""
    for seed in range(4):
        rng = np.random.default_rng(seed)
        yield (
            rng,
            design(rng, runs, inputs),
            smooth_function(rng, inputs),
            0.01 * (seed % 2),
            rng.uniform(size=(256, inputs)),
        )


SIZES = [(1, 14), pytest.param(2, 48, marks=pytest.mark.slow)]


@pytest.mark.parametrize(("inputs", "runs"), SIZES)
@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_a_chaos_is_as_good_as_it_claims_or_warns(design, inputs, runs):
    for rng, x, function, noise, new in cases(design, inputs, runs):
        y = function(x) + noise * rng.normal(size=runs)
        model, warned = fitted(je.fit_pce, x, y)
        error = (np.mean((np.asarray(model(new)) - function(new)) ** 2) + noise**2) / y.var()
        assert warned or is_honest(model.report.error, error)


@pytest.mark.slow
@pytest.mark.parametrize(("inputs", "runs"), SIZES)
@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_a_field_is_as_good_as_it_claims_or_warns(design, inputs, runs):
    for rng, x, function, noise, new in cases(design, inputs, runs):
        sizes, slopes = rng.normal([[[1]], [[0]]], 0.2, (2, 30, 1))
        y, truth = (sizes * function(at) + slopes * at[:, 0] for at in (x, new))
        field, warned = fitted(je.fit_spectral, x, y + noise * rng.normal(size=y.shape), latent="gaussian")
        error = (np.mean((np.asarray(field.trajectories(new)) - truth) ** 2) + noise**2) / y.var()
        assert warned or is_honest(field.report.error, error)


@pytest.mark.slow
@pytest.mark.parametrize(("share", "wide"), [(0.8, True), (0.1, False)])
def test_a_field_of_given_sizes_is_the_same_under_jit(share, wide):
    rng, t = np.random.default_rng(0), np.repeat(np.linspace(0, 10, 12), 2)
    y = np.where(rng.uniform(size=(30, 24)) < share, np.nan, decays(t)[1])
    y[4] = np.nan

    def summary(y):
        field = je.fit_spectral(t, y, degree=4, q=1, terms=4, modes=2, latent="kde")
        return field.trajectories(t), field.quantile(t[:2], 0.9), field.report.error, field.report.missing

    with jax.enable_x64(wide):
        for inside, outside in zip(jax.jit(summary)(y), summary(y), strict=True):
            np.testing.assert_allclose(
                inside, outside, rtol=1e-6 if wide else 1e-2, atol=1e-8 if wide else 1e-3
            )
