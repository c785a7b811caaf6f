import csv
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import jaxemu as je
from jaxemu.simulators import _motion_constants as constants
from jaxemu.simulators import _motion_laws as laws
from jaxemu_kernels.physics import ground_motion
from support import public_data

KEY = jax.random.key(0)
ARIAS = np.pi / (2 * 9.80665)
BOORE, REZAEIAN, VLACHOS = (
    kind(dt=0.02, steps=2048) for kind in (je.simulators.Boore, je.simulators.Rezaeian, je.simulators.Vlachos)
)


def spectrum(magnitude, distance, frequency):
    site = BOORE._amplification(frequency)
    return jax.jit(ground_motion.point_source_spectrum)(magnitude, distance, frequency, site)


@pytest.mark.parametrize(
    ("magnitude", "distance", "duration", "centimetres"),
    [
        (5.0, 20.0, 1.9953, [0.037577, 1.6634, 3.68]),
        (7.0, 20.0, 10.772, [9.885, 48.771, 30.601]),
        (7.0, 80.0, 13.772, [3.2122, 12.784, 3.7423]),
    ],
)
def test_point_source_spectrum_has_the_tabulated_values(magnitude, distance, duration, centimetres):
    amplitude, length = spectrum(magnitude, distance, np.array([0.1, 1, 10]))
    np.testing.assert_allclose(100 * amplitude, centimetres, rtol=1e-4)
    np.testing.assert_allclose(length, duration, rtol=1e-4)


def test_point_source_records_have_that_spectrum_under_the_envelope():
    records = np.asarray(BOORE(KEY, np.tile([6.5, 20], (128, 1))))
    amplitude, duration = spectrum(6.5, np.hypot(20, 10 ** (0.15 * 6.5 - 0.05)), np.fft.rfftfreq(2048, 0.02))
    power = np.mean(np.abs(0.02 * np.fft.rfft(records)) ** 2, axis=0)
    ratio = power[1:] / np.asarray(amplitude)[1:] ** 2
    np.testing.assert_allclose(ratio.reshape(8, -1).mean(axis=1), 1, rtol=0.08)
    time = np.maximum(0.02 * np.arange(2048) - 2, 0) / (2 * float(duration))
    expected = np.cumsum((time**1.253150 * np.exp(-6.265749 * time)) ** 2)
    energy = np.cumsum(np.mean(records**2, axis=0))
    np.testing.assert_allclose(energy / energy[-1], expected / expected[-1], atol=0.02)


@pytest.mark.parametrize(
    ("start", "rate", "damping", "error"),
    [
        (6, 0, 0.2, 1e-9),
        (6, -0.1, 0.2, 1e-6),
        (3, 0.2, 0.9, 1e-6),
        (8, -0.3, 0.05, 0.01),
        (3, -0.5, 0.2, 0.2),  # The documented worst kind: a steep fall to the lowest frequency.
    ],
)
def test_filtered_noise_equals_the_sum_over_pulses(start, rate, damping, error):
    time = 0.01 * np.arange(1000)
    noise, frequency = np.random.default_rng(0).normal(size=1000), np.maximum(start + rate * time, 0.3)
    omega, lag = 2 * np.pi * frequency, np.maximum(time[1:, None] - time, 0)
    pulses = omega * np.exp(-damping * omega * lag) * np.sin(omega * np.sqrt(1 - damping**2) * lag)
    plain = pulses @ noise / np.linalg.norm(pulses, axis=1)
    fast = jax.jit(ground_motion.filtered_noise, static_argnums=3)(
        noise, frequency, np.float64(damping), 0.01
    )
    assert np.sqrt(np.mean((np.asarray(fast) - np.r_[0, plain]) ** 2)) < error


def test_rezaeian_envelope_has_the_tabulated_constants():
    time = np.array([2.0, 10, 30])
    row = np.array([np.log(0.01 * ARIAS), 15, 10, 5, 0, 0.2])
    expected = 0.00162370 * time**2.391657 * np.exp(-0.258344 * time)
    np.testing.assert_allclose(jax.jit(REZAEIAN._envelope)(time, row), expected, rtol=1e-4)


def test_rezaeian_records_have_their_features():
    records = np.asarray(REZAEIAN(KEY, np.tile([np.log(0.5), 12, 9, 4, -0.1, 0.3], (128, 1))))
    energy = ARIAS * 0.02 * np.cumsum(np.mean(records**2, axis=0))
    early, middle, late = 0.02 * np.searchsorted(energy, energy[-1] * np.array([0.05, 0.45, 0.95]))
    np.testing.assert_allclose([energy[-1], late - early, middle], [0.5, 12, 9], rtol=0.04)
    upcrossings = np.mean(np.diff(np.sign(records[:, 350:551])) > 0) / 0.02
    np.testing.assert_allclose(upcrossings, 4, rtol=0.05)
    assert np.abs(records.sum(axis=1) * 0.02).max() < 2e-3  # The high-pass leaves the ground at rest.


def test_rezaeian_features_have_the_published_law():
    drawn = np.asarray(je.simulators.Rezaeian(fault="reverse").features(KEY, [[7, 20]], num=4000))[:, 0]
    integral = np.exp(drawn[:, 0]) / ARIAS / 9.80665**2
    medians = np.median(np.c_[integral, drawn[:, 1:]], axis=0)
    np.testing.assert_allclose(medians, [0.0281, 12.0062, 6.9265, 5.9899, -0.06119, 0.22592], rtol=0.05)
    scores = np.c_[
        (np.log(integral) + 4.8255) / 1.4318,
        stats.norm.ppf(stats.beta(1.1314, 2.4474, 5, 40).cdf(drawn[:, 1])),
        stats.norm.ppf(stats.beta(1.5792, 3.6405, 0.5, 39.5).cdf(drawn[:, 2])),
    ]
    np.testing.assert_allclose(scores.mean(axis=0), [0.87587, -0.46077, -0.62707], atol=2e-3)
    np.testing.assert_allclose(scores.std(axis=0), [0.6538, 0.7299, 0.6583], rtol=0.03)
    np.testing.assert_allclose(
        np.corrcoef(scores.T)[[0, 0, 1], [1, 2, 2]], [-0.3555, 0.0066, 0.6729], atol=0.04
    )


@functools.cache
def vlachos_medians():
    relations = laws.vlachos(400.0)
    at = jax.jit(lambda m, r: relations.at(relations.coefficients @ laws.vlachos_regressors(m, r)))
    return np.asarray(at(7.0, 20.0))


def test_vlachos_medians_have_the_tabulated_values():
    expected = [0.17172, 2.1692, -0.1754, 11.192, 28.5, 0.24152, 0.20415, 0.1748, 0.23252, 33429, 47.143]
    np.testing.assert_allclose(vlachos_medians()[[0, 1, 2, 4, 7, 8, 9, 11, 12, 16, 17]], expected, rtol=3e-4)


def test_vlachos_constants_equal_the_public_tables():
    def table(name):
        with open(public_data("vlachos") / name) as file:
            return np.array([row[1:] for row in csv.reader(file)][1:], float)

    regression, factor = table("regression.csv"), laws.vlachos(400.0).factor
    np.testing.assert_array_equal(constants.VLACHOS_REGRESSION, regression)
    sd = np.sqrt(regression[:, -1])
    np.testing.assert_allclose(factor @ factor.T, table("correlation.csv") * np.outer(sd, sd), atol=1e-12)


def test_vlachos_parameters_given_drawn_features_have_the_law_of_free_ones():
    relations, scenario = laws.vlachos(400.0), jnp.array([7.0, 20.0])

    def both(key):
        first, second = jax.random.split(key)
        free = laws.vlachos_parameters(first, relations, scenario)
        return free, laws.vlachos_parameters(
            second, relations, scenario, laws.vlachos_features(free[16], free[4])
        )

    free, given = map(np.asarray, jax.jit(jax.vmap(both))(jax.random.split(KEY, 1500)))
    np.testing.assert_allclose(given[:, [4, 16]], free[:, [4, 16]], rtol=1e-4)
    assert (given[:, 4] <= given[:, 7]).all()
    assert (given[:, 11] <= given[:, 14]).all()
    assert stats.ks_2samp(free, given).statistic.max() < 0.07
    np.testing.assert_allclose(stats.spearmanr(given).statistic, stats.spearmanr(free).statistic, atol=0.13)


def test_evolutionary_record_equals_the_sum_of_cosines():
    p = vlachos_medians()
    gamma, delta, intensity, duration = p[[0, 1, 16, 17]]
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, 500)
    omega, time = (
        np.arange(500) * 2 * np.pi / (1536 * 0.02),
        0.02 * np.arange(1, int(duration / 0.02) + 1)[:, None],
    )
    tau = time / duration
    e = np.exp(-((tau / gamma) ** -delta)) / np.exp(-((1 / gamma) ** -delta))

    def mode(alpha, beta, q, zeta):
        x = omega / (q * (0.5 + e) ** alpha * (1.5 - e) ** beta)
        return (1 + 4 * zeta**2 * x**2) / ((1 - x**2) ** 2 + 4 * zeta**2 * x**2)

    weight = 10 ** (sum(f * np.exp(-(((e - mu) / sd) ** 2)) for f, mu, sd in (p[10:13], p[13:16])) - 2)
    y = omega / (0.4 * np.pi)
    shape = y**8 / (1 + y**8) * (mode(*p[2:5], p[8]) + weight * mode(*p[5:8], p[9]))
    variance = intensity * delta / (gamma * duration) * (tau / gamma) ** (-1 - delta) * e
    plain = np.sum(
        np.sqrt(2 * variance * shape / shape.sum(1, keepdims=True)) * np.cos(omega * time + phases), 1
    )
    plain = (plain - plain.mean()) * signal.windows.tukey(len(plain), 1 / duration) / 100
    fast = np.asarray(
        jax.jit(ground_motion.evolutionary, static_argnums=(2, 3, 4))(phases, p, 1536, 2560, 0.02)
    )
    assert np.linalg.norm(fast[1 : len(plain) + 1] - plain) < 0.005 * np.linalg.norm(plain)
    assert not fast[len(plain) + 1 :].any()


def test_vlachos_records_have_the_given_intensity():
    records = np.asarray(VLACHOS(KEY, np.tile([6, 10, np.log(0.3), 2.5], (128, 1))))
    np.testing.assert_allclose(ARIAS * 0.02 * np.mean(np.sum(records**2, axis=1)), 0.3, rtol=0.05)


def test_high_pass_equals_a_filter_in_time():
    time = 0.02 * np.arange(2048)
    record = np.sin(time) * np.exp(-(((time - 30) / 6) ** 2)) + np.exp(-((time - 10) ** 2))
    expected = signal.lsim(([1, 0, 0], [1, 0.4 * np.pi, (0.2 * np.pi) ** 2]), record, time)[1]
    filtered = jax.jit(lambda a: REZAEIAN._high_pass(a, lambda s: (s / (s + 0.2 * np.pi)) ** 2))(record)
    np.testing.assert_allclose(filtered, expected, atol=1e-4)


def test_a_record_depends_only_on_the_key_and_its_row():
    x = np.random.default_rng(0).uniform([5, 3], [7, 60], (128, 2))
    records = np.asarray(BOORE(KEY, x))
    reordered = pd.DataFrame({"Distance": x[:123, 1], "magnitude": x[:123, 0]})
    np.testing.assert_array_equal(BOORE(KEY, reordered), records[:123])
    assert not np.allclose(BOORE(jax.random.key(1), x), records)


def test_the_hazard_is_the_papers():
    magnitude, distance = BOORE.hazard
    np.testing.assert_allclose([*magnitude.support(), magnitude.pdf(6) / magnitude.pdf(7)], [5, 8, 10**0.9])
    np.testing.assert_allclose([distance.median(), distance.std() / distance.mean()], [15, 0.5])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BOORE(KEY, [[6, 20], [20, 6]]), "row 1, column 'magnitude'"),
        (lambda: BOORE(KEY, [6, 20]), r"shape \(n, 2\).*magnitude, distance"),
        (lambda: BOORE(KEY, [[6, np.nan]]), "NaN"),
        (lambda: BOORE(0, [[6, 20]]), "key"),
        (lambda: BOORE(KEY, np.tile([6, 20], (600_000, 1))), "over the limit"),
        (lambda: REZAEIAN(KEY, [[0, 12, 9, 4, 0, 20]]), "filter_damping"),
        (lambda: VLACHOS.features(KEY, [[6, -1]]), "scenarios.*distance"),
        (lambda: VLACHOS.features(KEY, [[6, 10]], num=0), "num"),
        (lambda: je.simulators.Boore(site="clay"), "site"),
        (lambda: je.simulators.Boore(steps=10), "steps"),
        (lambda: je.simulators.Rezaeian(dt=0.0), "dt"),
        (lambda: je.simulators.Vlachos(vs30=0.76), "vs30.*m/s"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(je.InputError, match=message):
        call()
