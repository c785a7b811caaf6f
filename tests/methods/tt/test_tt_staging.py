import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxemu as je
from jaxemu.covariance import Gaussian
from jaxemu.domains import Box, Nurbs
from support import assert_gradient, assert_lowers_to_cuda
from tt_examples import LINEAR

KEY, LINE = jax.random.key(0), Box(0, 1)


@pytest.mark.slow
def test_gradient_in_the_covariance_and_the_control_points_of_a_square():
    """Moving the corners splits the square's repeated eigenvalue."""

    def total(arguments):
        covariance, corners = arguments
        field = je.tt_kl(covariance, Nurbs([LINEAR, LINEAR], corners), key=KEY, modes=4, rank=30)
        return field.eigenvalues.sum() + field.covariance([[0.1, 0.2]], [[0.9, 0.4]])[0, 0]

    arguments = Gaussian(1.5), np.array([[[0.0, 0], [0, 1]], [[1, 0], [1, 1]]])
    assert_gradient(total, arguments)
    assert_lowers_to_cuda(total, arguments)


def skewed_draws(parameters):
    length, size = parameters[0], parameters[1]

    def cumulant(a, b, c):
        return size * jnp.exp(-((a - b) ** 2 + (a - c) ** 2 + (b - c) ** 2) / length**2)

    field = je.tt_kl(Gaussian(length), LINE, key=KEY, modes=3, rank=14, third_cumulant=cumulant)
    x = [0.0, 0.6]
    return (field.realize(field.law.transform([1.0, -0.5, 2.0]), x) + field.third_cumulant(x, x, x)).sum()


@pytest.mark.slow
def test_gradient_through_the_third_cumulant_and_its_sampler():
    assert_gradient(skewed_draws, np.array([1.0, 0.2]), step=1e-4)
    assert_lowers_to_cuda(skewed_draws, np.array([1.0, 0.2]))


def test_vmap_equals_separate_fits():
    def fit(length):
        field = je.tt_kl(Gaussian(length), LINE, key=KEY, modes=3, rank=14)
        return field.eigenvalues, field.modes([0.1, 0.7]), field.report.converged

    lengths = np.linspace(0.6, 1.3, 8)
    together = jax.jit(jax.vmap(fit))(lengths)
    for ours, separate in zip(together, zip(*map(fit, lengths), strict=True), strict=True):
        np.testing.assert_allclose(ours, np.array(separate), rtol=1e-8)
    assert together[2].all()


def test_a_trace_needs_every_size():
    with pytest.raises(je.InputError, match="give rank="):
        jax.jit(lambda length: je.tt_kl(Gaussian(length), LINE, key=KEY, modes=3))(1.0)
