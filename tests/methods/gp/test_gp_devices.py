import numpy as np
import pytest

import jaxemu as je
from bench import counts
from support import assert_same_off_cpu

RNG = np.random.default_rng(0)
X = RNG.uniform(size=(30, 2))
Y = np.column_stack([np.sin(6 * X[:, 0]), X.prod(axis=1)]) + (0.02 + 0.5 * X[:, :1] ** 3) * RNG.normal(
    size=(30, 2)
)


def test_a_warm_heteroscedastic_fit_seldom_waits_for_the_device():
    je.fit_hetgp(X, Y[:, 0])
    with counts.waits() as count:
        je.fit_hetgp(X, Y[:, 0])
    assert 0 < count.waits < 10, count.places


@pytest.mark.slow
def test_starts_families_folds_and_outputs_give_the_same_in_batches():
    def fit():
        model = je.fit_hetgp(X, Y)
        return model.quantile(X[:4] + 0.02, 0.9), model.report.varying_noise_gain

    assert_same_off_cpu(fit, reaches=["gp._search._descend", "gp._hetgp.fit_hetgp"], rtol=1e-5, atol=1e-6)
