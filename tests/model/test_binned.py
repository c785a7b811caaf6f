"""Quantiles at many points, against the mixture that they stand for."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

from jaxemu._model import binned
from jaxemu_kernels.staging import kernel

at_scores = kernel()(binned.at_scores)
SCORES = np.array([-5.5, -3.9, -1.6, 0.1, 2.3, 3.9, 5.5])


def mixtures():
    """Normal, skewed, heavy-tailed and two-valued centres, each with little and with much noise."""
    rng = np.random.default_rng(0)
    noise, weights = rng.normal(size=2000), rng.dirichlet(np.ones(2000))
    shapes = np.stack([noise, np.exp(noise), -np.exp(2 * noise), noise > 0, noise > 2.8])
    shapes = shapes - (shapes @ weights)[:, None]
    shapes = np.repeat(shapes / np.sqrt(shapes**2 @ weights)[:, None], 4, axis=0)
    widths = np.tile([0.05, 0.3, 0.9, 1.0], 5)
    return shapes * np.sqrt(1 - widths**2)[:, None], widths, weights


def plain(centres, width, weights, z):
    def miss(y):
        return weights @ stats.norm.sf(np.sign(z) * (y - centres) / width) - stats.norm.sf(abs(z))

    return optimize.brentq(miss, -200, 200, xtol=1e-12)


@pytest.fixture(scope="module")
def exact():
    centres, widths, weights = mixtures()
    return np.array([[plain(*row, weights, z) for row in zip(centres, widths, strict=True)] for z in SCORES])


def test_quantiles_are_those_of_the_mixture(exact):
    found = np.asarray(at_scores(*mixtures(), SCORES))
    assert np.abs(exact).max() > 15  # Some lie off the lattice.
    np.testing.assert_allclose(found, exact, atol=2e-3)
    np.testing.assert_allclose(found[[0, -1]], exact[[0, -1]], atol=1e-8)


@pytest.mark.slow
def test_so_they_are_in_float32(exact, float32):
    arguments = (np.float32(array) for array in (*mixtures(), SCORES))
    np.testing.assert_allclose(at_scores(*arguments), exact, atol=2e-3)


@pytest.mark.slow
def test_their_derivative_is_that_of_the_mixture():
    centres, widths, weights = mixtures()
    arguments, rng = (centres[:3], widths[:3], SCORES[2:5]), np.random.default_rng(1)
    changes = tuple(rng.normal(size=array.shape) for array in arguments)

    def moved(step):
        own, deviations, scores = (a + step * change for a, change in zip(arguments, changes, strict=True))
        return np.array(
            [[plain(*row, weights, z) for row in zip(own, deviations, strict=True)] for z in scores]
        )

    pull = jax.jit(jax.grad(lambda a: at_scores(a[0], a[1], weights, a[2]).sum()))(arguments)
    slope = sum(np.vdot(*pair) for pair in zip(pull, changes, strict=True))
    np.testing.assert_allclose(slope, (moved(1e-6) - moved(-1e-6)).sum() / 2e-6, rtol=1e-3)
