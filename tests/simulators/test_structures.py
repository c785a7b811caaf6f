import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, linalg, optimize, signal

import jaxemu as je
from jaxemu.simulators._structures import _storeys
from support import assert_gradient, assert_lowers_to_cuda

KEY = jax.random.key(0)
FRAME = je.simulators.ShearFrame()
MEDIAN = np.array([[28e3] * 3 + [0.002] * 3 + [2e8, 550e3, 0.01, 0.05]])
SHORT = {"dt": 0.04, "steps": 256}
TIME = 0.01 * np.arange(400)
DRIFT = np.eye(3) - np.eye(3, k=-1)


def shaking(peak):
    rng = np.random.default_rng(0)
    waves = np.sin(2 * np.pi * np.outer(TIME, rng.uniform(0.5, 9, 30)) + rng.uniform(0, 6.28, 30)).sum(axis=1)
    record = (waves + 6 * np.sin(7 * TIME)) * np.sin(np.pi * TIME / 4)
    return peak * record / np.abs(record).max()


def storeys(structure):
    return jax.tree.map(np.asarray, jax.jit(_storeys)(structure))


@pytest.fixture(scope="module")
def median():
    """The springs of the median frame, and its stiffness matrix, frequencies and Rayleigh damping matrix."""
    chain = jax.tree.map(lambda a: a[..., 0], storeys(MEDIAN))
    mass, stiffness = np.diag(chain.mass), DRIFT.T @ np.diag(chain.linear + chain.stiffness.sum(0)) @ DRIFT
    omega = np.sqrt(linalg.eigvalsh(stiffness, mass))
    a, b = np.linalg.solve(np.c_[1 / omega[::2], omega[::2]], [0.1, 0.1])
    return chain, stiffness, omega, a * mass + b * stiffness


def tight_peaks(mass, damping, linear, stiffness, limit, record):
    """The springs' rate equations, by an adaptive Runge-Kutta method."""
    n = len(mass)
    drift = np.eye(n) - np.eye(n, k=-1)

    def absolute(state):
        shear = linear * (drift @ state[:n]) + np.sum(stiffness * state[2 * n :].reshape(-1, n), axis=0)
        return -(drift.T @ shear + damping @ state[n : 2 * n]) / mass

    def slope(t, state):
        rate, stretch = drift @ state[n : 2 * n], state[2 * n :].reshape(-1, n)
        rates = np.where(stretch * np.sign(rate) >= limit, 0, rate).ravel()
        return np.concatenate([state[n : 2 * n], absolute(state) - np.interp(t, TIME, record), rates])

    start = np.zeros(2 * n + limit.size)
    states = integrate.solve_ivp(slope, (0, TIME[-1]), start, rtol=1e-6, atol=1e-9, max_step=0.004).y
    return np.abs(drift @ states[:n]).max(axis=1), np.abs([absolute(state) for state in states.T]).max(axis=0)


def test_an_uncracked_frame_has_the_exact_linear_response(median):
    chain, stiffness, omega, damping = median
    np.testing.assert_allclose(FRAME.periods(MEDIAN)[0], 2 * np.pi / omega)
    forces = -np.c_[stiffness, damping] / chain.mass[:, None]
    system = (
        np.r_[np.eye(3, 6, 3), forces],
        -np.repeat([[0.0], [1.0]], 3, axis=0),
        np.r_[DRIFT @ np.eye(3, 6) / 3.6, forces],
        np.zeros((6, 1)),
    )
    fine, record = np.linspace(0, TIME[-1], 3991), shaking(0.1)
    exact = np.abs(signal.lsim(system, np.interp(fine, TIME, record), fine)[1]).max(axis=0)
    assert (3.6 * exact[:3] < chain.limit[0]).all()
    np.testing.assert_allclose(FRAME.respond(MEDIAN, record[None], dt=0.01)[0], exact, rtol=0.01)
    finer = FRAME.respond(MEDIAN, np.interp(fine, TIME, record)[None], dt=0.001)
    np.testing.assert_allclose(finer[0], exact, rtol=4e-4)  # Second order: 25 times less.


def test_a_yielding_frame_equals_a_tight_solve(median):
    chain, _, _, damping = median
    record = shaking(15)
    drift, acceleration = tight_peaks(chain.mass, damping, chain.linear, chain.stiffness, chain.limit, record)
    assert drift[0] > 1.5 * chain.limit[1, 0]
    peaks = FRAME.respond(MEDIAN, record[None], dt=0.01)[0]
    np.testing.assert_allclose(peaks, np.r_[drift / 3.6, acceleration], rtol=0.01)


def test_the_oscillator_equals_a_tight_solve():
    k, record = np.array([4 * np.pi**2]), shaking(3)
    damping, limit = np.array([[0.06 * 2 * np.pi]]), np.array([[0.02]])
    expected = np.concatenate(tight_peaks(np.ones(1), damping, 0.3 * k, 0.7 * k[None], limit, record))
    assert expected[0] > 0.04
    np.testing.assert_allclose(
        je.simulators.Oscillator().respond(record[None], dt=0.01)[0], expected, rtol=2e-3
    )


def test_the_first_storey_has_the_strength_and_stiffness_of_its_columns(median):
    chain = median[0]
    steel, ratio, load = 1.25e-3, 2e8 / 28e6, 253 * 9.80665 / 4
    axis = optimize.brentq(lambda c: 0.5 * c**2 / 2 + ratio * steel * ((c - 0.06) - (0.44 - c)), 0, 0.5)
    inertia = 0.5 * axis**3 / 3 + ratio * steel * ((axis - 0.06) ** 2 + (0.44 - axis) ** 2)
    shear = 8 * (steel * 550e3 * 0.38 + 0.25 * load * (1 - load / (0.25 * 28e3))) / 3.6
    drift = shear / (2 * 12 * 28e6 * inertia / 3.6**3)
    np.testing.assert_allclose(chain.limit[1, 0], drift)
    np.testing.assert_allclose(chain.linear[0] * drift + chain.stiffness[:, 0] @ chain.limit[:, 0], shear)


def test_every_frame_that_is_accepted_softens_twice_and_steps_stably():
    ends = [(law.support()[0] / 2, law.support()[1] * 2) for law in FRAME.inputs[:10]]
    corners = np.array(list(itertools.product(*ends)))
    chain = storeys(corners)
    assert (chain.stiffness > 0).all()
    assert (chain.limit[1] > chain.limit[0]).all()
    assert np.asarray(FRAME.respond(corners, np.tile(shaking(3), (1024, 1)), dt=0.01)).max() < 15


def test_a_simulator_is_its_structure_under_its_motion():
    motion, magnitudes = je.simulators.Boore(**SHORT), np.array([5.5, 6, 6.5])
    oscillator = je.simulators.Oscillator(motion=motion, distance=10.0)
    records = motion(KEY, np.c_[magnitudes, [10] * 3])
    np.testing.assert_allclose(oscillator(KEY, magnitudes), oscillator.respond(records, dt=0.04), rtol=1e-9)


@pytest.mark.parametrize(
    ("kind", "row"),
    [("Boore", [6.2, 5]), ("Rezaeian", [0.3, 5, 3.5, 3, -0.1, 0.3]), ("Vlachos", [6.2, 12, 0.3, 2])],
)
@pytest.mark.slow
def test_the_frame_is_differentiable_in_every_input(kind, row):
    frame = je.simulators.ShearFrame(getattr(je.simulators, kind)(**SHORT))
    x = np.c_[MEDIAN, [row]]
    assert_gradient(lambda scale: jax.numpy.log(frame(KEY, x * scale)).sum(), np.ones_like(x), step=1e-7)


@pytest.mark.parametrize("kind", ["Boore", "Rezaeian", "Vlachos"])
def test_the_frame_runs_on_its_whole_domain_in_float32_and_lowers_to_cuda(kind, float32):
    frame = je.simulators.ShearFrame(getattr(je.simulators, kind)(dt=0.04, steps=1024))
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.choice(law.support(), 32) for law in frame.inputs])
    y = np.asarray(frame(KEY, x))
    assert (y.dtype, y.shape, len(frame.names)) == (np.float32, (32, len(frame.outputs)), x.shape[1])
    assert (y > 0).all()
    assert (y[:, :3] < 0.2).all()
    scenarios = np.array([[law.median() for law in frame.hazard]], np.float32)
    assert_lowers_to_cuda(lambda key, s: frame(key, frame.features(key, s)), KEY, scenarios)


def test_features_keep_the_structure_and_the_scenario():
    scenarios = np.c_[np.tile(MEDIAN, (2, 1)), [[6, 10], [7, 30]]]
    np.testing.assert_array_equal(FRAME.features(KEY, scenarios, num=3), np.tile(scenarios, (3, 1, 1)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FRAME(KEY, MEDIAN), r"shape \(n, 12\).*fc1"),
        (lambda: FRAME.periods(MEDIAN * np.r_[1e-3, np.ones(9)]), "'fc1'.*kPa"),
        (lambda: FRAME.periods(MEDIAN * np.r_[np.ones(9), 100]), "'damping'.*0.05"),
        (lambda: FRAME.respond(MEDIAN, TIME, dt=0.01), r"records\[None, :\]"),
        (lambda: FRAME.respond(MEDIAN, TIME[None], dt=-1.0), "dt"),
        (
            lambda: FRAME.respond(np.tile(MEDIAN, (2, 1)), np.ones((3, 9)), dt=0.01),
            "2 rows but records has 3",
        ),
        (lambda: je.simulators.ShearFrame(je.simulators.Boore), "motion"),
        (lambda: je.simulators.Oscillator(motion=je.simulators.Vlachos()), "motion"),
        (lambda: je.simulators.Oscillator(damping=3.0), "damping"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(je.InputError, match=message):
        call()
