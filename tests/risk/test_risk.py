import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxemu as je
from jaxemu._inputs.columns import Columns
from jaxemu._model.predictive import LogNormal, Scaled
from jaxemu._staging.tracing import to_device
from support import assert_gradient, assert_lowers_to_cuda

SLOPES, SD = np.array([[1.0, -0.5], [0.3, 0.8]]), np.array([0.4, 0.7])
DRAWS = np.random.default_rng(0).normal(size=(6, 3, 2))
LAWS = stats.lognorm(SD, scale=np.exp(DRAWS @ SLOPES))
RUNS = np.exp(np.random.default_rng(1).normal(size=(2, 20, 5, 2)) * np.arange(1, 6)[:, None] / 5)


class Lognormal(je.Emulator):
    """ln Y is normal about a linear function of two inputs, with one output or two."""

    slopes: jax.Array
    sd: jax.Array
    _columns: Columns
    report: je.Report

    _block_size = 12

    @property
    def _output_shape(self):
        return self.sd.shape

    def _log(self, points):
        mean = self._columns.restore(points) @ self.slopes
        return Scaled(mean, jnp.broadcast_to(self.sd, mean.shape))

    def _predictive(self, points):
        return LogNormal(self._log(points))


class Signed(Lognormal):
    def _predictive(self, points):
        return self._log(points)


def lognormal(output=slice(None), kind=Lognormal):
    columns = Columns.of(np.array([1.0, -2.0]), np.array([3.0, 0.5]), ("a", "b"))
    return kind(to_device(SLOPES[:, output]), to_device(SD[output]), columns, je.Report("", converged=True))


def test_exceedance_over_normal_inputs_is_lognormal():
    thresholds, laws = np.array([0.5, 2, 10]), [stats.norm(0.2, 0.5), stats.norm(-0.1, 0.3)]
    total = stats.lognorm(np.sqrt(SD**2 + [0.25, 0.09] @ SLOPES**2), scale=np.exp([0.2, -0.1] @ SLOPES))
    curve = je.risk.exceedance(lognormal(), laws, thresholds)
    np.testing.assert_allclose(curve, total.sf(thresholds[:, None]), atol=1e-4)
    np.testing.assert_array_equal(
        je.risk.exceedance(lognormal(), {"b": laws[1], "a": laws[0]}, thresholds), curve
    )


def test_exceedance_over_a_weighted_sample():
    x, weights = DRAWS.reshape(-1, 2)[:17], np.arange(17)
    tails = LAWS.sf(1.5).reshape(-1, 2)[:17, 0]
    np.testing.assert_allclose(je.risk.exceedance(lognormal(0), x.tolist(), 1.5), tails.mean())
    frame = pd.DataFrame({"b": x[:, 1], "a": x[:, 0]})
    result = je.risk.exceedance(lognormal(0), frame, 1.5, weights=weights)
    assert result.shape == ()
    np.testing.assert_allclose(result, np.average(tails, weights=weights))


def test_a_mixture_equals_the_sum_over_its_components():
    mixture, values = je.risk.Mixture(lognormal(), DRAWS), np.array([0.5, 3.0])
    mean = LAWS.mean().mean(axis=0)
    np.testing.assert_allclose(mixture.mean(), mean)
    np.testing.assert_allclose(mixture.variance(), (LAWS.var() + LAWS.mean() ** 2).mean(axis=0) - mean**2)
    np.testing.assert_allclose(mixture.exceedance(values), [LAWS.sf(v).mean(axis=0) for v in values])
    np.testing.assert_allclose(mixture.density(values), [LAWS.pdf(v).mean(axis=0) for v in values])
    levels = [0.001, 0.5, 0.99]
    for level, quantile in zip(levels, np.asarray(mixture.quantile(levels)), strict=True):
        np.testing.assert_allclose(LAWS.cdf(quantile).mean(axis=0), level, rtol=1e-8)
    runs = np.asarray(mixture.sample(jax.random.key(0), num=2000))
    np.testing.assert_allclose((runs > 1).mean(axis=0), LAWS.sf(1).mean(axis=0), atol=0.04)


def test_a_mixture_of_one_is_the_model_in_float32(float32):
    quantile = je.risk.Mixture(lognormal(0), DRAWS[:1]).quantile(0.9)
    assert quantile.dtype == np.float32
    np.testing.assert_allclose(quantile, LAWS.ppf(0.9)[0, :, 0], rtol=1e-5)


def test_log_moments_at_points_and_over_draws():
    centres = DRAWS @ SLOPES
    np.testing.assert_allclose(je.risk.log_moments(lognormal(), DRAWS[0]), [centres[0], [SD] * 3])
    expected = centres.mean(axis=0), np.sqrt(SD**2 + centres.var(axis=0))
    np.testing.assert_allclose(je.risk.log_moments(lognormal(), DRAWS), expected)


def test_risk_is_differentiable_and_lowers_to_cuda():
    def everything(arguments):
        model, x, level = arguments
        mixture, moments = je.risk.Mixture(model, x), je.risk.log_moments(model, x)
        scores = (
            score(moments, RUNS[0, :, :3, 0])
            for score in (
                je.metrics.lognormal_divergence,
                je.metrics.median_correlation,
                je.metrics.dispersion_correlation,
            )
        )
        parts = mixture.quantile(level), mixture.exceedance(level), je.risk.exceedance(model, x[0], level)
        return sum(part.sum() for part in (*parts, *scores))

    arguments = (lognormal(0), DRAWS, np.array(0.8))
    assert_gradient(everything, arguments)
    assert_lowers_to_cuda(everything, arguments)


def test_a_field_on_a_shape_is_averaged_over_its_parameters():
    line = je.domains.Nurbs([[0, 0, 1, 1]], [[0.0, 0.0], [3.0, 4.0]])
    field, u = je.kl(je.covariance.Gaussian(5.0), line, lambda p: 20 + p[0], modes=2), np.array([0.2, 0.9])
    np.testing.assert_allclose(je.risk.exceedance(field, u, 21.0), field.exceedance(u, 21.0).mean())
    np.testing.assert_allclose(je.risk.Mixture(field, u[:, None, None]).mean(), [21.65])


def test_the_divergence_equals_the_integral():
    first, second = stats.norm(0.3, 0.5), stats.norm(-0.1, 0.8)
    exact = integrate.fixed_quad(lambda y: first.pdf(y) * (first.logpdf(y) - second.logpdf(y)), -5, 5, n=80)[
        0
    ]
    np.testing.assert_allclose(
        je.metrics.lognormal_divergence(([-0.1, 1], [0.8, 2]), ([0.3, 1], [0.5, 2])), exact / 2
    )


def test_scores_of_runs_are_those_of_their_log_moments():
    mean, sd = np.log(RUNS).mean(axis=1), np.log(RUNS).std(axis=1, ddof=1)
    np.testing.assert_allclose(
        je.metrics.lognormal_divergence(*RUNS),
        je.metrics.lognormal_divergence((mean[0], sd[0]), (mean[1], sd[1])),
    )
    np.testing.assert_allclose(
        je.metrics.median_correlation(*RUNS * 1e-9), stats.pearsonr(*np.exp(mean)).statistic
    )
    np.testing.assert_allclose(je.metrics.dispersion_correlation(*RUNS), stats.pearsonr(*sd).statistic)
    np.testing.assert_array_equal(
        je.metrics.dispersion_correlation((mean[0], np.full((5, 2), 0.1)), RUNS[1]), 0
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.risk.exceedance(np.sin, DRAWS[0], 1), "model"),
        (lambda: je.risk.exceedance(lognormal(), DRAWS[0], [[1]]), "threshold"),
        (lambda: je.risk.exceedance(lognormal(), [stats.norm()], 1), r"inputs has 1 law\(s\) for 2"),
        (lambda: je.risk.exceedance(lognormal(), [stats.norm()] * 2, 1, weights=[1]), "weights"),
        (lambda: je.risk.exceedance(lognormal(), DRAWS[0], 1, weights=[1, 1]), r"weights.*\(3,\)"),
        (lambda: je.risk.exceedance(lognormal(), DRAWS[0], 1, weights=[1, -1, 1]), "at least zero"),
        (lambda: je.risk.Mixture(lognormal(), DRAWS[0]), r"\(num, n, d\)"),
        (lambda: je.risk.Mixture(lognormal(), DRAWS[..., :1]), r"each draw.*\(n, 2\)"),
        (lambda: je.risk.Mixture(lognormal(), DRAWS).quantile(95), "not 95"),
        (lambda: je.risk.log_moments(lognormal(kind=Signed), DRAWS[0]), 'transform="log"'),
        (lambda: je.metrics.lognormal_divergence(RUNS[0], RUNS[1, :, :3]), "same points"),
        (lambda: je.metrics.lognormal_divergence(RUNS[0], np.log(RUNS[1])), "reference.*not positive"),
        (
            lambda: je.metrics.lognormal_divergence(RUNS[0], np.full((7, 5, 2), 0.3)),
            "reference does not vary",
        ),
        (lambda: je.metrics.median_correlation(RUNS[0, :1], RUNS[1]), "two replicates"),
        (lambda: je.metrics.dispersion_correlation(([1], [-1]), ([1], [1])), "negative sd"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(je.InputError, match=message):
        call()
