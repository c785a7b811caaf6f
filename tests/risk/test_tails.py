"""The calls that average over a fixed sample are right in the tail, or say that they are not."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxemu as je
from jaxemu._inputs.columns import Columns
from jaxemu._model.latent_law import Law
from jaxemu._model.linear import LinearField
from jaxemu._model.predictive import normal
from support import assert_same_off_cpu, compilations


class Skewed(Law):
    """Normal entries, the last of which is made lognormal with zero mean and unit variance."""

    dimension: int = eqx.field(static=True)

    def _transform(self, noise):
        return noise.at[:, -1].set((jnp.exp(0.3 * noise[:, -1]) - LAST.mean()) / LAST.std())

    def _log_prob(self, z):
        raise NotImplementedError


LAST = stats.lognorm(0.3)


class Steps(LinearField):
    """At x = k it is the latent entry k."""

    law: Law
    eigenvalues: jax.Array
    _columns: Columns
    report: je.Report

    def _mean(self, points):
        return 0 * points[:, 0]

    def _modes(self, points):
        return jnp.maximum(1 - jnp.abs(points - jnp.arange(self.law.dimension, dtype=points.dtype)[None]), 0)


def steps(modes):
    return Steps(Skewed(modes), jnp.ones(modes), Columns.plain(1), je.Report("", converged=True))


LEVELS = np.array([0.3, 1e-3, 2e-5])
EXACT = np.stack([stats.norm.isf(LEVELS), (LAST.isf(LEVELS) - LAST.mean()) / LAST.std()], axis=1)


def test_a_field_of_few_modes_is_right_in_the_tail():
    np.testing.assert_allclose(steps(2).quantile([0, 1], 1 - LEVELS), EXACT, rtol=0.02)
    for point in (0, 1):
        np.testing.assert_allclose(steps(2).exceedance([point], EXACT[:, point])[:, 0], LEVELS, rtol=0.2)
    assert steps(2).exceedance([0], np.array([40.0, 50.0, 60.0])).max() == 0


def test_a_field_of_many_modes_names_the_call_that_is_right():
    with pytest.warns(je.AccuracyWarning, match=r"risk\.probability"):
        steps(40).exceedance([39], EXACT[:, 1])


@pytest.mark.slow
def test_that_call_samples_the_latent_variables():
    result = je.risk.probability(steps(40), [[39.0]], EXACT[2, 1], key=jax.random.key(0))
    np.testing.assert_allclose(result.value, LEVELS[2], rtol=0.04)


class Line(je.Emulator):
    _columns: Columns
    report: je.Report

    def _predictive(self, points):
        return normal(points.sum(axis=1) / 2**0.5, 0 * points[:, 0])


LINE = Line(Columns.plain(2), je.Report("", converged=True))


def test_exceedance_over_laws_is_right_in_the_tail():
    levels = np.array([1e-5, 0.3, 1e-2])
    np.testing.assert_allclose(
        je.risk.exceedance(LINE, [stats.norm()] * 2, stats.norm.isf(levels)), levels, rtol=0.04
    )


def test_exceedance_over_a_sample_warns_in_the_tail():
    with pytest.warns(je.AccuracyWarning, match=r"risk\.probability"):
        je.risk.exceedance(LINE, np.random.default_rng(0).normal(size=(4096, 2)), [1.0, 2.0, 4.265])


@pytest.mark.slow
def test_exceedance_is_right_in_the_tail_under_jit_and_grad():
    both = jax.jit(jax.value_and_grad(lambda level: je.risk.exceedance(LINE, [stats.norm()] * 2, level)))
    np.testing.assert_allclose(both(4.265), [1e-5, -stats.norm.pdf(4.265)], rtol=0.06)


@pytest.mark.slow
def test_quantiles_at_many_points_are_those_at_few():
    field, x, levels = steps(2), np.linspace(0, 1, 1100), 1 - LEVELS
    found = np.asarray(field.quantile(x, levels))
    np.testing.assert_allclose(found[:, ::1099], field.quantile([0, 1], levels), atol=1e-3)
    with compilations() as names:
        fewer = np.asarray(field.quantile(x[:777], levels[[0, 0, 0]]))
    np.testing.assert_allclose(fewer[0], found[0, :777], atol=1e-9)
    assert not names
    np.testing.assert_allclose(jax.jit(lambda x: field.quantile(x, 0.7))(x), found[0], atol=1e-9)
    assert_same_off_cpu(
        lambda: field.quantile(x[:600], 0.7),
        reaches=[
            "_model.sampled.many_quantiles",
            "_model.sampled.Sampled._quantiles",
            "_staging.parts.in_parallel",
        ],
    )
