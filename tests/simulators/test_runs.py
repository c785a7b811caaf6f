"""The simulators of independent runs, against their exact laws or a plain event-by-event simulation."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxemu as je

KEY = jax.random.key(0)


def runs(simulator, *point):
    return np.asarray(simulator(KEY, np.tile(point, (4000, 1))))


def test_growth_is_lognormal():
    law = stats.lognorm(0.3, scale=np.exp(0.05 - 0.045))
    assert stats.kstest(runs(je.simulators.growth, 0.05, 0.3), law.cdf).pvalue > 0.01


def test_two_modes_is_its_mixture():
    def cdf(y):
        centred = y / 0.8 - 5 * np.sin(0.9 * np.pi) ** 2
        return 0.4 * stats.norm.cdf(centred - 2) + 0.6 * stats.norm.cdf(centred + 2)

    assert stats.kstest(runs(je.simulators.two_modes, 0.9), cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("name", "point", "people"), [("epidemic", (1500, 50, 0.7, 0.55), 2000), ("outbreak", (2, 2.0, 1.0), 302)]
)
def test_an_epidemic_has_the_final_size_of_its_markov_chain(name, point, people):
    *_, infected, contact, recovery = point
    start, rng = (point[0] if name == "epidemic" else 300), np.random.default_rng(0)
    left, ill = np.full(4000, start), np.full(4000, infected)
    while (live := ill > 0).any():
        caught = live & (rng.uniform(size=4000) * (contact * left / people + recovery) > recovery)
        left, ill = left - caught, ill + 2 * caught - live
    assert stats.ks_2samp(runs(getattr(je.simulators, name), *point), start - left).pvalue > 0.01


def test_a_light_queue_has_its_stationary_wait():
    waits = runs(je.simulators.queue, 0.4, 2.0)
    assert np.mean(waits == 0) == pytest.approx(0.6, abs=0.025)
    assert stats.kstest(waits[waits > 0], stats.expon(scale=2 / 0.6).cdf).pvalue > 0.01
