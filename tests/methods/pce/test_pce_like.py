"""Expansions on the terms of an earlier fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import legendre

import jaxemu as je
from support import assert_gradient, assert_same_off_cpu, round_trip

BOX = je.domains.Box([-1, -1], [1, 1])
NEW = np.random.default_rng(9).uniform(-1, 1, (400, 2))


def runs(seed, count=48, x=None):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (count, 2)) if x is None else x
    y = np.stack([x[:, 0] + x[:, 0] * x[:, 1], np.cos(2 * x[:, 1])], axis=1)
    return x, y + 0.05 * rng.normal(size=y.shape)


@pytest.fixture(scope="module")
def first():
    return je.fit_pce(*runs(0), BOX)


def test_each_output_gets_least_squares_on_its_own_terms(first):
    x, y = runs(1)
    pce = je.fit_pce(x, y, BOX, like=first)
    for k in range(2):
        terms = np.asarray(first.exponents)[np.asarray(first.coefficients)[:, k] != 0]

        def design(x, terms=terms):
            return (
                legendre.legvander(x[:, 0], 30)[:, terms[:, 0]]
                * legendre.legvander(x[:, 1], 30)[:, terms[:, 1]]
            )

        np.testing.assert_allclose(
            pce(NEW)[:, k], design(NEW) @ np.linalg.lstsq(design(x), y[:, k])[0], atol=1e-9
        )


def test_the_band_holds_and_replicates_do_not_flatter_the_error(first):
    fits = [je.fit_pce(*runs(seed), like=first) for seed in range(1, 13)]
    truth = runs(99, x=NEW)[1]
    held = [np.abs(truth - np.asarray(f(NEW))) < 1.645 * np.sqrt(f.variance(NEW)) for f in fits]
    assert 0.86 < np.mean(held) < 0.95
    twice = je.fit_pce(*(np.repeat(a, 2, axis=0) for a in runs(1)), like=first)
    np.testing.assert_allclose(twice.report.error, fits[0].report.error, rtol=0.05)


def test_too_few_runs_or_other_outputs_are_reported(first):
    x, y = runs(1)
    with pytest.raises(je.InputError, match="like was fitted to 2"):
        je.fit_pce(x, y[:, 0], like=first)
    with pytest.warns(je.AccuracyWarning) as caught:
        assert not je.fit_pce(x[:3], y[:3], like=first).report.converged
    assert any("no more sites than like has terms" in str(warning.message) for warning in caught)


def summary(x, y, like):
    pce = je.fit_pce(x, y, like=like)
    return jnp.r_[pce(x[:3] * 0.9).ravel(), pce.variance(x[:3] * 0.9).ravel(), jnp.ravel(pce.report.error)]


@pytest.mark.slow
def test_it_is_the_same_under_vmap(first):
    x, y = map(np.stack, zip(runs(1), runs(2), strict=True))
    y[1, 7] = np.nan
    found = jax.jit(jax.vmap(summary, (0, 0, None)))(x, y, first)
    np.testing.assert_allclose(found[1], summary(x[1], y[1], first), rtol=0.02)
    np.testing.assert_allclose(found[0], summary(x[0], y[0], first), rtol=1e-6)


@pytest.mark.slow
def test_a_smooth_expansion_keeps_its_prior(tmp_path):
    hours = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24])
    y = 8 * np.exp(-0.3 * hours) * (1 - np.exp(-2 * hours)) + 0.02 * np.random.default_rng(0).normal(size=12)
    pilot = round_trip(je.fit_pce(hours, y), tmp_path)
    assert pilot.report.basis == "smooth"
    own = np.r_[pilot(hours[:3] * 0.9), pilot.variance(hours[:3] * 0.9), pilot.report.error]
    again = np.asarray(summary(hours, y, pilot))
    np.testing.assert_allclose(again[:6], own[:6], rtol=1e-4)
    np.testing.assert_allclose(again[6], own[6], rtol=0.02)
    np.testing.assert_allclose(jax.jit(lambda y: summary(hours, y, pilot))(y), again, rtol=1e-5)
    assert_gradient(lambda y: summary(hours, y, pilot)[:6].sum(), y)


@pytest.mark.slow
def test_degrees_folds_and_outputs_are_batched_off_the_cpu():
    x, y = runs(0)

    def fits():
        given = jax.jit(lambda y: je.fit_pce(x, y, BOX, degree=4, q=1.0, terms=4))(y)
        return [(pce.coefficients, pce.report.error) for pce in (je.fit_pce(x, y, BOX), given)]

    assert_same_off_cpu(
        fits,
        reaches=["pce._search._paths", "pce._search.paths", "pce._search._fits_from", "pce._folds.batch_of"],
    )


def test_runs_that_cannot_tell_the_terms_apart_are_reported(first):
    x, y = runs(1, x=np.c_[np.linspace(-1, 1, 48), np.tile([-0.5, 0.5], 24)])
    with pytest.warns(je.AccuracyWarning) as caught:
        assert not je.fit_pce(x, y, like=first).report.converged
    assert any("cannot fix it" in str(warning.message) for warning in caught)
