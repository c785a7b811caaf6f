"""What every model gets from the base class."""

import jax
import numpy as np
import pytest

import jaxemu as je
from saved.make import POINTS, kept

MODELS = ["pce", "gp", "hetgp", "kl-emulator", "spectral", "kl-conditioned", "kl-lognormal", "kl-gamma"]


@pytest.mark.parametrize("name", [*MODELS, pytest.param("kpca-continuous", marks=pytest.mark.slow)])
def test_the_density_is_the_slope_of_the_exceedance(name):
    model = kept(name)
    low, y, high = np.asarray(model.quantile(POINTS, [0.1, 0.4, 0.9]))
    step = 1e-5 * (high - low)
    above = [np.diagonal(model.exceedance(POINTS, y + side * step)) for side in (-1, 1)]
    logs = model.log_prob(POINTS, np.stack([y, high]))
    assert logs.shape == (2, 3)
    np.testing.assert_allclose(np.exp(logs[0]), (above[0] - above[1]) / (2 * step), rtol=1e-5)


def test_log_prob_refuses_another_shape():
    with pytest.raises(je.InputError, match=r"y must have shape \(3,\)"):
        kept("pce").log_prob(POINTS, np.zeros((3, 2)))


CALLS = {
    "sample": lambda model, x: model.sample(jax.random.key(0), x, num=50_000),
    "quantile": lambda model, x: model.quantile(x, np.linspace(0.1, 0.9, len(x))),
    "exceedance": lambda model, x: model.exceedance(x, x[:, 0]),
    "covariance": lambda model, x: model.covariance(x),
    "realize": lambda model, x: model.realize(x, x),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_result_that_is_too_large_is_refused(call):
    with pytest.raises(je.InputError, match="2,500,000,000, over the limit of 2,147,483,648"):
        call(kept("spectral"), np.full((50_000, 2), 0.5))
