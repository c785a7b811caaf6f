"""Kernel PCA as Ma and Zabaras give it, against scikit-learn and the paper's formulas written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA, KernelPCA

import jaxemu as je
from jaxemu_kernels.fields import kernel_pca
from support import assert_gradient, assert_lowers_to_cuda, compilations, round_trip

KEY = jax.random.key(0)
ALL = np.random.default_rng(0).gamma(2.0, size=(45, 6, 5)).cumsum(axis=1)
FIELDS, NEW = ALL[:30], ALL[30:]
ROWS = FIELDS.reshape(30, -1)
SQUARES = cdist(ROWS, ROWS, "sqeuclidean")
SIGMA2 = 10 * np.sort(SQUARES, axis=1)[:, 1].mean()
GRAM = np.exp(-SQUARES / (2 * SIGMA2))
LATENT = np.random.default_rng(1).normal(size=(7, 4))


def fit(fields=FIELDS, **options):
    return je.fit_kpca(fields, **{"modes": 4, "latent": "gaussian", "preimage": "neighbours", **options})


@pytest.fixture(scope="module")
def field():
    return fit()


def betas(field):
    return (LATENT @ np.asarray(field.encode(FIELDS)).T + 1) / 30


@pytest.mark.parametrize(("kernel", "name"), [("gaussian", "rbf"), ("linear", "linear")])
def test_variances_and_components_equal_scikit_learn(kernel, name):
    field, oracle = fit(kernel=kernel), KernelPCA(4, kernel=name, gamma=0.5 / SIGMA2).fit(ROWS)
    np.testing.assert_allclose(field.eigenvalues, oracle.eigenvalues_ / 30, rtol=1e-10)
    ours, theirs = (
        np.asarray(field.encode(NEW)) * np.sqrt(field.eigenvalues),
        oracle.transform(NEW.reshape(15, -1)),
    )
    np.testing.assert_allclose(ours * np.sign(ours[0] * theirs[0]), theirs, atol=1e-10)
    latent = np.asarray(field.encode(FIELDS))
    np.testing.assert_allclose(latent.T @ latent / 30, np.eye(4), atol=1e-10)


def test_report_has_the_width_rule_and_the_error_of_truncation(field):
    centring = np.eye(30) - 1 / 30
    values = np.linalg.eigvalsh(centring @ GRAM @ centring)
    assert field.report.sigma == pytest.approx(SIGMA2**0.5)
    assert field.report.error == pytest.approx(values[:-4].sum() / 30)
    assert field.report.explained == pytest.approx(values[-4:].sum() / values.sum())


def test_neighbours_follow_equations_42_to_47(field):
    for beta, drawn in zip(betas(field), np.asarray(field.realize(LATENT)), strict=True):
        distance = np.sqrt(-2 * SIGMA2 * np.log(1 - (1 + beta @ GRAM @ beta - 2 * GRAM @ beta) / 2))
        near = np.argsort(distance)[:10]
        np.testing.assert_allclose(drawn, np.average(FIELDS[near], 0, 1 / distance[near]), rtol=1e-10)


@pytest.mark.parametrize("width", [30, 128, 131])
def test_the_selection_of_neighbours_equals_a_sort(width):
    values = np.random.default_rng(0).normal(size=(200, width)).astype(np.float32)
    values[:, -5:] = -np.inf  # Padding.
    values[:50] = values[:50].round()  # Ties.
    index = np.asarray(jax.jit(kernel_pca.largest, static_argnums=1)(values, 4))
    np.testing.assert_array_equal(np.take_along_axis(values, index, 1), -np.sort(-values)[:, :4])
    assert np.diff(np.sort(index)).all()


def test_fixed_point_solves_equation_38():
    field = fit(preimage="fixed-point")
    drawn = np.asarray(field.realize(LATENT)).reshape(7, -1)
    weights = betas(field) * np.exp(-cdist(drawn, ROWS, "sqeuclidean") / (2 * SIGMA2))
    np.testing.assert_allclose(drawn, weights @ ROWS / weights.sum(axis=1, keepdims=True), rtol=1e-9)
    assert field.report.converged


def test_fixed_point_warns_where_it_does_not_converge():
    with pytest.warns(je.AccuracyWarning, match="raise width"):
        field = fit(preimage="fixed-point", width=0.3)
    assert not field.report.converged
    assert np.isfinite(field.realize(LATENT)).all()


def test_linear_kernel_is_pca_and_can_be_conditioned():
    field, oracle = fit(kernel="linear", preimage="auto"), PCA(4).fit(ROWS)
    rebuilt = oracle.inverse_transform(oracle.transform(ROWS))
    np.testing.assert_allclose(field.realize(field.encode(FIELDS)).reshape(30, -1), rebuilt, atol=1e-10)
    np.testing.assert_allclose(field.covariance().reshape(30, 30), np.cov(rebuilt.T, ddof=0), atol=1e-10)
    modes = np.asarray(field.modes()).reshape(30, 4)
    np.testing.assert_allclose(modes.T @ modes, np.eye(4), atol=1e-10)
    np.testing.assert_allclose(field.variance().ravel(), modes**2 @ field.eigenvalues)
    assert field.condition([[2, 3]], [9.0]).mean()[2, 3] == pytest.approx(9.0)


def test_the_papers_pattern_of_skewness_errors():
    fields = je.simulators.channels(KEY, num=300, shape=(15, 15))
    linear, gaussian = (
        je.metrics.moment_errors(
            fit(fields, kernel=k, modes=30, latent="hermite").sample(KEY, num=1500), fields
        )
        for k in ("linear", "gaussian")
    )
    assert 0.9 < linear.skewness < 1.1
    assert gaussian.skewness < linear.skewness / 3
    assert linear.covariance < gaussian.covariance


def test_lanczos_equals_the_dense_solver():
    fields = np.random.default_rng(1).gamma(2.0, size=(800, 6, 5)).cumsum(axis=1)
    field = fit(fields, modes=2)
    rows = fields.reshape(800, -1)
    oracle = KernelPCA(2, kernel="rbf", gamma=0.5 / field.report.sigma**2, eigen_solver="dense").fit(rows)
    np.testing.assert_allclose(field.eigenvalues, oracle.eigenvalues_ / 800, rtol=1e-9)
    scores = np.asarray(field.encode(NEW)) * np.sqrt(field.eigenvalues)
    np.testing.assert_allclose(np.abs(scores), np.abs(oracle.transform(NEW.reshape(15, -1))), atol=1e-7)


def test_a_users_distance_as_matrix_or_function(field, tmp_path):
    def euclid(a, b):
        return jnp.linalg.norm(a - b)

    across = cdist(NEW.reshape(15, -1), ROWS)
    by_matrix, by_function = fit(distance=SQUARES**0.5), fit(distance=euclid)
    np.testing.assert_allclose(by_matrix.encode(NEW, distance=across), field.encode(NEW), atol=1e-9)
    np.testing.assert_allclose(by_function.encode(NEW), field.encode(NEW), atol=1e-9)
    loaded = round_trip(by_function, tmp_path)
    np.testing.assert_allclose(loaded.realize(LATENT), field.realize(LATENT), rtol=1e-9)
    with pytest.raises(je.InputError, match="pass distance="):
        loaded.encode(NEW)
    # A distance between one response of the fields has that response as its only mode.
    response = ROWS[:, 7]
    line = fit(kernel="linear", distance=np.abs(response[:, None] - response))
    np.testing.assert_allclose(line.eigenvalues, [response.var()])
    assert_gradient(lambda fields: fit(fields, distance=euclid).eigenvalues.sum(), FIELDS)


def test_statistics_are_those_of_the_draws(field):
    draws, points = np.asarray(field.sample(KEY, num=20000)), np.array([[2.0, 3.0], [4.5, 1.0]])
    np.testing.assert_allclose(draws[:7], field.realize(field.sample_latent(KEY, num=20000)[:7]))
    at = np.stack([draws[:, 2, 3], draws[:, 4:6, 1].mean(axis=1)], axis=1)
    np.testing.assert_allclose(field.sample(KEY, points, num=20000), at)
    np.testing.assert_allclose(field.mean(), draws.mean(axis=0), rtol=0.01)
    np.testing.assert_allclose(field.covariance(points), np.cov(at.T), rtol=0.1)
    levels = np.asarray(field.quantile(points, [0.2, 0.9]))
    np.testing.assert_allclose(levels, np.quantile(at, [0.2, 0.9], axis=0), rtol=0.02)
    assert field.exceedance(points, levels[1, 0])[0] == pytest.approx(0.1)
    with pytest.raises(je.InputError, match="no modes"):
        field.modes()


@pytest.mark.parametrize("options", [{}, {"preimage": "fixed-point"}, {"kernel": "linear"}])
@pytest.mark.slow
def test_fit_is_traceable_and_everything_differentiable(options, tmp_path):
    points = np.array([[2.0, 3.0], [4.3, 1.6]])

    def result(arguments):
        fields, latent, x = arguments
        field = fit(fields, **options)
        return (field.realize(latent, x) ** 2).sum() + field.encode(NEW).sum() + field.eigenvalues.sum()

    assert_gradient(result, (FIELDS, LATENT, points))
    assert_lowers_to_cuda(result, (FIELDS, LATENT, points))
    field = fit(**options)
    np.testing.assert_allclose(round_trip(field, tmp_path).realize(LATENT), field.realize(LATENT))


def test_gradient_in_the_models_arrays(field):
    assert_gradient(lambda model: (model.realize(LATENT) ** 2).sum(), field, step=1e-7)


def test_vmap_equals_separate_fits():
    sets = np.random.default_rng(2).normal(size=(8, 30, 6, 5))
    together = jax.jit(jax.vmap(lambda fields: fit(fields).realize(LATENT)))(sets)
    np.testing.assert_allclose(together, [fit(fields).realize(LATENT) for fields in sets], atol=1e-9)
    with pytest.raises(je.InputError, match="give latent="):
        jax.jit(je.fit_kpca)(FIELDS)


def test_repeated_eigenvalues_and_too_many_modes_have_finite_gradients():
    wave = np.sin(2 * np.pi * (np.arange(8)[:, None] + np.arange(8)) / 8)

    def result(fields):
        return fit(fields, kernel="linear").realize(LATENT).sum() + fit(fields).realize(LATENT).var()

    assert np.isfinite(jax.jit(jax.grad(result))(wave)).all()


def test_order_and_units_do_not_matter(field):
    other = fit(1e7 + 1e-3 * FIELDS[::-1])
    np.testing.assert_allclose((other.realize(LATENT) - 1e7) * 1e3, field.realize(LATENT), atol=1e-4)


def test_float32_keeps_the_digits_of_shifted_fields(field):
    expected = np.asarray(field.encode(NEW))
    with jax.enable_x64(False):
        for origin, scale in [(1e7, 1.0), (0.0, 1e-9)]:
            latent = fit(origin + scale * FIELDS).encode(origin + scale * NEW)
            assert latent.dtype == np.float32
            np.testing.assert_allclose(latent, expected, atol=1e-3)


def test_a_slightly_larger_ensemble_compiles_nothing(field):
    field.realize(LATENT)
    with compilations() as names:
        fit(ALL[:31]).realize(LATENT)
    assert not names


def test_working_memory_does_not_follow_the_result():
    field = fit(np.tile(FIELDS, (1, 8, 8)))
    memory = jax.jit(lambda model: model.sample(KEY, num=50_000)).lower(field).compile().memory_analysis()
    assert memory.temp_size_in_bytes < memory.output_size_in_bytes / 50


@pytest.mark.parametrize(
    ("fields", "rank"), [(np.tile(FIELDS[:3], (10, 1, 1)), 2), (np.full((30, 6, 5), 0.1), 0)]
)
def test_repeated_fields_give_the_true_rank(fields, rank):
    field = fit(fields)
    assert (field.report.modes, field.report.requested_modes) == (rank, 4)
    draws = np.asarray(field.sample(KEY, num=7))
    assert ((draws >= fields.min(axis=0) - 1e-12) & (draws <= fields.max(axis=0) + 1e-12)).all()
    assert field.encode(fields).shape == (30, rank)


@pytest.mark.parametrize("kernel", ["gaussian", "linear"])
def test_inactive_cells_stay_inactive(kernel):
    holed, fixed = FIELDS.copy(), FIELDS.copy()
    holed[:, 1, 2], fixed[:, 1, 2] = np.nan, 0
    field, twin = fit(holed, kernel=kernel), fit(fixed, kernel=kernel)
    mask = np.where(np.isnan(holed[0]), np.nan, 1)
    np.testing.assert_allclose(field.realize(LATENT), mask * np.asarray(twin.realize(LATENT)))
    np.testing.assert_allclose(field.quantile(0.9), mask * np.asarray(twin.quantile(0.9)))
    np.testing.assert_allclose(field.encode(holed), twin.encode(fixed))
    assert field.report.inactive_cells == 1
    if kernel == "linear":
        with pytest.raises(je.InputError, match="measurement 1 where the field has no value"):
            field.condition([[2, 3], [1, 2]], [9.0, 9.0])


def test_rounding_has_no_modes():
    assert fit(np.sin(FIELDS) ** 2 + np.cos(FIELDS) ** 2).report.modes == 0


def test_a_result_too_large_to_hold_is_refused(field):
    for call in (field.sample, field.sample_latent, lambda key, num: field.sample(key, [[1, 1]], num=num)):
        with pytest.raises(je.InputError, match="lower num"):
            call(KEY, num=10**12)
    with pytest.raises(je.InputError, match="fewer points"):
        fit(kernel="linear").covariance(np.zeros((10**5, 2)))


def with_value(value):
    fields = FIELDS.copy()
    fields[3, 1, 2] = value
    return fields


@pytest.mark.parametrize(
    ("fields", "options", "cause"),
    [
        ([FIELDS[0], FIELDS[1, :4]], {}, r"field 0 has \(6, 5\) and field 1 has \(4, 5\)"),
        (with_value(np.nan), {}, r"cell \(1, 2\) is NaN in field 3 but not in field 0"),
        (with_value(np.inf), {}, "infinite"),
        (FIELDS * np.nan, {}, "NaN in every cell"),
        (FIELDS[:1], {}, "at least 2"),
        ([], {}, "must have shape"),
        (np.zeros((2,) * 5), {}, "1 to 3 axes"),
        (np.broadcast_to(0.0, (10**5, 100)), {}, "number of fields"),
        (np.broadcast_to(0.0, (10**4, 10**6)), {}, "number of values"),
        (FIELDS, {"kernel": "rbf"}, "kernel must be"),
        (FIELDS, {"latent": "normal"}, "latent must be"),
        (FIELDS, {"modes": 0}, "modes must be"),
        (FIELDS, {"width": -1}, "width must be"),
        (FIELDS, {"distance": SQUARES[:5]}, r"\(30, 30\) matrix"),
        (FIELDS, {"distance": GRAM}, "not similarities"),
        (FIELDS, {"distance": np.triu(SQUARES)}, "symmetric"),
        (FIELDS, {"distance": lambda a, b: a - b}, "one number"),
        (FIELDS, {"distance": lambda a, b: np.asarray(a - b).sum()}, "jax.numpy"),
        (FIELDS, {"distance": SQUARES, "preimage": "fixed-point"}, "Euclidean"),
        (FIELDS, {"preimage": "patches", "patches": 3}, "patches must list"),
        (FIELDS, {"preimage": "patches", "patches": [(2, 2, 2)]}, "each of 2 axes"),
        (np.zeros((2, 400, 400)), {"preimage": "patches", "patches": (100, 100)}, "over the limit"),
    ],
)
def test_bad_input_names_its_cause(fields, options, cause):
    with pytest.raises(je.InputError, match=cause):
        fit(fields, **options)


def test_encode_refuses_another_grid(field):
    with pytest.raises(je.InputError, match=r"fields\[None\]"):
        field.encode(FIELDS[0])
    with pytest.raises(je.InputError, match="active in the model"):
        field.encode(with_value(np.nan)[3:4])
