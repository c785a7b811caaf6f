"""Off the CPU a large sample is fitted on the device, and a vine a tree at a time."""

import jax
import numpy as np
import pytest

import jaxemu as je
from bench.counts import compilations, off_cpu, waits
from jaxemu._staging import host
from jaxemu.latent._fit import fit_standard
from jaxemu_kernels.copulas import vine
from support import assert_gradient, assert_same_off_cpu

_a, _b, _c = np.random.default_rng(0).normal(size=(3, 200))
SAMPLES = np.stack([_a, _a**2 + 0.3 * _b, np.exp(_c / 2)], axis=1)


@pytest.fixture
def all_are_large(monkeypatch):
    monkeypatch.setattr(host, "DEVICE_VALUES", 1)


def test_a_small_sample_compiles_nothing_off_the_cpu(off_cpu):
    with compilations() as names:
        assert je.latent.fit(SAMPLES).kind == "nonparametric"
    assert not names


def test_a_normal_law(all_are_large):
    assert_same_off_cpu(lambda: je.latent.fit(SAMPLES, "gaussian"), reaches=["_staging.host.placed"])


@pytest.mark.slow
def test_the_choice_the_fit_and_the_whitening_wait_once(all_are_large):
    def fit():
        with waits() as count:
            law, kind = fit_standard(SAMPLES, "auto")
        counts.append((kind, count.waits))
        return law

    counts = []
    assert_same_off_cpu(
        fit, reaches=["distributions.backend._map", "distributions.backend._search"], atol=1e-7
    )
    assert counts == [("nonparametric", 0), ("nonparametric", 1)]


def chain(size):
    """Scores with heavy tails, of which each hangs on the two before it. The later trees are empty."""
    rng = np.random.default_rng(1)
    scores = rng.standard_t(6, size=(size, 256))
    for j in range(1, size):
        scores[j] += (-1) ** j * 0.8 * scores[j - 1] + 0.4 * scores[j - 2] * (j > 1)
    return scores / scores.std(axis=1, keepdims=True)


@pytest.mark.slow
def test_a_vine_by_trees_is_the_vine_by_pairs():
    path, mask = chain(7), np.arange(256.0) < 250
    star = np.random.default_rng(2).normal(size=(7, 256))
    star[1:] = 0.7 * star[:1] + 0.7 * star[1:]

    def fit():
        vines = [vine.fit(scores, mask.astype(float)) for scores in (path, star)]
        assert [int(drawable) for _, drawable, _ in vines] == [1, 0]
        return vines

    assert_same_off_cpu(fit, reaches=["copulas.vine.fit", "copulas.pair_fit._maximise"], atol=1e-6)


@pytest.mark.slow
def test_a_vine_by_trees_is_differentiable():
    with off_cpu():
        assert_gradient(
            lambda scores: vine.fit(scores, jax.numpy.ones(256))[2][:, 1].sum(), chain(3), step=1e-5
        )
