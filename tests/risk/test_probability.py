import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxemu as je
from jaxemu._inputs.columns import Columns
from jaxemu._model.predictive import normal
from jaxemu._staging.tracing import to_device
from support import assert_lowers_to_cuda, compilations

KEY, NORMALS = jax.random.key(0), je.Inputs({"load": stats.norm(), "strength": stats.norm()})
tail = stats.norm.sf


def holds(result, truth, slack=0.03):
    return (np.asarray(result.lower) * (1 - slack) <= truth) & (
        truth <= np.asarray(result.upper) * (1 + slack)
    )


class Shapes:
    """Limit states that share one compiled function."""

    PROBLEMS = (
        ("one plane", 4.75, tail(4.75)),
        ("four regions", 12.5, 8.035e-7),
        ("a steep region behind a gentle one", 0.0, tail(5) + tail(4.5)),
        ("pass or fail only", 0.5, tail(4.5)),
        ("a whole number at the threshold", 3.0, tail(4)),
        ("nearly certain", -3.0, tail(-3)),
    )

    def __init__(self):
        self.which = jnp.zeros(())

    def __call__(self, x):
        a, b = x
        values = [
            a,
            jnp.abs(a * b),
            jnp.maximum(a - 5, 100 * (b - 4.5)),
            jnp.where(a > 4.5, 1.0, 0.0),
            jnp.floor(a),
        ]
        values += [a, jnp.tanh(a), jnp.where(b > 3, jnp.nan, a)]
        return jnp.stack(values)[self.which.astype(int)]

    def probability(self, which, threshold, seed=0):
        self.which = jnp.asarray(float(which))
        return je.risk.probability(self, NORMALS, threshold, key=jax.random.key(seed))


SHAPES = Shapes()


@pytest.mark.parametrize("which", range(6), ids=[problem[0] for problem in Shapes.PROBLEMS])
def test_the_value_is_within_a_few_percent(which):
    _, threshold, truth = Shapes.PROBLEMS[which]
    result = SHAPES.probability(which, threshold)
    np.testing.assert_allclose(
        [result.value, 1 - result.value], [truth, 1 - truth], rtol=0.04 + 0.3 * (truth > 0.5)
    )
    assert result.lower < result.value < result.upper < 1.02 * result.value


@pytest.mark.slow
def test_the_interval_holds_nine_times_in_ten_and_nothing_compiles_again():
    SHAPES.probability(0, 1.0)
    with compilations() as compiled:
        held = [
            holds(SHAPES.probability(which, threshold, seed), truth, 0)
            for which, (_, threshold, truth) in enumerate(Shapes.PROBLEMS[:3])
            for seed in range(15)
        ]
    assert 0.8 <= np.mean(held) <= 0.99
    assert not compiled


def test_it_prints_the_index_and_the_most_likely_failure():
    result = SHAPES.probability(2, 0.0)
    np.testing.assert_allclose([result.design_point, result.importance], [[0, 4.5], [0, 1]], atol=1e-3)
    assert "strength = 4.5" in repr(result)
    assert f"reliability index    {stats.norm.isf(result.value):.2f}" in repr(result)
    assert je.plot.probability(result).get_yscale() == "log"


def test_zero_comes_with_a_limit_and_a_reason():
    with pytest.warns(je.AccuracyWarning, match="no failure was found"):
        result = SHAPES.probability(6, 2.0)
    assert result.value == 0 < result.upper < 1e-12
    assert "none found" in repr(result)
    assert not result.report.converged


def test_inputs_without_an_output_widen_the_interval():
    with pytest.warns(je.AccuracyWarning, match="NaN"):
        result = SHAPES.probability(7, 4.0)
    np.testing.assert_allclose(result.value, tail(4), rtol=0.04)
    np.testing.assert_allclose(result.upper, tail(3), rtol=0.5)


class Plane(je.Emulator):
    """A noisy plane whose height is uncertain, with a second output that is its negative."""

    slope: jax.Array
    noise: jax.Array
    error: jax.Array
    height: jax.Array
    _columns: Columns
    report: je.Report

    _output_shape = (2,)
    _output_names = ("up", "down")

    def _predictive(self, points):
        mean = jnp.outer(points @ self.slope + self.height, jnp.array([1.0, -1.0]))
        return normal(mean, jnp.full_like(mean, self.noise**2 + self.error**2))

    def _plausible(self, key):
        shift = 0 if key is None else self.error * jax.random.normal(key, (), self.error.dtype)
        return dataclasses.replace(self, height=self.height + shift, error=0 * self.error)


def plane(noise=0.8, error=0.0, reach=20.0):
    columns = Columns.of(np.zeros(2), np.ones(2), ("strength", "load"), np.array([[-reach] * 2, [reach] * 2]))
    return Plane(*map(to_device, ([0, 0.6], noise, error, 0)), columns, je.Report("", converged=True))


LEVELS = np.array([2.0, 3.5, 5.0])


def test_noise_moves_the_value_and_the_models_error_only_the_interval():
    sure, unsure = (
        je.risk.probability(plane(error=e), NORMALS, LEVELS, key=KEY, output="up") for e in (0, 0.1)
    )
    np.testing.assert_allclose(sure.value, tail(LEVELS), rtol=0.04)
    np.testing.assert_array_equal(unsure.value, sure.value)
    np.testing.assert_allclose(
        stats.norm.isf([unsure.upper, unsure.lower]), [LEVELS - 0.164, LEVELS + 0.164], atol=0.05
    )
    np.testing.assert_allclose(sure.design_point, np.outer(LEVELS, [0, 0.6]), atol=0.01)
    assert len(repr(unsure).splitlines()) == 6
    assert len(je.plot.probability(unsure).collections) == 1


def test_several_outputs_add_a_last_axis():
    model = eqx.tree_at(lambda m: m.height, plane(), to_device(0.5))
    result = je.risk.probability(model, NORMALS, LEVELS, key=KEY)
    np.testing.assert_allclose(result.value, tail(LEVELS[:, None] + [[-0.5, 0.5]]), rtol=0.04)
    assert result.design_point.shape == (3, 2, 2)


def test_failure_outside_the_data_is_said_and_widens_the_interval():
    with pytest.warns(je.AccuracyWarning, match="outside the range"):
        result = je.risk.probability(plane(reach=2.0), NORMALS, LEVELS, key=KEY, output=0)
    assert result.upper[2] > 100 * result.value[2] > 300 * result.lower[2] > 0
    assert result.upper[0] < 1.03 * result.value[0]
    assert "caution" in repr(result)


@pytest.mark.slow
def test_a_process_knows_its_failures_only_as_well_as_its_data():
    x = np.linspace(-6, 6, 30)
    result = je.risk.probability(
        je.fit_gp(x, np.sinh(x / 2)), [stats.norm()], -np.sinh(2), key=KEY, below=True
    )
    assert holds(result, tail(4))
    assert result.upper < 1.1 * result.lower
    with pytest.warns(je.AccuracyWarning, match="outside the range|no failure"):
        far = je.risk.probability(je.fit_gp(x / 4, np.tanh(x / 4)), [stats.norm()], -3.0, key=KEY, below=True)
    assert far.upper > 1e-6
    assert "outside the range" in far.report.reason


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
def test_the_derivatives_are_those_of_the_closed_form():
    from jaxemu._inputs.tfp import distributions

    def log_probability(mean, slope, threshold):
        laws = [distributions().Normal(mean, np.float64(1)), stats.norm()]
        # The second way to fail is in other units, which must not matter.
        fails = lambda x: jnp.maximum(slope * x[0] - threshold, 1e3 * (x[1] - 4))  # noqa: E731
        return jnp.log(je.risk.probability(fails, laws, 0.0 * threshold, key=KEY).value)

    def exact(mean, slope, threshold):
        return jnp.log(jax.scipy.stats.norm.sf(threshold / slope - mean) + tail(4))

    arguments = (0.2, 2.0, 8.0)
    found, wanted = (jax.value_and_grad(f, (0, 1, 2))(*arguments) for f in (log_probability, exact))
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(wanted), rtol=0.06)


@pytest.mark.slow
def test_under_jit_it_is_differentiable_in_the_model_and_lowers_to_cuda():
    def log_probability(model, threshold):
        return jnp.log(je.risk.probability(model, NORMALS, threshold, key=KEY, output=0).value)

    both = jax.jit(jax.value_and_grad(log_probability, (0, 1)))
    hazard = stats.norm.pdf(4) / tail(4)
    for noise in (0.8, 0.0):
        sd = np.hypot(0.6, noise)
        value, (model, threshold) = both(plane(noise), 4 * sd)
        np.testing.assert_allclose(value, np.log(tail(4)), atol=0.04)
        found = [threshold, model.height, model.slope[1], model.noise]
        np.testing.assert_allclose(
            found, hazard / sd * np.array([-1, 1, 2.4 / sd, 4 * noise / sd]), rtol=0.05
        )
    assert_lowers_to_cuda(both, plane(), 4.0)


@pytest.mark.slow
def test_a_hundred_inputs_in_float32(float32):
    laws = [stats.norm()] * 100
    result = je.risk.probability(lambda x: 0.1 * (x[1:] ** 2).sum() - x[0], laws, 4.5, key=KEY, below=True)
    assert result.value.dtype == np.float32
    np.testing.assert_allclose(result.value, 3.77e-4, rtol=0.04)


@pytest.mark.slow
def test_dependent_and_categorical_inputs():
    laws = {"a": stats.lognorm(0.5), "b": stats.lognorm(0.5), "soil": {"sand": 0.99, "clay": 0.01}}
    inputs = je.Inputs(laws, {("a", "b"): 0.5})
    result = je.risk.probability(lambda x: x[0] * x[1] * (1 + 9 * x[2]), inputs, 100.0, key=KEY)
    product = stats.lognorm(0.75**0.5)
    np.testing.assert_allclose(result.value, 0.99 * product.sf(100) + 0.01 * product.sf(10), rtol=0.04)
    np.testing.assert_allclose(result.design_point, [10**0.5, 10**0.5, 1], rtol=0.03)
    assert "soil = clay" in repr(result)


@pytest.mark.slow
def test_subset_simulation_takes_over_where_no_proposal_fits():
    """Failure is a thin shell, which no mixture of a few normal laws is close to."""
    shell = lambda x: jnp.abs(jnp.linalg.norm(x) - 3)  # noqa: E731
    result = je.risk.probability(shell, [stats.norm()] * 3, 2e-5, key=KEY, below=True, tol=0.03)
    assert result.report.subset_simulation
    np.testing.assert_allclose(result.value, 4e-5 * stats.chi(3).pdf(3), rtol=0.15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "sum"}, "model must be"),
        ({"model": lambda x: np.sin(x[0])}, "jax.numpy"),
        ({"model": lambda x: x}, "one real number"),
        ({"model": jnp.sum, "inputs": None}, "needs inputs"),
        ({"inputs": None}, "inputs is needed"),
        ({"inputs": [stats.norm()]}, r"1 law\(s\) for 2"),
        ({"threshold": np.nan}, "threshold has NaN"),
        ({"threshold": np.zeros(2000)}, "number of thresholds"),
        ({"below": 3.0}, "below must be"),
        ({"output": "left"}, "'up', 'down'"),
        ({"output": 2}, "below 2"),
        ({"tol": 0}, "tol"),
        ({"key": 0}, "key"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(je.InputError, match=message):
        je.risk.probability(
            **({"model": plane(), "inputs": NORMALS, "threshold": 1.0, "key": KEY} | arguments)
        )
