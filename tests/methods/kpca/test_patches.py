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


@pytest.mark.slow
def test_draws_honour_wells_and_keep_their_channels(channels):
    field, _, fresh, free = channels
    cells = np.unravel_index(np.random.default_rng(0).choice(np.arange(1, 576), 10, replace=False), (24, 24))
    x, y = np.transpose(cells), fresh[0][cells]
    given = field.condition(x[:4], y[:4]).condition(x[3:], y[3:])
    draws = np.asarray(given.sample(KEY, num=3000))[:300]
    assert (draws[:, *cells] == y).all()
    assert je.metrics.connectedness(draws) > 0.85 * je.metrics.connectedness(free[:300])
    assert np.nanmean(draws.var(axis=0)) > 0.4 * np.nanmean(free.var(axis=0))
    # The wells inform the cells around them, and are no specks.
    around = ndimage.binary_dilation(draws.var(axis=0) == 0) & (draws.var(axis=0) > 0)
    after, before = (np.mean((sample.mean(axis=0) - fresh[0])[around] ** 2) for sample in (draws, free))
    assert after < 0.95 * before
    assert (
        np.mean(
            [
                np.sum(draws[:, max(i - 1, 0) : i + 2, max(j - 1, 0) : j + 2] == v, (1, 2)) > 1
                for (i, j), v in zip(x, y, strict=True)
            ]
        )
        > 0.97
    )
    with pytest.warns(je.AccuracyWarning, match="few patches like the wells"):
        field.condition([[12, j] for j in range(7, 17)], np.arange(10) % 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[3, 24]], [1]), "beyond the grid"),
        (([[0, 0]], [1]), "inactive cell"),
        (([[3, 3]], [0.5]), "none of the facies"),
        (([[3, 3], [3.2, 3]], [0, 1]), r"different values in the cell \(3, 3\)"),
        (([[3, 3]], [1], 0.1), "noise must be 0"),
    ],
)
def test_bad_wells(channels, arguments, message):
    with pytest.raises(je.InputError, match=message):
        channels[0].condition(*arguments)


def test_between_cells_there_is_a_code_and_beyond_the_grid_a_warning(channels):
    field, _, _, draws = channels
    latent = np.asarray(field.sample_latent(KEY, num=3000))[:50]
    with pytest.warns(je.AccuracyWarning, match="beyond the grid in row 1"):
        values = field.realize(latent, [[10.4, 7.6], [30.0, 2.0]])
    np.testing.assert_array_equal(values, draws[:50, [10, 23], [8, 2]])


@pytest.mark.slow
@pytest.mark.parametrize("codes", [[0.0, 1.0], [0.0, 1.0, 2.0]])
def test_the_codes_of_facies_are_only_names(codes):
    kinds = np.digitize(smooth_noise(0, (30, 12)), [0.3, 1.0][: len(codes) - 1])
    names = np.array([codes, np.roll(codes, 1) * 7])
    first, second = (np.asarray(small_fit(row[kinds]).realize(LATENT)) for row in names)
    np.testing.assert_array_equal(names[1][first.astype(int)], second)


@pytest.mark.slow
def test_continuous_wells():
    fields = smooth_noise(0, (121, 12))
    given = small_fit(fields[1:]).condition([2, 9], fields[0, [2, 9]])
    draws = np.asarray(given.sample(KEY, num=200))
    np.testing.assert_allclose(draws[:, [2, 9]] - fields[0, [2, 9]], 0, atol=1e-12)
    assert draws[:, 3].var() < 0.5 * fields[:, 3].var() < 2 * draws[:, 6].var()
