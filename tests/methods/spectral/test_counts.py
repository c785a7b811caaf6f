"""What would hold up a GPU or a notebook: waits on the device, and compilations."""

import numpy as np
import pytest

import jaxemu as je
from bench import counts
from support import assert_same_off_cpu, compilations

pytestmark = pytest.mark.slow


def curves(count, points, seed=0):
    rng = np.random.default_rng(seed)
    x, (a, b) = rng.uniform(-1, 1, (count, points, 2)), rng.normal(size=(2, count, 1))
    return x, np.exp(0.5 * a) * np.sin(2 * x[..., 0]) + b * x[..., 1] + 0.02 * rng.normal(size=x.shape[:2])


CASES = {
    "joint": lambda: je.fit_spectral(*curves(48, 48)),
    "short": lambda: je.fit_spectral(*curves(80, 6), latent="gaussian"),
    "separate": lambda: je.fit_spectral(*curves(16, 48), selection="separate", latent="gaussian"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_fit_waits_on_the_device_under_30_times(case):
    with counts.off_cpu(retrace=False), counts.waits() as count:
        CASES[case]()
    assert 0 < count.waits < 30, count.places


def test_folds_of_trajectories_are_the_same_in_a_batch():
    def fit():
        field = CASES["short"]()
        return field.report.terms, field.eigenvalues, field.mean(np.zeros((1, 2)))

    assert_same_off_cpu(
        fit,
        reaches=[
            "spectral._coefficients.errors_under",
            "spectral._model.SpectralField._block_size",
        ],
    )


def test_forty_fits_of_nearby_sizes_seldom_compile():
    rng, compiled = np.random.default_rng(0), []
    for seed in range(40):
        with compilations() as names:
            je.fit_spectral(*curves(*rng.integers(40, 61, 2), seed), latent="gaussian")
        compiled.append(names)
    assert sum(map(bool, compiled)) <= 5, compiled
