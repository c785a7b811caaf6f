"""`validate` and its figure."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxemu as je
from jaxemu._inputs.columns import Columns
from jaxemu._model.predictive import Predictive, normal
from jaxemu._model.training import keep_held_out, refittable
from saved.make import HERE, kept

RUNS = 500
X = np.random.default_rng(0).uniform(size=(RUNS, 2))


class Counts(Predictive):
    """Poisson's law."""

    rate: jax.Array

    def mean(self):
        return self.rate

    variance = mean

    def log_density(self, y):
        return jax.scipy.stats.poisson.logpmf(y, self.rate)

    def tail(self, y, side):
        below = jnp.where(y < 0, 0, jax.scipy.special.gammaincc(jnp.floor(y) + 1, self.rate))
        return jnp.where(side > 0, 1 - below, below)

    def at_score(self, z):
        below = jax.vmap(lambda k: self.tail(k, -1.0))(jnp.arange(16.0))
        return (below < jax.scipy.special.ndtr(z)).sum(axis=0).astype(self.rate.dtype)


class Known(je.Emulator):
    """N(3 x₁, 1) for each output, or Poisson(x₁)."""

    _columns = Columns.plain(2, ("load", "$width$"))
    report = je.Report("Known", converged=True)
    shape: tuple = eqx.field(static=True, default=())
    counts: bool = eqx.field(static=True, default=False)

    @property
    def _output_shape(self):
        return self.shape

    def _predictive(self, points):
        mean = jnp.tensordot(points[:, 0], jnp.full(self.shape, 3.0), 0)
        return Counts(points[:, 0]) if self.counts else normal(mean, jnp.ones_like(mean))


def noise(seed, *shape):
    return np.random.default_rng(seed + 1).normal(size=shape or RUNS)


def test_the_scores_are_those_of_a_normal_law_in_closed_form():
    z = noise(0)
    y = 3 * X[:, 0] + z
    y[7], z = np.nan, np.delete(z, 7)
    found = je.validate(Known(), X, y)
    crps = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    np.testing.assert_allclose(
        [found.r2, found.rmse, found.crps, found.coverage_90],
        [1 - (z**2).mean() / np.nanvar(y), np.sqrt((z**2).mean()), crps.mean(), (abs(z) < 1.64485).mean()],
        rtol=1e-3,
    )
    assert isinstance(found, je.Report)
    assert (found.runs, found.calibrated) == (RUNS - 1, True)
    assert "as many runs as they promise" in str(found)


def test_a_right_model_seldom_fails():
    assert sum(not je.validate(Known(), X, 3 * X[:, 0] + noise(seed)).calibrated for seed in range(60)) <= 3


@pytest.mark.parametrize(
    ("errors", "words"),
    [
        (lambda z: 1.5 * z, "too narrow"),
        (lambda z: 0.6 * z, "wider than"),
        (lambda z: z + 0.6, "too low"),
        (lambda z: 0.95 * np.sign(z) + 0.3 * z[::-1], "wrong shape"),
        (lambda z: z * np.where(X[:, 1] > 0.5, 1.35, 0.45), "third of $width$"),
        (lambda z: 0.7 * z + 2.5 * (X[:, 0] - 0.5), "misses a trend"),
        (lambda z: np.r_[12, z[1:]], "impossible"),
    ],
)
def test_each_fault_is_found_and_named(errors, words):
    found = je.validate(Known(), X, 3 * X[:, 0] + errors(noise(0)))
    assert not found.calibrated
    assert words in found.verdict


def test_the_test_allows_for_the_samples_size():
    few, many = (je.validate(Known(), X[:n], 3 * X[:n, 0] + 1.4 * noise(0, n)) for n in (12, RUNS))
    assert (few.calibrated, many.calibrated) == (True, False)
    assert "too few" in few.verdict


def test_replicates_that_share_their_error_count_as_fewer_runs():
    def validated(seed, shared, own):
        return je.validate(
            Known(), X[:20], 3 * X[:20, 0] + shared * noise(seed, 1, 20) + own * noise(seed + 99, 200, 20)
        )

    found = [validated(seed, 0.8, 0.6) for seed in range(30)]
    assert sum(not one.calibrated for one in found) <= 2
    assert np.median([one.effective_runs for one in found]) < 100
    assert not validated(0, 0, 1.3).calibrated


def test_counts_are_calibrated_although_their_band_holds_more_than_it_promises():
    rng = np.random.default_rng(1)
    y, model = rng.poisson(X[:, 0]), Known(counts=True)
    found = je.validate(model, X, y)
    assert found.calibrated
    assert found.coverage_90 == pytest.approx(je.metrics.coverage(model, X, y))
    assert found.coverage_90 > 0.95
    assert not je.validate(model, X, rng.poisson(2 * X[:, 0])).calibrated


def test_several_outputs_are_scored_apart_and_a_curve_as_a_whole():
    found = je.validate(Known((2,)), X, 3 * X[:, :1] + noise(0, RUNS, 2) * [1, 2])
    np.testing.assert_allclose(found.rmse, [1, 2], rtol=0.1)
    assert (found.p_value > 0.05).tolist() == [True, False]
    assert "y2: Do not trust" in found.verdict
    curves = je.validate(Known((70,)), X[:30], 3 * X[:30, :1] + np.tile(noise(0, 30, 1), 70))
    assert curves.calibrated
    assert curves.effective_runs <= 40


class Memory(Known):
    """It knows the runs that it was fitted to, and nothing else."""

    x: jax.Array = None
    y: jax.Array = None

    def _predictive(self, points):
        same = (points[:, None] == self.x[None]).all(axis=2).astype(points.dtype)
        return normal(same @ self.y / jnp.maximum(same.sum(axis=1), 1), jnp.ones(len(points)))


@refittable()
def memorise(x, y):
    return Memory(x=jnp.asarray(np.asarray(x)), y=jnp.asarray(y))


def test_cross_validation_leaves_out_whole_sites_and_repeats_the_fit():
    x, y = np.repeat(X[:20], 3, axis=0), np.repeat(noise(0, 20), 3)
    model = memorise(x, y)
    found = je.validate(model)
    assert (found.runs, found.sites) == (60, 20)
    assert found.rmse == pytest.approx(np.sqrt((y**2).mean()))
    assert "the model's own" in je.validate(model, x, y).verdict
    keep_held_out(model, normal(jnp.asarray(y) + 0.5, jnp.ones(60)), y)
    assert je.validate(model).rmse == pytest.approx(0.5)
    assert je.validate(model, folds=10).rmse == found.rmse


def test_cross_validation_of_least_squares_is_the_closed_form(tmp_path):
    x, y = pd.DataFrame(X[:16], columns=["a", "b"]), X[:16, 0] + 0.1 * noise(0, 16)
    je.save(tmp_path / "m", je.fit_pce(x, y, degree=1, q=1, terms=3))
    design = np.c_[np.ones(16), x]
    hat = design @ np.linalg.pinv(design)
    errors = (y - hat @ y) / (1 - np.diagonal(hat))
    assert je.validate(je.load(tmp_path / "m"), folds=16).rmse == pytest.approx(np.sqrt((errors**2).mean()))
    exact = je.validate(je.fit_pce(x, x.a + x.b, degree=1, q=1, terms=3), folds=16)
    assert (exact.calibrated, exact.r2, exact.coverage_90) == (True, 1, 1)


@functools.cache
def field():
    return kept("kl-mesh")


def test_the_points_of_a_trajectory_are_not_independent():
    draws = np.asarray(field().sample(jax.random.key(0), num=1200)).reshape(30, 40, -1)
    found = [je.validate(field(), None, y) for y in draws]
    assert sum(not one.calibrated for one in found) <= 2
    assert found[0].trajectories == 40
    assert found[0].effective_runs < 200
    mean = np.asarray(field().mean())
    assert not je.validate(field(), None, mean + 2 * (draws[0] - mean)).calibrated
    assert "too few" in je.validate(field(), None, draws[0, 0]).verdict


@pytest.mark.slow
def test_ragged_trajectories_are_left_out_whole():
    rng = np.random.default_rng(0)
    x = [rng.uniform(size=rng.integers(8, 11)) for _ in range(40)]
    y = [rng.normal() + own * rng.normal() + 0.05 * rng.normal(size=len(own)) for own in x]
    model = je.fit_spectral(x, y, degree=1, q=1, terms=2, modes=2, latent="gaussian")
    found = je.validate(model, folds=4)
    assert (found.trajectories, found.values, found.calibrated) == (40, sum(map(len, x)), True)
    assert found.r2 < 0.05
    assert not je.validate(model, x, [3 * own for own in y]).calibrated


def test_what_cannot_be_validated_is_refused_with_the_remedy():
    for call, message in [
        (lambda: je.validate(je.load(HERE / "version-1" / "gp.jaxemu")), "x and y are needed"),
        (lambda: je.validate(field()), "not fitted to runs"),
        (lambda: je.validate(Known(), X), "y is needed"),
        (lambda: je.validate(Known(), X, X[:9, 0]), "shape"),
        (lambda: je.validate(Known(), X, X[:, 0], folds=3), "folds applies"),
        (lambda: je.validate(np.sin), "fitted emulator"),
        (lambda: jax.jit(lambda y: je.validate(Known(), X, y))(X[:, 0]), "under jit"),
    ]:
        with pytest.raises(je.InputError, match=message):
            call()


def test_the_figure_shows_the_runs_the_curve_and_each_input():
    y = 3 * X[:, 0] + noise(0)
    figure = je.plot.validation(je.validate(Known(), X, y))
    figure.canvas.draw()
    np.testing.assert_allclose(np.sort(figure.axes[0].collections[0].get_offsets()[:, 1]), np.sort(y))
    np.testing.assert_allclose(
        np.sort(figure.axes[3].collections[0].get_offsets()[:, 1]), np.sort(noise(0)), atol=1e-8
    )
    assert [ax.get_xlabel() for ax in figure.axes[2:]] == ["load", r"\$width\$"]
    plt.close(figure)
