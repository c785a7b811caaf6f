import jax
import numpy as np

from jaxemu._model.structure import explains_structure
from support import assert_lowers_to_cuda


def passes(x, y, error=1.0, seen=None):
    return explains_structure(x, y, error, "try more", seen).passed


def test_plain_structure_that_a_fit_missed_is_found():
    rng, times = np.random.default_rng(0), np.array([0.25, 0.5, 1, 2, 4, 6, 8, 12, 24])
    plane, wide = rng.uniform(-1, 1, (300, 2)), rng.uniform(-1, 1, (200, 30))
    for x, y in [
        (times[:, None], np.exp(-0.2 * times)),
        (plane, np.sin(6 * plane[:, 0]) * np.sin(6 * plane[:, 1])),
        (wide, np.sin(20 * wide[:, 7])),
    ]:
        assert not passes(x, y)
        assert passes(x, y, 0.1)


def test_noise_raises_no_alarm_even_if_sorted_repeated_or_heavy_tailed():
    rng, alarms = np.random.default_rng(1), 0
    for _ in range(100):
        n, d = rng.integers(8, 100), rng.integers(1, 6)
        x, y = rng.uniform(-1, 1, (n, d)), np.sort(rng.standard_t(3, n))
        x[:, 0] = x[:, 0].round() if d > 1 else x[:, 0]
        alarms += not passes(x, y) or not passes(np.repeat(x, 3, axis=0), np.repeat(y, 3))
    assert alarms <= 1


def test_the_check_is_the_same_under_a_trace_and_passes_over_unseen_rows():
    x, seen = np.linspace(-1, 1, 40)[:, None], np.arange(40) % 7 > 0
    curves = np.where(seen, [np.sin(4 * x[:, 0]), np.random.default_rng(0).normal(size=40)], np.nan)
    traced = jax.jit(passes)
    assert (
        [bool(traced(x, y, 1.0, seen)) for y in curves] == [passes(x, y, 1.0, seen) for y in curves] == [0, 1]
    )
    assert_lowers_to_cuda(passes, x, curves[0], 1.0, seen)
