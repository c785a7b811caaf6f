import functools

import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
from scipy import stats

import jaxemu as je
from support import assert_gradient, public_data, round_trip

KEY, TIMES, UNIT = jax.random.key(0), np.linspace(0, 1, 64) ** 1.5, [stats.uniform()] * 3
X, NEW = np.split(np.random.default_rng(0).uniform(size=(96 + 256, 3)), [96])


def walks(x, seed):
    """Brownian motions from zero, with a drift of 4 x1 and a volatility of 0.2 + 0.8 x2."""
    shocks = np.random.default_rng(seed).normal(size=(len(x), 63)) * np.sqrt(np.diff(TIMES))
    return 4 * x[:, :1] * TIMES + (0.2 + 0.8 * x[:, 1:2]) * np.pad(shocks.cumsum(axis=1), ((0, 0), (1, 0)))


def pulses(x):
    times = np.linspace(0, 1, 64)
    return (1 + x[:, 2:]) * np.exp(-(((times - 0.2 - 0.6 * x[:, :1]) / (0.03 + 0.02 * x[:, 1:2])) ** 2) / 2)


@functools.cache
def walk_model():
    return je.fit(X, walks(X, 1), UNIT, domain=TIMES)


@functools.cache
def pulse_model():
    return je.fit(X, pulses(X), UNIT)


def error(model, x, truth):
    return np.sqrt(np.mean((np.asarray(model.mean(x)) - truth) ** 2) / truth.var(axis=0).mean())


def test_draws_are_whole_paths_with_the_simulators_covariance():
    model, x = walk_model(), np.array([[0.5, 0.15, 0.5], [0.5, 0.85, 0.5]])
    draws = np.asarray(model.sample(KEY, x, num=2000))
    assert draws.shape == (2000, 2, 64)
    assert not draws[:, :, 0].any()
    assert np.abs(draws.mean(axis=0) - 2 * TIMES).max() < 0.25
    np.testing.assert_allclose(draws.var(axis=0)[:, 1:], np.asarray(model.variance(x))[:, 1:], rtol=0.25)
    np.testing.assert_allclose(draws[:, :, -1].std(axis=0), [0.32, 0.88], rtol=0.4)
    assert np.corrcoef(draws[:, 1, [40, 63]].T)[0, 1] == pytest.approx(TIMES[40] ** 0.5, abs=0.15)
    assert len(repr(model).splitlines()) <= 10


@pytest.mark.slow
def test_bands_hold_at_a_point_for_functions_of_the_curve_and_for_the_whole_of_it():
    model, truth = walk_model(), walks(NEW, 2)
    lower, upper = np.asarray(model.band(NEW))
    shares = [
        je.metrics.coverage(model, NEW, np.where(TIMES > 0, truth, np.nan)),
        je.metrics.coverage(model.derive(jnp.max), NEW, truth.max(axis=1)),
        je.metrics.coverage(model.derive(jnp.sum), NEW, truth.sum(axis=1)),
        ((lower <= truth) & (truth <= upper)).all(axis=1).mean(),
    ]
    np.testing.assert_allclose(shares, 0.9, atol=0.07)


@pytest.mark.slow
def test_a_moving_pulse_is_aligned_and_never_drawn_negative(tmp_path):
    model, truth = round_trip(pulse_model(), tmp_path), pulses(NEW[:64])
    assert model.report.alignment == "shift and stretch"
    assert error(model, NEW[:64], truth) < 0.02
    draws = np.asarray(model.sample(KEY, NEW[:64], num=8))
    assert draws.min() >= 0
    np.testing.assert_allclose(draws.max(axis=2).mean(axis=0), truth.max(axis=1), rtol=0.02)
    # A nearly exact process rounds at 1e-8, so the step is long, and crosses a few corners of the paths.
    assert_gradient(lambda x: (model.sample(KEY, x, num=2) @ TIMES).sum(), NEW[:2], step=1e-4, rtol=1e-3)


@pytest.mark.slow
def test_gradients_reach_the_points():
    model = walk_model()
    assert_gradient(
        lambda x: model.quantile(x, 0.8).sum() + (model.sample(KEY, x, num=2) ** 2).sum(), NEW[:2]
    )


@pytest.mark.slow
def test_shares_along_the_curve_and_overall_under_the_measure():
    shares = je.sensitivity(walk_model(), key=KEY, num=1024)
    drift, noise = 16 / 12 * TIMES**2, (0.36 + 0.64 / 12) * TIMES
    assert shares.first.shape == (3, 64)
    np.testing.assert_allclose(shares.first[0, 20:], (drift / (drift + noise + 1e-30))[20:], atol=0.1)
    whole = np.trapezoid(drift, TIMES) / np.trapezoid(drift + noise, TIMES)
    np.testing.assert_allclose(shares.overall.first, [whole, 0, 0], atol=0.07)


@pytest.mark.slow
def test_the_chance_that_a_function_of_the_curve_is_large():
    total = walk_model().derive(jnp.sum)
    truth = walks(np.random.default_rng(1).uniform(size=(50_000, 3)), 2).sum(axis=1)
    found = je.risk.probability(total, UNIT, np.quantile(truth, 0.9), key=KEY, tol=0.05)
    assert float(found.value) == pytest.approx(0.1, rel=0.3)
    assert found.lower < 0.1 < found.upper


@pytest.mark.slow
def test_runs_with_gaps_and_replicates_are_validated_and_extended():
    x, rng = np.repeat(X[:32], 3, axis=0), np.random.default_rng(3)
    y = [
        run[: rng.integers(40, 65)] for run in np.where(rng.uniform(size=(96, 64)) < 0.1, np.nan, walks(x, 4))
    ]
    model = je.fit(x, y, domain=TIMES)
    assert model.report.missing_values > 1000
    assert 0.8 < je.validate(model, NEW, walks(NEW, 2)).coverage_90 < 0.97
    assert 0.8 < je.validate(model, folds=3).coverage_90 < 0.97
    new = np.asarray(model.suggest(KEY, num=2))
    assert model.update(new, walks(new, 5)).report.runs == 98


@pytest.mark.slow
def test_a_field_in_odd_units_in_float32_is_drawn_and_exported(float32, tmp_path):
    grid = je.domains.Grid((8, 8), spacing=0.125)

    def fields(x):
        return (2e11 + 1e9 * np.sin(3 * x[:, :2] @ grid.points.T + x[:, 2:])).reshape(-1, 8, 8)

    model = je.fit(X, fields(X), domain=grid)
    assert error(model, NEW, fields(NEW)) < 0.03
    assert 0.8 < je.metrics.coverage(model, NEW, fields(NEW)) < 0.98
    titles = [ax.get_title() for ax in je.plot.prediction(model, NEW[0], fields(NEW[:1])[0]).axes]
    assert titles == ["mean", "standard deviation", "run less mean"]
    je.io.write_field(tmp_path / "field.vtu", model.output_domain, {"mean": model.mean(NEW[:1])[0]})
    written = meshio.read(tmp_path / "field.vtu")
    values = written.point_data.get("mean", written.cell_data.get("mean"))
    np.testing.assert_allclose(np.sort(values, axis=None), np.sort(fields(NEW[:1]), axis=None), rtol=1e-3)


@pytest.mark.slow
def test_a_curve_is_drawn_with_both_bands():
    ax = je.plot.curve(walk_model(), NEW[0], walks(NEW[:1], 0)[0], key=KEY, num=3)
    assert (len(ax.collections), len(ax.lines)) == (2, 5)
    np.testing.assert_allclose(ax.lines[3].get_xydata().T, [TIMES, walk_model().mean(NEW[:1])[0]], atol=1e-9)


@pytest.mark.slow
def test_runs_that_are_all_the_same_are_predicted_exactly():
    model = je.fit(X, np.tile(TIMES, (96, 1)), domain=TIMES)
    np.testing.assert_allclose(model.quantile(NEW[:2], [0.1, 0.9]), np.broadcast_to(TIMES, (2, 2, 64)))


@pytest.mark.slow
def test_spiral_waves_from_forty_runs():
    runs = np.load(public_data("reaction_diffusion") / "runs.npz")
    assert error(je.fit(runs["x"][:40], runs["y"][:40]), runs["x"][40:], runs["y"][40:]) < 0.08
