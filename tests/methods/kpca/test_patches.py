"""The default pre-image: the ensemble's values and moments, connected channels, and no copies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import jaxemu as je
from jaxemu._methods.kpca import _patches
from support import assert_gradient, assert_lowers_to_cuda, compilations, round_trip

KEY = jax.random.key(0)
LATENT = np.random.default_rng(1).normal(size=(5, 4))


def smooth_noise(seed, shape):
    noise = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), (0,) + (1.5,) * (len(shape) - 1)
    )
    return noise / noise.std()


def small_fit(fields):
    return je.fit_kpca(fields, modes=4, latent="gaussian", patches=(3,))


@pytest.fixture(scope="module")
def channels():
    fields = np.array(je.simulators.channels(KEY, num=556, shape=(24, 24)))
    fields[:, 5, 5], fields[:, 0, 0] = 1, np.nan  # A well, and an inactive cell.
    field = je.fit_kpca(fields[:256], latent="gaussian")
    return field, fields[:256], fields[256:], np.asarray(field.sample(KEY, num=3000))


def test_draws_match_the_ensemble_and_are_new(channels):
    _, fields, fresh, draws = channels
    errors, true = je.metrics.moment_errors(draws, fields), je.metrics.moment_errors(fresh, fields)
    assert errors.mean < 0.05
    assert all(ours < 0.7 * theirs for ours, theirs in zip(errors, true, strict=True))
    assert je.metrics.novelty(draws, fields, fresh) > 0.8
    assert je.metrics.connectedness(draws[:500]) > 0.8 * je.metrics.connectedness(fresh)
    np.testing.assert_array_equal(np.unique(draws), [0, 1, np.nan])
    assert (draws[:, 5, 5] == 1).all()
    assert (np.isnan(draws) == np.isnan(fields[:1])).all()


def test_a_draw_depends_on_its_own_latent_vector_only(channels, tmp_path):
    field, _, _, draws = channels
    latent = np.asarray(field.sample_latent(KEY, num=3000))[[2999, 0, 700]]
    np.testing.assert_array_equal(round_trip(field, tmp_path).realize(latent), draws[[2999, 0, 700]])


def test_a_slightly_smaller_ensemble_compiles_nothing(channels):
    with compilations() as names:
        je.fit_kpca(channels[1][:250], latent="gaussian")
    assert not names


@pytest.mark.slow
def test_descent_finds_held_out_fields(channels):
    field, _, fresh, _ = channels
    targets = np.nan_to_num(fresh[:6])

    @jax.jit
    @jax.value_and_grad
    def misfit(latent, model):
        return ((jnp.nan_to_num(model.realize(latent)) - targets) ** 2).mean(axis=(1, 2)).sum()

    for model in (field, field.smooth()):
        latent, values = np.random.default_rng(0).normal(size=(6, 30)), []
        for _ in range(40):
            value, slope = misfit(latent, model)
            latent = latent - 0.4 * np.asarray(slope) / np.linalg.norm(slope, axis=1, keepdims=True)
            values.append(float(value))
        assert min(values) < 0.55 * values[0]


@pytest.mark.slow
def test_the_smooth_form_is_near_the_exact_one_and_has_exact_gradients(channels):
    field, _, _, draws = channels
    latent = np.asarray(field.sample_latent(KEY, num=3000))[:20]
    near, far = (np.nanmean(np.abs(field.smooth(a).realize(latent) - draws[:20])) for a in (0.0, 0.5))
    assert near < 0.02 < far < 0.25
    assert_gradient(lambda both: jnp.nansum(field.smooth(both[1]).realize(both[0])), (latent, 0.5))
    with pytest.raises(je.InputError, match="amount"):
        field.smooth(-1)


def test_continuous_values_keep_a_skewed_law():
    fields = np.exp(0.5 * smooth_noise(0, (250, 12, 10)))
    draws = np.asarray(je.fit_kpca(fields, modes=20, latent="gaussian", patches=(2, 3)).sample(KEY, num=3000))
    errors = je.metrics.moment_errors(draws, fields)
    assert errors.mean < 0.02
    assert max(errors[1:]) < 0.25
    assert ((draws > fields.min(axis=0) - 1e-9) & (draws < fields.max(axis=0) + 1e-9)).all()
    assert je.metrics.novelty(draws, fields) > 0.7


def test_three_facies_in_a_volume_in_float32(float32):
    codes = np.array([0.1, 2.0, 500.3])
    fields = codes[np.digitize(smooth_noise(0, (60, 6, 5, 4)), [-0.5, 0.8])]
    field = small_fit(fields)
    draws = np.asarray(field.sample(KEY, num=2000))
    np.testing.assert_array_equal(np.unique(draws), codes.astype(np.float32))
    for code in codes:
        assert np.abs(np.isclose(draws, code).mean(axis=0) - (fields == code).mean(axis=0)).max() < 0.06
    assert field.report.facies == 3


def test_order_and_units_do_not_matter_even_when_few_fields_lend_patches(monkeypatch):
    fields = smooth_noise(0, (30, 12))
    for size in (30, 29):
        monkeypatch.setattr(_patches, "_pool_size", lambda *_, size=size: size)
        other = (small_fit(5 + 1e-6 * fields[::-1]).realize(LATENT) - 5) * 1e6
        np.testing.assert_allclose(other, small_fit(fields).realize(LATENT), atol=1e-5)


@pytest.mark.slow
def test_vmap_equals_separate_fits_of_facies_and_of_values():
    sets = np.stack([smooth_noise(0, (30, 12)), 3.0 * (smooth_noise(1, (30, 12)) > 0)])
    together = jax.jit(jax.vmap(lambda fields: small_fit(fields).realize(LATENT)))(sets)
    np.testing.assert_allclose(together, [small_fit(fields).realize(LATENT) for fields in sets], atol=1e-8)


@pytest.mark.slow
def test_fit_is_differentiable_and_lowers():
    def result(arguments):
        return (small_fit(arguments[0]).realize(arguments[1]) ** 2).sum()

    arguments = (smooth_noise(0, (30, 12)), LATENT)
    assert_gradient(result, arguments, step=1e-7)
    assert_lowers_to_cuda(result, arguments)
